"""Step rules that try points on the way to the vertex, by calling the closure again.

All the groups that search share one α, because the loss is a function of them all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .. import line_search
from ..constraints.numerics import choose
from .group import Group
from .heading import Heading
from .portable import Segment


def require_closure(group: Group, closure: Any, loss: Any) -> None:
    rule = f"{group.label}: step_rule={group.options['step_rule']!r}"
    if closure is None or loss is None:
        raise ValueError(
            f"{rule} evaluates the loss itself; call step(closure), with a closure that computes "
            "the loss, calls backward() and returns the loss"
        )
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        raise ValueError(
            f"{rule} would choose another step on each rank; use 'short' or 'gradient'"
        )


def step(groups: Sequence[Group], params: Sequence[Tensor], closure: Any, loss: Any) -> None:
    first = groups[0].options
    headings = [Heading(b, group.settings) for group in groups for b in group.batches(group.active)]
    segments = [Segment(heading, heading.scalars.radius) for heading in headings]
    moving = [segment for segment in segments if segment.heading.settings.lr > 0]
    for segment in moving:
        segment.starts = [theta.clone() for theta in segment.starts]

    sign = -1 if first["maximize"] else 1
    value, slope = _objective(moving, sign * float(loss))
    squared_length = sum(float(toward.square().sum()) for s in moving for toward in s.towards)
    eps = max(torch.finfo(m.param.dtype).eps for group in groups for m in group.active)
    phi = functools.partial(_probe, moving, params, closure, sign)
    search = getattr(line_search, first["step_rule"])
    grads = [param.grad for param in params]
    try:
        alpha, first["lipschitz"] = search(
            line_search.Segment(phi, value, -slope, squared_length, 1.0, eps),
            first.get("lipschitz", 0.0),
        )
    except BaseException:
        _move(moving, 0.0)
        raise
    finally:
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad
    for segment in segments:
        segment.finish(alpha if segment in moving else 0.0)


def _move(segments: Sequence[Segment], alpha: float) -> None:
    for segment in segments:
        segment.move(torch.full_like(segment.gap, alpha), in_place=False)


def _probe(
    segments: Sequence[Segment],
    params: Sequence[Tensor],
    closure: Callable[[], Any],
    sign: int,
    alpha: float,
) -> tuple[float, float]:
    _move(segments, alpha)
    for param in params:
        param.grad = None
    with torch.enable_grad():
        loss = closure()
    return _objective(segments, sign * float(loss))


def _objective(segments: Sequence[Segment], loss: float) -> tuple[float, float]:
    """The loss with its weight decay, and its slope towards the vertex, at the present weights."""
    slope = 0.0
    for segment in segments:
        heading, batch = segment.heading, segment.heading.batch
        decay, sign = heading.settings.weight_decay, -1 if heading.settings.maximize else 1
        for pack, theta, grad, toward in zip(
            batch.packs, batch.weights(), batch.gradients(), segment.towards, strict=True
        ):
            grad = choose(pack.spread(heading.moving), grad, 0)
            slope += float(((sign * grad + decay * theta) * toward).sum())
            loss += decay / 2 * float(theta.square().sum())
    return loss, slope
