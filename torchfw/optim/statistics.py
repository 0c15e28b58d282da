"""What an optimizer can tell about its groups, without changing anything."""

import math
import statistics
from collections.abc import Iterator, Mapping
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

Gradients = Mapping[Tensor, Tensor]  # by parameter


def exact_gap(group: Group, weight_decay: bool, gradients: Gradients | None = None) -> float:
    """The gap of these gradients, or else of `.grad`, from exact oracles."""
    total = 0.0
    for direction in _directions(group, weight_decay, gradients):
        if (direction.peak == math.inf).any():
            return math.nan
        bucket, frank_wolfe = direction.bucket, _exact_step(group, direction)
        gap = frank_wolfe.gaps(frank_wolfe.step("constant"))
        gap = gap.sum() if bucket.joint else gap
        # Inside the set a negative gap is rounding. Outside it must not pass for a zero.
        if (gap < 0).any():
            radius = bucket.tensors.first(frank_wolfe.radius)
            strays = outside(bucket, frank_wolfe.constraint, direction.theta, radius)
            gap = gap if bucket.tensors.max(strays.to(bucket.wide)).any() else gap.clamp(min=0)
        total += float(gap.sum())
    return total


def crossed_gap(group: Group, for_vertex: Gradients, for_slope: Gradients) -> float:
    """⟨m, θ − v⟩ with the vertex v from one estimate of the gradient, and m from another."""
    total = 0.0
    pairs = zip(*(_directions(group, True, g) for g in (for_vertex, for_slope)), strict=True)
    for chooser, judge in pairs:
        toward = _exact_step(group, chooser).step("constant").toward
        total -= float(judge.bucket.tensors.sum(judge.m.line_dots(toward)).sum())
    return total


def _directions(
    group: Group, weight_decay: bool, gradients: Gradients | None
) -> Iterator[Direction]:
    """For each bucket of a constrained group, the direction of one gradient with no momentum."""
    decay = float(group.options["weight_decay"]) if weight_decay else 0.0
    sgd = SGDOptions(0.0, 0.0, 0.0, decay, False, bool(group.options["maximize"]))
    grads = {p: p.param.grad if gradients is None else gradients.get(p.param) for p in group.params}
    active = {param for param, grad in grads.items() if grad is not None}
    for bucket in group.buckets_with(active) if group.constraint else ():
        flats = {p: p.flat_like_weights(grads[p]) for p in bucket.params if p in active}
        yield Direction(bucket, active, sgd, flats)


def _exact_step(group: Group, direction: Direction) -> FrankWolfe:
    assert group.constraint is not None
    radius = radii(direction.bucket, group.constraint, direction.theta)
    return FrankWolfe(direction, group.constraint, radius, exact=True)


def group_stats(group: Group, index: int, has_gap: bool) -> dict[str, Any]:
    blank: dict[str, Any] = {
        "gap": None,
        "step_size": None,
        "radius": None,
        "norm_ratio": None,
        "skipped": 0,
    }
    tensors = {name: dict(blank) for name in group.names}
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
