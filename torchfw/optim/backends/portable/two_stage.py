"""The tracking and vertex rules: first a point z moves, and then the weights follow it.

`SFW` runs `move_z` and then `follow`. `Constrained` runs `check`, lets the user's optimizer move z,
and then runs `follow`.

z starts as a copy of the weights. If someone else writes those, z_point.py brings z in line.

`moving` says for each tensor whether it takes the step, and `moves` says so for each line.
"""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from ....devices import line_peaks
from ....numerics import keep_lines_, safe_divisor
from ...group import Group
from ...keys import NO_CHECKSUM
from ...packing.bucket import Bucket
from ...packing.flat_param import FlatParam
from ...rules import TwoStageRule
from .direction import Direction, find_direction, has_direction
from .z_point import store_weights, update_z_after_edits, visible_z

_LONGEST_STEP = 1e30  # It ends on a vertex already, and a longer one could overflow.


def move_z(group: Group, bucket: Bucket, active: Collection[FlatParam]) -> None:
    """z ← z − lr·m, where m is SGD's direction for the gradient at the weights."""
    assert group.vertex_set is not None
    direction, lr = _direction_after_edits(group, bucket, active), group.sgd.lr
    moving = (
        direction.is_finite & has_direction(bucket, group.vertex_set, direction.peak) & (lr > 0)
    )
    longest = _LONGEST_STEP / safe_divisor(bucket.shared_max(direction.peak))
    rates = bucket.tensors.spread(longest.clamp(max=lr).where(moving, 0))
    bucket.state[group.rule.z_key].addcmul_(direction.m, rates, value=-1)
    _record(bucket, direction, moving)


def check(group: Group, bucket: Bucket, active: Collection[FlatParam]) -> None:
    """Note which gradients another optimizer may be given, and which of those are all zero."""
    direction = _direction_after_edits(group, bucket, active)
    _record(bucket, direction, direction.is_finite)


def follow(group: Group, bucket: Bucket, params: Collection[FlatParam]) -> None:
    """Move the weights after z, as the group's rule says, and write them."""
    assert group.vertex_set is not None
    assert isinstance(group.rule, TwoStageRule)
    scalars, z = bucket.scalars(), visible_z(group, bucket)
    moving = bucket.among(params) & (scalars.accepted > 0)
    # Another optimizer can make NaN of finite gradients. Such a z is dropped, and θ stays.
    broken = moving & (bucket.tensors.max(line_peaks(z)) == math.inf)
    keep_lines_(z, bucket.lines_of(~broken))  # A set's projection may refuse NaN, or pass it on.
    moving = moving & ~bucket.shared_max(broken)

    moves = bucket.lines_of(moving)
    whole_set = bucket.region(group.vertex_set, scalars.radius)
    region = bucket.region_left(whole_set, moves, bucket.has_others(params))
    theta, alpha, pull = group.rule.follow(bucket.weights, z, region, moves, bucket.per_step)
    # This writes θ into the parameters.
    checksum = store_weights(group, bucket, params, theta, pull)

    bucket.set_scalars(
        scalars._replace(
            step_size=_alpha_by_tensor(bucket, alpha, moves).where(moving, scalars.step_size),
            skipped=scalars.skipped + broken,
            checksum=checksum.where(moving, scalars.checksum).where(~broken, NO_CHECKSUM),
        )
    )


def takes_gradient(group: Group, bucket: Bucket) -> Tensor | None:
    """The entries whose gradient reaches z, unless all do."""
    constraint = group.vertex_set
    if constraint is None or not (group.rule.from_origin and constraint.has_dead_rows):
        return None
    return constraint.takes_gradient(bucket.weights(), bucket.per_set)


def _direction_after_edits(
    group: Group, bucket: Bucket, active: Collection[FlatParam]
) -> Direction:
    """Bring z in line with weights that someone has edited, and then find SGD's direction."""
    decayed = None
    if group.rule.z_key:  # A group with no set has no z.
        theta = bucket.weights()
        update_z_after_edits(group, bucket, active, theta)
        decayed = bucket.state[group.rule.z_key] if group.rule.from_origin else theta
        del theta  # It may be a copy of all the weights.
    mask, gradient = takes_gradient(group, bucket), bucket.gradient(active)
    if mask is not None:
        gradient = gradient.where(mask, 0)
    return find_direction(bucket, active, group.sgd, gradient, decayed)


def _record(bucket: Bucket, direction: Direction, accepted: Tensor) -> None:
    # The other tensors of the bucket may have been through this stage in the kernel.
    scalars, active = direction.scalars, direction.active
    bucket.set_scalars(
        scalars._replace(
            accepted=torch.where(active, accepted, scalars.accepted),
            has_direction=torch.where(active, direction.peak > 0, scalars.has_direction),
        )
    )


def _alpha_by_tensor(bucket: Bucket, alpha: Tensor, moves: Tensor) -> Tensor:
    """Under row scope each row has an α of its own, and a tensor reports their mean."""
    if not bucket.by_rows:
        return bucket.tensors.first(alpha)
    if bucket.packing.width == 1:  # A row of one entry goes as near to z as it can.
        alpha = torch.ones_like(alpha)
    counted = moves.expand_as(alpha).to(alpha.dtype)
    return bucket.tensors.sum(alpha * counted) / safe_divisor(bucket.tensors.sum(counted))
