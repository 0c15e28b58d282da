"""The commands' arguments and help."""

import argparse
import os
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from torchfw.cli import commands
from torchfw.spelling import did_you_mean
from torchfw.training.tables import printable

_EXAMPLES = """\
examples:
  torchfw train                                     digits, offline, in seconds
  torchfw train fashion_cnn_l2 optimizer.lr=0.1     a shipped config with one change
  torchfw train --out runs/digits --resume          go on after an interruption
  torchfw train model.name=custom --code net.py     your own network
  torchfw sweep digits_sweep
  torchfw prune runs/digits --sparsity 0.9 0.95
  torchfw report runs
  torchfw predict runs/digits photos/
  torchfw export runs/digits --bits 8 --out digits.safetensors
"""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="torchfw",
        description="Train classifiers by stochastic Frank-Wolfe, make them small, and use them.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Any, purpose: str, usage: str | None = None) -> Any:
        # Without abbreviations, a later flag cannot break a command that works today.
        sub = subparsers.add_parser(
            name, help=purpose, description=purpose, usage=usage, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        return sub.add_argument

    words = {
        "nargs": "*",
        "metavar": "CONFIG key=value",
        "help": "a YAML file or a shipped config's name, then changes such as train.epochs=3",
    }
    out = {"type": _path, "metavar": "DIR"}
    root = out | {"help": "where the run's data is, if it has moved"}
    file = {"type": _path, "metavar": "FILE"}
    code = {
        "metavar": "FILE",
        "help": "your .py file or module, which is run: for a model or data set named custom",
    }
    model = {
        "type": _path,
        "metavar": "MODEL",
        "help": "a run folder, a file that prune wrote, or an exported .safetensors file",
    }

    usage = "%(prog)s [CONFIG] [key=value ...] [--out DIR] [--resume] [--code FILE]"
    add = command("train", commands.train, "train one model (with no CONFIG: on digits)", usage)
    add("words", **words)
    add("--out", **out, help="the run folder (default: a new one under runs/)")
    add("--resume", action="store_true", help="go on from the folder's checkpoint")
    add("--code", **code)

    command("configs", commands.configs, "list the shipped configs")

    usage = "%(prog)s CONFIG [key=value ...] [--out DIR] [--jobs N] [--code FILE]"
    add = command(
        "sweep", commands.sweep, "train a grid of settings and seeds; repeat to resume", usage
    )
    add("words", **words)
    add("--out", **out, help="the sweep folder (default: runs/ and the config's name)")
    add("--jobs", type=_count, metavar="N", help="trials at a time (default: one a core)")
    add("--resume", action="store_true", help="optional: a sweep always resumes")
    add("--code", **code)

    usage = "%(prog)s RUN_DIR --sparsity SHARE [SHARE ...] [options]"
    add = command(
        "prune", commands.prune, "prune a finished run at several levels, and score each", usage
    )
    add("run_dir", type=_path, metavar="RUN_DIR")
    add("--sparsity", type=_share, nargs="+", required=True, help="shares to remove, as 0.9 0.95")
    methods = ("magnitude", "refit", "filter", "low_rank")
    add(
        "--method",
        type=_underscored,
        choices=methods,
        default="magnitude",
        help="default: magnitude; refit is slower, and keeps far more accuracy",
    )
    add("--split", choices=("test", "val"), default="test", help="what to score on (default: test)")
    purpose = "training images to refit on (default: 1024), or to recalibrate batch norm on (2048)"
    add("--calibration", type=_count, metavar="N", help=purpose)
    add("--root", **root)
    add("--code", **code)

    add = command("report", commands.report, "tabulate and plot runs, averaged over seeds")
    add("folders", type=_path, nargs="+", metavar="DIR", help="runs, sweeps, or folders of them")
    add("--out", **out, help="where the files go (default: report/ in the first DIR)")

    add = command("predict", commands.predict, "give each image's class and its probability")
    add("model", **model)
    add("images", type=_path, nargs="+", metavar="IMAGE_OR_FOLDER", help="folders at any depth")
    add("--out", **file, help="write a .csv or .jsonl file, and do not print the lines")
    add("--code", **code)

    add = command("evaluate", commands.evaluate, "score a model by class on labelled images")
    add("model", **model)
    add("folder", type=_path, metavar="FOLDER", help="a folder of images for each class")
    add("--out", **file, help="the confusion matrix's .png file (default: beside the model)")
    add("--code", **code)

    add = command("export", commands.export, "save a model as one small file, or as ONNX")
    add("model", **model)
    add("--out", **file, required=True, help="a .safetensors or .onnx file")
    purpose = "8 rounds the weights, and in ONNX the activations too (default: 32, no rounding)"
    add("--bits", type=int, choices=(8, 32), default=32, help=purpose)
    add("--no-narrow", action="store_true", help="keep zero filters and low-rank layers whole")
    add("--root", **root)
    add("--code", **code)

    # argparse stops collecting positionals at the first flag; overrides may follow one.
    args, rest = parser.parse_known_args(argv)
    if rest and "words" not in args:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    for flag in (word for word in rest if word.startswith("-")):
        flags = ("--out", "--resume", "--code")
        hint = did_you_mean(flag, flags, "; a setting is written as train.epochs=3")
        parser.error(f"unknown option {flag}{hint}")
    if rest:
        args.words += rest
    return args


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))  # It may quote the names that a shell expanded.


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"torchfw {version('torchfw')}")
        parser.exit()


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _underscored(text: str) -> str:
    return text.lower().replace("-", "_")


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")
    return int(text)


def _share(text: str) -> float:
    try:
        if 0 <= float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a share below 1, as 0.9 for 90%, got {text!r}")
