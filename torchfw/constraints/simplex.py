"""The simplex and the box: simple sets that need not hold the origin."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.numerics import nonzero
from ..vectors.vector import Vector
from .builtin import BuiltIn, frozen_numbers
from .checks import positive
from .projection import fill
from .region import Region, Rest
from .top_k import sign_of_largest


class _SimplexSlice(Region):
    """The mass that is left goes to the moving tensors, so the others are made to look worse."""

    def __init__(self, constraint: "Simplex", radius: Column, rest: Rest) -> None:
        tiny = torch.finfo(rest.point.layout.dtype).tiny
        super().__init__(constraint, (radius - rest.point.sum()).clamp(min=tiny))
        self.rest = rest

    def vertex(self, d: Vector) -> Vector:
        return super().vertex(self._barred(d))

    def waypoint(self, x: Vector, d: Vector) -> Vector:
        return super().waypoint(x, self._barred(d))

    def _barred(self, d: Vector) -> Vector:
        d = d.without_factor()
        return d.where(self.rest.moves, 2 * nonzero(d.peak()))

    def nearest(self, x: Vector) -> Vector:
        barred = x.where(self.rest.moves, -2 * (x.peak() + self.radius))
        return super().nearest(barred) + self.rest.point

    def brought_inside(self, x: Vector) -> Vector:
        return self.nearest(x)


@dataclass(frozen=True, repr=False)
class Simplex(BuiltIn):
    """θ ≥ 0, summing to radius.

    >>> Simplex().lmo(torch.tensor([2.0, 1.0, 3.0])).tolist()
    [0.0, 1.0, 0.0]
    """

    type_name: ClassVar[str] = "simplex"
    any_order: ClassVar[bool] = True
    slice_type: ClassVar = _SimplexSlice

    radius: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("radius", positive("radius", self.radius))

    def vertex(self, d: Vector) -> Vector:
        is_least = d.map(lambda d, least: (d == least).to(d.dtype), -(-d).max())
        return sign_of_largest(is_least)

    def outside(self, x: Vector, radius: Column, tolerance: Column) -> Tensor:
        return ~(torch.maximum((x.sum() - radius).abs(), (-x).max()) <= tolerance * radius)

    def nearest(self, x: Vector, radius: Column) -> Vector:
        return fill(x, x.max(), radius, 1)

    def waypoint(self, d: Vector, x: Vector, radius: Column) -> Vector:
        """The mean of all the vertices that improve on `x`, weighted by how much they do."""
        d = d.without_factor()
        gains = d.map(lambda d, level: (level - d).clamp_(min=0), d.dot(x) / nonzero(radius))
        total = gains.sum()
        return (gains * (radius / nonzero(total))).where(total > 0, x)

    def unit_diameter(self, shape: Shape) -> float:
        return math.sqrt(2) if math.prod(shape) > 1 else 0.0

    def fixed_radius(self) -> float:
        return self.radius


@dataclass(frozen=True, repr=False)
class Box(BuiltIn):
    """low ≤ θ ≤ high. The bounds are numbers, or arrays that broadcast to the tensor.

    >>> Box(0, 2).lmo(torch.tensor([1.0, -3.0])).tolist()
    [0.0, 2.0]
    """

    type_name: ClassVar[str] = "box"
    slice_type: ClassVar = Region  # Each entry has an interval to itself.

    low: Any
    high: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("low", frozen_numbers("low", self.low))
        self._store("high", frozen_numbers("high", self.high))
        low, high = self._arrays()
        try:
            ordered = (low <= high).all()
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"low and high must have matching shapes, got {shapes}") from None
        if not ordered:
            raise ValueError(f"the box is empty: low={self.low} is above high={self.high}")

    def vertex(self, d: Vector) -> Vector:
        def corner(d: Tensor, low: Tensor, high: Tensor) -> Tensor:
            # Where the direction is silent, the middle favours neither bound.
            return torch.where(d == 0, (low + high) / 2, low.where(d > 0, high))

        return d.map(corner, *self._bounds_for(d))

    def outside(self, x: Vector, radius: Column, tolerance: Column) -> Tensor:
        def strays(x: Tensor, low: Tensor, high: Tensor, tolerance: Column) -> Tensor:
            # Relative to the bound that is crossed, with a little room at a bound of zero.
            nearest, least = x.clamp(low, high), (high - low).clamp(max=1) / 100
            return ((x - nearest).abs_() > nearest.abs_().maximum(least).mul_(tolerance)).to(
                x.dtype
            )

        return x.map(strays, *self._bounds_for(x), tolerance).peak() > 0

    def nearest(self, x: Vector, radius: Column) -> Vector:
        return x.map(torch.clamp, *self._bounds_for(x))

    def waypoint(self, d: Vector, x: Vector, radius: Column) -> Vector:
        """Each entry has an interval to itself, and goes as far in it as it needs."""
        return self.nearest(x - d, radius)

    def unit_diameter(self, shape: Shape) -> float:
        low, high = self._arrays()
        return float(_broadcast(high - low, shape).square().sum().sqrt())

    def _arrays(self) -> list[Tensor]:
        return [torch.tensor(bound, dtype=torch.float64) for bound in (self.low, self.high)]

    def _bounds_for(self, x: Vector) -> list[Vector | Tensor]:
        """The bounds on the device of `x`, as a column if they are numbers."""
        layout = x.layout

        def laid_out(bound: Tensor) -> Any:
            bound = bound.to(layout.dtype).to(layout.device)
            if bound.ndim == 0:
                return bound.view(1, 1)
            spread = x.map_sets(lambda one: _broadcast(bound, one.shape)).values
            return [spread(index) for index in layout.indices]

        bounds = layout.constant("box", lambda: [*map(laid_out, self._arrays())])
        return [b if isinstance(b, Tensor) else Vector.of(layout, b.__getitem__) for b in bounds]


def _broadcast(bound: Tensor, shape: Shape) -> Tensor:
    try:
        return bound.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"the box's bounds have shape {tuple(bound.shape)}, which does not fit {tuple(shape)}"
        ) from None
