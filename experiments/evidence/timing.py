"""Time per epoch of each method of the accuracy study, as a multiple of SGD's.

    python experiments/evidence/timing.py --root data

The methods take turns at short stretches of the trainer's own loop, on one thread, and a figure is
the median over turns. Each runs its second trial, since the cost hardly depends on the rate.
"""

import argparse
import time
from itertools import islice
from pathlib import Path
from statistics import median

import torch
from protocol import trials_by_method

from torchfw.training.config.schema import Config
from torchfw.training.run.trainer import Trainer
from torchfw.training.run.world import World
from torchfw.training.tables import to_markdown

HERE = Path(__file__).parent


def seconds_per_epoch(configs: dict[str, Config], turns: int, steps: int) -> dict[str, float]:
    trainers = {name: Trainer(c, World(torch.device("cpu"))) for name, c in configs.items()}
    loops = {name: trainer.steps() for name, trainer in trainers.items()}
    times: dict[str, list[float]] = {name: [] for name in configs}
    for _ in range(turns + 1):
        for name, loop in loops.items():
            start = time.perf_counter()
            taken = len(list(islice(loop, steps)))
            times[name].append((time.perf_counter() - start) / taken)
    # The first turn pays for compiling and for allocating state.
    return {name: median(times[name][1:]) * len(trainers[name].batches) for name in configs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--root", default="data", help="where Fashion-MNIST is, or should go")
    overrides = [f"data.root={parser.parse_args().root}"]
    torch.set_num_threads(1)
    for model in ("cnn", "mlp"):
        methods = trials_by_method(HERE / f"accuracy_{model}.yaml", overrides)
        *_, sparse = trials_by_method(HERE / f"sparsity_{model}.yaml", overrides).items()
        configs = {name: trials[1].config for name, trials in [*methods.items(), sparse]}
        seconds = seconds_per_epoch(configs, turns=7, steps=15)
        rows = [[name, f"{s:.2f}", f"{s / seconds['SGD']:.2f}"] for name, s in seconds.items()]
        print(to_markdown([[model.upper(), "s / epoch", "× SGD"], *rows]))


if __name__ == "__main__":
    main()
