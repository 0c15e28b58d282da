"""Trials in parallel, each in a process of its own, so that not even a crash reaches another."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Generator
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import torch

from torchfw.training.config.schema import Config
from torchfw.training.errors import FolderBusy, Interrupted, UserError
from torchfw.training.run.command import train
from torchfw.training.run.world import join_world
from torchfw.training.studies.grid import Trial


def log_path(folder: Path, trial: Trial) -> Path:
    return (folder / trial.path).with_suffix(".log")


def run_trials(
    folder: Path, trials: list[Trial], jobs: int | None
) -> Generator[tuple[Trial, str | None], None, None]:
    """Yield each trial as it ends, with the reason if it failed."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    jobs = jobs or cores
    # Not from the number of trials left: a resumed trial must round as it did before.
    threads = max(1, min(torch.get_num_threads(), cores // jobs))
    context = _context()
    waiting = trials[::-1]
    running: dict[Any, tuple[Trial, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                trial = waiting.pop()
                log = log_path(folder, trial)
                log.parent.mkdir(exist_ok=True)
                arguments = (trial.config, folder / trial.path, log, threads)
                process = context.Process(target=_work, args=arguments)
                process.start()
                running[process.sentinel] = trial, process
            for sentinel in wait(list(running)):
                trial, process = running.pop(sentinel)
                process.join()
                yield trial, _failure(process.exitcode, log_path(folder, trial))
    finally:
        for _, process in running.values():
            process.terminate()  # It saves, as any run does on SIGTERM.
        for _, process in running.values():
            process.join()


def _context() -> Any:
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    # Seconds of imports are then paid once and not for each trial. Optimizers load torch._dynamo.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "torch._dynamo", "sklearn.datasets"])
    return context


def _failure(exit_code: int, log: Path) -> str | None:
    if exit_code <= 0:
        return f"killed by signal {-exit_code}" if exit_code else None
    lines = log.read_text("utf-8", errors="replace").splitlines() if log.exists() else []
    return lines[-1] if lines else f"exit status {exit_code}"


def _work(config: Config, folder: Path, log: Path, threads: int) -> None:
    sys.stdout = sys.stderr = log.open("a", buffering=1, encoding="utf-8", errors="replace")
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    try:
        with join_world(config.train.device) as world:
            while True:
                try:
                    return train(config, world, folder, resume=True, in_sweep=True)
                except FolderBusy:  # A killed sweep's trial is still saving.
                    time.sleep(1)
    except (UserError, Interrupted, OSError) as error:
        sys.exit(str(error))


def _stop_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
