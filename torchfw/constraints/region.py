"""Where the weights may go: a set at its radius, or the part of it that tensors at rest leave.

A joint set counts its frozen and unused tensors, so the others may move only within a slice of it.
Each set names the kind of region that describes its slices.
"""

from typing import Any, NamedTuple

from torch import Tensor

from ..vectors.layout import Column
from ..vectors.numerics import nonzero
from ..vectors.vector import Vector


class Rest(NamedTuple):
    """The tensors of a joint set that stay where they are."""

    point: Vector  # zero on the others
    moves: Tensor  # a column that is false on them
    is_likely: bool  # On a device there usually are none, though the host cannot be sure.
    # Where a slice is not known exactly, a step needs a region inside it, and a gap one around it.
    enclose: bool


class Region:
    """The whole of each copy of a set. Directions must have been `rescaled`."""

    def __init__(self, constraint: Any, radius: Column, rest: Rest | None = None) -> None:
        self.constraint, self.radius = constraint, radius

    def vertex(self, d: Vector) -> Vector:
        return self.constraint.vertex(d.without_factor()) * self.radius

    def waypoint(self, x: Vector, d: Vector) -> Vector:
        return self.constraint.waypoint(d, x, self.radius)

    def corner(self, z: Vector) -> Vector:
        return self.constraint.corner(z)

    def nearest_multiple(self, z: Vector) -> tuple[Vector, Tensor]:
        """The point αv nearest to `z`, for a vertex v and 0 ≤ α ≤ 1; and that α."""
        unit = self.corner(z.without_factor())
        length = (z.dot(unit) / nonzero(unit.norm() ** 2)).clamp(min=0).clamp(max=self.radius)
        return unit * length, (length / self.radius).nan_to_num(0)

    def nearest(self, x: Vector) -> Vector:
        return self.constraint.nearest(x, self.radius)

    def brought_inside(self, x: Vector) -> Vector:
        return self.constraint.brought_inside(x, self.radius)

    def has_nonzeros_left(self) -> bool:
        """Whether a `corner` may have any. It reads a value back."""
        return True
