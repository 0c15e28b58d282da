"""Balls whose vertices are sparse."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .ball import SparseBall, TopK
from .cells import Cells, Held, Shape
from .numerics import nonzero, on_host
from .projection import entries_left, project_capped

_NEWTON_STEPS = 30


@dataclass(frozen=True, repr=False)
class KSparsePolytope(SparseBall):
    """‖θ‖∞ ≤ radius and ‖θ‖₁ ≤ k·radius: the hull of the points with k entries of ±radius.

    >>> KSparsePolytope(k=2, radius=1).lmo(torch.tensor([1.0, -3.0, 2.0])).tolist()
    [0.0, 1.0, -1.0]
    """

    type_name: ClassVar[str] = "k_sparse"

    def unit_lmo(self, d: Tensor, cells: Cells) -> Tensor:
        return _signs_of_top(d, cells, cells.per_cell(self.count))

    def cell_lmo(
        self, d: Tensor, cells: Cells, radius: Any, held: Held | None = None, exact: bool = False
    ) -> Tensor:
        k = entries_left(cells.per_cell(self.count), cells, radius, held)
        return _signs_of_top(d, cells, k).mul_(radius)

    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        spread = cells.sum(x.abs()) / cells.per_cell(self.count)
        return torch.maximum(cells.peak(x), spread.to(x.dtype))

    def top_k(self, size: int) -> TopK:
        return TopK(self.count((size,)), signs=True)

    def cell_diameter(self, shape: Shape) -> float:
        return 2 * math.sqrt(self.count(shape))

    def cell_project(
        self, x: Tensor, cells: Cells, radius: Any, held: Held | None = None
    ) -> Tensor:
        return project_capped(x, cells, radius, cells.per_cell(self.count), held)


class SupportBall(SparseBall):
    """What the two k-support balls share."""

    cheap_norm: ClassVar[bool] = False

    def room(self, held_norm: Tensor, outer: bool) -> Tensor:
        # Over separate entries the norms add at most as in ℓ1, and at least as in ℓ2.
        return (1 - held_norm.square()).sqrt() if outer else 1 - held_norm


@dataclass(frozen=True, repr=False)
class KSupportBall(SupportBall):
    """The hull of the k-sparse vectors of Euclidean length at most radius.

    >>> KSupportBall(k=2, radius=10).lmo(torch.tensor([1.0, -4.0, 3.0])).tolist()
    [0.0, 8.0, -6.0]
    """

    type_name: ClassVar[str] = "k_support"

    def unit_lmo(self, d: Tensor, cells: Cells) -> Tensor:
        kept = d * cells.top(d.abs(), cells.per_cell(self.count))
        return 0 - kept / nonzero(cells.length(kept))

    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        return _k_support_norm(x.abs(), cells, cells.per_cell(self.count))

    def top_k(self, size: int) -> TopK:
        return TopK(self.count((size,)), signs=False)


@dataclass(frozen=True, repr=False)
class GroupKSupportBall(SupportBall):
    """The k-support ball over whole filters or neurons (slices along the first dimension).

    `k=1` is the group-lasso ball.
    """

    type_name: ClassVar[str] = "group_k_support"
    scopes: ClassVar[tuple[str, ...]] = ("tensor", "group")
    reads_rows: ClassVar[bool] = True

    def unit_lmo(self, d: Tensor, cells: Cells) -> Tensor:
        lengths, rows, to_entries = cells.rows(d)
        kept = d * to_entries(rows.top(lengths, rows.per_cell(self.count)))
        return 0 - kept / nonzero(cells.length(kept))

    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        lengths, rows, to_entries = cells.rows(x)
        norm = _k_support_norm(lengths, rows, rows.per_cell(self.count))
        return cells.max(to_entries(norm.expand_as(lengths)))


def _signs_of_top(d: Tensor, cells: Cells, k: Any) -> Tensor:
    return 0 - cells.top(d.abs(), k).mul_(d.sign())


def _k_support_norm(sizes: Tensor, cells: Cells, k: Any) -> Tensor:
    """√Σ x²/γ at the best γ = min(1, x/level), where the level makes the γ sum to k.

    Newton's method lowers the level from above, so every iterate bounds the norm from above, and
    it needs only sums: no sort, and no gathering of shards.
    """
    level = (cells.sum(sizes) / k).to(sizes.dtype)
    for _ in range(_NEWTON_STEPS):
        small = sizes < level
        slots = (k - cells.sum(~small)).clamp(min=1)
        lower = torch.minimum(level, (cells.sum(sizes * small) / slots).to(sizes.dtype))
        if on_host(level) and torch.equal(lower, level):
            break
        level = lower
    return cells.sum(sizes * torch.maximum(sizes, level)).sqrt()
