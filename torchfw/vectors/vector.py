"""The type that the sets' mathematics and the optimizer's step are written in.

A `Vector` holds one point for each of many copies of a set, and reads like a single tensor:
`d / d.norm()` gives every set's direction length 1, whether a set is one row or a whole model
spread over several ranks. Two things keep that lean.

- It is lazy. A result is computed chunk by chunk when a sum or a write needs it, so the memory in
  use does not grow with the model. One that is summed or used twice is kept, if there is room.
- A factor is set aside and not multiplied in, so scaling, negating and masking move no memory.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from . import numerics
from .layout import Chunks, Column, Layout, Shape
from .numerics import is_moderate, on_host, power_of_two, surely


class Values:
    """A vector's entries before its factor, with what is known about their lines."""

    def __init__(self, compute: Callable[[int, Tensor | None], Tensor], fresh: bool = True) -> None:
        self.compute = compute  # takes a chunk's index, and memory that it may use for the result
        self.fresh = fresh  # whether `compute` returns memory that nobody else holds
        self.to_keep = self.count = self.uses = 0
        self.kept: dict[int, Tensor] = {}
        self.by_line: dict[Hashable, Tensor] = {}

    def __call__(self, index: int, out: Tensor | None = None) -> Tensor:
        if index >= self.to_keep:
            return self.compute(index, out)
        if index not in self.kept:
            self.kept[index] = self.compute(index, None)
            if len(self.kept) == self.count:
                del self.compute  # which frees what these values were computed from
        return self.kept[index]

    def is_spare(self, index: int) -> bool:
        """Whether the caller may overwrite the chunk that it got."""
        return self.fresh and index >= self.to_keep


