"""Which entries share a copy of a set.

Entries lie in the *lines* of a few matrices, the *chunks*. A line never spans two sets, so a sum
over each set is a sum along the lines and then one over a short column. This file has the two
plain cases, in which each line is a set or all lines are one. The optimizer's `Bucket` is the
general one, in which sets span tensors and ranks.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from .numerics import widest_dtype

Shape = tuple[int, ...]
# A number for each line, of shape (lines, 1); or one for all lines, of shape (1, 1) or as a float.
Column = Any
# The chunks of one vector, by index.
Chunks = Callable[[int], Tensor]

# How many of a vector's entries may stay in memory between two uses. The rest are computed again.
MEMORY = 2**24
# And how many vectors may be kept at a time, if they are larger than that.
_MOST_KEPT = 5


def row_count(shape: Shape) -> int:
    return shape[0] if shape else 1


class Layout:
    """Chunks of the given (lines, width), in which each line is a set of the chunk's `shape`."""

    def __init__(
        self,
        sizes: Sequence[tuple[int, int]],
        shapes: Sequence[Shape],
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.sizes, self.shapes, self.device, self.dtype = sizes, shapes, device, dtype
        self.wide = widest_dtype(device)  # of columns
        self.indices = range(len(sizes))
        self.starts = [0, *itertools.accumulate(lines for lines, _ in sizes)]
        ends = itertools.accumulate(map(math.prod, sizes))
        self.in_memory = sum(end <= MEMORY for end in ends)  # how many chunks
        # Whether the sets are so large or small that their points' squares leave the dtype's range.
        self.extreme = False
        self._kept: weakref.WeakSet[Any] = weakref.WeakSet()
        self._constants: dict[Hashable, Any] = {}

    def chunks_to_keep(self, values: Any) -> int:
        """How many of a vector's first chunks there is room for."""
        if self.in_memory < len(self.sizes) and values not in self._kept:
            if len(self._kept) >= _MOST_KEPT:
                return 0
            self._kept.add(values)
        return self.in_memory

    def constant(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` returns, made once, so that no later step uploads it again."""
        if key not in self._constants:
            self._constants[key] = make()
        return self._constants[key]

    def part(self, column: Column, index: int) -> Column:
        """What a column holds for one chunk."""
        if len(self.sizes) == 1 or not isinstance(column, Tensor) or len(column) == 1:
            return column
        return column[self.starts[index] : self.starts[index + 1]]

    def by_line(self, function: Callable[[int], Tensor]) -> Tensor:
        """The column that `function` gives chunk by chunk."""
        parts = [function(index) for index in self.indices]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def fill_padding(self, chunk: Tensor, index: int, value: float) -> Tensor:
        """Write `value` into whatever in a chunk is no entry of a tensor."""
        return chunk

    def sum(self, column: Tensor) -> Tensor:
        """For each line, the sum over its set."""
        return column

    def max(self, column: Tensor) -> Tensor:
        return column

    def sum_before(self, counts: Tensor) -> Tensor:
        """For each line, the sum over the earlier lines of its set."""
        return torch.zeros_like(counts)

    def per_set(self, function: Callable[[Shape], int]) -> Column:
        """A number that depends on a set's shape, such as its k."""
        numbers = [function(shape) for shape in self.shapes]
        if len(set(numbers)) == 1:
            return numbers[0]
        return self.constant(tuple(numbers), lambda: self._as_column(numbers))

    def _as_column(self, numbers: list[int]) -> Tensor:
        lines = torch.tensor([lines for lines, _ in self.sizes])
        return torch.tensor(numbers).repeat_interleave(lines)[:, None].to(self.device)

    def kth_largest(self, x: Chunks, k: Callable[[Shape], int] | Tensor) -> tuple[Tensor, Tensor]:
        """Each set's k-th largest entry, and how many of its top k equal that. `x` is ≥ 0."""
        assert callable(k)  # only a joint set has a k that is not known beforehand
        found = [_kth_in_lines(x(index), k(shape)) for index, shape in enumerate(self.shapes)]
        return torch.cat([kth for kth, _ in found]), torch.cat([ties for _, ties in found])

    def of_lines(self) -> "Layout":
        """The same sets with one entry for each line, where lines are the tensors' rows."""
        raise NotImplementedError

    def map_rows(self, function: Callable[[Tensor, Shape], Tensor], x: Chunks) -> Chunks:
        """Apply `function` to matrices of the tensors' rows, and a row's shape.

        A vector counts as one row.
        """
        return lambda index: function(x(index), self.shapes[index])

    def map_sets(self, function: Callable[..., Tensor], *xs: Chunks) -> Chunks:
        """Apply `function` to each set's entries, whole and in their own shape."""
        results = []
        for index, shape in enumerate(self.shapes):
            sets = zip(*(x(index).reshape(-1, *shape) for x in xs), strict=True)
            points = [function(*arguments) for arguments in sets]
            results.append(
                (torch.stack(points) if points else xs[0](index)).reshape(self.sizes[index])
            )
        return results.__getitem__

    def map_stacks(self, function: Callable[[Tensor], Tensor], x: Chunks) -> Chunks:
        """As `map_sets`, for a function that takes a stack of tensors at once."""
        return self.map_sets(lambda one: function(one[None])[0], x)


class OneSet(Layout):
    """A single tensor that is one set, in as many lines as the caller likes."""

    def __init__(self, shape: Shape, lines: int, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__([(lines, math.prod(shape) // lines)], [shape], device, dtype)

    def sum(self, column: Tensor) -> Tensor:
        return column.sum(0, keepdim=True)

    def max(self, column: Tensor) -> Tensor:
        return column.amax(0, keepdim=True)

    def sum_before(self, counts: Tensor) -> Tensor:
        return counts.cumsum(0) - counts

    def kth_largest(self, x: Chunks, k: Callable[[Shape], int] | Tensor) -> tuple[Tensor, Tensor]:
        return super().kth_largest(lambda index: x(index).reshape(1, -1), k)

    def map_rows(self, function: Callable[[Tensor, Shape], Tensor], x: Chunks) -> Chunks:
        row = self.shapes[0][1:] or self.shapes[0]
        return lambda index: function(x(index).reshape(-1, math.prod(row)), row).reshape(
            self.sizes[0]
        )

    def of_lines(self) -> "OneSet":
        return OneSet((self.starts[-1],), self.starts[-1], self.device, self.dtype)


def _kth_in_lines(x: Tensor, k: int) -> tuple[Tensor, Tensor]:
    top = x.topk(k, dim=1, sorted=False).values
    kth = top.amin(1, keepdim=True)
    return kth, (top == kth).sum(1, keepdim=True)
