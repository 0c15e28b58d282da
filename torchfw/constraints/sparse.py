"""Balls whose vertices are sparse."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.numerics import nonzero, surely
from ..vectors.vector import Vector
from .builtin import TopK
from .projection import project_capped
from .sparsity import Count, SparseBall, SparseSlice
from .top_k import top_k

_NEWTON_STEPS = 30


class _KSparseSlice(SparseSlice):
    """The bound on each entry stays, and the tensors at rest use up some of k."""

    def _radius_left(self) -> Column:
        return self.whole_radius

    def _k_left(self) -> Tensor:
        rest = self.rest.point
        return (rest.per_set(self.constraint.count) - rest.l1_norm() / self.radius).clamp(min=0)

    def vertex(self, d: Vector) -> Vector:
        return self.constraint.vertex(d.without_factor(), self._k_left()) * self.radius

    def waypoint(self, x: Vector, d: Vector) -> Vector:
        return self.vertex(d)

    def nearest(self, x: Vector) -> Vector:
        return project_capped(x * self.rest.moves, self.radius, self._k_left()) + self.rest.point


@dataclass(frozen=True, repr=False)
class KSparsePolytope(SparseBall):
    """‖θ‖∞ ≤ radius and ‖θ‖₁ ≤ k·radius: the hull of the points with k entries of ±radius.

    >>> KSparsePolytope(k=2, radius=1).lmo(torch.tensor([1.0, -3.0, 2.0])).tolist()
    [0.0, 1.0, -1.0]
    """

    type_name: ClassVar[str] = "k_sparse"
    slice_type: ClassVar = _KSparseSlice

    def vertex(self, d: Vector, k: Count | None = None) -> Vector:
        return -top_k(d, self.count if k is None else k) * d.sign()

    def as_top_k(self, size: int) -> TopK:
        return TopK(self.count((size,)), signs=True)

    def norm(self, x: Vector) -> Tensor:
        return torch.maximum(x.peak(), x.l1_norm() / x.per_set(self.count))

    def nearest(self, x: Vector, radius: Column) -> Vector:
        return project_capped(x, radius, self.count)

    def unit_diameter(self, shape: Shape) -> float:
        return 2 * math.sqrt(self.count(shape))


@dataclass(frozen=True, repr=False)
class KSupportBall(SparseBall):
    """The hull of the k-sparse vectors of Euclidean length at most radius.

    With `soft`, the vertex rule heads for z's largest entries shrunk to (|z|³ − T³)^⅓, where T is
    the largest that is dropped, so that a weight comes and goes without a jump.

    >>> KSupportBall(k=2, radius=10).lmo(torch.tensor([1.0, -4.0, 3.0])).tolist()
    [0.0, 8.0, -6.0]
    """

    type_name: ClassVar[str] = "k_support"
    cheap_norm: ClassVar[bool] = False
    slice_type: ClassVar = SparseSlice

    soft: bool = field(default=False, kw_only=True)

    def vertex(self, d: Vector, k: Count | None = None) -> Vector:
        largest = top_k(d, self.count if k is None else k) * d
        return -largest / nonzero(largest.norm())

    def corner(self, z: Vector, k: Count | None = None) -> Vector:
        if not self.soft:
            return super().corner(z, k)
        cut = (z - top_k(z, self.count if k is None else k) * z).peak()
        shrunk = z.map(
            lambda z, cut: z * (1 - (cut / z.abs()) ** 3).nan_to_num(0).relu() ** (1 / 3), cut
        )
        return shrunk / nonzero(shrunk.norm())

    def norm(self, x: Vector) -> Tensor:
        return k_support_norm(x, x.per_set(self.count))

    def as_top_k(self, size: int) -> TopK | None:
        return None if self.soft else TopK(self.count((size,)), signs=False)

    def norm_bound(self, x: Vector) -> Tensor:
        return _k_support_bound(x, x.per_set(self.count))

    def slice_power(self, enclose: bool) -> float:
        return 2 if enclose else 1


@dataclass(frozen=True, repr=False)
class GroupKSupportBall(SparseBall):
    """The k-support ball over whole filters or neurons (slices along the first dimension).

    `k=1` is the group-lasso ball.
    """

    type_name: ClassVar[str] = "group_k_support"
    scopes: ClassVar[tuple[str, ...]] = ("tensor", "group")
    cheap_norm: ClassVar[bool] = False
    reads_rows: ClassVar[bool] = True
    slice_type: ClassVar = SparseSlice

    def vertex(self, d: Vector, k: Count | None = None) -> Vector:
        largest = d * top_k(d.row_norms(), self.count if k is None else k).as_column()
        return -largest / nonzero(largest.norm())

    def norm(self, x: Vector) -> Tensor:
        rows = x.row_norms()
        return k_support_norm(rows, rows.per_set(self.count))

    def as_top_k(self, size: int) -> TopK | None:
        return TopK(size, signs=False) if self.fraction == 1 else None

    def takes_gradient(self, theta: Vector) -> Tensor:
        """Dead filters get none, unless the set has room for more live ones.

        Batch norm divides by a channel's deviation, which magnifies a dead filter's gradient some
        hundred times. It would come back untrained, in the place of a useful one.
        """
        rows = theta.row_norms()
        return (rows.as_column() > 0) | (rows.nonzeros() < rows.per_set(self.count))

    def norm_bound(self, x: Vector) -> Tensor:
        rows = x.row_norms()
        return _k_support_bound(rows, rows.per_set(self.count))

    def slice_power(self, enclose: bool) -> float:
        return 2 if enclose else 1


def _k_support_bound(x: Vector, k: Column) -> Tensor:
    return (x.norm() ** 2 + x.l1_norm() ** 2 / k).sqrt()


def k_support_norm(x: Vector, k: Column) -> Tensor:
    """√Σ x²/γ at the best γ = min(1, |x|/level), where the level makes the γ sum to k.

    Newton's method lowers the level from above, so every iterate bounds the norm from above, and
    it needs only sums: no sort, and no gathering of shards.
    """
    sizes = x.abs()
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
