"""The second stage on one bucket: z has moved, and the weights follow it."""

import math

from torch import Tensor

from ...vectors.numerics import nonzero
from ...vectors.vector import Vector
from ..group import Group
from ..state import NO_CHECKSUM, WINDUP_LIMIT
from ..step import tracking_step, vertex_step
from .bucket import Bucket
from .recall import held, store
from .updates import trimmed


def follow(
    group: Group, bucket: Bucket, theta: Vector, moving: Tensor, some_frozen: bool, wary: bool
) -> None:
    """Step the `moving` tensors. Unless it is `wary`, z must be finite."""
    assert group.form
    tensors, z = bucket.tensors, held(group, bucket.state(group.z), theta)
    radius, broken = bucket.for_lines(bucket.scalars().radius), moving & False
    if wary:
        broken = moving & (tensors.max(z.line_peaks()) == math.inf)
        moving = moving & ~bucket.shared_max(broken)
        z = z.where(tensors.spread(moving), theta)
    moves = tensors.spread(moving) & (bucket.real_lines() if bucket.rows else True)
    region = bucket.region(group.form, radius, theta, moves, some_frozen)

    # Under row scope each row is followed on its own, with its own α.
    if group.rule == "tracking":
        theta = trimmed(bucket, group.form, theta, radius, moves)
        step, lag = tracking_step(bucket.by_set(theta), bucket.by_set(z), region, moves)
        new, alpha = step.theta, step.alpha
        if some_frozen or wary:
            new = new.where(moves, theta)
        excess = 1 - WINDUP_LIMIT * theta.peak() / nonzero(lag.on(bucket).peak())
        pull = excess.clamp(min=0).where(moves, 0)
    else:
        new, alpha = vertex_step(bucket.by_set(z), region, moves)
        new, pull = new.where(moves, theta), None
    store(group, bucket, new, moving, pull)

    if bucket.rows:  # The mean over a tensor's rows. A row of one entry goes all the way to z.
        counted = moves.expand_as(alpha) * 1
        alphas = (alpha + bucket.is_single_entry()).clamp(max=1) * counted
        alpha = tensors.sum(alphas) / nonzero(tensors.sum(counted))
    else:
        alpha = tensors.first(alpha)
    before = bucket.scalars()
    after = before._replace(
        step_size=alpha.where(moving, before.step_size),
        skipped=before.skipped + broken,
        checksum=before.checksum.where(~broken, NO_CHECKSUM),
    )
    bucket.set_scalars(after)
