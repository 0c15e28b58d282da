"""The `photos` configs on a folder of images. Repeat a stopped command to resume it.

    python experiments/photos.py TrashNet FOLDER --size 64 --seeds 0 1 2

Each finished run adds a line to results/photos.csv, from which docs/tutorial.md has its table.
With no arguments it prints that table. Run it on one thread (OMP_NUM_THREADS=1) of an idle machine.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
from itertools import groupby
from pathlib import Path
from statistics import fmean, stdev

import torch

import torchfw
from torchfw.cli import main as torchfw_command
from torchfw.training.config.schema import load_config
from torchfw.training.data.splits import Data
from torchfw.training.tables import to_markdown
from torchfw.training.use.export import accuracy_on, latencies
from torchfw.training.use.onnx_file import from_onnx, to_onnx

RESULTS = Path(__file__).resolve().parent / "results" / "photos.csv"
# For each row: the one that it starts from, its config and its overrides
ROWS = {
    "photos": (None, "photos"),
    "small": ("photos", "photos_small"),
    "fast": ("photos", "photos_fast"),
    "faster": ("photos", "photos_fast", "optimizer.constraint.fraction=0.2"),
    "both": ("faster", "photos_small", "optimizer.constraint.fraction=0.04"),
}
FIELDS = [
    "data",
    "size",
    "row",
    "seed",
    "validation",
    "test",
    "test_8_bits",
    "bytes_8_bits",
    "speedup",
    "cpu_seconds",
]


def train(row: str, seed: int, args: argparse.Namespace) -> Path:
    """The run's folder. Its processor time, with loading and refitting, is kept beside it."""
    out = args.runs / f"{args.data.lower()}-{args.size}" / f"{row}-{seed}"
    if not (out / "summary.json").exists():
        start, *words = ROWS[row]
        words.append(
            f"model.weights={train(start, seed, args)}" if start else f"data.image_size={args.size}"
        )
        words += [f"data.root={args.root}", f"seed={seed}", "--out", str(out), "--resume"]
        is_whole, before = not (out / "checkpoint.pt").exists(), os.times()
        subprocess.run([sys.executable, "-m", "torchfw", "train", *words], check=True)
        if is_whole:
            out.with_suffix(".seconds").write_text(f"{sum(os.times()[2:4]) - sum(before[2:4]):.0f}")
    return out


@torch.no_grad()
def measure(run: Path, dense: Path) -> list[object]:
    summary, packed = (
        json.loads((run / "summary.json").read_text()),
        run.with_suffix(".safetensors"),
    )
    if torchfw_command(["export", str(run), "--bits", "8", "--out", str(packed)]):
        raise SystemExit(1)
    rounded, data = torchfw.load(packed), Data(load_config(run / "config.yaml").data, "cpu")
    scores = summary["val_accuracy"], summary["test_accuracy"]
    scores += (accuracy_on(data, "test", rounded, rounded),)
    speedup = 1.0
    if run != dense:
        files = [from_onnx(to_onnx(torchfw.load(folder))) for folder in (dense, run)]
        rounds = [latencies(files, rounded.example(1)) for _ in range(9)]
        speedup = sorted(slow / fast for slow, fast in rounds)[4]
    seconds = run.with_suffix(".seconds")
    figures = [f"{100 * score:.2f}" for score in scores] + [packed.stat().st_size, f"{speedup:.2f}"]
    return [*figures, seconds.read_text() if seconds.exists() else ""]


def recorded() -> list[dict[str, str]]:
    return list(csv.DictReader(RESULTS.read_text("utf-8").splitlines())) if RESULTS.exists() else []


def table() -> str:
    def key(record: dict[str, str]) -> tuple[str, int, str]:
        return record["data"], int(record["size"]), record["row"]

    def order(record: dict[str, str]) -> tuple[bool, str, int, int]:
        return record["data"] != "TrashNet", *key(record)[:2], list(ROWS).index(record["row"])

    lines = [
        ["data", "run", "seeds", "test accuracy, %", "at 8 bits", "file, MB", "speed", "minutes"]
    ]
    for (data, size, row), group in groupby(sorted(recorded(), key=order), key):
        runs = list(group)
        values = {k: [float(run[k]) for run in runs if run[k]] for k in FIELDS[4:]}
        mean = {k: fmean(v) for k, v in values.items()}
        spread = f" ± {stdev(values['test']):.1f}" if len(runs) > 1 else ""
        lines.append(
            [
                *(f"{data}, {size} px", "dense" if row == "photos" else row, str(len(runs))),
                *(f"{mean['test']:.1f}{spread}", f"{mean['test_8_bits']:.1f}"),
                *(f"{mean['bytes_8_bits'] / 1e6:.2f}", f"{mean['speedup']:.1f}×"),
                f"{mean['cpu_seconds'] / 60:.1f}",
            ]
        )
    return to_markdown(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", help="the data's name in the table")
    parser.add_argument("root", nargs="?", help="its folder")
    parser.add_argument("--size", type=int, default=64, help="of the images")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--rows", choices=ROWS, nargs="+", default=list(ROWS))
    parser.add_argument("--runs", type=Path, default=Path("runs/photos"))
    args = parser.parse_args()
    for seed in args.seeds if args.root else ():
        for row in args.rows:
            names = [args.data, str(args.size), row, str(seed)]
            if names not in [[record[key] for key in FIELDS[:4]] for record in recorded()]:
                figures = measure(train(row, seed, args), train("photos", seed, args))
                with RESULTS.open("a", encoding="utf-8", newline="") as file:
                    lines = [FIELDS] * (not file.tell()) + [names + figures]
                    csv.writer(file, lineterminator="\n").writerows(lines)
    print(table())


if __name__ == "__main__":
    main()
