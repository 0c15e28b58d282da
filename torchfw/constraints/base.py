"""What every set has in common, and all that a user's own set needs."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .cells import Cells, Held, Shape
from .checks import one_of

SCOPES = ("tensor", "group", "row")


class Constraint(abc.ABC):
    """A compact convex set, known through its linear minimization oracle.

    A set of your own needs only `lmo`. Add `contains` to have the start checked, `project` to have
    it moved to the nearest point, and `diameter` for the step rules that use one.

    >>> class Signs(Constraint):
    ...     def lmo(self, d):
    ...         return -d.sign()
    """

    scope: str = "tensor"
    # True where `lmo` may fall short of the minimum; `exact_lmo` must then reach it.
    approximate: bool = False
    # True where reordering the entries within a row maps the set onto itself.
    any_order: ClassVar[bool] = False
    # True where the oracle needs each row on one rank.
    reads_rows: ClassVar[bool] = False

    def __init__(self, *, scope: str = "tensor") -> None:
        one_of("scope", scope, SCOPES)
        self.scope = scope

    def __repr__(self) -> str:
        return f"{type(self).__name__}(scope={self.scope!r})"

    @abc.abstractmethod
    def lmo(self, d: Tensor) -> Tensor:
        """The point v of the set that minimises ⟨d, v⟩, in `d`'s shape, dtype and device."""

    def exact_lmo(self, d: Tensor) -> Tensor:
        """`lmo` without any approximation, so that a gap computed from it is a true bound."""
        return self.lmo(d)

    def contains(self, x: Tensor) -> bool:
        """Whether `x` lies in the set, up to the rounding of its dtype."""
        raise NotImplementedError(f"{type(self).__name__} does not define contains(x)")

    def project(self, x: Tensor) -> Tensor:
        """The point of the set nearest to `x` in the Euclidean norm."""
        raise NotImplementedError(f"{type(self).__name__} does not define project(x)")

    def diameter(self, shape: Sequence[int]) -> float:
        """The Euclidean diameter of the set, for tensors of this shape."""
        raise NotImplementedError(f"{type(self).__name__} does not define diameter(shape)")

    # The optimizers call only the methods below, which are internal. They work on many cells at
    # once (see cells.py), and what they return on held lines is ignored. These defaults hand one
    # whole cell at a time to the methods above.

    def defines(self, method: str) -> bool:
        own = getattr(self, method)
        return callable(own) and getattr(type(self), method) is not getattr(Constraint, method)

    def cell_radius(self) -> float | None:
        """The factor on the unit set, or None where the weights decide it."""
        return 1.0

    def cell_diameter(self, shape: Shape) -> float:
        """The diameter of the unit set."""
        return float(self.diameter(shape))

    def cell_lmo(
        self, d: Tensor, cells: Cells, radius: Any, held: Held | None = None, exact: bool = False
    ) -> Tensor:
        """The vertex for `d`, which is of order 1 in each cell and zero where `held`."""
        self._refuse_to_hold(held)
        oracle = self.exact_lmo if exact else self.lmo
        return cells.map(lambda cell: self._checked(oracle(cell.clone()), cell), d)

    def cell_outside(self, x: Tensor, cells: Cells, radius: Any, tolerance: Any) -> Tensor:
        if not self.defines("contains"):
            return torch.zeros_like(x[:, :1], dtype=torch.bool)
        return cells.measure(lambda cell: float(not self.contains(cell)), x) > 0

    def cell_project(
        self, x: Tensor, cells: Cells, radius: Any, held: Held | None = None
    ) -> Tensor:
        """The nearest point of the set, among those that leave `held` as it is."""
        self._refuse_to_hold(held)
        return cells.map(lambda cell: self._checked(self.project(cell), cell), x)

    def cell_restore(self, x: Tensor, cells: Cells, radius: Any, held: Held | None) -> Tensor:
        """A point of the set near `x`. The caller checks it, since `held` may leave no room."""
        if self.defines("project"):
            return self.cell_project(x, cells, radius, held)
        return self.cell_lmo(-x / cells.unit(x), cells, radius, held)

    def _refuse_to_hold(self, held: Held | None) -> None:
        if held is not None and held.mask.any() and not held.mask.all():
            raise ValueError(
                f"{type(self).__name__} with scope='group' cannot keep some tensors still while "
                "others move; give frozen or unused tensors a group of their own"
            )

    def _checked(self, point: Any, like: Tensor) -> Tensor:
        name = type(self).__name__
        if not isinstance(point, Tensor) or point.shape != like.shape:
            got = f"shape {tuple(point.shape)}" if isinstance(point, Tensor) else type(point)
            raise ValueError(
                f"{name} returned {got} for an input of shape {tuple(like.shape)}; "
                "lmo and project must return a tensor of their input's shape"
            )
        # An oracle may divide by zero on a direction that is not going to be used.
        if like.is_cpu and not math.isfinite(point.sum()) and like.any():
            raise ValueError(f"{name} returned NaN or inf; the set must be bounded")
        return point.to(like)
