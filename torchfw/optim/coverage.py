"""Which of the tensors in a parameter group its set covers, and which groups share one set.

In `SFW` a set covers its whole group and no other. The set of `Constrained` covers only matrices
and kernels, in every group that has no set of its own.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..layers.weights import is_a_layers_weight, is_shaped_like_a_weight
from .group import Plan
from .options import CHOICES, INHERITS, SIZED_AS, group_label, has_entries, same
from .rules import TwoStageRule, VertexRule, rule_names

_NO_SGD = {"momentum": 0, "dampening": 0, "weight_decay": 0, "nesterov": False, "maximize": False}


def covered(group: dict[str, Any]) -> list[Tensor]:
    """The tensors of a group that its set applies to."""
    if not group.get(INHERITS):
        return [param for param in group["params"] if has_entries(param)]
    names, params = group.get("param_names", ()), group["params"]
    if len(names) == len(params):
        named = {
            name: param for name, param in zip(names, params, strict=True) if has_entries(param)
        }
        return [
            param
            for name, param in zip(names, params, strict=True)
            if has_entries(param) and is_a_layers_weight(name, param, named)
        ]
    # With only a shape to go by, do what is safe: bound a gain needlessly, but never thin one out.
    thins_out = group["step_rule"] in rule_names(VertexRule)
    return [
        param
        for param in params
        if has_entries(param)
        and param.ndim > 1
        and (is_shaped_like_a_weight(param) or not thins_out)
    ]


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
    spanned: dict[int, list[dict[str, Any]]] = {}  # by a group's id, the groups that its set spans
    for index, group in enumerate(groups):
        options = _NO_SGD | {key: group.get(key) for key in (*CHOICES, SIZED_AS)} | {"fused": fused}
        if group["constraint"] and id(group) not in spanned:
            members = sharing_a_set(groups, group)
            spanned |= {id(member): members for member in members}
            _require_one_rule(members, group_label(group, index))
            bound = [param for member in members for param in covered(member)]
            lr = float(any(map(has_rate, members)))
            yield Plan(index, options | {"params": bound, "lr": lr}, members)
        taken = set(covered(group) if group["constraint"] else [])
        if free := [p for p in group["params"] if p not in taken and has_entries(p)]:
            lr = float(has_rate(group))
            yield Plan(index, options | {"params": free, "lr": lr, "constraint": None}, [])


def _require_one_rule(members: list[dict[str, Any]], label: str) -> None:
    rules = {member["step_rule"] for member in members}
    if len(rules) > 1 or not rules.issubset(rule_names(TwoStageRule)):
        raise ValueError(
            f"{label}: a set of Constrained needs one step_rule, "
            f"'tracking' or 'vertex', in all its groups; got {sorted(rules)}"
        )
