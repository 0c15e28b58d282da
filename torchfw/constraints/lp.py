"""The ℓp balls."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from .ball import Ball, TopK
from .cells import Cells, Held, Shape
from .checks import number
from .numerics import nonzero, widest_dtype
from .projection import project_capped


@dataclass(frozen=True, repr=False)
class L1Ball(Ball):
    """‖θ‖₁ ≤ radius. A vertex has one non-zero entry.

    >>> L1Ball(radius=2).lmo(torch.tensor([1.0, -3.0])).tolist()
    [0.0, 2.0]
    """

    type_name: ClassVar[str] = "l1"

    def unit_lmo(self, d: Tensor, cells: Cells) -> Tensor:
        return torch.where(cells.first(d.abs() == cells.peak(d)), -d.sign(), 0)

    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        return cells.sum(x.abs())

    def top_k(self, size: int) -> TopK:
        return TopK(1, signs=True)

    def cell_project(
        self, x: Tensor, cells: Cells, radius: Any, held: Held | None = None
    ) -> Tensor:
        return project_capped(x, cells, radius, 1, held)


@dataclass(frozen=True, repr=False)
class L2Ball(Ball):
    """‖θ‖₂ ≤ radius. The vertex lies straight down the gradient.

    >>> L2Ball(radius=10).lmo(torch.tensor([3.0, -4.0])).tolist()
    [-6.0, 8.0]
    """

    type_name: ClassVar[str] = "l2"

    def unit_lmo(self, d: Tensor, cells: Cells) -> Tensor:
        return d / -nonzero(cells.length(d))

    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        return cells.length(x)

    def room(self, held_norm: Tensor, outer: bool) -> Tensor:
        return (1 - held_norm.square()).sqrt()

    def top_k(self, size: int) -> TopK:
        return TopK(size, signs=False)

    def cell_project(
        self, x: Tensor, cells: Cells, radius: Any, held: Held | None = None
    ) -> Tensor:
        return self.cell_restore(x, cells, radius, held)


@dataclass(frozen=True, repr=False)
class LinfBall(Ball):
    """‖θ‖∞ ≤ radius. The vertex follows the gradient's signs.

    >>> LinfBall(radius=2).lmo(torch.tensor([1.0, -3.0])).tolist()
    [-2.0, 2.0]
    """

    type_name: ClassVar[str] = "linf"

    def unit_lmo(self, d: Tensor, cells: Cells) -> Tensor:
        return d.sign().neg_()

    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        return cells.peak(x)

    def room(self, held_norm: Tensor, outer: bool) -> Tensor:
        return torch.ones_like(held_norm)

    def top_k(self, size: int) -> TopK:
        return TopK(size, signs=True)

    def cell_diameter(self, shape: Shape) -> float:
        return 2 * math.sqrt(math.prod(shape))

    def cell_project(
        self, x: Tensor, cells: Cells, radius: Any, held: Held | None = None
    ) -> Tensor:
        return x.clamp(-radius, radius)


@dataclass(frozen=True, repr=False)
class LpBall(Ball):
    """‖θ‖ₚ ≤ radius, for any p from 1 to `math.inf`."""

    type_name: ClassVar[str] = "lp"

    p: float = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("p", number("p", self.p))
        if not self.p >= 1:
            raise ValueError(f"p must be at least 1 (below that the ball is not convex): {self.p}")

    def unit_lmo(self, d: Tensor, cells: Cells) -> Tensor:
        if self.p == 1:
            return L1Ball().unit_lmo(d, cells)
        # Powers of numbers in [0, 1] cannot overflow, however large the exponent.
        shape = (d.abs() / nonzero(cells.peak(d))).pow_(1 / (self.p - 1)).mul_(d.sign())
        return shape / -nonzero(self.raw_norm(shape, cells))

    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        peak = cells.peak(x)
        if self.p == math.inf:
            return peak
        return peak * cells.sum((x.abs() / nonzero(peak)).pow_(self.p)).pow(1 / self.p)

    def room(self, held_norm: Tensor, outer: bool) -> Tensor:
        wide = held_norm.to(widest_dtype(held_norm.device))
        return (1 - wide.pow(self.p)).pow(1 / self.p).to(held_norm.dtype)

    def cell_diameter(self, shape: Shape) -> float:
        return 2 * math.prod(shape) ** max(0, 1 / 2 - 1 / self.p)
