"""Telling the user by name about bad gradients, stray weights and choices that were undone."""

import inspect
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from ..constraints import as_constraint
from ..constraints.builtin import BuiltIn
from ..vectors.numerics import has_values
from .checkpoint import at_the_end
from .feasibility import FeasibilityCheck
from .flat_param import FlatParam
from .group import Group
from .options import DEFAULT_SET, SCHEDULED, group_label
from .statistics import Entries, tensor_stats


def gradient_peaks(group: Group) -> Iterator[tuple[FlatParam, float]]:
    active = set(group.active)
    for bucket in group.buckets_with(active):
        peaks = bucket.tensors.max(bucket.gradient(active).line_peaks())
        if has_values(peaks):
            yield from zip(bucket.params, peaks[:, 0].tolist(), strict=True)


def require_finite_gradients(group: Group) -> None:
    if names := [param.name for param, peak in gradient_peaks(group) if peak == math.inf]:
        raise FloatingPointError(
            f"the gradient of {', '.join(names)} holds NaN or inf, and no step was taken; "
            "on_nonfinite='skip' would step the other tensors"
        )


def report_strays(checks: Sequence[FeasibilityCheck]) -> None:
    def listing(policy: str) -> str:
        chosen = (check for check in checks if check.group.options["on_infeasible"] == policy)
        return "; ".join(complaint for check in chosen for complaint in check.complaints)

    if strays := listing("raise"):
        raise ValueError(
            f"weights lie outside their sets: {strays}. Enlarge the sets, or call make_feasible()"
        )
    if strays := listing("shrink"):
        warn(
            f"weights outside their sets were shrunk into them: {strays}. To keep them as they "
            "are, choose sets that hold them; a ball with a scale of 1 or more always does",
            UserWarning,
        )


def warn_of_skips(groups: Sequence[Group]) -> None:
    if names := [name for group in groups for name in group.take_skips()]:
        warn(f"a gradient held NaN or inf, so {', '.join(names)} sat the step out", RuntimeWarning)


def warn_of_surprises(group: Group, entries: Entries | None = None) -> None:
    """Say once if a set does what its user cannot have meant."""
    if group.warned:
        return
    if group.has_default_size():
        sizes = (entries or tensor_stats(group, None)).items()
        names = [name for name, entry in sizes if (entry["norm_ratio"] or 0) > 0.5]
        problem = (
            "grew past half the radius of a set of the default size, which may now limit what is "
            "learnt; give the set a radius= or scale=, or use constraint=None"
        )
    elif group.holds_zeros:
        names = [*_emptied(group)]
        problem = "has only zeros, and they are held; train it first, or leave it out of the set"
    else:
        names = [*_emptied(group)] if group.joint and group.rule == "vertex" else []
        problem = (
            "lost every weight to the other tensors of a joint set, so nothing passes there; keep "
            "a larger share, bring the zeros in with SparsityScheduler, or use scope='tensor'"
        )
    if names:
        group.warned = True
        warn(f"{', '.join(names)} {problem}", UserWarning)


def _emptied(group: Group) -> Iterator[str]:
    for bucket in group.buckets:
        both = bucket.weights(), bucket.state(group.z)
        peaks = torch.cat([bucket.tensors.max(x.line_peaks()) for x in both], 1).tolist()
        for param, (theta, z) in zip(bucket.params, peaks, strict=True):
            if theta == 0 < z and len(param.shape) > 1:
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


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however many of torch's wrappers lie between."""
    ours = (f"{Path(torch.__file__).parent}{os.sep}", f"{Path(__file__).parents[1]}{os.sep}")
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
