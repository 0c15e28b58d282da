"""Telling the user by name about bad gradients, surprising sets and choices that were undone."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from ... import devices
from ...constraints import as_constraint
from ...constraints.ball import Ball
from ...constraints.builtin import BuiltIn
from ...constraints.custom import Custom
from ...devices import full_precision, has_values, line_peaks
from ..group import Group
from ..options import DEFAULT_SET, SCHEDULED, group_label, warn
from ..packing.flat_param import FlatParam
from ..state.checkpoint import at_the_end
from . import own_sets
from .statistics import Entries, tensor_stats

_WARNING_PERIOD = 250  # steps between two looks for surprises


def gradient_peaks(group: Group) -> Iterator[tuple[FlatParam, float]]:
    active = set(group.active)
    for bucket in group.buckets_with(active):
        peaks = bucket.tensors.max(line_peaks(bucket.gradient(active)))
        if has_values(peaks):
            yield from zip(bucket.params, peaks[:, 0].tolist(), strict=True)


def require_finite_gradients(group: Group) -> None:
    if names := [param.name for param, peak in gradient_peaks(group) if peak == math.inf]:
        raise FloatingPointError(
            f"the gradient of {', '.join(names)} holds NaN or inf, and no step was taken; "
            "on_nonfinite='skip' would step the other tensors"
        )


def warn_after_step(groups: Sequence[Group]) -> None:
    """On an accelerator a look would stall the step, so there the warnings wait for `stats()`."""
    groups = [group for group in groups if devices.on_host(group.state.table)]
    warn_of_skips(groups)
    for group in groups:
        if group.steps % _WARNING_PERIOD == 0 or group.steps in _early_looks(group):
            warn_of_surprises(group)


def _early_looks(group: Group) -> tuple[int, ...]:
    if isinstance(group.constraint, Custom):
        return 1, own_sets.STEPS_BEFORE_LAG_COUNTS
    return (1,) if group.rule.from_origin else ()


def warn_of_skips(groups: Sequence[Group]) -> None:
    if names := [name for group in groups for name in group.state.take_skips()]:
        cause = "a gradient held NaN or inf, or the update that it led to did"
        warn(f"{cause}, so {', '.join(names)} sat the step out", RuntimeWarning)


@full_precision()
def warn_of_surprises(group: Group, entries: Entries | None = None) -> None:
    """Say once if a set does what its user cannot have meant."""
    if group.has_warned:
        return
    if _is_meant_to_be_out_of_the_way(group):
        sizes = (entries or tensor_stats(group, None)).items()
        names = [name for name, entry in sizes if (entry["norm_ratio"] or 0) > 0.5]
        problem = (
            "grew past half the radius of a set of the default size, which may now limit what is "
            "learnt; give the set a radius= or scale=, or use constraint=None"
        )
    elif isinstance(group.constraint, Custom) and (names := own_sets.with_wrong_sign(group)):
        problem = (
            f"is stepped uphill: {group.constraint.name}.lmo(d) must return the point v of the set "
            "with the least ⟨d, v⟩, and seems to have the wrong sign"
        )
    elif isinstance(group.constraint, Custom) and (names := own_sets.lagging(group)):
        problem = (
            "cannot keep up under step_rule='tracking', since one vertex of "
            f"{group.constraint.name} carries too little of a step; give the set a project(x), or "
            "use a built-in set"
        )
    elif group.holds_zeros:
        names = [*_emptied(group)]
        problem = "has only zeros, and they are held; train it first, or leave it out of the set"
    else:
        names = [*_emptied(group)] if group.joint and group.rule.from_origin else []
        problem = (
            "lost every weight to the other tensors of a joint set, so nothing passes there; keep "
            "a larger share, bring the zeros in with SparsityScheduler, or use scope='tensor'"
        )
    if names:
        group.has_warned = True
        warn(f"{', '.join(names)} {problem}", UserWarning)


def _is_meant_to_be_out_of_the_way(group: Group) -> bool:
    ball = group.constraint
    has_default_size = isinstance(ball, Ball) and ball.radius is None and ball.scale is None
    return has_default_size and group.rule.follows_sgd


def _emptied(group: Group) -> Iterator[str]:
    for bucket in group.state.buckets:
        both = bucket.weights(), bucket.state_or_zeros(group.rule.z_key)
        peaks = torch.cat([bucket.tensors.max(line_peaks(x)) for x in both], 1).tolist()
        for param, (theta, z) in zip(bucket.params, peaks, strict=True):
            if theta == 0 and z > 0 and len(param.shape) > 1:
                yield param.name


def warn_of_replaced_choices(
    live: Sequence[dict[str, Any]], loaded: Sequence[dict[str, Any]], chose_set: bool
) -> None:
    """A loaded state brings its own set and rule, as it does its lr. Say if that undoes ours."""
    for index, (old, new) in enumerate(zip(live, loaded, strict=True)):
        ours, theirs = as_constraint(old["constraint"]), as_constraint(new["constraint"])
        changes = []
        is_default = not chose_set and isinstance(ours, BuiltIn) and ours == DEFAULT_SET
        if SCHEDULED in old:  # What counts is where each schedule ends.
            ours, theirs = at_the_end(old), at_the_end(new)
        if (
            not is_default
            and ours is not theirs
            and not (isinstance(ours, BuiltIn) and ours == theirs)
        ):
            changes.append(("constraint", ours, theirs))
        rules = old.get("step_rule", "gradient"), new.get("step_rule", "gradient")
        if rules[0] != rules[1] and not (is_default and rules[0] == "gradient"):
            changes.append(("step_rule", *rules))
        for key, before, after in changes:
            warn(
                f"{group_label(old, index)}: the loaded state replaces {key}={before!r:.80} with "
                f"{after!r:.80}; to keep yours, set group[{key!r}] after loading",
                UserWarning,
            )
