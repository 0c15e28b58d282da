"""Sets of the form ‖θ‖ ≤ radius, whose size may be absolute or relative."""

import abc
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .builtin import BuiltIn
from .cells import Cells, Held, Shape
from .checks import number, positive

DEFAULT_SCALE = 100.0  # measured: see experiments/default_size.py
# A tensor with no entry above NEAR_ZERO says nothing about the size it should grow to, so its
# relative radius is measured as though every entry were STAND_IN.
NEAR_ZERO = 1e-3
STAND_IN = 0.1
_BISECTIONS = 64


class TopK(NamedTuple):
    """A vertex that keeps the k largest entries of −d: as their signs, or scaled to length 1."""

    k: int
    signs: bool


@dataclass(frozen=True, repr=False)
class Ball(BuiltIn):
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
    def unit_lmo(self, d: Tensor, cells: Cells) -> Tensor:
        """The vertex at radius 1."""

    @abc.abstractmethod
    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        """The norm, for entries whose squares are in range."""

    def room(self, held_norm: Tensor, outer: bool) -> Tensor:
        """The radius left beside held tensors of this norm.

        Where what is left is no ball: that of one inside it, or around it if `outer`.
        """
        return 1 - held_norm

    def top_k(self, size: int) -> TopK | None:
        """The vertex as the fused step knows it, if it has that form."""
        return None

    def cell_radius(self) -> float | None:
        return self.radius

    def cell_diameter(self, shape: Shape) -> float:
        return 2.0

    def cell_norm(self, x: Tensor, cells: Cells) -> Tensor:
        unit = cells.unit(x)
        return unit * self.raw_norm(x / unit, cells)

    def cell_lmo(
        self, d: Tensor, cells: Cells, radius: Any, held: Held | None = None, exact: bool = False
    ) -> Tensor:
        if held is not None:
            held_norm = (self.cell_norm(held.values, cells) / radius).clamp(max=1)
            radius = radius * self.room(held_norm, outer=exact)
        return self.unit_lmo(d, cells).mul_(radius)

    def cell_outside(self, x: Tensor, cells: Cells, radius: Any, tolerance: Any) -> Tensor:
        return ~(self.cell_norm(x, cells) <= radius * (1 + tolerance))

    def cell_restore(self, x: Tensor, cells: Cells, radius: Any, held: Held | None) -> Tensor:
        if held is None:
            return x / (self.cell_norm(x, cells) / radius).clamp(min=1)
        free = x - held.values
        low, high = torch.zeros_like(x[:, :1]), torch.ones_like(x[:, :1])
        # Held tensors on the boundary can sit a rounding error outside; they still leave room.
        limit = self.cell_norm(held.values, cells).clamp(min=radius)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = self.cell_norm(held.values + middle * free, cells) <= limit
            low, high = torch.where(fits, middle, low), torch.where(fits, high, middle)
        return held.values + low * free


@dataclass(frozen=True, repr=False, kw_only=True)
class SparseBall(Ball):
    """A ball whose vertices have k non-zero entries, or a given fraction of them."""

    k: int | None = None
    fraction: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.k is None) == (self.fraction is None):
            raise ValueError(
                f"{type(self).__name__} needs either k= (a count) or fraction= (a share), "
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
        """k for a cell of this shape."""
        size = math.prod(shape)
        if self.fraction is None:
            return min(self.k or 0, size)
        # In floating point 0.07 × 100 is just above 7, and must not round up to 8.
        return math.ceil(self.fraction * size * (1 - 1e-14))
