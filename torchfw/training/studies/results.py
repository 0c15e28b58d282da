"""Finished runs read back from their folders, and grouped by everything but the seed."""

import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from torchfw.training.config.schema import Config, describe, load_config
from torchfw.training.errors import UserError
from torchfw.training.run.storage import CONFIG, SUMMARY, read_json, was_claimed
from torchfw.training.studies.prune import read_results


@dataclass
class Run:
    folder: Path
    config: Config
    summary: dict[str, Any]
    pruned: list[dict[str, Any]]

    @classmethod
    def read(cls, folder: Path) -> "Run":
        summary = read_json(folder / SUMMARY, "test_accuracy", "seconds", "epochs")
        return cls(folder, load_config(folder / CONFIG), summary, read_results(folder))

    def pruned_accuracy(self, method: str, sparsity: float, split: str) -> float | None:
        rows = (r for r in self.pruned if (r["method"], r["sparsity"]) == (method, sparsity))
        return next((row[f"{split}_accuracy"] for row in rows if f"{split}_accuracy" in row), None)


@dataclass(frozen=True)
class Spread:
    """A mean over seeds, and their sample standard deviation if there are two or more."""

    mean: float
    std: float | None

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "Spread | None":
        known = [value for value in values if value is not None]
        return cls(fmean(known), stdev(known) if len(known) > 1 else None) if known else None

    def show(self, form: str = ".2f", scale: float = 100) -> str:
        return " ± ".join(f"{scale * x:{form}}" for x in (self.mean, self.std) if x is not None)


@dataclass
class Setting:
    label: str
    runs: list[Run]

    def spread(self, measure: Callable[[Run], float | None]) -> Spread | None:
        return Spread.of(map(measure, self.runs))


def find_settings(folders: Sequence[Path]) -> list[Setting]:
    groups: dict[str, dict[int, Run]] = {}
    for run in _find_runs(folders):
        seeds = groups.setdefault(json.dumps(run.config.recipe(), sort_keys=True), {})
        # A repeat of one seed would make the spread look smaller than it is.
        if (first := seeds.setdefault(run.config.seed, run)) is not run:
            first.pruned = first.pruned + run.pruned
            warnings.warn(f"{run.folder} repeats {first.folder}, and counts once", stacklevel=1)
    runs = [list(seeds.values()) for seeds in groups.values()]
    if not runs:
        raise UserError(f"no finished runs in {', '.join(map(str, folders))}")
    settings = map(Setting, labels([group[0].config for group in runs]), runs)
    return sorted(settings, key=lambda setting: _numbers_in_order(setting.label))


def _numbers_in_order(label: str) -> list[Any]:
    """A sort key under which lr=5e-05 comes before lr=0.1."""
    parts = re.split(r"(\d+\.?\d*(?:e[-+]\d+)?)", label)
    return [float(part) if i % 2 else part for i, part in enumerate(parts)]


def _find_runs(folders: Sequence[Path]) -> Iterable[Run]:
    seen = set()
    for top in folders:
        if not top.is_dir():
            raise UserError(f"{top} is not a folder")
        for name, children, files in os.walk(top, followlinks=True):
            children.sort()
            if (folder := Path(name)).resolve() in seen:
                children.clear()
            elif CONFIG in files and SUMMARY in files:
                yield Run.read(folder)
            elif CONFIG in files and was_claimed(folder):
                warnings.warn(f"{folder} is not finished, and is left out", stacklevel=1)
            seen.add(folder.resolve())


def differing_keys(configs: Sequence[Config]) -> list[str]:
    """The keys that have more than one value among the configs to which they apply."""
    values: dict[str, set[str]] = {}
    for config in configs:
        for key, value in config.recipe().items():
            values.setdefault(key, set()).add(describe(value))
    return [key for key, seen in values.items() if len(seen) > 1]


def labels(configs: Sequence[Config]) -> list[str]:
    """A short name for each config: the optimizer, its set, and what differs from the others."""
    named = ("data.name", "model.name", "optimizer.name", "optimizer.constraint")
    varying = differing_keys(configs)
    keys = [key for key in named if key in varying or key.startswith("optimizer.")]
    keys += [key for key in varying if key not in named]

    def word(key: str, value: Any) -> str:
        is_name = key in named and value is not None
        return describe(value) if is_name else f"{key.partition('.')[2]}={describe(value)}"

    rows = map(Config.recipe, configs)
    return [" ".join(word(key, row[key]) for key in keys if key in row) for row in rows]
