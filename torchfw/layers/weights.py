"""Telling a layer's weight from a gain or a token, when the model is not at hand."""

from collections.abc import Mapping

from torch import Tensor

from .roles import role_by_shape


def is_a_layers_weight(name: str, tensor: Tensor, named: Mapping[str, Tensor]) -> bool:
    """By its shape, its name, and the bias beside it in `named`."""
    layer, dot, own_name = name.rpartition(".")
    bias = named.get(f"{layer}{dot}bias")
    if tensor.ndim < 2 or (bias is not None and bias.shape == tensor.shape):  # as in a norm layer
        return False
    return "weight" in own_name or is_shaped_like_a_weight(tensor)


def is_shaped_like_a_weight(tensor: Tensor) -> bool:
    """Not like a gain, a token or a table of positions, which have axes only to broadcast."""
    return tensor.ndim == 2 or role_by_shape(tensor.shape) in ("matrix", "depthwise")
