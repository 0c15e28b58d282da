"""Iterations that stand in for an SVD. Both take a stack of wide matrices of moderate size."""

import functools

import torch
from torch import Tensor

from ..vectors.numerics import nonzero

# Maps σ ↦ aσ + bσ³ + cσ⁵ that in turn lift every singular value from 0.006 up to 0.83 or more.
# Each is the minimax fit to 1 on what the one before leaves, and stays below 1 up to σ = 1.04,
# which is room for bfloat16's rounding.
QUINTICS = (
    (3.9389, -10.0774, 6.772),
    (3.9389, -10.0774, 6.772),
    (3.748, -8.7576, 5.7151),
    (2.9337, -4.4117, 2.3931),
)
# The last map is 1.5x − 0.5x³ at x = STRETCH·σ. It stays within ±1 for any x up to 2, so it alone
# needs full precision for the result to lie in the ball.
STRETCH = 1.069
_MARGIN = 1 - 1e-4  # room for the rounding of the last products
_HALF_PRECISION_FROM = 128  # rows; below this the products are too small for it to pay
_KRYLOV_STEPS = 24
_SQUARINGS = 16


def polar_factor(x: Tensor) -> Tensor:
    """Nearly UVᵀ, with no singular value above 1, by Newton-Schulz iteration."""
    dtype = x.dtype
    x = normalised(x)
    if dtype == torch.float32 and x.shape[1] >= _HALF_PRECISION_FROM and has_bfloat16(x.device):
        x = x.bfloat16()
    gram = x @ x.mT
    bound = nonzero(_lengths(gram))  # at least σ₁²
    x, gram = x.mul_(bound.rsqrt().to(x.dtype)), gram.div_(bound.to(x.dtype))
    for step, (a, b, c) in enumerate(QUINTICS):
        gram = x @ x.mT if step else gram
        gram = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        x = torch.baddbmm(x, gram, x, beta=a)
    del gram
    x = x.to(dtype)
    a, b = 1.5 * STRETCH * _MARGIN, -0.5 * STRETCH**3 * _MARGIN
    return torch.baddbmm(x, x @ x.mT, x, beta=a, alpha=b)


@functools.cache
def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies bfloat16 itself. Emulated, it is far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type != "cpu" or torch.cpu._is_avx512_bf16_supported()


def top_singular_pair(x: Tensor) -> tuple[Tensor, Tensor]:
    """Unit rows u and v that nearly maximise u x vᵀ, by Lanczos on xxᵀ."""
    x, (count, rows, _) = normalised(x), x.shape
    small = x
    if rows > _KRYLOV_STEPS:
        basis = x.new_zeros(count, _KRYLOV_STEPS, rows)
        # A fixed chirp is as good as a random start, and draws on no generator.
        vector = torch.arange(1, rows + 1, dtype=x.dtype, device=x.device).square_().sin_()
        vector = vector.expand(count, 1, rows)
        for step in range(_KRYLOV_STEPS):
            vector = vector @ x @ x.mT
            vector = normalised(vector - vector @ basis.mT @ basis)
            basis[:, step : step + 1] = vector
        # Past the matrix's rank the new vectors are noise, and no longer orthogonal.
        small = torch.linalg.qr(basis.mT).Q.mT @ x
    v = normalised(_top_eigenvector(small @ small.mT) @ small)
    return normalised(v @ x.mT), v


def _top_eigenvector(gram: Tensor) -> Tensor:
    """A row of a high power of `gram`. Unlike `eigh`, this never waits for a GPU."""
    for _ in range(_SQUARINGS):
        gram = gram / nonzero(_lengths(gram))
        gram = gram @ gram
    best = gram.diagonal(dim1=1, dim2=2).argmax(1)
    return gram.take_along_dim(best[:, None, None], dim=1)


def normalised(stack: Tensor) -> Tensor:
    """Each matrix scaled to a Frobenius norm of 1."""
    return stack / nonzero(_lengths(stack))


def _lengths(stack: Tensor) -> Tensor:
    # By rows first, because one long float32 sum keeps too few digits.
    dtype = torch.promote_types(stack.dtype, torch.float32)
    rows = torch.linalg.vector_norm(stack, dim=2, keepdim=True, dtype=dtype)
    return rows.square().sum(1, keepdim=True).sqrt()
