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
from ..vectors.numerics import full_precision
from ..vectors.vector import Vector
from .group import Group
from .portable.bucket import Bucket
from .portable.direction import Direction
from .portable.updates import FrankWolfe


class _Segment:
    """The way from a bucket's weights to its vertex, kept while the weights try points on it."""

    @full_precision()
    def __init__(self, group: Group, bucket: Bucket) -> None:
        assert group.constraint is not None
        self.bucket, self.sgd, self.active = bucket, group.sgd, set(group.active)
        self.frank_wolfe = FrankWolfe(Direction(bucket, self.active, group.sgd), group.constraint)
        step = self.frank_wolfe.step("constant")
        self.gaps = self.frank_wolfe.gaps(step)
        self.start, self.toward = map(_copy, (self.frank_wolfe.direction.theta, step.toward))

    def move(self, alpha: float) -> None:
        self.bucket.set_weights(self.start + self.toward * alpha)

    def finish(self, alpha: float) -> None:
        self.move(alpha)
        self.frank_wolfe.direction.record(
            self.gaps, self.frank_wolfe.moving * self.gaps.new_tensor(alpha)
        )

    def decay_and_slope(self) -> tuple[float, float]:
        """At the present weights: the weight decay's penalty, and the slope of the loss with it."""
        bucket, decay = self.bucket, self.sgd.weight_decay
        have = [p for p in bucket.params if p in self.active and p.param.grad is not None]
        grad = bucket.joined({p: p.gradient() for p in have}).where(self.frank_wolfe.moves, 0.0)
        theta = bucket.weights()
        slope = ((-grad if self.sgd.maximize else grad) + theta * decay).line_dots(self.toward)
        return decay / 2 * float(theta.line_squares().sum()), float(slope.sum())


def _copy(x: Vector) -> Vector:
    values = x.multiplied_out().values
    return Vector.of(x.layout, [values(index).clone() for index in x.layout.indices].__getitem__)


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
    segments = [_Segment(g, bucket) for g in groups for bucket in g.buckets_with(g.active)]
    moving = [segment for segment in segments if segment.sgd.lr > 0]

    sign = -1 if first["maximize"] else 1
    value, slope = _objective(moving, sign * float(loss))
    squared_length = sum(float(s.toward.line_squares().sum()) for s in moving)
    eps = max(torch.finfo(p.param.dtype).eps for group in groups for p in group.active)
    phi = functools.partial(_probe, moving, params, closure, sign)
    search = getattr(line_search, first["step_rule"])
    grads = [param.grad for param in params]
    try:
        alpha, first["lipschitz"] = search(
            line_search.Segment(phi, value, -slope, squared_length, 1.0, eps),
            first.get("lipschitz", 0.0),
        )
    except BaseException:
        for segment in moving:
            segment.move(0.0)
        raise
    finally:
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad
    for segment in segments:
        segment.finish(alpha if segment in moving else 0.0)


def _probe(
    segments: Sequence[_Segment],
    params: Sequence[Tensor],
    closure: Callable[[], Any],
    sign: int,
    alpha: float,
) -> tuple[float, float]:
    for segment in segments:
        segment.move(alpha)
    for param in params:
        param.grad = None
    with torch.enable_grad():
        loss = closure()
    return _objective(segments, sign * float(loss))


def _objective(segments: Sequence[_Segment], loss: float) -> tuple[float, float]:
    """The loss with its weight decay, and its slope towards the vertex, at the present weights."""
    terms = [segment.decay_and_slope() for segment in segments]
    return loss + sum(decay for decay, _ in terms), sum(slope for _, slope in terms)
