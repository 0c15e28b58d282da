"""Getting weights into their sets, and keeping rounding from carrying them out."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from ..constraints.ball import Ball
from ..constraints.builtin import BuiltIn
from ..constraints.custom import Custom
from ..constraints.region import Region
from ..vectors.numerics import full_precision, has_values, is_moderate, surely, tolerance
from ..vectors.vector import Vector
from .flat_param import FlatParam
from .group import Group
from .portable.bucket import Bucket
from .portable.recall import held, recall, rewrite_weights
from .portable.updates import trimmed
from .radius import norms, radii
from .step import vertex_step

# A step rounds each entry by up to 6e-8 of itself in float32. Over this many steps that stays
# below 1e-5 even if it all adds up. A prime, so that no cycle in a training loop falls in with it.
DRIFT_PERIOD = 61


def outside(bucket: Bucket, constraint: BuiltIn, theta: Vector, radius: Tensor) -> Tensor:
    """A column: whether a line's set is outside by more than the rounding of its dtype."""
    slack = radius.new_tensor([[tolerance(param.param.dtype)] for param in bucket.params])
    strays = constraint.outside(bucket.by_set(theta), *map(bucket.for_lines, (radius, slack)))
    # Under row scope, the line that pads an empty shard is no set.
    return strays & bucket.real_lines() if bucket.rows else strays


class FeasibilityCheck:
    """A look at weights that the optimizer has not seen, or that someone else has written.

    It changes nothing until `commit`, so that every group can object first. Unless it is to
    `enforce` the set, it only measures the radii.
    """

    def __init__(
        self, group: Group, bucket: Bucket, params: Collection[FlatParam], enforce: bool
    ) -> None:
        assert group.constraint is not None
        self.group, self.constraint, self.bucket = group, group.constraint, bucket
        self.params, self.enforce = [p for p in bucket.params if p in params], enforce
        self._chosen = bucket.among(self.params)
        theta = bucket.weights()
        self.radius = radii(bucket, self.constraint, theta)
        self.complaints: list[str] = []
        if not enforce or not has_values(self.radius):
            return
        in_scope = self._chosen | bucket.joint
        if names := self._names(in_scope & (bucket.tensors.max(theta.line_peaks()) == math.inf)):
            raise ValueError(
                f"the weights of {', '.join(names)} hold NaN or inf; no set contains them"
            )
        self._strays = outside(bucket, self.constraint, theta, self.radius)
        strays = in_scope & (bucket.tensors.max(self._strays.to(bucket.wide)) > 0)
        if strays.any():
            self.complaints = self._describe(theta, strays)
        if bucket.joint and (frozen := self._names(~self._chosen)):
            self._require_room(", ".join(frozen))

    def _names(self, which: Tensor) -> list[str]:
        return [
            p.name for p, flag in zip(self.bucket.params, which.tolist(), strict=True) if flag[0]
        ]

    def _describe(self, theta: Vector, strays: Tensor) -> list[str]:
        names, details = self._names(strays), [f"not in {self.constraint!r:.80}"] * len(strays)
        if isinstance(self.constraint, Ball):
            sizes = torch.cat([norms(self.bucket, self.constraint, theta), self.radius], dim=1)
            details = [f"norm {n:.6g}, radius {r:.6g}" for n, r in sizes[strays[:, 0]].tolist()]
        if self.bucket.joint:
            return [f"{', '.join(names)} together ({details[0]})"]
        return [f"{name} ({detail})" for name, detail in zip(names, details, strict=False)]

    def _region(self, theta: Vector) -> tuple[Region, Tensor]:
        bucket, moves = self.bucket, self.bucket.tensors.spread(self._chosen)
        radius, frozen = bucket.for_lines(self.radius), len(self.params) < len(bucket.params)
        return bucket.region(self.constraint, radius, theta, moves, frozen), moves

    def _inside(self) -> Vector:
        region, moves = self._region(theta := self.bucket.weights())
        inside = region.brought_inside(self.bucket.by_set(theta)).on(self.bucket)
        return inside.where(self._strays & moves, theta)

    def _require_room(self, frozen: str) -> None:
        bucket, remedy = self.bucket, "enlarge the set or take them out of the group"
        if self.complaints and outside(bucket, self.constraint, self._inside(), self.radius).any():
            raise ValueError(
                f"the frozen tensors {frozen} alone put their joint set out of "
                f"reach: {self.complaints[0]}; {remedy}"
            )
        if (
            self.group.rule == "vertex"
            and not self._region(bucket.weights())[0].has_nonzeros_left()
        ):
            raise ValueError(
                f"the frozen tensors {frozen} alone have all the non-zeros that "
                f"{self.constraint!r} allows, which leaves none for the others; {remedy}"
            )

    def commit(self, settle: bool) -> None:
        """Bring strays inside and store the radii. A settled radius is not measured again."""
        if self.complaints:
            rewrite_weights(self.group, self.bucket, self.params, self._inside())
        bucket, before = self.bucket, self.bucket.scalars()
        chosen = self._chosen | bucket.joint
        radius = self.radius.where(chosen, before.radius)
        bucket.set_scalars(
            before._replace(radius=radius, settled=before.settled.where(~(chosen & settle), 1))
        )
        if has_values(radius) and not is_moderate(radius):
            self.group.set_extreme(True)


