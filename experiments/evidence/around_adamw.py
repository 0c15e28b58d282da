"""Tracking around AdamW, against AdamW with a projection after each step. See docs/bound.md.

python experiments/evidence/around_adamw.py --root data
"""

import argparse
import functools
from dataclasses import replace
from statistics import fmean, stdev

import search
import torch
from bound import SETS
from protocol import SEEDS, Row
from tasks import FASHION_MLP, baseline, task, vectors

from torchfw.constraints import as_constraint
from torchfw.training.run.measure import evaluate
from torchfw.training.run.trainer import Trainer
from torchfw.training.tables import to_markdown
from torchfw.training.world import World

TASK = task(FASHION_MLP, epochs=3)
NAMES = ("ℓ2", "ℓ∞", "ℓ1")
METHODS = ("tracking", "projection")


@functools.cache
def scores(method: str, name: str, lr: float, seed: int, root: str) -> dict[str, float]:
    """Each weight tensor's radius is its starting norm."""
    groups = [{"match": vectors(TASK), "constraint": None}]
    around = {"base": "adamw", "step_rule": "tracking", "groups": groups}
    tracking = functools.partial(dict, constraint=SETS[name] | {"scale": 1}, **around)
    trainers = [
        Trainer(Row("", "", TASK, make).config({"lr": lr}, seed, root), World(torch.device("cpu")))
        for make in (tracking, baseline("adamw"))[: 1 + (method == "projection")]
    ]
    trainer, sizes = trainers[-1], trainers[0].optimizer.stats()[-1]["tensors"]
    balls = {n: replace(as_constraint(SETS[name]), radius=s["radius"]) for n, s in sizes.items()}

    @torch.no_grad()
    def project(*_: object) -> None:
        for tensor, ball in balls.items():
            weight = trainer.model.get_parameter(tensor)
            weight.copy_(ball.project(weight))

    if method == "projection":
        trainer.optimizer.register_step_post_hook(project)
    for _ in trainer.steps():
        pass
    model, data, world = trainer.model, trainer.data, trainer.world
    return {s: 100 * evaluate(model, data, getattr(data, s), world)[1] for s in ("val", "test")}


def cell(method: str, name: str, root: str) -> str:
    tried: dict[search.Point, float] = {}
    point: search.Point | None = (0.003,)
    while point:
        tried[point] = scores(method, name, *point, SEEDS[0], root)["val"]
        point = search.widen(tried)
    tests = [scores(method, name, *search.best(tried), seed, root)["test"] for seed in SEEDS]
    print(method, name, tried, tests, flush=True)
    return f"{fmean(tests):.1f} ± {stdev(tests):.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--root", default="data", help="where the data is, or should go")
    root = parser.parse_args().root
    torch.set_num_threads(1)
    rows = [[name, *(cell(method, name, root) for method in METHODS)] for name in NAMES]
    print(to_markdown([["AdamW, scale 1", *METHODS], *rows]))
