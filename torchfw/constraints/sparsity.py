"""What the sets whose vertices have zeros share: a number of non-zeros, which can be scheduled."""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ..numerics import Shape, row_count
from .ball import Ball, BallSlice
from .checks import number
from .per_set import Count, PerSet
from .region import Rest


@dataclass(frozen=True, repr=False)
class Sparse(Ball):
    """A ball with one option, its *density*, that says how many non-zeros a vertex has."""

    @property
    @abc.abstractmethod
    def density_option(self) -> str: ...

    @abc.abstractmethod
    def density_of(self, masks: Sequence[Tensor]) -> float:
        """The least density at which a vertex can have these non-zeros."""

    @abc.abstractmethod
    def without_zeros(self) -> Self:
        """The set of the same kind whose vertices keep every entry, and so need no top-k."""

    @property
    def density(self) -> float:
        return getattr(self, self.density_option)

    def with_density(self, density: float) -> Self:
        return replace(self, **{self.density_option: density})  # type: ignore[arg-type]


class SparseSlice(BallSlice):
    """Under the vertex rule, the non-zeros of the tensors at rest count towards k."""

    def __init__(
        self, constraint: "SparseBall", radius: Tensor, per_set: PerSet, rest: Rest
    ) -> None:
        super().__init__(constraint, radius, per_set, rest)
        point, counted = rest.point, per_set
        if constraint.reads_rows:
            point, counted = per_set.row_norms(point)
        left = counted.for_each_copy(constraint.count) - counted.nonzeros(point)
        self.nonzeros_left = left.clamp(min=0)

    def vertex_to_fit(self, d: Tensor) -> Tensor:
        return self.constraint.sparse_vertex_to_fit(d, self.nonzeros_left, self.per_set)

    def has_nonzeros_left(self) -> bool:
        return bool((self.nonzeros_left > 0).all())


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
                f"got radius={self.radius!r}, k={self.k!r} and fraction={self.fraction!r}"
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

    def sparse_vertex(self, d: Tensor, radius: Tensor, k: Count, per_set: PerSet) -> Tensor:
        """The oracle for any `k`, since tensors at rest can leave fewer than the set's own."""
        raise NotImplementedError(f"{self.name} does not define sparse_vertex")

    def sparse_vertex_to_fit(self, d: Tensor, k: Count, per_set: PerSet) -> Tensor:
        return self.sparse_vertex(d, d.new_ones(1, 1), k, per_set)

    def oracle(self, d: Tensor, radius: Tensor, per_set: PerSet) -> Tensor:
        return self.sparse_vertex(d, radius, self.count, per_set)

    def vertex_to_fit(self, d: Tensor, per_set: PerSet) -> Tensor:
        return self.sparse_vertex_to_fit(d, self.count, per_set)

    @property
    def density_option(self) -> str:
        return "k" if self.fraction is None else "fraction"

    def density_of(self, masks: Sequence[Tensor]) -> float:
        counts = []  # of each tensor's fullest copy of the set: its non-zeros, and its size
        for mask in map(self.as_rows, masks):
            rows = mask.reshape(row_count(mask.shape), -1)
            if self.reads_rows:
                rows = rows.any(1)
            copies = rows if self.per_row else rows.reshape(1, -1)
            counts.append((int(copies.sum(1).max()), copies.shape[1]))
        if self.scope == "group":
            counts = [(sum(used for used, _ in counts), sum(size for _, size in counts))]
        if self.fraction is None:
            return max(used for used, _ in counts)
        # k is rounded up, so a share just above that of one entry fewer is enough.
        return max((used - 0.999999) / size for used, size in counts)

    def without_zeros(self) -> Self:
        return replace(self, k=None, fraction=1.0)
