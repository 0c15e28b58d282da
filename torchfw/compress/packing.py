"""A tensor as a few smaller ones that give it back bit for bit.

The one exception is that -0.0 may come back as 0.0. docs/compression.md has the format.
"""

import math
import zlib

import numpy as np
import torch
from torch import Tensor

from .low_rank import find_factors

Parts = dict[str, Tensor]
_LISTING = 80  # About the bytes that one more part takes in a file's header


def pack(tensor: Tensor) -> Parts:
    """The smallest form of a tensor. With no structure to use, that is `{"values": tensor}`."""
    tensor = tensor.detach().cpu().contiguous()
    forms = [{"values": tensor}]
    if tensor.is_floating_point() and tensor.ndim and tensor.numel():
        rows = tensor.reshape(len(tensor), -1)
        kept = rows != 0
        mask = {} if kept.all() else {"mask": _deflate(np.packbits(kept.numpy()))}
        if mask:
            forms.append(mask | {"values": rows[kept]})
        scales = rows.abs().amax(1)
        if (rows.abs() == scales[:, None] * kept).all():
            signs = _deflate(np.packbits((rows[kept] < 0).numpy()))
            shared = len(scales[scales > 0].unique()) <= 1
            forms.append(
                mask | {"signs": signs, "scales": scales.max()[None] if shared else scales}
            )
        if tensor.dtype == torch.float32 and (factors := find_factors(rows)):
            left, right = (factor.float().contiguous() for factor in factors)
            error = _bits(rows) - _bits(_product(left, right))
            # Zigzag makes small errors small numbers, and byte planes put their zeros together.
            planes = ((error << 1) ^ (error >> 31)).astype("<i4").view("u1").reshape(-1, 4).T
            forms.append({"left": left, "right": right, "errors": _deflate(planes)})
    return min(forms, key=lambda parts: sum(part.nbytes + _LISTING for part in parts.values()))


def unpack(parts: Parts, shape: list[int]) -> Tensor:
    """The tensor that `pack` was given. Parts that do not fit are a `ValueError`."""
    count, kinds = math.prod(shape), parts.keys() - {"mask"}
    if parts.keys() == {"left", "right", "errors"}:
        left, right = parts["left"], parts["right"]
        fits = left.ndim == right.ndim == 2 and left.dtype == right.dtype == torch.float32
        fits = fits and left.shape[1] == len(right) <= len(left) == shape[0]
        _require(fits and len(left) * right.shape[1] == count, "factors")
        planes = _inflate(parts["errors"], 4 * count).reshape(4, -1)
        zigzag = planes.T.copy().view("<u4").ravel()
        error = ((zigzag >> 1) ^ -(zigzag & 1)).view(np.int32)
        return torch.from_numpy((_bits(_product(left, right)) + error).view(np.float32)).view(shape)

    kept = _flags(parts["mask"], count) if "mask" in parts else None
    stored = count if kept is None else int(kept.sum())
    if kinds == {"values"}:
        values = parts["values"].flatten()
        _require(len(values) == stored, "values")
    else:
        _require(kinds == {"signs", "scales"}, "parts")
        scales, negative = parts["scales"], _flags(parts["signs"], stored)
        _require(scales.is_floating_point() and scales.shape in ((1,), (shape[0],)), "scales")
        values = scales.repeat_interleave(count // len(scales))
        values = values if kept is None else values[kept]
        values = torch.where(negative, -values, values)
    if kept is not None:
        values = values.new_zeros(count).masked_scatter_(kept, values)
    return values.view(shape)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """The same bits on every machine, which a matrix product, free in its order, does not give."""
    total = torch.zeros(len(left), right.shape[1], dtype=torch.float64)
    for column, row in zip(left.double().T, right.double(), strict=True):
        total.addcmul_(column[:, None], row)  # float64 holds these products exactly.
    return total.float()


def _bits(values: Tensor) -> np.ndarray:
    return values.numpy().view(np.int32).ravel()


def _deflate(data: np.ndarray) -> Tensor:
    raw, attempts = data.tobytes(), []
    # Searching for repeats finds zero filters, but only costs bits where zeros are scattered.
    for strategy in (zlib.Z_DEFAULT_STRATEGY, zlib.Z_HUFFMAN_ONLY):
        stream = zlib.compressobj(strategy=strategy)
        attempts.append(stream.compress(raw) + stream.flush())
    return torch.frombuffer(bytearray(min(attempts, key=len)), dtype=torch.uint8)


def _inflate(part: Tensor, size: int) -> np.ndarray:
    _require(part.dtype == torch.uint8, "compressed bytes")
    stream = zlib.decompressobj()
    try:
        raw = stream.decompress(part.numpy().tobytes(), size + 1)  # No more, whatever it holds
    except zlib.error as error:
        raise ValueError(f"its compressed bytes are invalid: {error}") from None
    _require(len(raw) == size and stream.eof, "compressed bytes")
    return np.frombuffer(raw, np.uint8)


def _flags(part: Tensor, count: int) -> Tensor:
    return torch.from_numpy(np.unpackbits(_inflate(part, (count + 7) // 8), count=count)).bool()


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"its {what} do not fit its shape")
