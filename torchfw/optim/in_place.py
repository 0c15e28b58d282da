"""A shortcut of the portable path for the default set, on a CPU without the fused kernel.

The ℓ2 vertex is a multiple of m, so three sums decide the step and nothing is allocated.
That takes values on the host. Like the kernel, it leaves anything unusual to the general step.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..constraints import L2Ball
from ..constraints.numerics import on_host
from ..step_rules import CANCELLED, step_size
from .group import Group
from .member import Member
from .scalars import Scalars, gradient_gain, weigh_gradients

_LOW, _HIGH = 1e-9, 1e9  # lengths whose squares are safe in float32, with room for one step
_LINE = 4096


def step(group: Group, members: list[Member], rule: int) -> list[Member]:
    """Step the members that it can, and return the rest."""
    constraint, settings = group.constraint, group.settings
    applies = type(constraint) is L2Ball and constraint.scope == "tensor" and on_host(group.table)
    if not applies or not settings.momentum or settings.nesterov or not settings.lr > 0:
        return members
    rows, left = group.table.tolist(), []
    for member in members:
        after = _step(member, Scalars(*rows[member.row]), group, rule)
        if after is None:
            left.append(member)
        else:
            rows[member.row] = after
    group.table.copy_(torch.tensor(rows, dtype=group.table.dtype))
    return left


def _length(x: Tensor) -> float:
    """By short lines, because a float32 `dot` over millions of entries keeps only three digits."""
    tail = x.numel() % _LINE
    if tail == x.numel():
        return float(vector_norm(x))
    if not tail:
        return math.hypot(*vector_norm(x.view(-1, _LINE), dim=1).tolist())
    return math.hypot(_length(x[:-tail]), _length(x[-tail:]))


def _step(member: Member, scalars: Scalars, group: Group, rule: int) -> Scalars | None:
    theta, m, radius = member.alias, member.buffer, scalars.radius
    if theta is None or m is None or member.peers or not on_host(theta):
        return None
    grad = member.gradient()
    theta_length = _length(theta)
    largest = theta_length**2 + m.dot(m).item() + radius * radius
    if not (_LOW**2 < grad.dot(grad).item() < _HIGH**2 and largest < _HIGH**2 and radius > _LOW):
        return None

    lr, momentum, dampening, weight_decay, _, maximize = group.settings
    gain = gradient_gain(scalars.momentum_weight, momentum, dampening)
    weight, _ = weigh_gradients(scalars.momentum_weight, gain, momentum, False)
    if gain != 1 or maximize:
        grad = grad * (-gain if maximize else gain)
    torch.add(grad, m, alpha=momentum, out=m)
    if weight_decay:
        m.add_(theta, alpha=gain * weight_decay)

    length, alpha, gap = _length(m), 0.0, 0.0
    if length > _LOW**2:  # below that the gradient has cancelled the momentum
        shrink = radius / theta_length if theta_length > radius else 1.0
        pull, along = radius / length, shrink * theta.dot(m).item()
        gap, apart = along + radius * length, (shrink * theta_length) ** 2 + radius**2
        distance = apart + 2 * pull * along
        if distance < CANCELLED * apart:
            away = torch.add(theta * shrink, m, alpha=pull)
            gap, distance = m.dot(away).item(), _length(away) ** 2
        gap /= weight
        if distance > 0:
            alpha = step_size(
                rule, lr, scalars.step, max(gap, 0), distance**0.5, length, 2 * radius
            )
            alpha = min(float(alpha), 1.0)
        theta.mul_(shrink * (1 - alpha)).add_(m, alpha=-alpha * pull)
    return scalars._replace(step=scalars.step + 1, momentum_weight=weight, gap=gap, step_size=alpha)
