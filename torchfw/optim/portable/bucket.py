"""Tensors that take the portable step together."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence

import torch
from torch import Tensor

from ...constraints.builtin import BuiltIn
from ...vectors.layout import MEMORY, Chunks, Column, Layout, Shape, row_count
from ...vectors.numerics import surely
from ...vectors.vector import Vector
from ..flat_param import FlatParam
from ..state import Scalars
from . import radix_select, whole_tensors
from .chunk import CHUNK, make_chunks, runs
from .segments import Segments

# On a CPU a bucket should stay in the cache from the first pass of a step to the last.
_CPU_BUCKET = 2**21 + 2**19


class Bucket(Layout):
    """A layout in which each tensor is a set, or all of them are one *joint* set.

    A sum over a set is one all-reduce for the whole bucket, and gathers no tensor. Per-tensor
    numbers have the shape (tensors, 1), and `tensors` converts between those and columns.
    """

    def __init__(
        self, params: Sequence[FlatParam], scope: str, by_rows: bool, table: Tensor
    ) -> None:
        self.params, self.joint, self.peers = params, scope == "group", params[0].peers
        dtype = functools.reduce(torch.promote_types, (param.dtype for param in params))
        device = params[0].local.device
        self.chunks = make_chunks(params, by_rows, torch.zeros(1, dtype=dtype, device=device))
        sizes = [chunk.shape for chunk in self.chunks]
        super().__init__(sizes, self._set_shapes([param.shape for param in params]), device, dtype)
        if len(params) == 1 and params[0].size > MEMORY:
            self.in_memory = 0  # The limit on memory is then tight, and the chunks are views.

        lines = dict.fromkeys(params, 0)
        for piece in itertools.chain.from_iterable(chunk.pieces for chunk in self.chunks):
            lines[piece.param] += piece.lines
        self.tensors = Segments(list(lines.values()), device, self.peers)
        self._table = table
        # A few are remembered, since a model may use other tensors at every step.
        self._flags = functools.lru_cache(16)(lambda flags: torch.tensor(flags)[:, None].to(device))
        self._rows = torch.tensor([param.index for param in params]).to(table.device)
        # Under row scope the oracle sees each line as a set. The step size is still a tensor's.
        self.rows = None
        if scope == "row":
            shapes = [chunk.pieces[0].param.shape[1:] for chunk in self.chunks]
            self.rows = Layout(sizes, shapes, device, dtype)
            self.rows.in_memory = self.in_memory

    def _set_shapes(self, shapes: list[Shape]) -> list[Shape]:
        return [(sum(map(math.prod, shapes)),)] if self.joint else shapes

    # Reading and writing

    def weights(self) -> Vector:
        return Vector.of(self, lambda index: self.chunks[index].weights()).kept()

    def joined(self, flats: dict[FlatParam, Tensor]) -> Vector:
        """The vector with these flat tensors' entries, and zeros for the other parameters."""
        return Vector.of(self, lambda index: self.chunks[index].join(flats.get))

    def state(self, key: str) -> Vector:
        """A tensor of the optimizer's state, with zeros where there is none."""

        def stored(index: int) -> Tensor:
            chunk = self.chunks[index]
            return chunk.state[key] if key in chunk.state else chunk.join(lambda _: None)

        return Vector.of(self, stored)

    def set_weights(self, theta: Vector, **state: Vector) -> None:
        """Store weights, and with them any state that is computed from the same old values."""
        values = theta.multiplied_out().values
        others = {key: x.multiplied_out().values for key, x in state.items()}
        for index, chunk in enumerate(self.chunks):
            new = {key: x(index) for key, x in others.items() if key in chunk.state}
            chunk.set_weights(values(index, out=chunk.view))
            for key, lines in new.items():
                chunk.state[key].copy_(lines)

    def set_state(self, key: str, x: Vector, where: Tensor) -> None:
        """Store `x` on the lines `where` is true. From then on `x` reads what is stored."""
        everywhere = surely(where)
        for index, chunk in enumerate(self.chunks):
            if (stored := chunk.state.get(key)) is not None and everywhere:
                stored.copy_(x.values(index))
            elif stored is not None:
                torch.where(self.part(where, index), x.values(index), stored, out=stored)
        x.values.now_in(self.state(key).values)

    def scalars(self) -> Scalars:
        return Scalars(*self._table[self._rows].to(self.wide).to(self.device).split(1, dim=1))

    def set_scalars(self, scalars: Scalars) -> None:
        self._table[self._rows] = torch.cat(scalars, dim=1).to(self._table.dtype).to(self._table)

    def among(self, chosen: Collection[FlatParam]) -> Tensor:
        """For each tensor, whether it is one of `chosen`."""
        return self._flags(tuple(param in chosen for param in self.params))

    def real_lines(self) -> Tensor:
        """A column that is false on the one line of an empty shard, which is all padding."""
        return self.tensors.spread(self.among({param for param in self.params if param.size}))

    def is_single_entry(self) -> Column:
        """Under row scope, whether a line is a row of one entry, as in a bias."""
        assert self.rows is not None
        return self.rows.per_set(lambda shape: math.prod(shape) == 1)

    def shared_max(self, per_tensor: Tensor) -> Tensor:
        """The largest among the tensors that share a set."""
        return per_tensor.amax(0, keepdim=True) if self.joint else per_tensor

    def for_lines(self, per_tensor: Tensor) -> Tensor:
        """A column with the largest among the tensors that share a set."""
        return self.tensors.spread(self.shared_max(per_tensor))

    def by_set(self, x: Vector) -> Vector:
        """`x` as the oracle must see it."""
        return x.on(self.rows or self)

    # What a layout owes to its vectors

    def fill_padding(self, chunk: Tensor, index: int, value: float) -> Tensor:
        if (padding := self.chunks[index].padding) is not None:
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

    def of_lines(self) -> "Bucket":
        """The same sets with one entry for each line, when lines are rows."""

        def make() -> Bucket:
            narrow = copy.copy(self)
            shapes = self._set_shapes([(row_count(param.shape),) for param in self.params])
            Layout.__init__(narrow, [(self.starts[-1], 1)], shapes, self.device, self.dtype)
            empty = ~self.real_lines()
            narrow.fill_padding = lambda chunk, _, value: chunk.masked_fill_(empty, value)  # type: ignore[method-assign,assignment]
            return narrow

        return self.constant("lines", make)

    def map_rows(self, function: Callable[[Tensor], Tensor], x: Chunks) -> Chunks:
        return whole_tensors.map_rows(self, function, x)

    def map_sets(self, function: Callable[..., Tensor], *xs: Chunks) -> Chunks:
        return whole_tensors.map_sets(self, function, *xs)

    def map_stacks(self, function: Callable[[Tensor], Tensor], x: Chunks) -> Chunks:
        return whole_tensors.map_stacks(self, function, x)


