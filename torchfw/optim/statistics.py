"""What an optimizer can tell about its groups, without changing anything."""

import math
import statistics
from typing import Any

import torch

from ..constraints.ball import Ball
from ..constraints.builtin import BuiltIn
from .feasibility import norms, outside, resolved_radii
from .group import Group
from .heading import Heading
from .options import Settings, tensor_names
from .portable import Segment
from .scalars import Scalars


def exact_gap(group: Group) -> float:
    if group.constraint is None:
        return 0.0
    bare_gradient = Settings(0.0, 0.0, 0.0, 0.0, False, bool(group.options["maximize"]))
    total = 0.0
    for batch in group.batches([m for m in group.members if m.param.grad is not None]):
        heading = Heading(batch, bare_gradient, together=True)
        if (heading.peak == math.inf).any():
            return math.nan
        radius = resolved_radii(batch, heading.thetas)
        gap = Segment(heading, radius, exact=True).gap
        gap = gap.sum() if batch.joint else gap
        # Inside the set a negative gap is rounding. Outside it must not pass for a zero.
        if (gap < 0).any() and not batch.max(outside(batch, heading.thetas, radius)).any():
            gap = gap.clamp(min=0)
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
    for member, row in zip(group.members, group.table.tolist(), strict=True):
        scalars, entry = Scalars(*row), tensors[member.name]
        entry["skipped"] = int(scalars.skipped)
        if has_gap and group.constraint is not None and scalars.step > 0:
            # One tensor's share of a joint gap can be negative; a whole gap only by rounding.
            gap = scalars.gap if group.joint else max(scalars.gap, 0.0)
            entry.update(gap=gap, step_size=scalars.step_size)
    if isinstance(group.constraint, BuiltIn) and hasattr(group.constraint, "radius"):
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


def _add_sizes(group: Group, tensors: dict[str, dict[str, Any]]) -> None:
    if not isinstance(group.constraint, Ball):
        for entry in tensors.values():
            entry["radius"] = group.constraint.cell_radius()
        return
    for batch in group.batches([m for m in group.members if m.state or m.param.requires_grad]):
        thetas = batch.weights()
        radius = resolved_radii(batch, thetas)
        rows = torch.stack([radius, norms(batch, thetas) / radius], 1).tolist()
        for member, (size, ratio) in zip(batch.members, rows, strict=True):
            tensors[member.name].update(radius=size, norm_ratio=ratio)
