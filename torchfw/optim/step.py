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

Lmo = Callable[[Vector], Vector]  # a linear minimization oracle: from a direction to a vertex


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
    oracle: Lmo,
    step_size: Callable[[Tensor, Tensor], Tensor],
    moves: Tensor,
) -> Step:
    """θ ← θ + α(v − θ), where v is the point of the set that minimises ⟨m, v⟩.

    `m` has been `rescaled`, and `moves` is false for whatever sits this step out.
    """
    v = oracle(m)
    toward = (v - theta).kept() * moves
    gap = -m.dot(toward)
    alpha = step_size(gap, toward.norm()).nan_to_num(0).clamp(0, 1)
    return Step(theta + toward * alpha, toward, gap, alpha)


# A vertex chosen from a noisy direction is nearly random, and an average of such vertices lies deep
# inside the set. So the next two rules keep a point z that takes SGD's steps, and ask the oracle
# about z. Each is one Frank-Wolfe step on ½‖θ − z‖², and returns the new residual z − θ with it.


def tracking_step(
    theta: Vector, residual: Vector, sgd_step: Vector, oracle: Lmo, moves: Tensor
) -> tuple[Step, Vector]:
    """Follow z from where θ is. What one step fails to deliver is left for the next."""
    gradient = ((-sgd_step - residual) * moves).rescaled()  # θ − z
    step = frank_wolfe_step(theta, gradient, oracle, _line_search, moves)
    return step, -gradient - step.toward * step.alpha


def vertex_step(
    theta: Vector, residual: Vector, sgd_step: Vector, oracle: Lmo, moves: Tensor
) -> tuple[Step, Vector]:
    """Head for z from the origin, so that θ = αv is the nearest multiple of one vertex."""
    gradient = (-(theta + residual + sgd_step) * moves).rescaled()  # 0 − z
    origin = theta * ~moves  # but for the weights that stay where they are
    step = frank_wolfe_step(origin, gradient, oracle, _line_search, moves)
    return step, -gradient - step.theta


def _line_search(gap: Tensor, distance: Tensor) -> Tensor:
    return gap / distance**2
