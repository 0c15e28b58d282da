"""Which of the tensors in a parameter group its set covers, and which groups share one set.

In `SFW` a set covers its whole group and no other. The set of `Constrained` covers only matrices
and kernels, in every group that has no set of its own.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..step_rules import REMEMBERING
from .group import CHOICES, SIZED_AS, Plan
from .options import INHERITS, group_label, has_entries, same

_NO_SGD = {"momentum": 0, "dampening": 0, "weight_decay": 0, "nesterov": False, "maximize": False}


def covered(group: dict[str, Any]) -> list[Tensor]:
    """The tensors of a group that its set applies to."""
    least = 2 if group.get(INHERITS) else 0
    return [param for param in group["params"] if has_entries(param) and param.ndim >= least]


def sharing_a_set(groups: list[dict[str, Any]], group: dict[str, Any]) -> list[dict[str, Any]]:
    """The groups that one joint set of `Constrained` spans, or else `group` alone."""
    ours = group["constraint"]
    scope = ours.get("scope") if isinstance(ours, dict) else getattr(ours, "scope", None)
    if not (group.get(INHERITS) and scope == "group"):
        return [group]
    return [other for other in groups if other.get(INHERITS) and same(ours, other["constraint"])]


def has_rate(group: dict[str, Any]) -> bool:
    return group.get("lr") is None or bool(group["lr"] > 0)  # Adafactor may choose its own.


def plans(groups: list[dict[str, Any]], fused: bool | None) -> Iterator[Plan]:
    """Another optimizer's groups as `SFW` would have them: each set, and what each leaves free."""
    for index, group in enumerate(groups):
        members = sharing_a_set(groups, group) if group["constraint"] else []
        rules = {member["step_rule"] for member in members}
        if len(rules) > 1 or not rules.issubset(REMEMBERING):
            raise ValueError(
                f"{group_label(group, index)}: a set of Constrained needs one step_rule, "
                f"'tracking' or 'vertex', in all its groups; got {sorted(rules)}"
            )
        options = _NO_SGD | {key: group.get(key) for key in (*CHOICES, SIZED_AS)}
        options |= {"fused": fused, "lr": float(any(map(has_rate, members or [group])))}
        own = covered(group) if members else []
        if members and members[0] is group:
            bound = own + [param for member in members[1:] for param in covered(member)]
            yield Plan(index, options | {"params": bound}, members)
        taken = set(own)
        if free := [p for p in group["params"] if p not in taken and has_entries(p)]:
            yield Plan(index, options | {"params": free, "constraint": None}, [])
