"""The base of the built-in sets: immutable values whose public methods wrap their cell methods."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .base import SCOPES, Constraint
from .cells import Cells, Held, Shape, row_count
from .checks import one_of
from .numerics import on_host, tolerance, working_dtype


@dataclasses.dataclass(frozen=True, repr=False)
class BuiltIn(Constraint):
    type_name: ClassVar[str]
    scopes: ClassVar[tuple[str, ...]] = SCOPES

    scope: str = dataclasses.field(default="tensor", kw_only=True)

    def __post_init__(self) -> None:
        one_of("scope", self.scope, SCOPES)
        if self.scope not in self.scopes:
            raise ValueError(
                f"{type(self).__name__} cannot have scope={self.scope!r}: it is defined by how a "
                f"tensor's rows relate to each other; use {' or '.join(map(repr, self.scopes))}"
            )

    def __init_subclass__(cls) -> None:
        if "lmo" in vars(cls):
            raise TypeError(
                f"{cls.__name__} overrides the oracle of a built-in set, which the optimizers "
                "would bypass; subclass torchfw.Constraint and call the built-in set from there"
            )

    def _store(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _arguments(self) -> dict[str, Any]:
        fields = sorted(dataclasses.fields(self), key=lambda field: field.name == "scope")
        pairs = ((field, getattr(self, field.name)) for field in fields)
        return {field.name: value for field, value in pairs if value != field.default}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"

    def to_dict(self) -> dict[str, Any]:
        """The plain-data form, as used in configs and state dicts."""
        arguments = {name: _lists(value) for name, value in self._arguments().items()}
        return {"type": self.type_name, **arguments}

    def lmo(self, d: Tensor) -> Tensor:
        return self._vertex(d, exact=False)

    def exact_lmo(self, d: Tensor) -> Tensor:
        return self._vertex(d, exact=True)

    def contains(self, x: Tensor) -> bool:
        x, radius = _floating(x), self._absolute_radius()
        if x.numel() == 0:
            return True
        lines, cells = self._lines(x)
        if not lines.isfinite().all():
            return False
        return not self.cell_outside(lines, cells, radius, tolerance(x.dtype)).any()

    def project(self, x: Tensor) -> Tensor:
        return self._apply(self.cell_project, x)

    def diameter(self, shape: Sequence[int]) -> float:
        return self._absolute_radius() * scoped_diameter(self, tuple(shape))

    def defines(self, method: str) -> bool:
        if method == "project":
            return type(self).cell_project is not BuiltIn.cell_project
        return True

    @abc.abstractmethod
    def cell_lmo(
        self, d: Tensor, cells: Cells, radius: Any, held: Held | None = None, exact: bool = False
    ) -> Tensor: ...

    def cell_project(
        self, x: Tensor, cells: Cells, radius: Any, held: Held | None = None
    ) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} has no Euclidean projection")

    def _absolute_radius(self) -> float:
        radius = self.cell_radius()
        if radius is None:
            raise ValueError(
                f"{self!r} has a relative size, which only an optimizer can resolve; "
                "give radius= to use the set on its own"
            )
        return radius

    def _vertex(self, d: Tensor, exact: bool) -> Tensor:
        return self._apply(
            lambda x, cells, radius: self.cell_lmo(x / cells.unit(x), cells, radius, exact=exact), d
        )

    def _lines(self, x: Tensor) -> tuple[Tensor, Cells]:
        shape = tuple(x.shape[1:] if self.scope == "row" else x.shape)
        return x.detach().to(working_dtype(x.dtype)).reshape(-1, math.prod(shape)), Cells(shape)

    def _apply(self, method: Callable[[Tensor, Cells, float], Tensor], x: Tensor) -> Tensor:
        x, radius = _floating(x), self._absolute_radius()
        if x.numel() == 0:
            return torch.empty_like(x)
        lines, cells = self._lines(x)
        if on_host(lines) and not cells.peak(lines).isfinite().all():
            raise ValueError(f"{self!r} was given a tensor that holds NaN or inf")
        with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
            return method(lines, cells, radius).reshape(x.shape).to(x.dtype)


def scoped_diameter(constraint: Constraint, shape: Shape) -> float:
    """The unit diameter for a whole tensor, which under row scope is a product of sets."""
    if constraint.scope == "row":
        return math.sqrt(row_count(shape)) * constraint.cell_diameter(shape[1:])
    return constraint.cell_diameter(shape)


def frozen_numbers(name: str, value: Any) -> Any:
    """A number or array of numbers as nested tuples, which are hashable and plain."""
    try:
        array = torch.as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number or an array of numbers, got {value!r}") from None
    if not array.isfinite().all():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return _tuples(array.tolist())


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _lists(value: Any) -> Any:
    return list(map(_lists, value)) if isinstance(value, tuple) else value


def _floating(x: Any) -> Tensor:
    x = torch.as_tensor(x)
    if x.is_complex():
        raise ValueError("constraints are sets of real tensors, got a complex one")
    return x if x.is_floating_point() else x.to(torch.get_default_dtype())
