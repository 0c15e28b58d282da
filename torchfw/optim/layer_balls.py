"""The ball that `LayerwiseSFW` gives each kind of tensor.

A ball's unit is the step that its tensor takes at lr = 1. The units are chosen so that one lr
changes every layer's output by about as much, whatever its width. The idea is Scion's (Pethick
et al., "Training Deep Learning Models with Norm-Constrained LMOs", 2025). The factors were tuned on
several networks at once; docs/accuracy.md has the results.
"""

import math
from typing import Any

from ..constraints import L2Ball, LinfBall, SpectralBall
from ..constraints.ball import Ball
from ..layers import Layout, ParameterInfo

LR, RADIUS = 0.04, 10.0
_VECTOR, _EMBEDDING = 0.1, 0.5
_HEAD = 4.0  # over the number of inputs
_AFTER_RECURRENT = 10.0  # Such a head reads gated states, which are far smaller than 1.
_TIED_HEAD = 3.0  # over its square root: between a head's step and an embedding's

# In fine-tuning, a unit is the tensor's own size.
PRETRAINED_LR, PRETRAINED_RADIUS = 0.001, 1.0
_PRETRAINED_HEAD = 500.0  # over the number of inputs. A head is usually new, and has no size yet.
_WITH_BATCH_NORM = 8.0  # It undoes much of a change to the layer before, which can step further.


def from_scratch(info: ParameterInfo, radius: float) -> Ball:
    if info.role == "vector":
        return vector_ball(radius, pretrained=False)
    if info.role == "embedding" or info.tied:
        # Under row scope a row with no gradient stays as it is, as a padding row must.
        scope: Any = "tensor" if info.padding_row is None else "row"
        unit = _TIED_HEAD / math.sqrt(info.layout.fan_in) if info.tied else _EMBEDDING
        return LinfBall(radius, unit=unit, scope=scope)
    if info.role == "head":
        factor = _AFTER_RECURRENT if info.after_recurrent else 1.0
        return LinfBall(radius, unit=factor * _HEAD / info.layout.fan_in)
    if _has_a_ball_for_each_filter(info):
        return L2Ball(radius, scope="row")
    return SpectralBall(radius, unit_from="shape", **_blocks(info.layout))


def for_fine_tuning(info: ParameterInfo, radius: float) -> Ball:
    if info.role == "head" and not info.tied:
        return LinfBall(radius, center="start", unit=_PRETRAINED_HEAD / info.layout.fan_in)
    unit = _WITH_BATCH_NORM if info.before_batch_norm or info.in_batch_norm else 1.0
    size: dict[str, Any] = {"center": "start", "unit": unit, "unit_from": "start"}
    if info.role in ("vector", "embedding", "head"):
        return LinfBall(radius, **size)
    if _has_a_ball_for_each_filter(info):
        return L2Ball(radius, scope="row", **size)
    return SpectralBall(radius, **size, **_blocks(info.layout))


def vector_ball(radius: float, pretrained: bool) -> Ball:
    """It lies around the start even from scratch, so that a norm layer's gains stay near 1."""
    if pretrained:
        return LinfBall(radius, center="start", unit_from="start")
    return LinfBall(radius, center="start", unit=_VECTOR)


def _has_a_ball_for_each_filter(info: ParameterInfo) -> bool:
    """The spectral ball of a block with one output is the ℓ2 ball, which is far cheaper."""
    layout = info.layout
    is_one_row = layout.fan_out == 1 and layout.blocks == layout.shape[0] > 1
    return info.role == "depthwise" or is_one_row


def _blocks(layout: Layout) -> dict[str, Any]:
    block_dim = layout.block_axis if layout.blocks > 1 else 0
    return {"blocks": layout.blocks, "block_dim": block_dim, "transposed": layout.transposed}
