"""What SFW and the trainer add to an epoch on Fashion-MNIST.

    python experiments/trainer_overhead.py --root data

Each round times one epoch of each contender in turn, and a ratio is the median over rounds. The
trainer's epoch is all that `torchfw train` does by default between two epoch lines: the steps,
logging, validation, the gap's band and the checkpoint. The bare loop does only SGD's steps, on the
same images, already normalised in memory.
"""

import argparse
import io
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from unittest.mock import patch

import torch
import torch.nn.functional as F

from torchfw.training.config.schema import Config, load_config
from torchfw.training.run.command import train
from torchfw.training.run.console import Console
from torchfw.training.run.trainer import Trainer
from torchfw.training.tables import to_markdown
from torchfw.training.world import World, join_world

RATIOS = [("l2", "sgd"), ("k_sparse", "sgd"), ("sgd", "bare")]


class _Measured(Exception):
    """Ends a run once its second epoch has been timed."""


def trainer_epoch(config: Config, world: World) -> float:
    """Seconds from the first epoch's line to the second's, which leaves out start-up."""
    marks, show = [], Console.step

    def mark(console: Console, ends_epoch: bool) -> None:
        show(console, ends_epoch)
        if ends_epoch:
            marks.append(time.perf_counter())
        if len(marks) == 2:
            raise _Measured

    with TemporaryDirectory() as folder, patch.object(Console, "step", mark):
        try:
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                train(config, world, Path(folder), resume=False)
        except _Measured:
            pass
    return marks[1] - marks[0]


def bare_epoch(config: Config, world: World) -> float:
    parts = Trainer(config, world)
    model, optimizer, data = parts.model, parts.optimizer, parts.data
    inputs, labels = next(data.load(data.train, [torch.arange(len(data.train))]))
    for _ in range(2):  # The second epoch counts, as it does for the trainer.
        start = time.perf_counter()
        for batch in torch.randperm(len(labels)).split(config.data.batch_size):
            optimizer.zero_grad()
            loss = F.cross_entropy(model(inputs[batch]), labels[batch])
            loss.backward()
            optimizer.step()
        loss.item()  # An accelerator has to finish before the clock is read.
    return time.perf_counter() - start


def measure(overrides: list[str], rounds: int, world: World) -> list[dict[str, float]]:
    overrides = [*overrides, "optimizer.weight_decay=0"]  # The same work for every contender
    configs = {n: load_config(f"fashion_cnn_{n}", overrides) for n in ("sgd", "l2", "k_sparse")}
    return [
        {"bare": bare_epoch(configs["sgd"], world)}
        | {name: trainer_epoch(config, world) for name, config in configs.items()}
        for _ in range(rounds)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--root", default="data", help="where Fashion-MNIST is, or should go")
    parser.add_argument("--models", nargs="+", default=["mlp", "cnn"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)

    table = [["model", "bare epoch", *(f"{a} / {b}" for a, b in RATIOS)]]
    with join_world(args.device) as world:
        for model in args.models:
            rounds = measure([f"data.root={args.root}", f"model.name={model}"], args.rounds, world)
            ratios = [f"{median(r[a] / r[b] for r in rounds):.2f}" for a, b in RATIOS]
            table.append([model, f"{median(r['bare'] for r in rounds):.2f} s", *ratios])
    print(f"torch {torch.__version__}, {args.device}, {args.threads} threads, {args.rounds} rounds")
    print(to_markdown(table))


if __name__ == "__main__":
    main()
