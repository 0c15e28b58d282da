"""What an optimizer can tell about its groups, without changing anything."""

import math
import statistics
from typing import Any

import torch

from ..constraints.ball import Ball
from .feasibility import outside
from .flat_param import FlatParam
from .group import Group
from .options import SGDOptions, tensor_names
from .portable.direction import Direction
from .portable.steps import FrankWolfe
from .radius import norms, radii
from .state import Scalars


def exact_gap(group: Group) -> float:
    if group.constraint is None:
        return 0.0
    bare_gradient = SGDOptions(0.0, 0.0, 0.0, 0.0, False, bool(group.options["maximize"]))
    total, active = 0.0, {param for param in group.params if param.param.grad is not None}
    for bucket in group.buckets_with(active):
        direction = Direction(bucket, active, bare_gradient)
        if (direction.peak == math.inf).any():
            return math.nan
        radius = radii(bucket, group.constraint, direction.theta)
        frank_wolfe = FrankWolfe(direction, group.constraint, radius, exact=True)
        gap = frank_wolfe.gaps(frank_wolfe.step("constant"))
        gap = gap.sum() if bucket.joint else gap
        # Inside the set a negative gap is rounding. Outside it must not pass for a zero.
        if (gap < 0).any():
            strays = outside(bucket, group.constraint, direction.theta, radius).to(bucket.wide)
            gap = gap if bucket.tensors.max(strays).any() else gap.clamp(min=0)
        total += float(gap.sum())
    return total


def group_stats(group: Group, index: int, has_gap: bool) -> dict[str, Any]:
    blank: dict[str, Any] = {
        "gap": None,
        "step_size": None,
        "radius": None,
        "norm_ratio": None,
        "skipped": 0,
    }
    tensors = {name: dict(blank) for name in tensor_names(group.options, index)}
    for param, row in zip(group.params, group.table.tolist(), strict=True):
        scalars, entry = Scalars(*row), tensors[param.name]
        entry["skipped"] = int(scalars.skipped)
        if has_gap and group.constraint is not None and scalars.step > 0:
            # One tensor's share of a joint gap can be negative; a whole gap only by rounding.
            gap = scalars.gap if group.joint else max(scalars.gap, 0.0)
            entry.update(gap=_as_saved(gap, param), step_size=_as_saved(scalars.step_size, param))
    if hasattr(group.constraint, "radius"):
        _add_sizes(group, tensors)

    def over_tensors(key: str, combine: Any) -> Any:
        values = [entry[key] for entry in tensors.values() if entry[key] is not None]
        return combine(values) if values else None

    return {
        "name": str(group.options.get("name", f"group{index}")),
        "gap": over_tensors("gap", lambda gaps: max(0.0, sum(gaps))),
        "step_size": over_tensors("step_size", max if group.joint else statistics.fmean),
        "radius": over_tensors("radius", lambda radii: radii[0] if len(set(radii)) == 1 else None),
        "norm_ratio": over_tensors("norm_ratio", max),
        "skipped": over_tensors("skipped", sum) or 0,
        "tensors": tensors,
    }


def _as_saved(value: float, param: FlatParam) -> float:
    """Rounded as a state dict holds it, so that a loaded optimizer reports the same."""
    rounded = torch.tensor(value, dtype=param.dtype).item()
    return rounded if math.isfinite(rounded) else value


def _add_sizes(group: Group, tensors: dict[str, dict[str, Any]]) -> None:
    constraint: Any = group.constraint
    if not isinstance(constraint, Ball):
        for entry in tensors.values():
            entry["radius"] = constraint.fixed_radius()
        return
    for bucket in group.buckets_with([p for p in group.params if p.state or p.param.requires_grad]):
        theta = bucket.weights()
        radius = radii(bucket, constraint, theta)
        rows = torch.cat([radius, norms(bucket, constraint, theta) / radius], dim=1).tolist()
        for param, (size, ratio) in zip(bucket.params, rows, strict=True):
            tensors[param.name].update(radius=size, norm_ratio=ratio)
