"""Tensors that take the portable step together."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor

from ...constraints.builtin import BuiltIn
from ...constraints.region import Region, Rest
from ...vectors.layout import MEMORY, Chunks, Layout, Shape, row_count
from ...vectors.numerics import on_host, surely
from ...vectors.vector import Vector
from ..flat_param import FlatParam
from ..state import Scalars
from . import radix_select, whole_tensors
from .chunk import CHUNK, make_chunks, runs
from .segments import Segments
from .sets import TensorSets

# On a CPU a bucket should stay in the cache from the first pass of a step to the last.
_CPU_BUCKET = 2**21 + 2**19


class Bucket(TensorSets):
    """Parameters, their state, and the layout of their vectors."""

    def __init__(
        self, params: Sequence[FlatParam], constraint: BuiltIn | None, table: Tensor
    ) -> None:
        dtype = functools.reduce(torch.promote_types, (param.dtype for param in params))
        device, self.params = params[0].local.device, params
        zeros = torch.zeros(1, dtype=dtype, device=device)
        self.chunks = chunks = make_chunks(params, _by_rows(constraint), zeros)
        lines = dict.fromkeys(params, 0)
        for piece in itertools.chain.from_iterable(chunk.pieces for chunk in chunks):
            lines[piece.param] += piece.lines
        super().__init__(
            sizes := [chunk.shape for chunk in chunks],
            [chunk.padding for chunk in chunks],
            [param.shape for param in params],
            Segments(list(lines.values()), device, params[0].peers),
            bool(constraint and constraint.scope == "group"),
            dtype,
        )
        if len(params) == 1 and params[0].size > MEMORY:
            self.in_memory = 0  # The limit on memory is then tight, and the chunks are views.
        self._table = table
        # A few are remembered, since a model may use other tensors at every step.
        self._flags = functools.lru_cache(16)(lambda flags: torch.tensor(flags)[:, None].to(device))
        self._rows = torch.tensor([param.index for param in params]).to(table.device)
        # Under row scope the oracle sees each line as a set. The step size is still a tensor's.
        self.rows = None
        if constraint and constraint.per_row:
            shapes = [chunk.pieces[0].param.shape[1:] for chunk in self.chunks]
            self.rows = Layout(sizes, shapes, device, dtype)
            self.rows.in_memory = self.in_memory

    # Reading and writing

    def weights(self) -> Vector:
        return Vector.of(self, lambda index: self.chunks[index].weights()).kept()

    def joined(self, flats: dict[FlatParam, Tensor]) -> Vector:
        """The vector with these flat tensors' entries, and zeros for the other parameters."""
        return Vector.of(self, lambda index: self.chunks[index].join(flats.get))

    def gradient(self, active: Collection[FlatParam]) -> Vector:
        return self.joined({param: param.gradient() for param in self.params if param in active})

    def state(self, key: str) -> Vector:
        """A tensor of the optimizer's state, with zeros where there is none."""

        def stored(index: int) -> Tensor:
            chunk = self.chunks[index]
            return chunk.state[key] if key in chunk.state else chunk.join(lambda _: None)

        return Vector.of(self, stored)

    def set_weights(self, theta: Vector) -> None:
        for index in self.indices:
            self.write(index, theta)

    def write(self, index: int, theta: Vector) -> Tensor:
        """Store one chunk of weights, and return it."""
        chunk = self.chunks[index]
        return chunk.set_weights(theta.multiplied_out().values(index, out=chunk.view))

    def set_state(self, key: str, x: Vector, where: Tensor | bool = True) -> None:
        """Store `x` on the lines `where` is true."""
        values, everywhere = x.multiplied_out().values, surely(where)
        for index, chunk in enumerate(self.chunks):
            if (stored := chunk.state.get(key)) is None:
                continue
            if not everywhere:
                torch.where(self.part(where, index), values(index), stored, out=stored)
            elif (lines := values(index, out=stored)) is not stored:
                stored.copy_(lines)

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

    def is_single_entry(self) -> Tensor | int:
        """Under row scope, whether a line is a row of one entry, as in a bias."""
        assert self.rows is not None
        return self.rows.per_set(lambda shape: math.prod(shape) == 1)

    # The sets

    def by_set(self, x: Vector) -> Vector:
        """`x` as the set must see it."""
        return x.on(self.rows or self)

    def region(
        self,
        constraint: BuiltIn,
        radius: Tensor,
        theta: Vector,
        moves: Tensor,
        some_frozen: bool,
        exact: bool = False,
    ) -> Region:
        """The host cannot see whether a device's `moves` is all true, but knows `some_frozen`."""
        constraint = constraint.with_exact_oracle() if exact else constraint
        if self.joint and some_frozen and not constraint.slice_type:
            raise ValueError(
                f"{constraint.name} with scope='group' cannot keep some tensors still while "
                "others move; give frozen or unused tensors a group of their own"
            )
        if not self.joint or surely(moves) or not constraint.slice_type:
            return Region(constraint, radius)
        rest = Rest(theta * ~moves, moves, some_frozen or on_host(moves), enclose=exact)
        return constraint.slice_type(constraint, radius, rest)

    def of_lines(self) -> TensorSets:
        def make() -> TensorSets:
            empty = [i for i, param in enumerate(self.params) if not param.size]
            starts = self.tensors.first(torch.arange(self.starts[-1], device=self.device)[:, None])
            shapes = [(row_count(param.shape),) for param in self.params]
            sizes, padding = [(self.starts[-1], 1)], [starts[empty, 0] if empty else None]
            return TensorSets(sizes, padding, shapes, self.tensors, self.joint, self.dtype)

        return self.constant("lines", make)

    def map_rows(self, function: Callable[[Tensor, Shape], Tensor], x: Chunks) -> Chunks:
        return whole_tensors.map_rows(self, function, x)

    def map_sets(self, function: Callable[..., Tensor], *xs: Chunks) -> Chunks:
        return whole_tensors.map_sets(self, function, *xs)

    def map_stacks(self, function: Callable[[Tensor], Tensor], x: Chunks) -> Chunks:
        return whole_tensors.map_stacks(self, function, x)


def make_buckets(
    params: Sequence[FlatParam], constraint: BuiltIn | None, table: Tensor
) -> list[Bucket]:
    """A joint set is one bucket. Other tensors share one with their like, up to a size."""
    # glibc gives freed memory back to the system until it has once seen a block this large come and
    # go. Faulting it in again slows every step, and a library may not reset the allocator instead.
    torch.empty(2**25 - 2**13, dtype=torch.uint8, device="cpu")
    if constraint and constraint.scope == "group":
        return [Bucket(params, constraint, table)] if params else []
    by_rows = _by_rows(constraint)

    def size(param: FlatParam) -> int:
        # The same on every rank, unlike a shard's own; and with room for a histogram of top-k.
        return math.prod(param.shape) // param.peers.count + radix_select.BINS

    kinds: dict[object, list[FlatParam]] = {}
    for param in sorted(params, key=lambda p: (p.shape[1:] if by_rows else (), size(p), p.shape)):
        kind = param.local.device, param.local.dtype, param.peers, param.state is None
        kinds.setdefault(param if param.overlaps else kind, []).append(param)
    return [
        Bucket(run, constraint, table)
        for alike in kinds.values()
        for run in runs(alike, size, _CPU_BUCKET if alike[0].local.is_cpu else MEMORY - CHUNK // 8)
    ]


def _by_rows(constraint: BuiltIn | None) -> bool:
    return bool(constraint and (constraint.per_row or constraint.reads_rows))
