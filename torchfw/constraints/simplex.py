"""The simplex and the box: simple sets that need not hold the origin."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .builtin import BuiltIn, frozen_numbers
from .cells import Cells, Held, Shape
from .checks import positive
from .numerics import nonzero
from .projection import fill


@dataclass(frozen=True, repr=False)
class Simplex(BuiltIn):
    """θ ≥ 0, summing to radius.

    >>> Simplex().lmo(torch.tensor([2.0, 1.0, 3.0])).tolist()
    [0.0, 1.0, 0.0]
    """

    type_name: ClassVar[str] = "simplex"
    any_order: ClassVar[bool] = True

    radius: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("radius", positive("radius", self.radius))

    def cell_radius(self) -> float:
        return self.radius

    def cell_diameter(self, shape: Shape) -> float:
        return math.sqrt(2) if math.prod(shape) > 1 else 0.0

    def cell_lmo(
        self, d: Tensor, cells: Cells, radius: Any, held: Held | None = None, exact: bool = False
    ) -> Tensor:
        gains, mass = _free_part(-d, cells, radius, held)
        return cells.first(gains == cells.max(gains)).to(d.dtype) * mass

    def cell_outside(self, x: Tensor, cells: Cells, radius: Any, tolerance: Any) -> Tensor:
        error = torch.maximum((cells.sum(x) - radius).abs(), cells.max(-x))
        return ~(error <= tolerance * radius)

    def cell_project(
        self, x: Tensor, cells: Cells, radius: Any, held: Held | None = None
    ) -> Tensor:
        heights, mass = _free_part(x, cells, radius, held)
        return fill(heights, cells.max(heights), cells, mass if held is None else nonzero(mass), 1)


def _free_part(x: Tensor, cells: Cells, radius: Any, held: Held | None) -> tuple[Tensor, Any]:
    """`x` with −inf wherever no mass may go, and the mass there is to place."""
    x = cells.padded(x, -math.inf)
    if held is None:
        return x, radius
    return x.masked_fill(held.mask, -math.inf), (radius - cells.sum(held.values)).clamp(min=0)


@dataclass(frozen=True, repr=False)
class Box(BuiltIn):
    """low ≤ θ ≤ high. The bounds are numbers, or arrays that broadcast to the tensor.

    >>> Box(0, 2).lmo(torch.tensor([1.0, -3.0])).tolist()
    [0.0, 2.0]
    """

    type_name: ClassVar[str] = "box"

    low: Any
    high: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("low", frozen_numbers("low", self.low))
        self._store("high", frozen_numbers("high", self.high))
        low, high = self._bounds()
        try:
            ordered = (low <= high).all()
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"low and high must have matching shapes, got {shapes}") from None
        if not ordered:
            raise ValueError(f"the box is empty: low={self.low} is above high={self.high}")

    def _bounds(self) -> tuple[Tensor, Tensor]:
        low, high = (torch.tensor(b, dtype=torch.float64) for b in (self.low, self.high))
        return low, high

    def _laid_out(self, bound: Any, x: Tensor, cells: Cells) -> Any:
        if isinstance(bound, float):
            return torch.full_like(x[:, :1], bound)
        return cells.map(lambda cell: _broadcast(cell.new_tensor(bound), cell.shape), x)

    def cell_diameter(self, shape: Shape) -> float:
        low, high = self._bounds()
        return float(_broadcast(high - low, shape).square().sum().sqrt())

    def cell_lmo(
        self, d: Tensor, cells: Cells, radius: Any, held: Held | None = None, exact: bool = False
    ) -> Tensor:
        low, high = (self._laid_out(bound, d, cells) for bound in (self.low, self.high))
        # Where the direction is silent, the middle favours neither bound.
        return cells.padded(torch.where(d == 0, (low + high) / 2, low.where(d > 0, high)), 0)

    def cell_outside(self, x: Tensor, cells: Cells, radius: Any, tolerance: Any) -> Tensor:
        low, high = (self._laid_out(bound, x, cells) for bound in (self.low, self.high))
        # Relative to the bound that is crossed, with a little room at a bound of zero.
        nearest, least = x.clamp(low, high), (high - low).clamp(max=1) / 100
        within = (x - nearest).abs() <= tolerance * torch.maximum(nearest.abs(), least)
        return cells.max(cells.padded((~within).to(x.dtype), 0)) > 0

    def cell_project(
        self, x: Tensor, cells: Cells, radius: Any, held: Held | None = None
    ) -> Tensor:
        low, high = (self._laid_out(bound, x, cells) for bound in (self.low, self.high))
        return cells.padded(x.clamp(low, high), 0)


def _broadcast(bound: Tensor, shape: Shape) -> Tensor:
    try:
        return bound.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"the box's bounds have shape {tuple(bound.shape)}, which does not fit {tuple(shape)}"
        ) from None
