"""What a run shows in the terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchfw.training.config.schema import USERS_DATA, describe
from torchfw.training.run.storage import shell_word
from torchfw.training.run.trainer import Trainer

_EPOCH_LINE = {
    "epoch/loss": "loss {:.4f}",
    "epoch/accuracy": "train {:6.2%}",
    "val/accuracy": "val {:6.2%}",
    "fw/gap": "gap {:<8.3g}",
    "fw/exact_gap": "exact gap {:<8.3g}",
}


class Console:
    """Silent on every rank but the first."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer
        self.silent = trainer.world.rank != 0

    def say(self, line: str) -> None:
        if not self.silent:
            tqdm.write(line)
            sys.stdout.flush()

    def opening(self, folder: Path, resume: bool, notes: list[str]) -> None:
        trainer = self.trainer
        config, data, world = trainer.config, trainer.data, trainer.world
        method = config.optimizer.name
        if "constraint" not in config.optimizer.ignored() and config.optimizer.constraint:
            method += f" in {describe(config.optimizer.constraint)}"
        size = sum(weight.numel() for weight in trainer.weights)
        where = f"{world.device}" + (f", {world.size} processes" if world.size > 1 else "")
        self.say(f"Training {config.model.name} ({size:,} parameters) by {method}, on {where}")
        shown = [*data.classes[:3], *["..."] * (len(data.classes) > 3)]
        names = f" ({', '.join(shown)})" if config.data.name in USERS_DATA else ""
        self.say(
            f"Data: {config.data.name}, {len(data.classes)} classes{names}; "
            f"{len(data.train):,} training, "
            f"{len(data.val):,} validation and {len(data.test):,} test images"
        )
        for note in notes:
            self.say(note)
        if frozen := [weight.numel() for weight in trainer.weights if not weight.requires_grad]:
            self.say(f"Frozen: {sum(frozen):,} parameters; {size - sum(frozen):,} are trained")
        if trainer.progress.step:
            self.say(f"Resuming {folder} from step {trainer.progress.step}")
        elif resume:
            self.say(f"No checkpoint in {folder}: starting from the first step")

    @contextmanager
    def progress_bar(self) -> Iterator[None]:
        self._seconds = self.trainer.progress.seconds
        with tqdm(
            total=self.trainer.total_steps,
            initial=self.trainer.progress.step,
            unit="step",
            leave=False,
            dynamic_ncols=True,
            disable=self.silent or None,  # None: only on a terminal
        ) as self._bar:
            yield

    def step(self, ends_epoch: bool) -> None:
        self._bar.update()
        if ends_epoch:
            progress, epochs = self.trainer.progress, str(self.trainer.config.train.epochs)
            epoch = progress.step // len(self.trainer.batches)
            known = progress.latest
            figures = [form.format(known[tag]) for tag, form in _EPOCH_LINE.items() if tag in known]
            took, self._seconds = progress.seconds - self._seconds, progress.seconds
            self.say(f"epoch {epoch:>{len(epochs)}}/{epochs}  {'  '.join(figures)}  {took:.1f} s")

    def closing(self, folder: Path, summary: dict[str, Any]) -> None:
        self.say(
            f"\nTest accuracy {summary['test_accuracy']:.2%}, after {summary['seconds']:.1f} s"
        )
        if summary.get("exact_gap") is not None:
            gap, samples = summary["exact_gap"], summary["exact_gap_samples"]
            self.say(f"Exact gap {gap:.3g}, over {samples:,} training images")
        self.say(f"Saved in {folder}. To see the curves:")
        self.say(f"  tensorboard --logdir {shell_word(folder)}")
