"""The step, as a formula.

`portable/` runs these functions on any device, for many tensors and ranks at a time. `fused/` is
the only other statement of them: a kernel for the CPU.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..vectors.layout import Column
from ..vectors.vector import Vector
from .options import SGDOptions


class Step(NamedTuple):
    theta: Vector  # the new weights
    toward: Vector  # v − θ
    gap: Tensor
    alpha: Tensor


def sgd_direction(
    theta: Vector, grad: Vector, buffer: Vector, sgd: SGDOptions, gain: Column
) -> tuple[Vector, Vector]:
    """The direction m that `torch.optim.SGD` would take, and its new momentum buffer.

    `gain` is 1 − dampening, or 1 for a tensor's first gradient.
    """
    d = -grad if sgd.maximize else grad
    if sgd.weight_decay:
        d = d + theta * sgd.weight_decay
    if not sgd.momentum:
        return d, buffer
    if sgd.nesterov:
        d = d.kept()
    buffer = (d * gain + buffer * sgd.momentum).multiplied_out().kept()
    return (d + buffer * sgd.momentum if sgd.nesterov else buffer), buffer


def frank_wolfe_step(
    theta: Vector,
    m: Vector,
    oracle: Callable[[Vector], Vector],
    step_size: Callable[[Tensor, Tensor], Tensor],
    moves: Tensor,
) -> Step:
    """θ ← θ + α(v − θ), where v is the point of the set that minimises ⟨m, v⟩.

    `moves` is false for whatever sits this step out.
    """
    v = oracle(m)
    toward = (v - theta).kept() * moves
    gap = -m.dot(toward)
    alpha = step_size(gap, toward.norm()).nan_to_num(0).clamp(0, 1)
    return Step(theta + toward * alpha, toward, gap, alpha)
