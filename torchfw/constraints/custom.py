"""A user's own set, behind the interface of the built-in ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.numerics import on_host
from ..vectors.vector import Vector
from .base import Constraint
from .builtin import BuiltIn


def as_built_in(constraint: Constraint | None) -> BuiltIn | None:
    if constraint is None or isinstance(constraint, BuiltIn):
        return constraint
    return Custom(constraint, scope=constraint.scope)


@dataclass(frozen=True, repr=False, eq=False)
class Custom(BuiltIn):
    """Hands the user's methods one tensor, row or flattened group at a time."""

    type_name: ClassVar[str] = "custom"

    own: Constraint
    exact: bool = False

    def __repr__(self) -> str:
        return repr(self.own)

    @property
    def name(self) -> str:
        return type(self.own).__name__

    def defines(self, method: str) -> bool:
        return self.own.defines(method)

    def with_exact_oracle(self) -> Self:
        return replace(self, exact=True)

    def vertex(self, d: Vector) -> Vector:
        v = self._call(self.own.exact_lmo if self.exact else self.own.lmo, d)
        # An oracle may divide by zero on a zero direction, which is not going to be used.
        return v.where(d.peak() > 0, 0.0)

    def outside(self, x: Vector, radius: Column, tolerance: Column) -> Tensor:
        if not self.defines("contains"):
            return x.peak() < 0
        return x.map_sets(lambda one: torch.full_like(one, not self.own.contains(one))).peak() > 0

    def holds_origin(self, shape: Shape, device: torch.device) -> bool:
        origin = self.as_rows(torch.zeros(shape, device=device))
        origin = origin.reshape(-1, *origin.shape[1:])[0] if self.per_row else origin
        return self.defines("contains") and bool(self.own.contains(origin))

    def nearest(self, x: Vector, radius: Column) -> Vector:
        return self._call(self.own.project, x)

    def brought_inside(self, x: Vector, radius: Column) -> Vector:
        if self.defines("project"):
            return self.nearest(x, radius)
        return self.vertex((-x).rescaled().without_factor())

    def unit_diameter(self, shape: Shape) -> float:
        return float(self.own.diameter(shape))

    def _call(self, method: Callable[[Tensor], Any], x: Vector) -> Vector:
        # On a copy, since the method may write to its argument.
        return x.map_sets(lambda one: self._checked(method(one.clone()), one))

    def _checked(self, point: Any, given: Tensor) -> Tensor:
        if not isinstance(point, Tensor) or point.shape != given.shape:
            got = f"shape {tuple(point.shape)}" if isinstance(point, Tensor) else type(point)
            raise ValueError(
                f"{self.name} returned {got} for an input of shape {tuple(given.shape)}; "
                "lmo and project must return a tensor of their input's shape"
            )
        if on_host(given) and not math.isfinite(point.sum()) and given.any():
            raise ValueError(f"{self.name} returned NaN or inf; the set must be bounded")
        # A copy again: the method may return the same memory on its next call.
        return point.to(given, copy=True)
