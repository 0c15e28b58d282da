"""The fused CPU step: two passes over memory, and no vertex is ever stored.

The first pass only reads, and gathers the few sums that α and the gap need. The second writes the
momentum and the weights. So the kernel can decline a tensor after a look at it, and does so for
anything unusual (NaN, extreme magnitudes, a joint set with a member at rest), which the portable
path then handles. Numba is imported at the first step that needs it.
"""

import functools
from typing import Any

from torch import Tensor

from ...constraints import Constraint
from ...constraints.ball import Ball
from ...step_rules import SEARCHES
from ..alerts import warn
from ..group import Group
from ..member import Member
from ..sharding import is_dtensor
from .plan import Plan


def obstacle_in(constraint: Constraint | None, step_rule: str) -> str | None:
    """Why a group with these options cannot be fused, if so."""
    if constraint is None:
        return None
    if not isinstance(constraint, Ball) or constraint.top_k(1) is None:
        return f"it serves l1, l2, linf, k_sparse and k_support, not {type(constraint).__name__}"
    return f"step_rule={step_rule!r} calls the closure" if step_rule in SEARCHES else None


def insist(obstacle: str | None) -> None:
    if obstacle:
        raise ValueError(f"the fused step does not apply: {obstacle}; use fused=None")


def step(group: Group, rule: int) -> list[Member]:
    """Step what the kernel can, and return the active members that are left."""
    if group.plan is None or group.plan.active != group.active:
        group.plan = Plan(group, _kernels(group))
    return group.plan.run(group, rule)


def _kernels(group: Group) -> dict[Any, Any]:
    """A compiled kernel for each of the group's dtypes, or none."""
    if group.options["fused"] is False:
        return {}
    obstacle = obstacle_in(group.constraint, group.options["step_rule"]) or _obstacle_among(group)
    if obstacle is None:
        kernels = {member.dtype: _load(member.dtype) for member in group.active}
        failures = [kernel for kernel in kernels.values() if isinstance(kernel, str)]
        if not failures:
            return kernels
        obstacle = failures[0]
        if not group.options["fused"]:
            _say_once(f"{obstacle}; the slower portable step is used instead")
    if group.options["fused"]:
        insist(obstacle)
    return {}


def _obstacle_among(group: Group) -> str | None:
    for member in group.members:
        if is_dtensor(member.param) or type(member.local) is not Tensor:
            return f"{member.name} is a {type(member.param).__name__}, not a plain tensor"
        if not member.local.is_cpu:
            return f"{member.name} is on {member.local.device}, not the CPU"
        if member.overlaps:
            return f"{member.name} shares memory with another parameter"
    if group.joint and len({member.dtype for member in group.members}) > 1:
        return "the tensors of a joint set differ in dtype"
    return None


@functools.cache
def _load(dtype: Any) -> Any:
    try:
        from .launch import Kernel

        return Kernel(dtype)
    except Exception as error:  # a missing or broken Numba fails in many ways
        return f"Numba could not be loaded ({type(error).__name__}: {error!s:.200})"


@functools.cache
def _say_once(message: str) -> None:
    warn(message, UserWarning)
