"""How well the band that the trainer logs follows the true gap, over models, sets and seeds.

    python experiments/gap_band.py DATA_ROOT

After each epoch it takes the band as `torchfw train` does, and the gap of all the training images.
"""

import argparse
import itertools
import math
from statistics import median
from typing import NamedTuple

import torch

from torchfw.training.config.schema import load_config
from torchfw.training.run.trainer import Trainer
from torchfw.training.tables import to_markdown
from torchfw.training.world import join_world

MODELS = {
    "linear": ["model={name: linear}"],
    "MLP": ["model={name: mlp, hidden: [64]}"],
    "CNN": ["model={name: cnn, channels: [4], hidden: [32]}"],
}
SETS = {
    "ℓ2": ["optimizer.constraint={type: l2, scale: 30}"],
    "ℓ∞": ["optimizer.constraint={type: linf, scale: 30}"],
    "K-sparse": ["optimizer.constraint={type: k_sparse, fraction: 0.05, scale: 30}"],
    "tight ℓ2": ["optimizer.constraint={type: l2, scale: 1.5}", "optimizer.step_rule=tracking"],
}
FIGURES = ("true", "low", "estimate", "high", "geometric_mean", "step")
NEAR = 1.25  # A factor beyond either end of the band


class Point(NamedTuple):
    true: float
    low: float
    estimate: float
    high: float
    step: float

    @property
    def geometric_mean(self) -> float:
        return math.sqrt(self.low * self.high)

    def is_within(self, factor: float) -> bool:
        return self.low / factor <= self.true <= self.high * factor


def follow(trainer: Trainer, samples: int) -> list[Point]:
    points = []
    for _ in filter(None, trainer.steps()):
        band, true = trainer.gap.band(samples), trainer.gap.measure(len(trainer.data.train)).high
        ends = (band[f"fw/gap_{name}"] for name in ("low", "estimate", "high"))
        points.append(Point(true, *ends, trainer.optimizer.gap()))
    return points


def coverage(name: str, runs: list[list[Point]]) -> list[str]:
    points = [point for run in runs for point in run]
    counts = [sum(point.is_within(factor) for point in points) for factor in (1, NEAR)]
    worst = max(max(p.low / p.true, p.true / p.high, 1) for p in points)
    return [name, str(len(points)), *map(str, counts), f"{worst:.2f}×"]


def tracking(field: str, runs: list[list[Point]]) -> list[str]:
    def error(point: Point) -> float:
        ratio = getattr(point, field) / point.true
        return max(ratio, 1 / ratio) if ratio else math.inf

    points = [point for run in runs for point in run]
    # From the first epoch to the last, in the runs whose true gap at least halved
    falls = [getattr(r[-1], field) / max(getattr(r[0], field), 1e-30) for r in _halved(runs)]
    return [
        field,
        f"{median(map(error, points)):.2f}×",
        f"{sum(error(point) <= 2 for point in points)} of {len(points)}",
        f"{median(error(run[-1]) for run in runs):.2f}×",
        f"{sum(fall < 1 for fall in falls)} of {len(falls)}",
        f"{median(falls):.2f}" if falls else "",
    ]


def _halved(runs: list[list[Point]]) -> list[list[Point]]:
    return [run for run in runs if run[-1].true <= run[0].true / 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", help="where Fashion-MNIST is, or should go")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--subset", type=int, default=8192)
    parser.add_argument("--samples", type=int, default=1024)
    args = parser.parse_args()
    torch.set_num_threads(1)

    common = [f"data.root={args.root}", f"data.subset={args.subset}", "data.val_fraction=0"]
    common += [f"train.epochs={args.epochs}", "train.gap_samples=0"]
    runs = {}
    with join_world("cpu") as world:
        for model, kind, seed in itertools.product(MODELS, SETS, range(args.seeds)):
            # The split's seed decides which images the sample holds.
            words = [
                *common,
                *MODELS[model],
                *SETS[kind],
                f"seed={seed}",
                f"data.split_seed={seed}",
            ]
            trainer = Trainer(load_config("fashion_cnn_l2", words), world)
            runs[model, kind, seed] = follow(trainer, args.samples)

    every = list(runs.values())
    table = [["runs", "epochs", "in the band", f"within {NEAR}× of it", "worst miss"]]
    table += [coverage(name, [runs[key] for key in runs if name in key]) for name in MODELS | SETS]
    print(to_markdown([*table, coverage("all", every)]))
    heads = ["figure", "median error", "within 2×", "at the last epoch", "fell", "last / first"]
    print(to_markdown([heads, *(tracking(field, every) for field in FIGURES)]))
    points = [point for run in every for point in run]
    print(f"Misses above the band: {sum(p.true > p.high for p in points)}", end="; ")
    print(
        f"below: {sum(p.true < p.low for p in points)}; low is 0: {sum(not p.low for p in points)}"
    )


if __name__ == "__main__":
    main()
