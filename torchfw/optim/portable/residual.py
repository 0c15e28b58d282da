"""The rules that remember, on one bucket: keeping the residual z − θ, and when to forget it."""

import functools
from collections.abc import Collection

import torch
from torch import Tensor

from ...constraints.builtin import BuiltIn
from ...vectors.numerics import as_bits, nonzero
from ...vectors.vector import Vector
from ..flat_param import FlatParam
from ..options import SGDOptions
from ..state import CHECKSUM_MASK, CHECKSUM_SALT, RESIDUALS, WINDUP_LIMIT
from ..step import tracking_step, vertex_step
from .bucket import Bucket
from .direction import Direction
from .updates import FrankWolfe

_LONGEST_STEP = 1e30


def remembering_step(
    bucket: Bucket, active: Collection[FlatParam], sgd: SGDOptions, constraint: BuiltIn, rule: str
) -> None:
    tracking, residual = rule == "tracking", _recall(bucket, RESIDUALS[rule])
    direction = Direction(bucket, active, sgd, residual=None if tracking else residual)
    # The gap that is reported is still that of the loss, so it takes a vertex of its own.
    plain = FrankWolfe(direction, constraint, trim=tracking)
    gaps = plain.gaps(plain.step("constant"))

    moving = plain.moving & (sgd.lr > 0)
    moves = bucket.tensors.spread(moving) & (bucket.real_lines() if bucket.rows else True)
    # A step that overflowed would leave NaN in the residual; one this long already ends on a
    # vertex.
    lr = (_LONGEST_STEP / bucket.for_lines(direction.peak)).clamp(max=sgd.lr)
    # Under row scope each row is followed on its own, with its own α.
    theta, old, sgd_step = map(bucket.by_set, (direction.theta, residual, direction.m * -lr))
    oracle = plain.oracle
    if tracking:
        step, new = tracking_step(
            theta, old, sgd_step, functools.partial(oracle.waypoint, theta), moves
        )
        lead = (old + sgd_step).on(bucket).peak()
        new = new * (WINDUP_LIMIT * direction.theta.peak() / nonzero(lead)).clamp(max=1)
    else:
        step, new = vertex_step(theta, old, sgd_step, oracle.with_whole_vertices(), moves)

    alpha = bucket.tensors.first(step.alpha)
    if bucket.rows:  # The mean over a tensor's rows. A row of one entry goes all the way to z.
        counted = moves.expand_as(step.alpha) * 1
        alphas = (step.alpha + bucket.is_single_entry()).clamp(max=1) * counted
        alpha = bucket.tensors.sum(alphas) / nonzero(bucket.tensors.sum(counted))
    direction.record(gaps, alpha * moving)
    _store(
        bucket,
        RESIDUALS[rule],
        direction.sparing_the_frozen(step.theta, moves),
        new.where(moves, old),
    )


def rewrite_weights(bucket: Bucket, theta: Vector, key: str | None) -> None:
    """Store a correction that is the optimizer's own, and so no reason to forget a residual."""
    if key and any(key in chunk.state for chunk in bucket.chunks):
        _store(bucket, key, theta, _recall(bucket, key))
    else:
        bucket.set_weights(theta)


def _recall(bucket: Bucket, key: str) -> Vector:
    """The residual, or zero for a tensor whose weights someone has loaded or edited since."""
    unchanged = _checksums(bucket, key) == bucket.scalars().checksum
    return bucket.state(key).where(bucket.tensors.spread(unchanged), 0.0)


def _store(bucket: Bucket, key: str, theta: Vector, residual: Vector) -> None:
    bucket.set_weights(theta, **{key: residual})
    bucket.set_scalars(bucket.scalars()._replace(checksum=_checksums(bucket, key)))


def _checksums(bucket: Bucket, key: str) -> Tensor:
    """Whole-number sums, which no device, sharding or order of addition changes."""

    def line_sums(index: int) -> Tensor:
        z = bucket.chunks[index].weights() + stored(index)
        bits = as_bits(z.float())
        return (bits >> 23).mul_(bits.add_(CHECKSUM_SALT)).sum(1, keepdim=True, dtype=torch.int32)

    stored = bucket.state(key).values
    return (bucket.tensors.sum(bucket.by_line(line_sums).long()) & CHECKSUM_MASK).to(bucket.wide)
