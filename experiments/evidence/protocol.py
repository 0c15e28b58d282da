"""The protocol of every study: tune each method on validation data, then repeat its best trial."""

import io
from collections import defaultdict
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from torchfw.step_rules import REMEMBERING
from torchfw.training.config.document import read_document
from torchfw.training.config.schema import Config
from torchfw.training.errors import UserError
from torchfw.training.run.storage import SUMMARY
from torchfw.training.studies.grid import Trial, plan
from torchfw.training.studies.prune import prune_command
from torchfw.training.studies.results import Run, Setting
from torchfw.training.studies.sweep import sweep_command
from torchfw.training.studies.workers import run_trials

SEEDS = (0, 1, 2)  # Tuning uses the first.
CALIBRATION = 2048
DENSE_SGD = "SGD, tuned dense"
_OPTIMIZERS = {"sgd": "SGD", "adamw": "AdamW", "muon": "Muon", "projected_sgd": "projected SGD"}
_SETS = {
    "l1": "ℓ1",
    "l2": "ℓ2",
    "linf": "ℓ∞",
    "k_sparse": "K-sparse",
    "k_support": "k-support",
    "group_k_support": "group k-support",
}


@dataclass(frozen=True)
class Study:
    """How models are pruned, and the levels whose mean validation accuracy picks a trial."""

    pruning: str = "magnitude"
    levels: tuple[float, ...] = ()
    chosen_at: tuple[float, ...] = ()  # With none, the dense model's accuracy decides.
    with_dense_sgd: bool = False  # Whether to add SGD's best dense trial, as a yardstick.

    def score(self, run: Run) -> float:
        if not self.chosen_at:
            return run.summary["val_accuracy"]
        return fmean(run.pruned_accuracy(self.pruning, level, "val") for level in self.chosen_at)


def method_name(config: Config, by_scope: bool = False) -> str:
    optimizer = config.optimizer
    name = _OPTIMIZERS.get(optimizer.name, "SFW")
    if "constraint" not in optimizer.ignored():
        kind = optimizer.constraint["type"]
        name += f" {_SETS.get(kind, kind)}"
        # In the study of binding sets, each scope is a set of its own. Elsewhere it is tuned.
        name += " by row" * (by_scope and optimizer.constraint.get("scope") == "row")
    if optimizer.name == "sfw" and optimizer.step_rule in REMEMBERING:
        return f"{name}, {optimizer.step_rule}"
    additions = {
        "ℓ1 penalty": optimizer.l1_penalty,
        "gradual pruning": optimizer.gradual_pruning,
        "sparsify": optimizer.name == "sfw" and optimizer.sparsify,
    }
    return " + ".join([name, *(addition for addition, used in additions.items() if used)])


def trials_by_method(source: Path, overrides: Sequence[str] = ()) -> dict[str, list[Trial]]:
    methods = defaultdict(list)
    for trial in plan(read_document(source, overrides))[1]:
        methods[method_name(trial.config, source.stem.startswith("binding"))].append(trial)
    counts = {name: len(trials) for name, trials in methods.items()}
    if len(set(counts.values())) > 1:
        raise UserError(f"{source}: every method must get as many trials, but they get {counts}")
    return methods


def tune(
    study: Study, source: Path, overrides: list[str], runs: Path, jobs: int | None
) -> dict[str, list[Run]]:
    """Each method's trials, trained, and scored on validation data."""
    methods = trials_by_method(source, overrides)
    folder = runs / source.stem
    if not all((folder / t.path / SUMMARY).exists() for ts in methods.values() for t in ts):
        sweep_command(str(source), overrides, folder, jobs)
    return {
        name: [_pruned(folder / t.path, study.pruning, study.chosen_at, "val") for t in trials]
        for name, trials in methods.items()
    }


def repeat_best(study: Study, tuned: dict[str, list[Run]], jobs: int | None) -> list[Setting]:
    """Each method's best trial under every seed, scored on the test set."""
    best = {name: max(runs, key=study.score) for name, runs in tuned.items()}
    if study.with_dense_sgd:
        best = {DENSE_SGD: max(tuned["SGD"], key=Study().score)} | best
    folder = next(iter(best.values())).folder.parents[1]
    repeats = {
        name: [
            Trial(run.folder.parent.name, run.config.model_copy(update={"seed": seed}))
            for seed in SEEDS
        ]
        for name, run in best.items()
    }
    distinct = {trial.path: trial for trials in repeats.values() for trial in trials}
    todo = [trial for path, trial in distinct.items() if not (folder / path / SUMMARY).exists()]
    for trial, failure in run_trials(folder, todo, jobs):
        if failure:
            raise UserError(f"{folder / trial.path} failed: {failure}")
        print(f"{method_name(trial.config)}, seed {trial.config.seed}: finished", flush=True)
    return [
        Setting(name, [_pruned(folder / t.path, study.pruning, study.levels, "test") for t in ts])
        for name, ts in repeats.items()
    ]


def _pruned(folder: Path, pruning: str, levels: Sequence[float], split: str) -> Run:
    run = Run.read(folder)
    if missing := [x for x in levels if run.pruned_accuracy(pruning, x, split) is None]:
        with redirect_stdout(io.StringIO()):
            prune_command(folder, missing, pruning, split, CALIBRATION)
    return Run.read(folder)
