"""Fine-tune on TrashNet. Repeat a stopped command to resume it.

    python -m experiments.fine_tuning.compare optimizers --root trashnet
    python -m experiments.fine_tuning.compare configs --root trashnet

`optimizers` gives every method the recipe of `finetune` and about a hundred steps. `configs` runs
the shipped configs as they are, beside a plain AdamW loop. Each run is added to results/STUDY.csv
as it ends. `python -m experiments.fine_tuning.report` makes the tables.
"""

import argparse
import math
import sys
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch

from experiments.fine_tuning import methods
from experiments.fine_tuning.methods import TASKS
from experiments.fine_tuning.training import Record, run_trials
from experiments.harness import search
from experiments.harness.protocol import Contender, compare
from experiments.harness.results import SEEDS, ResultsFile, Settings, chosen_runs
from torchfw.training.errors import UserError

RESULTS = Path(__file__).resolve().parent / "results"


class Study(NamedTuple):
    methods: list[str]
    tasks: list[str]
    seeds: int  # that its table shows


STUDIES = {
    "optimizers": Study(
        [
            methods.DEFAULTS,
            methods.ADAMW,
            methods.EQUAL_TIME,
            methods.MUON,
            methods.MARS,
            methods.TUNED,
            methods.TIGHT,
            methods.ORIGIN,
        ],
        [task for task in TASKS if task != methods.LARGER_IMAGES],
        seeds=3,
    ),
    "configs": Study([methods.FINETUNE, methods.PLAIN, methods.PHOTOS], list(TASKS), seeds=1),
}


def results_file(folder: Path, study: str) -> ResultsFile[Record]:
    return ResultsFile(folder / f"{study}.csv", Record, lambda run: (run.variant, run.method))


def contender(method: str, task: str, results: ResultsFile[Record]) -> Contender:
    """A method has at most one setting to tune. Some take others from AdamW's finished runs."""

    def runs_of(other: str) -> list[Record]:
        if runs := chosen_runs(results.read()).get((other, task)):
            return runs
        raise UserError(f"{task}: run {other} before {method}, which takes settings from it")

    start: Settings = {}
    fixed: Settings = {}
    if method in TASKS[task].first_rates:
        start = {"lr": TASKS[task].first_rates[method]}
    elif method == methods.MARS:
        start, fixed = {"scale": 0.1}, runs_of(methods.ADAMW)[0].settings
    elif method == methods.EQUAL_TIME:
        ours, adamw = runs_of(methods.DEFAULTS), runs_of(methods.ADAMW)
        ratio = fmean(run.seconds for run in ours) / fmean(run.seconds for run in adamw)
        fixed = adamw[0].settings | {"epochs": math.ceil(ratio * TASKS[task].short_epochs)}
    return Contender(method, task, start=start, fixed=fixed)


def next_point(scores: search.Scores) -> search.Point | None:
    """Three trials, and more for as long as the best is the lowest or the highest."""
    return search.three_trials(scores) or search.widen(scores)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--root", type=Path, required=True, help="TrashNet's class folders")
    parser.add_argument("--tasks", nargs="+", choices=TASKS)
    parser.add_argument("--methods", nargs="+", choices=methods.METHODS, default=methods.METHODS)
    parser.add_argument("--seeds", type=int, choices=(1, 2, 3))
    parser.add_argument("--results", type=Path, default=RESULTS, help="for the CSV files")
    args = parser.parse_args(argv)
    study = STUDIES[args.study]
    chosen = [method for method in study.methods if method in args.methods]
    if not chosen:
        raise UserError(f"the {args.study} study has none of these methods")
    results = results_file(args.results, args.study)
    run = partial(run_trials, args.root, args.study == "optimizers")
    for method in chosen:
        for task in args.tasks or study.tasks:
            row = contender(method, task, results)
            compare([row], run, results, next_point, SEEDS[: args.seeds or study.seeds])


if __name__ == "__main__":
    torch.set_num_threads(1)
    try:
        main()
    except UserError as error:
        sys.exit(str(error))
