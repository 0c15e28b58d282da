"""Any bounded polyhedron, through the HiGHS linear programming solver."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.vector import Vector
from .builtin import BuiltIn, frozen_numbers
from .checks import number
from .region import Region, Rest


class _PolytopeSlice(Region):
    """The linear program takes the entries at rest as fixed."""

    def __init__(self, constraint: "Polytope", radius: Column, rest: Rest) -> None:
        super().__init__(constraint, radius)
        self.fixed = rest.point.where(~rest.moves, math.nan)

    def vertex(self, d: Vector) -> Vector:
        return self.constraint.vertex(d.without_factor(), self.fixed)

    def waypoint(self, x: Vector, d: Vector) -> Vector:
        return self.vertex(d)

    def brought_inside(self, x: Vector) -> Vector:
        return self.constraint.brought_inside(x, self.radius, self.fixed)


@dataclass(frozen=True, repr=False)
class Polytope(BuiltIn):
    """A_ub θ ≤ b_ub and A_eq θ = b_eq within `bounds`, over the flattened tensor.

    The arguments mean what they do in `scipy.optimize.linprog`; in particular θ ≥ 0 unless
    `bounds` says otherwise. An empty or unbounded set is a `ValueError`.

    >>> Polytope(A_ub=[[1, 2]], b_ub=[4]).lmo(torch.tensor([-1.0, -1.0])).tolist()
    [4.0, 0.0]
    """

    type_name: ClassVar[str] = "polytope"
    slice_type: ClassVar = _PolytopeSlice

    A_ub: Any = None
    b_ub: Any = None
    A_eq: Any = None
    b_eq: Any = None
    bounds: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("A_ub", "b_ub", "A_eq", "b_eq"):
            value = getattr(self, name)
            if value is not None:
                dense = value.toarray() if hasattr(value, "toarray") else value
                self._store(name, frozen_numbers(name, dense))
        if self.bounds is not None:
            self._store("bounds", _frozen_bounds(self.bounds))
        self._program  # noqa: B018 - building it checks the set

    @functools.cached_property
    def _program(self) -> Any:
        from .linear_program import LinearProgram  # SciPy is slow to import

        return LinearProgram(self.A_ub, self.b_ub, self.A_eq, self.b_eq, self.bounds)

    def vertex(self, d: Vector, fixed: Vector | None = None) -> Vector:
        """Entries of `fixed` that are not NaN keep their value."""
        return _solve(self._program.minimise, d, fixed)

    def outside(self, x: Vector, radius: Column, tolerance: Column) -> Tensor:
        breach = x.map_sets(lambda one: torch.full_like(one, self._program.violation(_array(one))))
        return breach.peak() > tolerance

    def brought_inside(self, x: Vector, radius: Column, fixed: Vector | None = None) -> Vector:
        return _solve(self._program.nearest, x, fixed)

    def holds_origin(self, shape: Shape, device: torch.device) -> bool:
        # Beside tensors at rest, what is left of a joint polytope need not hold it.
        return self.scope != "group" and super().holds_origin(shape, device)

    def unit_diameter(self, shape: Shape) -> float:
        """The diagonal of the bounding box: an upper bound, as the exact figure is NP-hard."""
        return self._program.diagonal(math.prod(shape))


def _array(x: Tensor) -> Any:
    return x.cpu().double().reshape(-1).numpy()


def _solve(solver: Any, x: Vector, fixed: Vector | None) -> Vector:
    def solve(*tensors: Tensor) -> Tensor:
        return torch.from_numpy(solver(*map(_array, tensors))).to(tensors[0]).view_as(tensors[0])

    return x.map_sets(solve) if fixed is None else x.map_sets(solve, fixed)


def _frozen_bounds(bounds: Any) -> Any:
    def pair(limits: Any) -> tuple[float | None, float | None]:
        low, high = (None if limit is None else number("bounds", limit) for limit in limits)
        if any(limit is not None and math.isnan(limit) for limit in (low, high)):
            raise ValueError
        return low, high

    bounds = bounds.tolist() if hasattr(bounds, "tolist") else bounds
    try:
        return tuple(map(pair, bounds)) if isinstance(bounds[0], list | tuple) else pair(bounds)
    except (TypeError, ValueError, IndexError, KeyError):
        raise ValueError(
            f"bounds must be (low, high), or one such pair for each entry, got {bounds!r}"
        ) from None
