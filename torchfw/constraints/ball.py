"""Sets of the form ‖θ‖ ≤ radius, whose size may be absolute or relative."""

import abc
import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from torch import Tensor

from ..vectors.layout import Column, Shape
from ..vectors.vector import Vector
from .builtin import BuiltIn
from .checks import number, positive


@dataclass(frozen=True, repr=False)
class Ball(BuiltIn):
    """The ball of a norm. A new one defines `vertex` and `norm`."""

    any_order: ClassVar[bool] = True
    # Whether the norm takes a pass or two, so that every step can afford to check it.
    cheap_norm: ClassVar[bool] = True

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

    def outside(self, x: Vector, radius: Column, tolerance: Column) -> Tensor:
        return ~(self.norm_of_any(x) <= radius * (1 + tolerance))

    def brought_inside(self, x: Vector, radius: Column) -> Vector:
        return x / (self.norm_of_any(x) / radius).clamp(min=1)

    def unit_diameter(self, shape: Shape) -> float:
        return 2.0

    def fixed_radius(self) -> float | None:
        return self.radius


@dataclass(frozen=True, repr=False, kw_only=True)
class SparseBall(Ball):
    """A ball whose vertices have k non-zero entries, or a given fraction of them."""

    k: int | None = None
    fraction: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.k is None) == (self.fraction is None):
            raise ValueError(
                f"{self.name} needs either k= (a count) or fraction= (a share), "
                f"got k={self.k!r} and fraction={self.fraction!r}"
            )
        if self.k is not None:
            k = number("k", self.k)
            if k < 1 or not k.is_integer():
                need = "at least 1" if k < 1 else "a whole number"
                raise ValueError(
                    f"k must be {need}, got {self.k!r}; for a share of the entries use fraction="
                )
            self._store("k", int(k))
        else:
            fraction = number("fraction", self.fraction)
            if not 0 < fraction <= 1:
                raise ValueError(
                    f"fraction must be above 0 and at most 1, got {self.fraction!r}; "
                    "5% is fraction=0.05, and for a count use k="
                )
            self._store("fraction", fraction)

    def count(self, shape: Shape) -> int:
        """k for a set of this shape."""
        size = math.prod(shape)
        if self.fraction is None:
            return min(self.k or 0, size)
        # In floating point 0.07 × 100 is just above 7, and must not round up to 8.
        return math.ceil(self.fraction * size * (1 - 1e-14))
