"""Sets of the form ‖θ‖ ≤ radius, whose size may be absolute or relative."""

import abc
import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.vector import Vector
from .builtin import BuiltIn
from .checks import positive
from .region import Region, Rest

_BISECTIONS = 64


class BallSlice(Region):
    """With ‖rest‖ᵖ + ‖moving‖ᵖ ≤ radiusᵖ, the moving part has a smaller ball of its own."""

    def __init__(self, constraint: "Ball", radius: Column, rest: Rest) -> None:
        self.constraint, self.rest, self.whole_radius = constraint, rest, radius
        self.radius = self._radius_left()

    def _radius_left(self) -> Column:
        ball, rest, radius = self.constraint, self.rest, self.whole_radius
        if (p := ball.slice_power(rest.enclose)) == math.inf:
            return radius
        # Where nothing is at rest, a cheap bound says so as well as the norm does.
        norm = ball.norm_of_any if rest.is_likely else ball.norm_bound
        return radius * (1 - (norm(rest.point) / radius).clamp(max=1) ** p) ** (1 / p)

    def waypoint(self, x: Vector, d: Vector) -> Vector:
        return super().waypoint(x * self.rest.moves, d)

    def nearest(self, x: Vector) -> Vector:
        return super().nearest(x * self.rest.moves) + self.rest.point

    def brought_inside(self, x: Vector) -> Vector:
        """Scale the moving part down, by bisection since the slice is not always a ball."""
        norm, moves = self.constraint.norm_of_any, self.rest.moves
        # Tensors at rest on the boundary can sit a rounding error outside; they still leave room.
        limit = norm(self.rest.point).clamp(min=self.whole_radius)
        low, high = torch.zeros_like(limit), torch.ones_like(limit)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = norm(x * middle.where(moves, 1)) <= limit
            low, high = torch.where(fits, middle, low), torch.where(fits, high, middle)
        return x * low.where(moves, 1)


@dataclass(frozen=True, repr=False)
class Ball(BuiltIn):
    """The ball of a norm. A new one defines `vertex` and `norm`."""

    any_order: ClassVar[bool] = True
    # Whether the norm takes a pass or two, so that every step can afford to check it.
    cheap_norm: ClassVar[bool] = True
    slice_type: ClassVar[type[Region]] = BallSlice

    radius: float | None = None
    _: KW_ONLY
    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None and self.scale is not None:
            raise ValueError(
                f"got both radius={self.radius!r} and scale={self.scale!r}; give radius for an "
                "absolute size or scale for one relative to the starting weights"
            )
        for name in ("radius", "scale"):
            if getattr(self, name) is not None:
                self._store(name, positive(name, getattr(self, name)))

    @abc.abstractmethod
    def norm(self, x: Vector) -> Tensor:
        """The norm, for entries whose squares are in range."""

    def norm_of_any(self, x: Vector) -> Tensor:
        """The norm, however large or small the entries are."""
        x = x.rescaled()
        return self.norm(x.without_factor()) * x.factor

    def norm_bound(self, x: Vector) -> Tensor:
        """An upper bound on the norm, where there is a much cheaper one."""
        return self.norm(x) if self.cheap_norm else self.norm_of_any(x)

    def slice_power(self, enclose: bool) -> float:
        """The p of `BallSlice`. For any norm 1 stays inside the slice, and inf goes around it."""
        return math.inf if enclose else 1

    def holds_origin(self, shape: Shape, device: torch.device) -> bool:
        return True

    def outside(self, x: Vector, radius: Column, tolerance: Column) -> Tensor:
        return ~(self.norm_of_any(x) <= radius * (1 + tolerance))

    def brought_inside(self, x: Vector, radius: Column) -> Vector:
        return x / (self.norm_of_any(x) / radius).clamp(min=1)

    def unit_diameter(self, shape: Shape) -> float:
        return 2.0

    def fixed_radius(self) -> float | None:
        return self.radius
