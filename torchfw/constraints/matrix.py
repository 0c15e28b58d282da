"""Balls of singular values. A kernel counts as (out, rest), and a vector gets the ℓ2 ball."""

import abc
import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..vectors.layout import Shape, row_count
from ..vectors.vector import Vector
from .ball import Ball
from .iterations import normalised, polar_factor, top_singular_pair


@dataclass(frozen=True, repr=False)
class MatrixBall(Ball):
    """Its subclasses work on stacks of wide matrices, on which the iterations are cheapest."""

    scopes: ClassVar[tuple[str, ...]] = ("tensor",)
    cheap_norm: ClassVar[bool] = False
    order: ClassVar[float]  # of the norm on the singular values

    exact: bool = field(default=False, kw_only=True)

    @property
    def approximate(self) -> bool:  # type: ignore[override]
        return not self.exact

    def with_exact_oracle(self) -> Self:
        return replace(self, exact=True)

    @abc.abstractmethod
    def by_iteration(self, matrices: Tensor) -> Tensor:
        """Points of the unit ball that nearly maximise ⟨matrix, ·⟩."""

    @abc.abstractmethod
    def by_svd(self, u: Tensor, s: Tensor, vh: Tensor) -> Tensor:
        """The maximisers, from the matrices' SVDs."""

    def vertex(self, d: Vector) -> Vector:
        return -d.map_stacks(self._maximisers)

    def norm(self, x: Vector) -> Tensor:
        def norms(stack: Tensor) -> Tensor:
            # LAPACK refuses NaN, which the caller should get back as a norm that is not finite.
            matrices = _as_matrices(stack)
            values = torch.linalg.svdvals(matrices.nan_to_num(0, 0, 0))
            sizes = torch.linalg.vector_norm(values, self.order, dim=1) + 0 * matrices.sum((1, 2))
            return sizes[:, None, None].expand_as(matrices).reshape(stack.shape)

        return x.map_stacks(norms).peak()

    def _maximisers(self, stack: Tensor) -> Tensor:
        matrices = _as_matrices(stack)
        tall = matrices.shape[1] > matrices.shape[2]
        wide = matrices.mT if tall else matrices
        if wide.shape[1] == 1:
            points = normalised(wide)
        elif self.exact:
            points = self.by_svd(*torch.linalg.svd(wide, full_matrices=False))
        else:
            points = self.by_iteration(wide)
        return (points.mT if tall else points).reshape(stack.shape)


@dataclass(frozen=True, repr=False)
class SpectralBall(MatrixBall):
    """The largest singular value is at most radius. The vertex is −radius·UVᵀ.

    It comes from matrix products alone and never leaves the ball; `exact=True` uses an SVD.
    """

    type_name: ClassVar[str] = "spectral"
    order: ClassVar[float] = math.inf

    def by_iteration(self, matrices: Tensor) -> Tensor:
        return polar_factor(matrices)

    def by_svd(self, u: Tensor, s: Tensor, vh: Tensor) -> Tensor:
        # Singular vectors of a zero singular value are arbitrary, and gain nothing.
        return u.mul_((s > s[:, :1] * 4 * torch.finfo(s.dtype).eps)[:, None]) @ vh

    def unit_diameter(self, shape: Shape) -> float:
        return 2 * math.sqrt(min(row_count(shape), math.prod(shape[1:])))


@dataclass(frozen=True, repr=False)
class NuclearBall(MatrixBall):
    """The singular values sum to at most radius. The vertex is −radius·u₁v₁ᵀ, of rank one.

    It comes from a Krylov iteration; `exact=True` uses an SVD.
    """

    type_name: ClassVar[str] = "nuclear"
    order: ClassVar[float] = 1

    def by_iteration(self, matrices: Tensor) -> Tensor:
        u, v = top_singular_pair(matrices)
        return u.mT * v

    def by_svd(self, u: Tensor, s: Tensor, vh: Tensor) -> Tensor:
        return u[:, :, :1] * vh[:, :1]


def _as_matrices(stack: Tensor) -> Tensor:
    return stack.reshape(len(stack), row_count(stack.shape[1:]), -1)
