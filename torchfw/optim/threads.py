"""Stepping in a forked process.

OpenMP's threads do not survive a fork, and a child that asks for them waits for ever. SGD on small
tensors never asks, but our steps work on many tensors at once, and would.
"""

import contextlib
import os
from collections.abc import Iterator

import torch

_IMPORTED_BY = os.getpid()


@contextlib.contextmanager
def safe_after_fork() -> Iterator[None]:
    threads = torch.get_num_threads()
    if threads == 1 or os.getpid() == _IMPORTED_BY:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
