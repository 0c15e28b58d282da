"""Print the fine-tuning tables in Markdown, from the saved runs.

python -m experiments.fine_tuning.report
"""

import argparse
from pathlib import Path

from experiments.fine_tuning.compare import RESULTS, STUDIES, results_file
from experiments.harness.results import SEEDS, chosen_runs
from experiments.harness.tables import Grid
from torchfw.training.tables import to_markdown


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--results", type=Path, default=RESULTS, help="where the CSV files are")
    folder = parser.parse_args(argv).results
    for name, study in STUDIES.items():
        found = chosen_runs(results_file(folder, name).read(), SEEDS[: study.seeds])
        grid = Grid(found, study.methods, {task: task for task in study.tasks})
        for title, table in (
            ("test accuracy", grid.scores()),
            ("seconds", grid.seconds()),
            ("chosen settings", grid.settings()),
        ):
            print(f"### {name}: {title}\n\n{to_markdown(table)}")


if __name__ == "__main__":
    main()
