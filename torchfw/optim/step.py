"""The step, as a formula.

`portable/` runs these functions on any device, for many tensors and ranks at a time. `fused/` is
the only other statement of them: a kernel for the CPU.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..constraints.region import Region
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
    buffer = d * gain + buffer * sgd.momentum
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
    toward = (v - theta) * moves
    gap = -m.dot(toward)
    alpha = step_size(gap, toward.norm()).nan_to_num(0).clamp(0, 1)
    return Step(theta + toward * alpha, toward, gap, alpha)


# A vertex chosen from a noisy direction is nearly random, and an average of such vertices lies deep
# inside the set. So the next two rules are a second stage. Any optimizer has moved a point z, and
# they take one Frank-Wolfe step on ½‖θ − z‖², with a line search.


def tracking_step(theta: Vector, z: Vector, region: Region, moves: Tensor) -> tuple[Step, Vector]:
    """Follow z from where θ is, and leave the rest for the next step. It also returns θ − z."""
    lag, oracle = ((theta - z) * moves).rescaled(), functools.partial(region.waypoint, theta)
    return frank_wolfe_step(theta, lag, oracle, lambda gap, length: gap / length**2, moves), lag


def vertex_step(z: Vector, region: Region, moves: Tensor) -> tuple[Vector, Tensor]:
    """Head for z from the origin, to the nearest multiple θ = αv of one vertex. It returns θ, α."""
    return region.nearest_multiple((z * moves).rescaled())
