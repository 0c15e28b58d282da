"""Cells that span many lines, and perhaps many tensors and ranks.

Each reduction is one collective for all the cells together, and no tensor is gathered except by
`map`, which the matrix sets, polytopes and users' own sets go through.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..constraints.cells import Cells, Shape, line_lengths, row_count
from ..constraints.numerics import as_bits, widest_dtype
from .layout import Layout
from .member import Member
from .sharding import all_reduce, own_share, position, whole


def reduce_lines(
    values: Tensor, owner: Tensor, count: int, peers: Sequence[Any], largest: bool = False
) -> Tensor:
    """The sum or maximum of `values` for each of `count` owners, over all ranks."""
    if largest:
        # A collective's maximum can lose a NaN, but not an inf.
        values = values.nan_to_num(math.inf, math.inf, -math.inf)
        total = values.new_full((count, values.shape[1]), -math.inf)
        total.scatter_reduce_(0, owner[:, None].expand_as(values), values, "amax")
    elif values.is_floating_point():
        # Unlike index_add, this adds in a fixed order on every device.
        values = values.to(widest_dtype(values.device))
        total = values.new_zeros(count, values.shape[1]).index_put_((owner,), values, True)
    else:
        total = values.new_zeros(count, values.shape[1]).index_add_(0, owner, values)
    return all_reduce(total, peers, largest)


class Tiles(Cells):
    """One cell for each member, or one for all of them if `joint`."""

    def __init__(
        self, layout: Layout, members: Sequence[Member], shapes: Sequence[Shape], joint: bool
    ) -> None:
        self.layout, self.members, self.joint = layout, members, joint
        self.peers = members[0].peers
        self.shapes = [(sum(map(math.prod, shapes)),)] if joint else shapes
        self.cell = torch.zeros_like(layout.owner) if joint else layout.owner
        self._numbers: dict[Callable[[Shape], float], Tensor] = {}
        self._rows: Tiles | None = None

    def _reduce(self, values: Tensor, largest: bool = False) -> Tensor:
        if len(self.shapes) == 1 and not self.peers:
            total = values.amax(0, keepdim=True) if largest else values.sum(0, keepdim=True)
            return total.to(values.dtype)
        values = values.expand(len(self.cell), -1)
        total = reduce_lines(values, self.cell, len(self.shapes), self.peers, largest)
        return total.to(values.dtype)[self.cell]

    def sum(self, x: Tensor) -> Tensor:
        return self._reduce(x if x.shape[1] == 1 and x.is_floating_point() else super().sum(x))

    def max(self, x: Tensor) -> Tensor:
        return self._reduce(super().max(x), largest=True)

    def per_cell(self, of_shape: Callable[[Shape], float]) -> Any:
        if len(self.shapes) == 1:
            return of_shape(self.shapes[0])
        if of_shape not in self._numbers:
            self._numbers[of_shape] = self.layout.per_line([*map(of_shape, self.shapes)])[:, None]
        return self._numbers[of_shape]

    def padded(self, x: Tensor, value: float) -> Tensor:
        return x if self.layout.is_view else torch.where(self.layout.is_entry(), x, value)

    def rank(self, mask: Tensor) -> Tensor:
        # Entries are in order of tensor, then rank, then line: the order of the whole tensors.
        owner, counts = self.layout.owner, mask.sum(1)
        place, ranks = position(self.peers)
        shard = owner * ranks + place
        shards = reduce_lines(counts[:, None], shard, len(self.members) * ranks, self.peers)[:, 0]
        earlier_shards, earlier_lines = shards.cumsum(0) - shards, counts.cumsum(0) - counts
        before = earlier_shards[shard] + earlier_lines - earlier_lines[self.layout.first_line]
        if not self.joint:
            before = before - earlier_shards[owner * ranks]
        return super().rank(mask) + before[:, None]

    def kth(self, scores: Tensor, k: Any) -> Tensor:
        """Radix selection: a histogram settles one byte of the answer at a time."""
        keys = as_bits(scores.contiguous())
        found, ones = keys.new_zeros(1, 1), keys.new_ones(1, 1).expand_as(keys)
        k = k.clamp(min=1) if isinstance(k, Tensor) else k
        for shift in range(8 * keys.itemsize - 8, -1, -8):
            # Bins count down from the top; the outer two take what earlier bytes have decided.
            bins = (found * 256 + 256 - (keys >> shift)).clamp_(0, 257).long()
            counts = keys.new_zeros(len(keys), 258).scatter_add_(1, bins, ones)
            reached = self._reduce(counts.long()).cumsum(1)[:, 1:257] >= k
            found = found * 256 + (reached.sum(1, keepdim=True) - 1).to(keys.dtype)
        return found.view(scores.dtype)

    def rows(self, x: Tensor) -> tuple[Tensor, Cells, Callable[[Tensor], Tensor]]:
        widths = [math.prod(member.shape[1:]) for member in self.members]
        if self._rows is None:
            sizes = [size // width for size, width in zip(self.layout.sizes, widths, strict=True)]
            shapes = [(row_count(member.shape),) for member in self.members]
            self._rows = Tiles(Layout(sizes, x.device, x.dtype), self.members, shapes, self.joint)
        short = self._rows.layout

        def to_entries(y: Tensor) -> Tensor:
            parts = zip(short.split(y), widths, strict=True)
            return self.layout.join([part.repeat_interleave(width) for part, width in parts])

        parts = zip(self.layout.split(x), widths, strict=True)
        lengths = [line_lengths(part.view(-1, width))[:, 0] for part, width in parts]
        return short.join(lengths), self._rows, to_entries

    def map(self, function: Callable[..., Tensor], *xs: Tensor) -> Tensor:
        def gathered(x: Tensor) -> Any:
            for member, part in zip(self.members, self.layout.split(x), strict=True):
                yield whole(part.view(member.local.shape), member.param)

        results: Any
        if self.joint:
            joined = function(*(torch.cat([t.reshape(-1) for t in gathered(x)]) for x in xs))
            results = joined.split([math.prod(member.shape) for member in self.members])
        else:
            results = (function(*cell) for cell in zip(*map(gathered, xs), strict=True))
        shares = [
            own_share(result.reshape(member.shape), member.param).reshape(-1)
            for member, result in zip(self.members, results, strict=True)
        ]
        joined = self.layout.join(shares)
        # The caller may write to the result, and `function` may have returned its own tensor.
        return joined.clone() if self.layout.is_view else joined
