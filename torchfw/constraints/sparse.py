"""Balls whose vertices are sparse."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.numerics import nonzero, surely
from ..vectors.top_k import top_k
from ..vectors.vector import Vector
from .ball import SparseBall
from .projection import project_capped

_NEWTON_STEPS = 30


@dataclass(frozen=True, repr=False)
class KSparsePolytope(SparseBall):
    """‖θ‖∞ ≤ radius and ‖θ‖₁ ≤ k·radius: the hull of the points with k entries of ±radius.

    >>> KSparsePolytope(k=2, radius=1).lmo(torch.tensor([1.0, -3.0, 2.0])).tolist()
    [0.0, 1.0, -1.0]
    """

    type_name: ClassVar[str] = "k_sparse"

    def vertex(self, d: Vector) -> Vector:
        return -top_k(d, self.count) * d.sign()

    def norm(self, x: Vector) -> Tensor:
        return torch.maximum(x.peak(), x.l1_norm() / x.per_set(self.count))

    def nearest(self, x: Vector, radius: Column) -> Vector:
        return project_capped(x, radius, self.count)

    def unit_diameter(self, shape: Shape) -> float:
        return 2 * math.sqrt(self.count(shape))


@dataclass(frozen=True, repr=False)
class KSupportBall(SparseBall):
    """The hull of the k-sparse vectors of Euclidean length at most radius.

    >>> KSupportBall(k=2, radius=10).lmo(torch.tensor([1.0, -4.0, 3.0])).tolist()
    [0.0, 8.0, -6.0]
    """

    type_name: ClassVar[str] = "k_support"
    cheap_norm: ClassVar[bool] = False

    def vertex(self, d: Vector) -> Vector:
        largest = (top_k(d, self.count) * d).kept()
        return -largest / nonzero(largest.norm())

    def norm(self, x: Vector) -> Tensor:
        return k_support_norm(x, x.per_set(self.count))


@dataclass(frozen=True, repr=False)
class GroupKSupportBall(SparseBall):
    """The k-support ball over whole filters or neurons (slices along the first dimension).

    `k=1` is the group-lasso ball.
    """

    type_name: ClassVar[str] = "group_k_support"
    scopes: ClassVar[tuple[str, ...]] = ("tensor", "group")
    cheap_norm: ClassVar[bool] = False
    reads_rows: ClassVar[bool] = True

    def vertex(self, d: Vector) -> Vector:
        largest = d * top_k(d.row_norms(), self.count).as_column()
        return -largest / nonzero(largest.norm())

    def norm(self, x: Vector) -> Tensor:
        rows = x.row_norms()
        return k_support_norm(rows, rows.per_set(self.count))


def k_support_norm(x: Vector, k: Column) -> Tensor:
    """√Σ x²/γ at the best γ = min(1, |x|/level), where the level makes the γ sum to k.

    Newton's method lowers the level from above, so every iterate bounds the norm from above, and
    it needs only sums: no sort, and no gathering of shards.
    """
    sizes = x.abs().multiplied_out().kept()
    level = x.l1_norm() / k
    # Each step but the last finds another entry to be large, and fewer than k are.
    for _ in range(min(k, _NEWTON_STEPS) if isinstance(k, int) else _NEWTON_STEPS):
        large = sizes.map(lambda size, level: size.clone().ge_(level), level).sum()
        small = sizes.map(lambda size, level: size.clone().lt_(level).mul_(size), level).sum()
        lower = torch.minimum(level, small / (k - large).clamp(min=1))
        if surely(lower == level):
            break
        level = lower
    return sizes.map(lambda size, level: size.clamp(min=level).mul_(size), level).sum().sqrt()
