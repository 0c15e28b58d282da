"""What the sets whose vertices have zeros share: a number of non-zeros, which can be scheduled."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ..vectors.layout import Shape, row_count
from ..vectors.vector import Vector
from .ball import Ball, BallSlice
from .checks import number

Count = Callable[[Shape], int] | Tensor  # k, as a function of a set's shape or as a column


@dataclass(frozen=True, repr=False)
class Sparse(Ball):
    """A ball with one option, its *density*, that says how many non-zeros a vertex has."""

    @property
    @abc.abstractmethod
    def density_option(self) -> str: ...

    @abc.abstractmethod
    def density_of(self, masks: Sequence[Tensor]) -> float:
        """The least density at which tensors with these non-zeros have the set's form."""

    @abc.abstractmethod
    def without_zeros(self) -> Self:
        """The set of the same kind whose vertices keep every entry, and so need no top-k."""

    @property
    def density(self) -> float:
        return getattr(self, self.density_option)

    def with_density(self, density: float) -> Self:
        return replace(self, **{self.density_option: density})  # type: ignore[arg-type]


class SparseSlice(BallSlice):
    """The non-zeros of the tensors at rest count towards the k of a `corner`."""

    def corner(self, z: Vector) -> Vector:
        return self.constraint.corner(z, self._nonzeros_left())

    def has_nonzeros_left(self) -> bool:
        return bool((self._nonzeros_left() > 0).all())

    def _nonzeros_left(self) -> Tensor:
        rest = self.rest.point.row_norms() if self.constraint.reads_rows else self.rest.point
        return (rest.per_set(self.constraint.count) - rest.nonzeros()).clamp(min=0)


@dataclass(frozen=True, repr=False, kw_only=True)
class SparseBall(Sparse):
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

    def corner(self, z: Vector, k: Count | None = None) -> Vector:
        """With a `k` other than the set's own, `vertex` must take one too."""
        return self.vertex(-z) if k is None else self.vertex(-z, k)  # type: ignore[call-arg]

    @property
    def density_option(self) -> str:
        return "k" if self.fraction is None else "fraction"

    def density_of(self, masks: Sequence[Tensor]) -> float:
        counts = []
        for mask in map(self.as_rows, masks):
            rows = mask.reshape(row_count(mask.shape), -1)
            sets = rows.any(1)[None] if self.reads_rows else rows
            sets = sets if self.per_row else sets.reshape(1, -1)
            counts.append((int(sets.sum(1).max()), sets.shape[1]))
        if self.scope == "group":
            counts = [(sum(used for used, _ in counts), sum(size for _, size in counts))]
        # k is rounded up, so a share just above that of one entry fewer is enough.
        return max(n if self.fraction is None else (n - 0.999999) / size for n, size in counts)

    def without_zeros(self) -> Self:
        return replace(self, k=None, fraction=1.0)