@full_precision()
def cut_to_form(group: Group, params: list[FlatParam]) -> None:
    """Take from these weights the non-zeros that their set's vertices have no room for.

    A step does that itself, unless it holds the zeros, or some tensors of a joint set are at rest.
    """
    assert group.constraint
    for bucket in group.buckets_with(params) if has_values(group.table) else ():
        theta, tensors = bucket.weights(), bucket.tensors
        begun = [param for param in params if param.state]
        z = recall(group, bucket, begun, theta).where(tensors.spread(bucket.among(begun)), theta)
        moves, some_frozen = tensors.spread(bucket.among(params)), len(params) < len(group.params)
        radius = bucket.for_lines(bucket.scalars().radius)
        region = bucket.region(group.constraint, radius, theta, moves, some_frozen)
        cut = vertex_step(bucket.by_set(held(group, z, theta)), region, moves)[0].on(bucket)
        excess = tensors.sum(theta.sign().line_squares() - cut.sign().line_squares()).round()
        excess = excess.where(bucket.among(params), 0)
        if (too_dense := (excess.sum(0, keepdim=True) if bucket.joint else excess) > 0).any():
            cut = cut.where(tensors.spread(too_dense) & moves, theta)
            rewrite_weights(group, bucket, params, cut, moves_z=False)


def correct_drift(group: Group) -> None:
    """Now and then, undo what rounding has done, for the sets that a step does not check."""
    constraint = group.constraint
    if constraint is None or (isinstance(constraint, Ball) and constraint.cheap_norm):
        return
    if isinstance(constraint, Custom) and not constraint.defines("project"):
        return
    if group.rule == "vertex":  # It builds the weights anew at every step.
        return
    for param in group.active:
        param.turns += 1
    was_edited = group.edited_at == group.steps
    due = [param for param in group.active if was_edited or param.turns % DRIFT_PERIOD == 0]
    for bucket in group.buckets_with(due):
        scalars, theta = bucket.scalars(), bucket.weights()
        moved = bucket.tensors.spread(bucket.among(due) & (scalars.step_size > 0))
        radius = bucket.for_lines(scalars.radius)
        if isinstance(constraint, Ball):
            inside = trimmed(bucket, constraint, theta, radius, moved, always=True)
        else:
            slack = 16 * torch.finfo(bucket.dtype).eps
            stays = ~(moved & constraint.outside(bucket.by_set(theta), radius, slack))
            if surely(stays) and not bucket.rows:
                continue
            region = bucket.region(constraint, radius, theta, moved, some_frozen=False)
            inside = theta.where(stays, region.brought_inside(bucket.by_set(theta)))
        # Under row scope a rank sees only its own rows, but all ranks must write together.
        if inside is not theta or bucket.rows:
            rewrite_weights(group, bucket, due, inside)
