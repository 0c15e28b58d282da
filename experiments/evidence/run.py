"""Carry out a study of docs/evidence.md. Repeat a stopped command to resume it.

    python experiments/evidence/run.py size --root data

It writes every run to results/STUDY_DATA.csv, prints the study's tables, and draws its figure.
"""

import argparse
import sys
from pathlib import Path

import bound
import dense
import resnet
import results
import size
import torch
from protocol import Row, Runs, carry_out
from results import Record

from torchfw.training.errors import Interrupted, UserError
from torchfw.training.tables import to_markdown

HERE = Path(__file__).resolve().parent
STUDIES = {"bound": bound, "size": size, "dense": dense, "resnet": resnet}


def updated(path: Path, rows: list[Row], methods: list[str] | None, runs: Runs) -> list[Record]:
    """The records of a study, with those of the `methods`, or all, made anew."""
    if methods is None:
        return carry_out(rows, runs)
    records = [record for record in results.read(path) if record.method not in methods]
    records += carry_out([row for row in rows if row.method in methods], runs)
    order = [(row.method, row.variant) for row in rows]
    return sorted(records, key=lambda record: order.index((record.method, record.variant)))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--data", choices=("fashion", "cifar"), help="train on this one only")
    parser.add_argument("--methods", nargs="+", help="train these only, and keep the others' runs")
    parser.add_argument("--recorded", action="store_true", help="train nothing; read the CSV files")
    parser.add_argument("--root", default="data", help="where the data is, or should go")
    parser.add_argument("--runs", type=Path, default=Path("runs/evidence"))
    parser.add_argument("--results", type=Path, default=HERE / "results", help="for the CSV files")
    parser.add_argument("--images", type=Path, default=HERE.parents[1] / "docs" / "images")
    parser.add_argument("--jobs", type=int, help="runs at a time; by default one a core")
    args = parser.parse_args(argv)
    study = STUDIES[args.study]
    if args.data and args.data not in study.ROWS:
        raise UserError(f"the {args.study} study uses only {' and '.join(study.ROWS)}")

    found = {}
    for data, rows in study.ROWS.items():
        path = args.results / f"{args.study}_{data}.csv"
        if not args.recorded and args.data in (None, data):
            runs = Runs(args.runs, args.root, args.jobs)
            results.write(updated(path, rows, args.methods, runs), path)
        if path.exists():
            found[data] = results.summarise(results.read(path))
    if not found:
        raise UserError(f"{args.results} has no results of the {args.study} study")

    print(*map(to_markdown, study.tables(found)), sep="\n")
    if hasattr(study, "draw"):
        args.images.mkdir(parents=True, exist_ok=True)
        study.draw(found, args.images / f"{args.study}.png")


if __name__ == "__main__":
    torch.set_num_threads(1)  # So that the results do not depend on --jobs.
    try:
        main()
    except (UserError, Interrupted) as error:
        sys.exit(str(error))
