"""The layout that oracles are written against.

A *cell* is the entries that share one copy of a set. An oracle sees a 2-D tensor of *lines* and
reduces over each cell through `Cells`, which answers with one value for each line. Here every line
is a whole cell. The optimizer's subclass spreads a cell over many lines, tensors and ranks, so one
oracle serves every scope, batched or sharded.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .numerics import unit_of

Shape = tuple[int, ...]
# Past this width `vector_norm` loses digits: it adds in order, where `sum` adds pairwise.
_SHORT_LINE = 8192


class Held(NamedTuple):
    """The members of a joint set that stay where they are."""

    mask: Tensor  # true on their lines
    values: Tensor  # their entries, and zero elsewhere


def row_count(shape: Shape) -> int:
    return shape[0] if shape else 1


def line_lengths(x: Tensor) -> Tensor:
    if x.shape[1] <= _SHORT_LINE:
        return torch.linalg.vector_norm(x, dim=1, keepdim=True)
    return x.square().sum(1, keepdim=True).sqrt()


def line_peaks(x: Tensor) -> Tensor:
    return torch.maximum(x.amax(1, keepdim=True), -x.amin(1, keepdim=True))


class Cells:
    """Cells of one `shape`, each flattened into a line."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def sum(self, x: Tensor) -> Tensor:
        return x.sum(1, keepdim=True)

    def max(self, x: Tensor) -> Tensor:
        return x.amax(1, keepdim=True)

    def peak(self, x: Tensor) -> Tensor:
        """The largest magnitude."""
        return self.max(line_peaks(x))

    def length(self, x: Tensor) -> Tensor:
        """The Euclidean norm."""
        return self.sum(line_lengths(x).square()).sqrt()

    def unit(self, x: Tensor) -> Tensor:
        return unit_of(self.peak(x))

    def per_cell(self, of_shape: Callable[[Shape], float]) -> Any:
        """A number that depends on a cell's shape, such as its k."""
        return of_shape(self.shape)

    def padded(self, x: Tensor, value: float) -> Tensor:
        """`x` with `value` wherever a line is padded, for sets in which zero is not neutral."""
        return x

    def rank(self, mask: Tensor) -> Tensor:
        """How many true entries of its cell come before each entry."""
        return mask.cumsum(1) - mask.long()

    def kth(self, scores: Tensor, k: Any) -> Tensor:
        """The k-th largest of non-negative `scores`."""
        return scores.topk(k, dim=1, sorted=False).values.amin(1, keepdim=True)

    def top(self, scores: Tensor, k: Any) -> Tensor:
        """1 at the k largest `scores` and 0 elsewhere; ties go to the first.

        A fractional k gives the last entry taken that fraction.
        """
        threshold = self.kth(scores, k)
        above, tied = scores > threshold, scores == threshold
        share = (k - self.sum(above) - self.rank(tied)).clamp(0, 1)
        return torch.where(tied, share, above).to(scores.dtype)

    def first(self, mask: Tensor) -> Tensor:
        """Only the first true entry of each cell."""
        return mask & (self.rank(mask) == 0)

    def rows(self, x: Tensor) -> tuple[Tensor, "Cells", Callable[[Tensor], Tensor]]:
        """The length of each filter or neuron, as cells of their own, and the way back."""
        count = row_count(self.shape)
        width = math.prod(self.shape) // count
        lengths = line_lengths(x.reshape(-1, width)).view(-1, count)
        return lengths, Cells((count,)), lambda y: y.repeat_interleave(width, dim=1)

    def map(self, function: Callable[..., Tensor], *xs: Tensor) -> Tensor:
        """Apply `function` to each whole cell in its own shape."""
        results = [
            function(*(line.reshape(self.shape) for line in lines))
            for lines in zip(*xs, strict=True)
        ]
        return torch.stack(results).reshape(xs[0].shape) if results else xs[0]

    def measure(self, function: Callable[[Tensor], Any], x: Tensor) -> Tensor:
        """A non-negative number computed from each whole cell."""
        return self.max(self.map(lambda cell: torch.zeros_like(cell) + function(cell), x))
