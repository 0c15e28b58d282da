"""What an optimizer can tell about its groups, without changing anything."""

import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..constraints.ball import Ball
from .feasibility import outside
from .flat_param import FlatParam
from .group import Group
from .options import SGDOptions
from .portable.direction import Direction
from .portable.updates import FrankWolfe
from .radius import norms, radii
from .state import Scalars

Gradient = Callable[[Tensor], Tensor | None]  # of a parameter, if it has one
Slopes = Callable[[FlatParam], Tensor | None]  # a flat gradient for each tensor that has one
Entries = dict[str, dict[str, Any]]  # by the tensors' names
_AS_GIVEN = SGDOptions(0.0, 0.0, 0.0, 0.0, nesterov=False, maximize=False)
_BLANK: dict[str, Any] = dict.fromkeys(("gap", "step_size", "radius", "norm_ratio")) | {
    "skipped": 0
}


def slopes(groups: list[dict[str, Any]], gradient: Gradient, decay_of: Any) -> Slopes:
    """The gradients as a step would descend them, with what `decay_of` gives for a group."""
    owner = {param: options for options in groups for param in options["params"]}

    def slope(param: FlatParam) -> Tensor | None:
        if (grad := gradient(param.param)) is None:
            return None
        flat, options = param.flat_like_weights(grad).to(param.dtype), owner[param.param]
        flat = -flat if options.get("maximize") else flat
        decay = decay_of and decay_of(options)
        return flat.add(param.weights(), alpha=decay) if decay else flat

    return slope


def gaps(group: Group, slopes: Slopes, exact: bool) -> dict[FlatParam, float]:
    """Each tensor's gap for these gradients. One that holds NaN or inf gives NaN."""
    found: dict[FlatParam, float] = {}
    for active, frank_wolfe in _steps(group, slopes, exact):
        bucket, direction = frank_wolfe.bucket, frank_wolfe.direction
        gap = frank_wolfe.gaps(frank_wolfe.step("constant"))
        is_negative = (gap.sum() if bucket.joint else gap) < 0
        # Inside the set a negative gap is rounding. Outside it must not pass for a zero.
        if is_negative.any():
            radius = bucket.tensors.first(frank_wolfe.radius)
            strays = outside(bucket, frank_wolfe.constraint, direction.theta, radius)
            if not (exact and bucket.tensors.max(strays.to(bucket.wide)).any()):
                gap = gap.where(~is_negative, 0)
        values = gap.where(bucket.shared_max(direction.peak) < math.inf, math.nan)[:, 0].tolist()
        found |= {p: value for p, value in zip(bucket.params, values, strict=True) if p in active}
    return found


def crossed_gap(group: Group, for_vertex: Slopes, for_slope: Slopes) -> float:
    """⟨m, θ − v⟩ with the vertex v from one estimate of the gradient, and m from another."""
    total = 0.0
    for _, chooser in _steps(group, for_vertex, exact=True):
        m = chooser.bucket.joined(_flats(chooser.bucket.params, for_slope))
        total -= float(
            chooser.bucket.tensors.sum(m.line_dots(chooser.step("constant").toward)).sum()
        )
    return total


def _flats(params: Any, slopes: Slopes) -> dict[FlatParam, Tensor]:
    return {param: flat for param in params if (flat := slopes(param)) is not None}


def _steps(group: Group, slopes: Slopes, exact: bool) -> Iterator[tuple[Any, FrankWolfe]]:
    for bucket in group.buckets:
        if group.constraint and (flats := _flats(bucket.params, slopes)):
            direction = Direction(bucket, flats, _AS_GIVEN, bucket.joined(flats))
            radius = radii(bucket, group.constraint, direction.theta)
            yield flats, FrankWolfe(direction, group.constraint, radius, exact)


def tensor_stats(group: Group, step_gaps: dict[FlatParam, float] | None) -> Entries:
    """Without `step_gaps`, the steps were not Frank-Wolfe's."""
    entries = {param.name: dict(_BLANK) for param in group.params}
    for param, row in zip(group.params, group.table.tolist(), strict=True):
        scalars, entry = Scalars(*row), entries[param.name]
        entry["skipped"] = int(scalars.skipped)
        if step_gaps is not None and group.constraint is not None and scalars.step > 0:
            gap = _as_saved(step_gaps[param], param) if param in step_gaps else None
            entry.update(gap=gap, step_size=_as_saved(scalars.step_size, param))
    constraint: Any = group.constraint
    if isinstance(constraint, Ball):
        for bucket in group.buckets_with(
            [p for p in group.params if p.state or p.param.requires_grad]
        ):
            theta = bucket.weights()
            radius = radii(bucket, constraint, theta)
            rows = torch.cat([radius, norms(bucket, constraint, theta) / radius], dim=1).tolist()
            for param, (size, ratio) in zip(bucket.params, rows, strict=True):
                entries[param.name].update(radius=size, norm_ratio=ratio)
    elif hasattr(constraint, "radius"):
        for entry in entries.values():
            entry["radius"] = constraint.fixed_radius()
    return entries


def group_stats(name: str, names: list[str], known: Entries, joint: set[str]) -> dict[str, Any]:
    tensors = {name: known.get(name) or dict(_BLANK) for name in names}

    def over_tensors(key: str, combine: Any) -> Any:
        values = [entry[key] for entry in tensors.values() if entry[key] is not None]
        return combine(values) if values else None

    return {
        "name": str(name),
        "gap": over_tensors("gap", sum),
        "step_size": over_tensors("step_size", max if joint & {*names} else statistics.fmean),
        "radius": over_tensors("radius", lambda radii: radii[0] if len(set(radii)) == 1 else None),
        "norm_ratio": over_tensors("norm_ratio", max),
        "skipped": over_tensors("skipped", sum) or 0,
        "tensors": tensors,
    }


def _as_saved(value: float, param: FlatParam) -> float:
    """Rounded as a state dict holds it, so that a loaded optimizer reports the same."""
    rounded = torch.tensor(value, dtype=param.dtype).item()
    return rounded if math.isfinite(rounded) else value
