"""The rules that keep a point z, for one group: first z moves, and then the weights follow it.

The kernel takes the ordinary tensors of each stage, and leaves the others untouched.
"""

from collections.abc import Collection, Iterator

from torch import Tensor

from ..vectors.numerics import full_precision, has_values
from ..vectors.vector import Vector
from . import fused
from .flat_param import FlatParam
from .group import Group
from .portable.bucket import Bucket
from .portable.direction import Direction
from .portable.recall import recall
from .portable.second_stage import follow
from .state import MASTER

_LONGEST_STEP = 1e30  # It ends on a vertex already, and a longer one could overflow.


def step_with_sgd(group: Group) -> None:
    """Both stages, with SFW's own SGD as the first."""
    assert group.form
    left = set(fused.run(group, fused.MOVE_Z, group.active))
    for bucket in group.buckets_with(left):
        with full_precision():
            theta = bucket.weights()
            z = recall(group, bucket, left, theta)
            # Under tracking z is ahead of the weights, and it is they that decay.
            decayed = z if group.rule == "vertex" else theta
            direction, _ = _direction(group, bucket, left, theta, decayed)
            moving = direction.moving(group.form) & (group.sgd.lr > 0)
            lr = (_LONGEST_STEP / bucket.for_lines(direction.peak)).clamp(max=group.sgd.lr)
            bucket.set_state(group.z, z - direction.m * bucket.tensors.spread(moving) * lr)
            direction.record()
            follow(group, bucket, theta, moving, direction.some_frozen, wary=False)
    _second_stage(group, [param for param in group.active if param not in left])


def prepare(group: Group) -> Iterator[tuple[FlatParam, bool, Tensor | None]]:
    """Make z ready for another optimizer, and list the tensors whose gradient it may have.

    With each comes whether that is all zero, and which of its rows count, unless all do.
    """
    group.expects_edits = True  # Only the host can make that optimizer skip a tensor.
    for bucket in _free_halves(group):
        bucket.set_state(MASTER, bucket.weights())
    left = set(fused.run(group, fused.CHECK, group.active))
    yield from ((param, False, None) for param in group.active if param not in left)
    for bucket in group.buckets_with(left):
        with full_precision():
            theta = bucket.weights()
            if group.z:
                recall(group, bucket, left, theta)
            direction, rows = _direction(group, bucket, left, theta, theta)
            direction.record()
        masks = [None] * len(bucket.params) if rows is None else rows.split(bucket.tensors.lengths)
        peaks = direction.peak.where(direction.stepped, -1)[:, 0]
        known = peaks.tolist() if has_values(peaks) else [p in left or -1 for p in bucket.params]
        for param, peak, mask in zip(bucket.params, known, masks, strict=True):
            if peak >= 0:
                yield param, peak == 0, mask


def finish(group: Group, stepped: list[FlatParam], still: set[FlatParam]) -> None:
    """Follow what the other optimizer has `stepped`, but for the tensors that it left `still`."""
    for bucket in _free_halves(group):
        bucket.set_weights(bucket.state(MASTER))
    if group.constraint:
        together = group.joint and not group.constraint.slice_type and not still.issuperset(stepped)
        _second_stage(group, [param for param in stepped if together or param not in still])


def _free_halves(group: Group) -> list[Bucket]:
    """Half-precision tensors that have no set. Their master copy serves as z."""
    return [bucket for bucket in group.buckets if not group.z and MASTER in bucket.chunks[0].state]


def _second_stage(group: Group, moved: Collection[FlatParam]) -> None:
    left = set(fused.run(group, fused.FOLLOW, moved))
    for bucket in group.buckets_with(left):
        with full_precision():
            some_frozen = not left.issuperset(bucket.params)
            follow(group, bucket, bucket.weights(), bucket.among(left), some_frozen, wary=True)


def _direction(
    group: Group, bucket: Bucket, active: Collection[FlatParam], theta: Vector, decayed: Vector
) -> tuple[Direction, Tensor | None]:
    """SGD's direction, and the lines whose gradient it is made of, unless all are."""
    gradient = bucket.gradient(active)
    rows = group.form.takes_gradient(theta) if group.form and group.rule == "vertex" else None
    gradient = gradient if rows is None else gradient.where(rows, 0.0)
    return Direction(bucket, active, group.sgd, gradient, decayed), rows
