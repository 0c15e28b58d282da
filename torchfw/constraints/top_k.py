"""Picking each set's largest entries, exactly. Among equals the earlier ones win."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..vectors.layout import Shape
from ..vectors.numerics import on_host, surely
from ..vectors.vector import Values, Vector


def top_k(x: Vector, k: Callable[[Shape], int] | Tensor) -> Vector:
    """1 at each set's k entries of largest magnitude, and 0 elsewhere. No zero is picked.

    `k` is a function of the set's shape, or a column. If it is not whole, the last entry picked
    gets the fraction.
    """
    if callable(k) and all(k(shape) == math.prod(shape) for shape in x.layout.shapes):
        return x.sign().abs()
    layout, sizes = x.layout, x.abs().multiplied_out().kept().values
    cut, ties_wanted = layout.kth_largest(sizes, k)
    cut = cut.clamp(min=torch.finfo(cut.dtype).tiny)

    def from_cut_up(index: int, _: Tensor | None) -> Tensor:
        size = sizes(index)
        return torch.ge(size, layout.part(cut, index), out=torch.empty_like(size))

    if on_host(cut):  # Usually no tie has to be broken, and the host can see so.
        picked = Vector(layout, Values(from_cut_up)).kept()
        if surely(picked.sum() <= (x.per_set(k) if callable(k) else k)):
            return picked

    ties = layout.by_line(lambda index: (sizes(index) == layout.part(cut, index)).sum(1, True))
    quota = (ties_wanted - layout.sum_before(ties)).clamp(min=0).minimum(ties).to(layout.dtype)

    def with_first_ties(index: int, _: Tensor | None) -> Tensor:
        size, bar = sizes(index), layout.part(cut, index)
        above, tied = size > bar, size == bar
        # −1 on a line's ties up to its quota, and 0 on those after.
        share = tied.cumsum(1, dtype=size.dtype).sub_(layout.part(quota, index) + 1).clamp_(-1, 0)
        return torch.addcmul(above, share, tied, value=-1)

    return Vector(layout, Values(with_first_ties))


def sign_of_largest(x: Vector) -> Vector:
    """The sign of each set's entry of largest magnitude, and 0 elsewhere: top-k for k = 1."""
    layout, values = x.layout, x.multiplied_out().values
    has_peak = x.line_peaks() == x.peak()
    is_first = has_peak & (layout.sum_before(has_peak.long()) == 0)

    def one_hot(index: int, _: Tensor | None) -> Tensor:
        chunk, chosen = values(index), layout.part(is_first, index)
        if on_host(chunk):  # Only the chosen lines need a search.
            lines = chosen[:, 0].nonzero()
            places = chunk[lines[:, 0]].abs().argmax(1, keepdim=True)
            return torch.zeros_like(chunk).index_put_((lines, places), chunk[lines, places].sign())
        places = chunk.abs().argmax(1, keepdim=True)
        is_place = torch.arange(chunk.shape[1], device=chunk.device) == places
        return is_place * (chunk.gather(1, places).sign() * chosen)

    return Vector(layout, Values(one_hot))
