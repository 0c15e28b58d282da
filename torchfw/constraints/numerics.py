"""Small tensor helpers that keep arithmetic in range and values on their device."""

import torch
from torch import Tensor

# The integer type of the same width, and the bits that hold the exponent.
_BITS = {
    torch.float32: (torch.int32, 0x7F80_0000),
    torch.float64: (torch.int64, 0x7FF0_0000_0000_0000),
}


def on_host(x: Tensor) -> bool:
    """Whether reading `x` is free. Elsewhere a read stalls the device, so shortcuts are skipped."""
    return type(x) is Tensor and x.is_cpu


def has_values(x: Tensor) -> bool:
    """False for meta and fake tensors."""
    return type(x) is Tensor and not x.is_meta


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def tolerance(dtype: torch.dtype) -> float:
    """How far, as a share of a set's size, a point may stray and still count as inside."""
    return 1e-6 if dtype == torch.float64 else max(1e-5, torch.finfo(dtype).eps)


def as_bits(x: Tensor) -> Tensor:
    """The same memory as integers. Non-negative floats keep their order."""
    return x.view(_BITS[x.dtype][0])


def unit_of(peak: Tensor) -> Tensor:
    """The power of two at or below `peak`: dividing by it is exact, and squares stay in range."""
    exponent = as_bits(peak) & _BITS[peak.dtype][1]
    return exponent.view(peak.dtype).clamp_min(torch.finfo(peak.dtype).tiny)


def nonzero(divisor: Tensor) -> Tensor:
    """A divisor that turns 0/0 into 0."""
    return divisor.clamp_min(torch.finfo(divisor.dtype).tiny)


def choose(mask: Tensor, usual: Tensor, other: Tensor | float) -> Tensor:
    """`torch.where`, without the pass over memory when the host can see that all is as usual."""
    return usual if on_host(mask) and mask.all() else torch.where(mask, usual, other)
