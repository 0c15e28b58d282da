"""The `torchfw` command. Each subcommand imports its own code, so that `--help` needs no torch."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torchfw.spelling import did_you_mean
from torchfw.training.errors import Interrupted, UserError

_TRAIN_EXTRA = (
    *("filelock", "matplotlib", "PIL", "pydantic", "sklearn"),
    *("tensorboard", "torchvision", "tqdm", "yaml"),
)
_EXAMPLES = """\
examples:
  torchfw train                                     digits, offline, in seconds
  torchfw train fashion_cnn_l2 optimizer.lr=0.1     a shipped config with one change
  torchfw train --out runs/digits --resume          go on after an interruption
  torchfw sweep digits_sweep
  torchfw prune runs/digits --sparsity 0.9 0.95
  torchfw report runs
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = _parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every terminal can show every path.
        sys.stdout.reconfigure(errors="backslashreplace")
    if missing := [module for module in _TRAIN_EXTRA if find_spec(module) is None]:
        return _fail(f'{missing[0]} is missing; install the extra: pip install "torchfw[train]"')
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            args.run(args)
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except (UserError, OSError) as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        # torch's CPU allocator has no exception class of its own.
        if isinstance(error, RuntimeError) and not re.search("(of|allocate) memory", str(error)):
            raise
        return _fail("out of memory; lower data.batch_size or data.image_size, or shrink the model")
    return 0


def _train(args: argparse.Namespace) -> None:
    from torchfw.training.run.command import train_command

    train_command(*_config_and_overrides(args.words), out=args.out, resume=args.resume)


def _sweep(args: argparse.Namespace) -> None:
    from torchfw.training.studies.sweep import sweep_command

    config, overrides = _config_and_overrides(args.words)
    if config is None:
        raise UserError("a sweep needs a config file first, as in: torchfw sweep digits_sweep")
    sweep_command(config, overrides, out=args.out, jobs=args.jobs)


def _prune(args: argparse.Namespace) -> None:
    from torchfw.training.studies.prune import prune_command

    prune_command(args.run_dir, args.sparsity, args.method, args.split, args.calibration, args.root)


def _report(args: argparse.Namespace) -> None:
    from torchfw.training.studies.report import report_command

    report_command(args.folders, out=args.out)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="torchfw",
        description="Train, sweep, prune and compare classifiers with stochastic Frank-Wolfe.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Any, purpose: str, usage: str | None = None) -> Any:
        # Without abbreviations, a later flag cannot break a command that works today.
        sub = commands.add_parser(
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

    usage = "%(prog)s [CONFIG] [key=value ...] [--out DIR] [--resume]"
    add = command("train", _train, "train one model (with no CONFIG: on digits)", usage)
    add("words", **words)
    add("--out", **out, help="the run folder (default: a new one under runs/)")
    add("--resume", action="store_true", help="go on from the folder's checkpoint")

    usage = "%(prog)s CONFIG [key=value ...] [--out DIR] [--jobs N]"
    add = command("sweep", _sweep, "train a grid of settings and seeds; repeat to resume", usage)
    add("words", **words)
    add("--out", **out, help="the sweep folder (default: runs/ and the config's name)")
    add("--jobs", type=_count, metavar="N", help="trials at a time (default: one a core)")
    add("--resume", action="store_true", help="optional: a sweep always resumes")

    usage = "%(prog)s RUN_DIR --sparsity SHARE [SHARE ...] [options]"
    add = command("prune", _prune, "prune a finished run at several levels, and score each", usage)
    add("run_dir", type=_path, metavar="RUN_DIR")
    add("--sparsity", type=_share, nargs="+", required=True, help="shares to remove, as 0.9 0.95")
    methods = ("magnitude", "filter", "low_rank")
    add(
        "--method",
        type=_underscored,
        choices=methods,
        default="magnitude",
        help="default: magnitude",
    )
    add("--split", choices=("test", "val"), default="test", help="what to score on (default: test)")
    purpose = "training images that recalibrate batch norm; 0 for none (default: 2048)"
    add("--calibration", type=_count, metavar="N", help=purpose)
    add("--root", type=_path, metavar="DIR", help="where the run's data is, if it has moved")

    add = command("report", _report, "tabulate and plot runs, averaged over seeds")
    add("folders", type=_path, nargs="+", metavar="DIR", help="runs, sweeps, or folders of them")
    add("--out", **out, help="where the files go (default: report/ in the first DIR)")

    # argparse stops collecting positionals at the first flag; overrides may follow one.
    args, rest = parser.parse_known_args(argv)
    if rest and "words" not in args:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    for flag in (word for word in rest if word.startswith("-")):
        hint = did_you_mean(flag, ("--out", "--resume"), "; a setting is written as train.epochs=3")
        parser.error(f"unknown option {flag}{hint}")
    if rest:
        args.words += rest
    return args


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"torchfw {version('torchfw')}")
        parser.exit()


def _config_and_overrides(words: list[str]) -> tuple[str | None, list[str]]:
    if words and ("=" not in words[0] or os.path.isfile(os.path.expanduser(words[0]))):
        return words[0], words[1:]
    return None, words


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


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    from tqdm import tqdm

    tqdm.write(f"torchfw: warning: {message}", file=sys.stderr)


def _fail(message: str) -> int:
    print(f"torchfw: error: {message}", file=sys.stderr)
    return 1