def make_buckets(
    params: Sequence[FlatParam], constraint: BuiltIn | None, table: Tensor
) -> list[Bucket]:
    """A joint set is one bucket. Other tensors share one with their like, up to a size."""
    # glibc gives freed memory back to the system, and the next step would pay to fault it in again,
    # until it has once seen a block this large come and go.
    torch.empty(2**25 - 2**13, dtype=torch.uint8, device="cpu")
    scope = constraint.scope if constraint else "tensor"
    by_rows = scope == "row" or bool(constraint and constraint.reads_rows)
    if scope == "group":
        return [Bucket(params, scope, by_rows, table)] if params else []

    def size(param: FlatParam) -> int:
        # The same on every rank, unlike a shard's own; and with room for a histogram of top-k.
        return math.prod(param.shape) // param.peers.count + radix_select.BINS

    kinds: dict[object, list[FlatParam]] = {}
    for param in sorted(params, key=lambda p: (p.shape[1:] if by_rows else (), size(p), p.shape)):
        kind = param.local.device, param.local.dtype, param.peers, param.state is None
        kinds.setdefault(param if param.overlaps else kind, []).append(param)
    return [
        Bucket(run, scope, by_rows, table)
        for alike in kinds.values()
        for run in runs(alike, size, _CPU_BUCKET if alike[0].local.is_cpu else MEMORY - CHUNK // 8)
    ]
