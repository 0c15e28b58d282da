"""Regenerate a table or figure of docs/evidence.md. Repeat a stopped command to resume it.

    python experiments/evidence/run.py accuracy --root data

A study's trials are the sweep configs beside this file, STUDY_MODEL.yaml.
"""

import argparse
import sys
from pathlib import Path

import torch
from present import draw_sparsity, results_table, trials_table
from protocol import Study, repeat_best, tune

from torchfw.training.errors import Interrupted, UserError
from torchfw.training.tables import to_csv, to_markdown

HERE = Path(__file__).resolve().parent
STUDIES = {
    "binding": Study(),
    "structure": Study(),
    "accuracy": Study(),
    "sparsity": Study(
        "magnitude", (0.8, 0.9, 0.95, 0.98, 0.99), chosen_at=(0.98, 0.99), with_dense_sgd=True
    ),
    "filter": Study("filter", (0.5, 0.7, 0.8, 0.9), chosen_at=(0.8, 0.9)),
    "low_rank": Study("low_rank", (0.5, 0.8, 0.9, 0.95), chosen_at=(0.9, 0.95)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="for every trial")
    parser.add_argument(
        "--model", choices=("cnn", "mlp", "cifar"), help="only this one, and no figure"
    )
    parser.add_argument("--root", default="data", help="where the data is, or should go")
    parser.add_argument("--runs", type=Path, default=Path("runs/evidence"))
    parser.add_argument("--trials", type=Path, default=HERE / "trials", help="for the CSV files")
    parser.add_argument("--images", type=Path, default=HERE.parents[1] / "docs" / "images")
    parser.add_argument("--jobs", type=int, help="trials at a time; by default one a core")
    args = parser.parse_args()
    torch.set_num_threads(1)  # So that the results do not depend on --jobs.

    study, overrides = STUDIES[args.study], [f"data.root={args.root}", *args.overrides]
    results = {}
    for source in sorted(HERE.glob(f"{args.study}_{args.model or '*'}.yaml")):
        model = source.stem.rpartition("_")[2]
        tuned = tune(study, source, overrides, args.runs, args.jobs)
        args.trials.mkdir(parents=True, exist_ok=True)
        (args.trials / f"{source.stem}.csv").write_text(to_csv(trials_table(study, tuned)), "utf-8")
        results[model] = repeat_best(study, tuned, args.jobs)
    if not results:
        raise UserError(f"the {args.study} study does not use the {args.model}")

    for model, settings in results.items():
        print(f"\n{model.upper()}: test accuracy in per cent, mean ± standard deviation\n")
        print(to_markdown(results_table(study, settings)))
    if args.study == "sparsity" and not args.model:
        args.images.mkdir(parents=True, exist_ok=True)
        draw_sparsity(study, results, args.images / "sparsity.png")


if __name__ == "__main__":
    try:
        main()
    except (UserError, Interrupted) as error:
        sys.exit(str(error))
