"""Telling the user about bad gradients and stray weights, by name."""

import inspect
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from ..vectors.numerics import has_values
from .feasibility import FeasibilityCheck
from .flat_param import FlatParam
from .group import Group


def gradient_peaks(group: Group) -> Iterator[tuple[FlatParam, float]]:
    active = set(group.active)
    for bucket in group.buckets_with(active):
        gradients = bucket.joined({p: p.gradient() for p in bucket.params if p in active})
        peaks = bucket.tensors.max(gradients.line_peaks())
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


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however many of torch's wrappers lie between."""
    ours = (f"{Path(torch.__file__).parent}{os.sep}", f"{Path(__file__).parents[1]}{os.sep}")
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
