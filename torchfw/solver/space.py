"""Between the user's tensors and the flat float64 arrays that the solver computes with.

Float64 keeps a long run inside its set whatever the dtype of x, and NumPy spends a fraction of
torch's time on each small operation.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray


def dot(a: Array, b: Array) -> float:
    # On long vectors BLAS would wake its threads, which then compete with torch's.
    return float(a.dot(b) if len(a) <= 10_000 else np.einsum("i,i", a, b))


def as_start(x0: Any) -> Tensor:
    """`x0` as a floating-point tensor. Python numbers and integers become float64."""
    try:
        x = x0.detach() if isinstance(x0, Tensor) else torch.from_numpy(np.array(x0))
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"x0 must be one tensor, NumPy array or list of numbers, got {x0!r:.80}; "
            "for the parameters of a model use SFW"
        ) from None
    if x.is_complex() or x.numel() == 0:
        raise ValueError(f"x0 must be real and not empty, got {x.dtype} of shape {tuple(x.shape)}")
    if not x.isfinite().all():
        raise ValueError("x0 holds NaN or inf; start from a point of the set")
    return x.to_dense() if x.is_floating_point() else x.to_dense().double()


class Space:
    """The tensors of one shape, dtype and device."""

    def __init__(self, like: Tensor) -> None:
        self.shape, self.dtype, self.device = tuple(like.shape), like.dtype, like.device
        self._native = like.is_cpu and like.dtype == torch.float64

    def __str__(self) -> str:
        return f"a {self.dtype} tensor of shape {self.shape}"

    def tensor(self, x: Array) -> Tensor:
        """A copy, so that the user's code may keep or overwrite it."""
        tensor = torch.from_numpy(x.reshape(self.shape).copy())
        return tensor if self._native else tensor.to(self.dtype).to(self.device)

    def rounded(self, x: Array) -> Array:
        """`x` as the user's code sees it."""
        return x if self._native else self.array(self.tensor(x), "x")

    def array(self, value: Any, name: str) -> Array:
        """A flat copy of what the user's code returned."""
        if isinstance(value, Tensor):
            value = value.detach().to_dense().cpu().double().numpy()
        array = np.array(value, dtype=np.float64, order="C")
        if array.shape != self.shape:
            got = "is None" if value is None else f"has shape {array.shape}"
            raise ValueError(f"{name} {got}; it must have x0's shape, {self.shape}")
        return array.reshape(-1)

    def compact(self, indices: Array, values: Array) -> Tensor:
        """The tensor with these non-zero entries, sparse if that takes less memory."""
        size, width = np.prod(self.shape, dtype=int), self.dtype.itemsize
        if self.shape and len(values) * (width + 8 * len(self.shape)) < size * width:
            where = torch.from_numpy(np.stack(np.unravel_index(indices, self.shape)))
            entries = torch.tensor(values, dtype=self.dtype)
            sparse = torch.sparse_coo_tensor(
                where, entries, self.shape, is_coalesced=True, check_invariants=False
            )
            return sparse.to(self.device)
        dense = np.zeros(size)
        dense[indices] = values
        return self.tensor(dense)
