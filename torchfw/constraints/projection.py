"""Euclidean projections that come down to finding one threshold."""

from typing import Any

import torch
from torch import Tensor

from .cells import Cells, Held
from .numerics import on_host, widest_dtype

_ROUNDS = 64


def entries_left(k: Any, cells: Cells, radius: Any, held: Held | None) -> Any:
    """What held tensors leave of an ℓ1 budget of k·radius, in radii."""
    if held is None:
        return k
    return (k - cells.sum(held.values.abs() / radius).to(widest_dtype(radius.device))).clamp(min=0)


def project_capped(x: Tensor, cells: Cells, radius: Any, k: Any, held: Held | None) -> Tensor:
    """Project onto ‖x‖∞ ≤ radius and ‖x‖₁ ≤ k·radius."""
    if held is not None:
        x, k = x - held.values, entries_left(k, cells, radius, held)
    clipped = x.clamp(-radius, radius)
    inside = cells.sum(clipped.abs()) <= k * radius
    if on_host(inside) and inside.all():
        return clipped
    sizes = x.abs()
    return torch.where(
        inside, clipped, fill(sizes, cells.kth(sizes, k), cells, radius, k) * x.sign()
    )


def fill(heights: Tensor, pivot: Tensor, cells: Cells, cap: Any, k: Any) -> Tensor:
    """clamp(heights − level, 0, cap), at the level where it sums to k·cap.

    `pivot` is the k-th largest height, so the level is within one cap below it. Measuring from
    there keeps the answer accurate when the heights dwarf the cap. The sum is piecewise linear in
    the level: Newton's method lands on the answer, and bisection keeps it from overshooting.
    """
    wide = widest_dtype(heights.device)
    above = cells.padded((heights.to(wide) - pivot) / cap, -torch.inf)
    level = torch.full_like(above[:, :1], -0.5)
    low, high = level - 1, level + 1
    for _ in range(_ROUNDS):
        filled = (above - level).clamp_(0, 1)
        excess = cells.sum(filled) - k
        slope = cells.sum((filled > 0) & (filled < 1))
        done = excess.abs() <= torch.finfo(wide).eps * (16 * k + slope * level.abs())
        if on_host(done) and done.all():
            break
        low, high = torch.where(excess > 0, level, low), torch.where(excess < 0, level, high)
        newton = level + excess / slope
        guess = torch.where((low < newton) & (newton < high), newton, (low + high) / 2)
        level = torch.where(done, level, guess)
    return (filled * cap).to(heights.dtype)
