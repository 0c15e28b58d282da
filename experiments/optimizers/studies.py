"""The tasks, and the rows that each study runs on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from experiments.harness import search
from experiments.harness.results import Settings
from experiments.optimizers import models
from experiments.optimizers.data import python_source, small_cifar
from experiments.optimizers.methods import ADAMW, DEFAULTS, MUON, SCION, SGD, TUNED
from experiments.optimizers.training import Row, Task
from torchfw.optim import layer_balls

# The CNN and the Mixer played no part in choosing the defaults of LayerwiseSFW. The others did.
TASKS = {
    "mlp": Task("MLP", models.mlp, small_cifar, batch_size=128),
    "cnn": Task("CNN", models.quick_cnn, small_cifar, batch_size=64),
    "vit": Task("ViT", models.ViT, small_cifar, batch_size=64),
    "mixer": Task("Mixer", models.Mixer, small_cifar, batch_size=64),
    "gpt": Task("GPT", models.GPT, python_source, batch_size=12),
    "lstm": Task("LSTM", models.LSTM, python_source, batch_size=12),
}
LONG_TASKS = {
    name: replace(TASKS[name], steps=10 * TASKS[name].steps, checks=20) for name in ("mlp", "gpt")
}
WIDTHS = (64, 128, 256)  # of the MLP
RATES = {
    TUNED: (0.01, 0.02, 0.04, 0.08, 0.16, 0.32),
    ADAMW: (0.0005, 0.001, 0.002, 0.004, 0.008, 0.016),
}

# Where tuning starts: the best of a few trial runs, or else a guess.
_FIRST_RATES = {
    "mlp": {SGD: 0.1, ADAMW: 0.003, MUON: 0.02, SCION: 0.06},
    "cnn": {SGD: 0.02, ADAMW: 0.003, MUON: 0.05, SCION: 0.1},
    "vit": {SGD: 0.04, ADAMW: 0.002, MUON: 0.02, SCION: 0.02},
    "mixer": {SGD: 0.1, ADAMW: 0.004, MUON: 0.02, SCION: 0.02},
    "gpt": {SGD: 0.04, ADAMW: 0.002, MUON: 0.02, SCION: 0.02},
    "lstm": {SGD: 1.0, ADAMW: 0.02, MUON: 0.05, SCION: 0.06},
}
_SECOND_SETTINGS = {
    SGD: {"weight_decay": 0.0005},
    ADAMW: {"weight_decay": 0.1},
    MUON: {"adamw_lr": 0.01},
    SCION: {"head": 4.0},
}


@dataclass(frozen=True)
class Study:
    rows: list[Row]
    trials: int  # for each row that is tuned

    def next_point(self, scores: search.Scores) -> search.Point | None:
        """Three times, or a third of, one of the best trial's settings."""
        if len(scores) >= self.trials:
            return None
        return search.widen(scores) or search.refine(scores)


def width_variant(width: int, lr: float) -> str:
    return f"mlp {width} wide at {lr:g}"


def _start(name: str, method: str) -> Settings:
    if method == DEFAULTS:
        return {}
    if method == TUNED:
        return {"lr": layer_balls.LR, "radius": layer_balls.RADIUS}
    return {"lr": _FIRST_RATES[name][method]} | _SECOND_SETTINGS[method]


def _short_rows() -> Iterator[Row]:
    for name, task in TASKS.items():
        for method in (DEFAULTS, TUNED, SGD, ADAMW, MUON, SCION):
            yield Row(method, name, task, start=_start(name, method))


def _long_rows() -> Iterator[Row]:
    for name, task in LONG_TASKS.items():
        for method in (DEFAULTS, TUNED, SGD, ADAMW, MUON):
            yield Row(method, name, task, start=_start(name, method), tests_every_trial=True)


def _width_rows() -> Iterator[Row]:
    for width in WIDTHS:
        task = replace(TASKS["mlp"], model=partial(models.mlp, width), checks=1)
        for method, rates in RATES.items():
            for lr in rates:
                variant = width_variant(width, lr)
                yield Row(method, variant, task, start={"lr": lr}, tests_every_trial=True)


STUDIES = {
    "short": Study(list(_short_rows()), trials=5),
    "long": Study(list(_long_rows()), trials=5),
    "widths": Study(list(_width_rows()), trials=1),
}
