"""Iterations that stand in for an SVD. Both take a wide matrix with entries of order 1."""

import functools
import math

import torch
from torch import Tensor

from .numerics import nonzero

# Nine steps lift every singular value above _FLOOR (of the largest, roughly) to 0.96 or more.
_POLAR_STEPS = 9
_FLOOR = 6e-4
_MARGIN = 1 - 1e-4  # room for the rounding of the last products
_KRYLOV_STEPS = 24


@functools.cache
def _cubics() -> list[tuple[float, float]]:
    """Coefficients (a, b) of the maps σ ↦ aσ − bσ³.

    Each is the Newton-Schulz cubic 1.5x − 0.5x³, which never exceeds 1, at x = cσ. The stretch c
    lifts the smallest singular value as far as it can without dropping the largest below it.
    """
    low, result = _FLOOR, []
    for _ in range(_POLAR_STEPS):
        guard = max(low, 0.03)  # keeps the largest value well clear of a change of sign
        c = math.sqrt(3 / (1 + guard + guard**2))
        result.append((1.5 * c, 0.5 * c**3))
        low = 1.5 * c * low - 0.5 * (c * low) ** 3
    a, b = result[-1]
    return [*result[:-1], (a * _MARGIN, b * _MARGIN)]


def polar_factor(x: Tensor) -> Tensor:
    """Nearly UVᵀ, with no singular value above 1."""
    rows, columns = x.shape
    gram = x @ x.T
    bound = nonzero(torch.linalg.vector_norm(gram))  # at least σ₁²
    x, gram = x / bound.sqrt(), gram.div_(bound)
    cubics = _cubics()
    if 2 * columns < 3 * rows:
        for step, (a, b) in enumerate(cubics):
            x = torch.addmm(x, x @ x.T if step else gram, x, beta=a, alpha=-b)
        return x
    # On a wide matrix it pays to chain steps on the small Gram matrix, but after three its
    # rounding errors have grown enough that it must be formed afresh.
    for start in range(0, len(cubics), 3):
        gram = x @ x.T if start else gram
        product = factor = _factor(gram, *cubics[start])
        for a, b in cubics[start + 1 : start + 3]:
            gram = factor @ gram @ factor
            factor = _factor(gram, a, b)
            product = factor @ product
        x = product @ x
    return x


def _factor(gram: Tensor, a: float, b: float) -> Tensor:
    factor = gram * -b
    factor.diagonal().add_(a)
    return factor


def top_singular_pair(x: Tensor) -> tuple[Tensor, Tensor]:
    """Unit vectors u and v that nearly maximise uᵀxv, by Lanczos on xxᵀ."""
    rows = x.shape[0]
    if rows <= _KRYLOV_STEPS:
        basis = torch.eye(rows, dtype=x.dtype, device=x.device)
    else:
        basis = x.new_zeros(_KRYLOV_STEPS, rows)
        # A fixed chirp is as good as a random start, and draws on no generator.
        vector = torch.arange(1, rows + 1, dtype=x.dtype, device=x.device).square_().sin_()
        for step in range(_KRYLOV_STEPS):
            vector = x @ (vector @ x)
            vector = vector - (basis @ vector) @ basis
            basis[step] = vector = _normalised(vector)
        # Past the matrix's rank the new vectors are noise, and no longer orthogonal.
        basis = torch.linalg.qr(basis.T).Q.T
    small = basis @ x
    v = _normalised(torch.linalg.eigh(small @ small.T).eigenvectors[:, -1] @ small)
    return _normalised(x @ v), v


def _normalised(vector: Tensor) -> Tensor:
    vector = vector / nonzero(vector.abs().max())
    return vector / nonzero(vector.square().sum().sqrt())
