"""Euclidean projections that come down to finding one threshold."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.numerics import surely
from ..vectors.vector import Vector

_ROUNDS = 64


def project_capped(x: Vector, radius: Column, k: Callable[[Shape], int] | Tensor) -> Vector:
    """Project onto ‖x‖∞ ≤ radius and ‖x‖₁ ≤ k·radius. `k` is as for `top_k`."""
    x = x.multiplied_out()
    count = x.per_set(k) if callable(k) else k
    clipped = x.map(torch.clamp, -radius, radius)
    inside = clipped.l1_norm() <= count * radius
    if surely(inside):
        return clipped
    sizes = x.abs()
    pivot = x.peak() if surely(count == 1) else x.layout.kth_largest(sizes.values, k)[0]
    return clipped.where(inside, x.sign() * fill(sizes, pivot, radius, count))


def fill(heights: Vector, pivot: Tensor, cap: Column, k: Column) -> Vector:
    """clamp(heights − level, 0, cap), at the level where it sums to k·cap.

    `pivot` is the k-th largest height, so the level is within one cap below it. Measuring from
    there keeps the answer accurate when the heights dwarf the cap. The sum is piecewise linear in
    the level: Newton's method lands on the answer, and bisection keeps it from overshooting.
    """
    dtype, wide = heights.layout.dtype, heights.layout.wide
    above = heights.map(lambda x: x.to(wide, copy=True))
    above = above.map(lambda x, pivot, cap: (x - pivot).div_(cap), pivot, cap)
    level = torch.full_like(pivot, -0.5, dtype=wide)
    low, high = level - 1, level + 1
    for _ in range(_ROUNDS):
        excess = above.map(_filled, level).sum() - k
        slope = above.map(lambda x, level: _filled(x, level).frac_().ceil_(), level).sum()
        done = excess.abs() <= torch.finfo(wide).eps * (16 * k + slope * level.abs())
        if surely(done):
            break
        low, high = torch.where(excess > 0, level, low), torch.where(excess < 0, level, high)
        newton = level + excess / slope
        guess = torch.where((low < newton) & (newton < high), newton, (low + high) / 2)
        level = torch.where(done, level, guess)
    return above.map(lambda x, level, cap: _filled(x, level).mul_(cap).to(dtype), level, cap)


def _filled(x: Tensor, level: Tensor) -> Tensor:
    return (x - level).clamp_(0, 1)
