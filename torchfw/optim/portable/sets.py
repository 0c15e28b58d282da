"""The layout in which a copy of a set spans many lines, on many ranks."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ...vectors.layout import Chunks, Layout, Shape
from . import radix_select
from .segments import Segments


class TensorSets(Layout):
    """Each tensor is a set, or all of them are one *joint* set.

    A sum over a set is one all-reduce for all of them, and gathers no tensor. Per-tensor numbers
    have the shape (tensors, 1), and `tensors` converts between those and columns.
    """

    def __init__(
        self,
        sizes: Sequence[tuple[int, int]],
        padding: Sequence[Tensor | None],  # for each chunk, the places that hold no entry
        shapes: Sequence[Shape],
        tensors: Segments,
        joint: bool,
        dtype: torch.dtype,
    ) -> None:
        shapes = [(sum(map(math.prod, shapes)),)] if joint else shapes
        super().__init__(sizes, shapes, tensors.owner.device, dtype)
        self.tensors, self.peers, self.joint, self._padding = tensors, tensors.peers, joint, padding

    def shared_max(self, per_tensor: Tensor) -> Tensor:
        """The largest among the tensors that share a set."""
        return per_tensor.amax(0, keepdim=True) if self.joint else per_tensor

    def for_lines(self, per_tensor: Tensor) -> Tensor:
        """A column with the largest among the tensors that share a set."""
        return self.tensors.spread(self.shared_max(per_tensor))

    def fill_padding(self, chunk: Tensor, index: int, value: float) -> Tensor:
        if (padding := self._padding[index]) is not None:
            chunk.view(-1).index_fill_(0, padding, value)
        return chunk

    def sum(self, column: Tensor) -> Tensor:
        if self.joint:
            return self.peers.all_reduce(column.sum(0, keepdim=True))
        return self.tensors.spread(self.tensors.sum(column))

    def max(self, column: Tensor) -> Tensor:
        if self.joint:
            return self.peers.all_reduce(column.amax(0, keepdim=True), largest=True)
        return self.tensors.spread(self.tensors.max(column))

    def sum_before(self, counts: Tensor) -> Tensor:
        """Entries are in the order of the whole tensors: by tensor, then by rank, then by line."""
        tensors, place = self.tensors, self.peers.place
        by_rank = counts.new_zeros(tensors.count, self.peers.count)
        by_rank[:, place : place + 1] = tensors.local_sum(counts)
        by_rank = self.peers.all_reduce(by_rank)
        running = by_rank.view(-1).cumsum(0).view_as(by_rank) if self.joint else by_rank.cumsum(1)
        in_earlier_shards = (running - by_rank)[:, place : place + 1]
        in_earlier_lines = counts.cumsum(0) - counts
        return in_earlier_lines + tensors.spread(
            in_earlier_shards - tensors.first(in_earlier_lines)
        )

    def _as_column(self, numbers: list[int]) -> Tensor:
        return self.tensors.spread(torch.tensor(numbers)[:, None].to(self.device))

    def kth_largest(self, x: Chunks, k: Callable[[Shape], int] | Tensor) -> tuple[Tensor, Tensor]:
        if callable(k):
            numbers = [[k(shape)] for shape in self.shapes]
            k = self.constant(("k", str(numbers)), lambda: torch.tensor(numbers).to(self.device))
        owner = self.tensors.owner[:1, None] if len(k) == 1 else self.tensors.owner[:, None]

        turns = self.constant("turns", lambda: radix_select.turns(self.starts[-1], self.device))

        def entries() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            return ((x(i), self.part(owner, i), self.part(turns, i)) for i in self.indices)

        size = sum(map(math.prod, self.sizes))
        kth, ties = radix_select.kth_largest(entries, size, k, self.dtype, self.peers)
        return self.tensors.spread(kth), self.tensors.spread(ties)
