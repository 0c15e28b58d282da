"""Balls of singular values. A kernel counts as (out, rest), and a vector gets the ℓ2 ball."""

import abc
import functools
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from .ball import Ball
from .cells import Cells, Held, Shape, row_count
from .iterations import polar_factor, top_singular_pair
from .numerics import nonzero


def _sides(shape: Shape) -> tuple[int, int]:
    return row_count(shape), math.prod(shape[1:])


@dataclass(frozen=True, repr=False)
class MatrixBall(Ball):
    scopes: ClassVar[tuple[str, ...]] = ("tensor",)
    cheap_norm: ClassVar[bool] = False
    order: ClassVar[float]  # of the norm on the singular values

    exact: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.exact, bool):
            raise ValueError(f"exact must be True or False, got {self.exact!r}")

    @property
    def approximate(self) -> bool:  # type: ignore[override]
        return not self.exact

    @abc.abstractmethod
    def by_iteration(self, matrix: Tensor) -> Tensor:
        """A point of the unit ball that nearly maximises ⟨matrix, ·⟩."""

    @abc.abstractmethod
    def by_svd(self, u: Tensor, s: Tensor, vh: Tensor) -> Tensor:
        """The maximiser, from the matrix's SVD."""

    def cell_lmo(
        self, d: Tensor, cells: Cells, radius: Any, held: Held | None = None, exact: bool = False
    ) -> Tensor:
        return self.unit_lmo(d, cells, exact).mul_(radius)

    def unit_lmo(self, d: Tensor, cells: Cells, exact: bool = False) -> Tensor:
        return cells.map(functools.partial(self._maximiser, exact=exact or self.exact), d).neg_()

    def raw_norm(self, x: Tensor, cells: Cells) -> Tensor:
        def norm(cell: Tensor) -> Tensor:
            # LAPACK refuses NaN, which the caller should get back as a NaN norm.
            values = torch.linalg.svdvals(cell.reshape(_sides(cell.shape)).nan_to_num(0, 0, 0))
            return torch.linalg.vector_norm(values, self.order) + 0 * cell.sum()

        return cells.measure(norm, x)

    def _maximiser(self, cell: Tensor, exact: bool) -> Tensor:
        matrix = cell.reshape(_sides(cell.shape))
        if min(matrix.shape) == 1:
            return cell / nonzero(cell.square().sum().sqrt())
        if exact:
            return self.by_svd(*torch.linalg.svd(matrix, full_matrices=False)).reshape(cell.shape)
        # The iterations are cheapest on a wide matrix.
        tall = matrix.shape[0] > matrix.shape[1]
        point = self.by_iteration(matrix.T).T if tall else self.by_iteration(matrix)
        return point.reshape(cell.shape)


@dataclass(frozen=True, repr=False)
class SpectralBall(MatrixBall):
    """The largest singular value is at most radius. The vertex is −radius·UVᵀ.

    It comes from matrix products alone and never leaves the ball; `exact=True` uses an SVD.
    """

    type_name: ClassVar[str] = "spectral"
    order: ClassVar[float] = math.inf

    def by_iteration(self, matrix: Tensor) -> Tensor:
        return polar_factor(matrix)

    def by_svd(self, u: Tensor, s: Tensor, vh: Tensor) -> Tensor:
        # Singular vectors of a zero singular value are arbitrary, and gain nothing.
        return (u * (s > s[0] * 4 * torch.finfo(s.dtype).eps)) @ vh

    def cell_diameter(self, shape: Shape) -> float:
        return 2 * math.sqrt(min(_sides(shape)))


@dataclass(frozen=True, repr=False)
class NuclearBall(MatrixBall):
    """The singular values sum to at most radius. The vertex is −radius·u₁v₁ᵀ, of rank one.

    It comes from a Krylov iteration; `exact=True` uses an SVD.
    """

    type_name: ClassVar[str] = "nuclear"
    order: ClassVar[float] = 1

    def by_iteration(self, matrix: Tensor) -> Tensor:
        return torch.outer(*top_singular_pair(matrix))

    def by_svd(self, u: Tensor, s: Tensor, vh: Tensor) -> Tensor:
        return torch.outer(u[:, 0], vh[0])
