"""The ℓp balls."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.numerics import nonzero
from ..vectors.vector import Vector
from .ball import Ball
from .builtin import TopK
from .checks import number
from .projection import project_capped
from .top_k import sign_of_largest


@dataclass(frozen=True, repr=False)
class L1Ball(Ball):
    """‖θ‖₁ ≤ radius. A vertex has one non-zero entry.

    >>> L1Ball(radius=2).lmo(torch.tensor([1.0, -3.0])).tolist()
    [0.0, 2.0]
    """

    type_name: ClassVar[str] = "l1"

    def vertex(self, d: Vector) -> Vector:
        return -sign_of_largest(d)

    def norm(self, x: Vector) -> Tensor:
        return x.l1_norm()

    def as_top_k(self, size: int) -> TopK:
        return TopK(1, signs=True, waypoint="thresholded")

    def slice_power(self, enclose: bool) -> float:
        return 1

    def nearest(self, x: Vector, radius: Column) -> Vector:
        return project_capped(x, radius, lambda shape: 1)

    def waypoint(self, d: Vector, x: Vector, radius: Column) -> Vector:
        """The mean of all the vertices that improve on `x`, weighted by how much they do."""
        d = d.without_factor()
        level = (-d.dot(x) / nonzero(radius)).clamp(min=0)
        gains = d.map(lambda d, level: d.clamp(-level, level) - d, level)
        return gains * (radius / nonzero(gains.l1_norm()))


@dataclass(frozen=True, repr=False)
class L2Ball(Ball):
    """‖θ‖₂ ≤ radius. The vertex lies straight down the gradient.

    >>> L2Ball(radius=10).lmo(torch.tensor([3.0, -4.0])).tolist()
    [-6.0, 8.0]
    """

    type_name: ClassVar[str] = "l2"

    def vertex(self, d: Vector) -> Vector:
        return -d / nonzero(d.norm())

    def norm(self, x: Vector) -> Tensor:
        return x.norm()

    def as_top_k(self, size: int) -> TopK:
        return TopK(size, signs=False)

    def slice_power(self, enclose: bool) -> float:
        return 2

    def nearest(self, x: Vector, radius: Column) -> Vector:
        return self.brought_inside(x, radius)


@dataclass(frozen=True, repr=False)
class LinfBall(Ball):
    """‖θ‖∞ ≤ radius. The vertex follows the gradient's signs.

    >>> LinfBall(radius=2).lmo(torch.tensor([1.0, -3.0])).tolist()
    [-2.0, 2.0]
    """

    type_name: ClassVar[str] = "linf"

    def vertex(self, d: Vector) -> Vector:
        return -d.sign()

    def corner(self, z: Vector) -> Vector:
        """A zero counts as negative, so that binary weights have two values."""
        return z.map(lambda z: torch.where(z > 0, 1.0, -1.0).to(z.dtype))

    def norm(self, x: Vector) -> Tensor:
        return x.peak()

    def as_top_k(self, size: int) -> TopK:
        return TopK(size, signs=True, waypoint="clamped")

    def slice_power(self, enclose: bool) -> float:
        return math.inf

    def nearest(self, x: Vector, radius: Column) -> Vector:
        return x.map(torch.clamp, -radius, radius)

    def waypoint(self, d: Vector, x: Vector, radius: Column) -> Vector:
        """Each entry has an interval to itself, and goes as far in it as it needs."""
        return self.nearest(x - d, radius)

    def unit_diameter(self, shape: Shape) -> float:
        return 2 * math.sqrt(math.prod(shape))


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

    def vertex(self, d: Vector) -> Vector:
        if self.p == 1:
            return L1Ball().vertex(d)
        shape = d.sign() * _relative_power(d, 1 / (self.p - 1))
        return -shape / nonzero(self.norm(shape))

    def corner(self, z: Vector) -> Vector:
        return LinfBall().corner(z) if self.p == math.inf else self.vertex(-z)

    def slice_power(self, enclose: bool) -> float:
        return self.p

    def norm(self, x: Vector) -> Tensor:
        if self.p == math.inf:
            return x.peak()
        return x.peak() * _relative_power(x, self.p).sum() ** (1 / self.p)

    def unit_diameter(self, shape: Shape) -> float:
        return 2 * math.prod(shape) ** max(0, 1 / 2 - 1 / self.p)


def _relative_power(x: Vector, exponent: float) -> Vector:
    """(|x| / peak) ** exponent, which cannot overflow however large the exponent is."""
    return x.map(lambda x, peak: x.abs().div_(peak).pow_(exponent), nonzero(x.peak()))