class Vector:
    """`factor` times `values`. Padding, where a tensor ends in the middle of a line, is zero."""

    def __init__(self, layout: Layout, values: Values, factor: Column = 1.0) -> None:
        self.layout, self.values, self.factor = layout, values, factor
        self._plain: Vector | None = None

    @classmethod
    def of(cls, layout: Layout, chunks: Chunks) -> "Vector":
        """The vector with these chunks, which are never written to."""
        return cls(layout, Values(lambda index, _: chunks(index), fresh=False))

    def on(self, layout: Layout) -> "Vector":
        """The same entries, grouped into other sets."""
        return Vector(layout, self.values, self.factor)

    def kept(self) -> "Vector":
        values, layout = self.values, self.layout
        values.to_keep, values.count = layout.chunks_to_keep(values), len(layout.sizes)
        return self

    def now_in(self, stored: Chunks) -> None:
        """Read this sum from where it was just written, since what it came from may be gone."""
        values, sign = self.values, self.factor
        values.compute = lambda index, _: stored(index) if sign == 1 else -stored(index)
        values.fresh, values.to_keep, values.kept = False, 0, {}

    def _used(self, times: int = 1) -> Values:
        """The values, as the operand of something else."""
        self.values.uses += times
        return (self.kept() if self.values.uses > 1 and self.values.fresh else self).values

    def multiplied_out(self) -> "Vector":
        """The same vector with a factor of 1."""
        if not isinstance(self.factor, Tensor) and self.factor == 1:
            return self
        if self._plain is None:
            factor, values, part = self._narrow(self.factor), self._used(), self.layout.part
            scaled = Values(lambda i, out: torch.mul(values(i), part(factor, i), out=out))
            if (peaks := values.by_line.get(numerics.line_peaks)) is not None:
                scaled.by_line[numerics.line_peaks] = _scaled_peaks(peaks, factor)
            self._plain = Vector(self.layout, scaled)
        return self._plain

    def rescaled(self) -> "Vector":
        """The same vector with values whose squares are in range, and a positive factor."""
        peak = self.peak().to(self.layout.dtype)
        if on_host(peak) and is_moderate(peak):
            return self.multiplied_out().kept()
        unit = power_of_two(peak).to(self.layout.wide)
        return (self / unit).multiplied_out().kept() * unit

    def without_factor(self) -> "Vector":
        """A positive multiple, of moderate size, of a vector that was `rescaled`."""
        return Vector(self.layout, self.values)

    def _narrow(self, column: Column) -> Column:
        is_real = isinstance(column, Tensor) and column.is_floating_point()
        return column.to(self.layout.dtype) if is_real else column

    # Entry by entry

    def __mul__(self, other: "Vector | Column") -> "Vector":
        if isinstance(other, Vector):
            a, b = self._used(), other._used()
            product = Values(lambda index, _: a(index) * b(index))
            return Vector(self.layout, product, _times(self.factor, other.factor))
        if isinstance(other, Tensor):
            if other.dtype == torch.bool and surely(other):
                return self
            other = other.to(self.layout.wide)
        return Vector(self.layout, self.values, _times(other, self.factor))

    def __truediv__(self, divisor: Column) -> "Vector":
        return Vector(self.layout, self.values, self.factor / divisor)

    def __neg__(self) -> "Vector":
        return self * -1.0

    def __sub__(self, other: "Vector") -> "Vector":
        return self + -other

    def __add__(self, other: "Vector") -> "Vector":
        # One pass can apply one operand's factor, and the other's can stay aside if it is ±1.
        a, b = (other, self) if _is_sign(other.factor) > _is_sign(self.factor) else (self, other)
        a = a if _is_sign(a.factor) else a.multiplied_out()
        ratio = self._narrow(b.factor if a.factor == 1 else -b.factor)

        first, second, part = a._used(), b._used(), self.layout.part

        def add(index: int, out: Tensor | None) -> Tensor:
            x, y, times = first(index), second(index), part(ratio, index)
            in_place = out is x or (out is None and first.is_spare(index))
            if out is None and y.is_cpu and second.is_spare(index):
                out = y  # It is in the cache already.
            if isinstance(times, Tensor):
                return x.addcmul_(y, times) if in_place else torch.addcmul(x, y, times, out=out)
            return x.add_(y, alpha=times) if in_place else torch.add(x, y, alpha=times, out=out)

        return Vector(self.layout, Values(add), a.factor)

    def abs(self) -> "Vector":
        values = self._used()
        return Vector(self.layout, Values(lambda index, _: values(index).abs()), abs(self.factor))

    def sign(self) -> "Vector":
        values, factor = self._used(), self.factor
        factor = factor.sign() if isinstance(factor, Tensor) else (factor > 0) - (factor < 0)
        return Vector(self.layout, Values(lambda index, _: values(index).sign()), factor)

    def map(self, function: Callable[..., Tensor], *others: "Vector | Column") -> "Vector":
        """Apply an entrywise `function`, which must return a new tensor, to this and `others`."""
        layout = self.layout
        values = self.multiplied_out()._used()
        operands = [x.multiplied_out()._used() if isinstance(x, Vector) else x for x in others]

        def compute(index: int, _: Tensor | None) -> Tensor:
            first = values(index)
            rest = [
                x(index) if isinstance(x, Values) else _like(layout.part(x, index), first)
                for x in operands
            ]
            return layout.fill_padding(function(first, *rest), index, 0)

        return Vector(layout, Values(compute))

    def where(self, mask: Tensor, other: "Vector | Column") -> "Vector":
        """This vector on the lines where `mask` is true, and `other` on the rest."""
        return self if surely(mask) else self.map(lambda a, m, b: a.where(m, b), mask, other)

    # Over each set. The results are columns.

    def _by_line(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        layout, values = self.layout, self._used(2)
        if function not in values.by_line:
            column = layout.by_line(lambda index: function(values(index)))
            values.by_line[function] = column.to(layout.wide)
        return values.by_line[function]

    def line_peaks(self) -> Tensor:
        return _scaled_peaks(self._by_line(numerics.line_peaks), self.factor)

    def line_squares(self) -> Tensor:
        x = self.rescaled() if self.layout.extreme else self
        return _times(x._by_line(numerics.line_norms), x.factor).square()

    def line_dots(self, other: "Vector") -> Tensor:
        """While each chunk is at hand, it notes the norms of `other`, which a step wants next."""
        other = other.rescaled() if self.layout.extreme else other
        known = other._used(2).by_line

        def dots_and_norms(index: int) -> Tensor:
            y = other.values(index)
            return torch.cat([numerics.line_dots(self.values(index), y), numerics.line_norms(y)], 1)

        if self.values not in known:
            both = self.layout.by_line(dots_and_norms).to(self.layout.wide)
            known[self.values], known[numerics.line_norms] = both[:, :1], both[:, 1:]
        return _times(_times(known[self.values], other.factor), self.factor)

    def sum(self) -> Tensor:
        return self.layout.sum(_times(self._by_line(_line_sums), self.factor))

    def max(self) -> Tensor:
        layout, values = self.layout, self.multiplied_out().values

        def line_maxima(index: int) -> Tensor:
            return layout.fill_padding(values(index).clone(), index, -math.inf).amax(1, True)

        return layout.max(layout.by_line(line_maxima).to(layout.wide))

    def peak(self) -> Tensor:
        """The largest magnitude; inf where there is a NaN."""
        return self.layout.max(self.line_peaks())

    def l1_norm(self) -> Tensor:
        return self.layout.sum(_times(self._by_line(numerics.line_l1_norms), abs(self.factor)))

    def nonzeros(self) -> Tensor:
        return self.sign().l1_norm()

    def norm(self) -> Tensor:
        """The Euclidean norm."""
        return self.layout.sum(self.line_squares()).sqrt()

    def dot(self, other: "Vector") -> Tensor:
        return self.layout.sum(self.line_dots(other))

    def per_set(self, function: Callable[[Shape], int]) -> Column:
        return self.layout.per_set(function)

    # With the tensors' shapes in view

    def row_norms(self) -> "Vector":
        """The length of each filter or neuron, for a layout whose lines are those."""
        norms = self.line_squares().sqrt().to(self.layout.dtype)
        return Vector.of(self.layout.of_lines(), lambda _: norms)

    def as_column(self) -> Tensor:
        """The way back from `row_norms`."""
        return self.multiplied_out().values(0)

    def map_rows(self, function: Callable[[Tensor, Shape], Tensor]) -> "Vector":
        rows = self.layout.map_rows(function, self.multiplied_out().values)
        return Vector.of(self.layout, rows).kept()

    def map_sets(self, function: Callable[..., Tensor], *others: "Vector") -> "Vector":
        operands = [x.multiplied_out().values for x in (self, *others)]
        return Vector.of(self.layout, self.layout.map_sets(function, *operands))

    def map_stacks(self, function: Callable[[Tensor], Tensor]) -> "Vector":
        values = self.multiplied_out().values
        return Vector.of(self.layout, self.layout.map_stacks(function, values))


def _is_sign(factor: Column) -> bool:
    return not isinstance(factor, Tensor) and abs(factor) == 1


def _times(a: Column, b: Column) -> Column:
    if not isinstance(b, Tensor) and b == 1:
        return a
    return b if not isinstance(a, Tensor) and a == 1 else a * b


def _scaled_peaks(peaks: Tensor, factor: Column) -> Tensor:
    # A factor of 0 is a mask. Here it hides even inf, though not once it is multiplied out.
    return peaks if _is_sign(factor) else (peaks * abs(factor)).nan_to_num_(0, math.inf)


def _like(column: Any, chunk: Tensor) -> Any:
    return column.to(chunk) if isinstance(column, Tensor) and column.is_floating_point() else column


def _line_sums(chunk: Tensor) -> Tensor:
    return chunk.sum(1, keepdim=True)
