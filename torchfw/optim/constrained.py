"""A set around any optimizer."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from ..constraints import as_constraint
from ..constraints.builtin import BuiltIn
from ..constraints.checks import one_of
from ..constraints.plain import as_plain
from ..step_rules import REMEMBERING
from . import inner, stages
from .checkpoint import FORMAT, FORMAT_KEY
from .coverage import covered, has_rate, plans
from .feasibility import correct_drift
from .flat_param import FlatParam
from .group import CHOICES, SIZED_AS, Group, Plan, check_group, size_signature
from .inner import has_momentum
from .options import (
    HOLDS_ZEROS,
    INHERITS,
    SCHEDULED,
    ConstraintLike,
    OnInfeasible,
    OnNonfinite,
    check_keys,
    group_label,
    naming,
    tensor_names,
)
from .state import MASTER
from .step_gap import FrankWolfeOptimizer

_OURS = (*CHOICES, INHERITS, SCHEDULED, SIZED_AS, FORMAT_KEY)  # the keys that we add to a group


def _of_inner(name: str) -> Any:
    return property(
        lambda self: getattr(self.inner, name), lambda self, x: setattr(self.inner, name, x)
    )


class Constrained(FrankWolfeOptimizer):
    """Keeps the weights of your own optimizer in a set, in two stages.

    That optimizer moves a point z, by the gradient at the weights θ. Then θ takes one Frank-Wolfe
    step towards z. `param_groups` and `state` are shared, so a scheduler may be built on either.

    Args:
        optimizer: any that makes one step from given gradients. Step only the wrapper from now on.
        constraint: the set for the tensors of two or more dimensions. With `scope="group"` it is
            one set over all of them. A group's own "constraint" covers all of that group.
        step_rule: "tracking" follows z inside a set that binds. "vertex" makes the weights a
            multiple of one vertex: sparse, ternary or binary, by the set.
        on_infeasible: as in `SFW`.
        on_nonfinite: as in `SFW`.
        fused: as in `SFW`, for the second stage.

    >>> from torchfw import KSupportBall
    >>> layer = torch.nn.Linear(5, 4)
    >>> adamw = torch.optim.AdamW(layer.parameters())
    >>> optimizer = Constrained(adamw, KSupportBall(fraction=0.1), step_rule="vertex")
    >>> layer(torch.ones(5)).sum().backward()
    >>> optimizer.step()
    >>> int(layer.weight.count_nonzero()), int(layer.bias.count_nonzero())
    (2, 4)
    """

    defaults, param_groups, state = map(_of_inner, ("defaults", "param_groups", "state"))

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        constraint: ConstraintLike = None,
        step_rule: Literal["tracking", "vertex"] = "tracking",
        *,
        on_infeasible: OnInfeasible = "shrink",
        on_nonfinite: OnNonfinite = "skip",
        fused: bool | None = None,
    ) -> None:
        inner.require_plain(optimizer)
        choices = {"constraint": as_plain(as_constraint(constraint)), "step_rule": step_rule}
        choices |= {"on_infeasible": on_infeasible, "on_nonfinite": on_nonfinite}
        self.inner, self._choices, self._fused = optimizer, choices, fused
        # Nothing is written before all has passed, so that a second try starts clean.
        groups = [self._completed(g, i, choices) for i, g in enumerate(self.param_groups)]
        lazy = torch.nn.parameter.is_lazy
        if not any(g["constraint"] and (covered(g) or any(map(lazy, g["params"]))) for g in groups):
            raise ValueError(
                "nothing is constrained: the set applies to tensors of two or more dimensions; "
                "pass a set, and for other tensors give their group a 'constraint' of its own"
            )
        for group, completed in zip(self.param_groups, groups, strict=True):
            group.update(completed)
        self.__setstate__({"_nested": inner.Nested(optimizer)})

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("inner", "_choices", "_fused", "_nested")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "param_groups" in state:  # A state dict is being loaded.
            vars(self.inner).update(state)
            return self._forget()
        super().__setstate__(state)
        # Loading into the inner optimizer itself would drop the sets from its groups.
        self.inner.register_load_state_dict_pre_hook(self._keep_sets)

    def _keep_sets(self, _: Any, saved: dict[str, Any]) -> dict[str, Any]:
        if any(FORMAT_KEY in group for group in saved["param_groups"]):
            raise ValueError("load this into the Constrained optimizer, not into the one in it")
        pairs = zip(self.param_groups, saved["param_groups"], strict=False)
        kept = [{k: live[k] for k in _OURS if k in live} | group for live, group in pairs]
        return saved | {"param_groups": kept + saved["param_groups"][len(kept) :]}

    def _merge(self, live: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
        if FORMAT_KEY in saved and INHERITS not in saved:
            raise ValueError("the state dict is from SFW or ProjectedSGD; load it into one")
        # An older release of the same optimizer may lack a switch, but never a number.
        numbers = {key for key, value in self.defaults.items() if type(value) in (float, tuple)}
        if missing := numbers - saved.keys():
            raise ValueError(
                f"the state dict is not from {type(self.inner).__name__}: it has no "
                f"{', '.join(sorted(missing))}; build the optimizer that it was saved with"
            )
        return live | saved

    def state_dict(self) -> dict[str, Any]:
        return self.inner.state_dict() | super().state_dict()  # It may save more, such as a seed.

    def _restore(self, state: dict[Tensor, Any], saved: dict[str, Any]) -> None:
        if saved.keys() - {"state", "param_groups"}:
            packed = self.inner.state_dict()["param_groups"]
            bare = [{key: group[key] for key in group.keys() - _OURS} for group in packed]
            self.inner.load_state_dict(saved | {"state": {}, "param_groups": bare})
        self._nested.load(state)

    # Groups

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.inner.add_param_group(param_group)
        group = self.param_groups.pop()  # until it has passed
        self._admit(group, len(self.param_groups))
        self.param_groups.append(group)

    def _admit(self, group: dict[str, Any], index: int) -> None:
        """A late group joins the set as a schedule or a load has left it."""
        heir: Any = next((g for g in self.param_groups[:index] if g[INHERITS]), {})
        present = {key: heir[key] for key in ("constraint", SCHEDULED, HOLDS_ZEROS) if key in heir}
        choices = self._choices | (present if "constraint" not in group else {})
        group.update(self._completed(group, index, choices))

    def _completed(self, group: dict[str, Any], index: int, choices: dict[str, Any]) -> Any:
        """A checked copy of an inner group, with our keys."""
        if group.get(INHERITS):  # from an earlier wrapper, whose set this one replaces
            group = group | choices | {key: False for key in [HOLDS_ZEROS] if key in group}
        completed = choices | {INHERITS: "constraint" not in group, FORMAT_KEY: FORMAT} | group
        with naming(group_label(group, index)):
            check_keys({key: group[key] for key in group.keys() - self.defaults.keys()}, CHOICES)
            completed.setdefault(SIZED_AS, size_signature(self._check_group(completed, index)))
        return completed | {"constraint": as_plain(as_constraint(completed["constraint"]))}

    def _check_group(self, options: dict[str, Any], index: int) -> BuiltIn | None:
        one_of("step_rule for Constrained", options["step_rule"], REMEMBERING)
        names = dict(zip(options["params"], tensor_names(options, index), strict=True))
        refused = [param for param in names if param.is_complex() and param.ndim > 1]
        params = covered(options) + refused if options[INHERITS] else options["params"]
        params = params if options["constraint"] else []
        view = options | {"params": params, "fused": self._fused}
        return check_group(view, [names[param] for param in params])

    def _plans(self) -> list[Plan]:
        for index, group in enumerate(self.param_groups):
            if FORMAT_KEY not in group:  # It was added to the inner optimizer.
                self._admit(group, index)
        return [*plans(self.param_groups, self._fused)]

    # The step

    def _advance(self, groups: list[Group], closure: Callable[[], Any] | None, loss: Any) -> None:
        owner = {param: options for options in self.param_groups for param in options["params"]}
        stand_ins, bound = _stand_ins(groups), (p for g in groups if g.z for p in g.active)
        self._keep_gradients([p for p in bound if not has_momentum(self.inner, owner[p.param])])
        moved: dict[Group, list[FlatParam]] = {group: [] for group in groups}
        unpushed: dict[FlatParam, Tensor] = {}  # z as it was, where the gradient is all zero
        for group in groups:
            with naming(group.label):
                for param, is_zero, rows in stages.prepare(group):
                    z, options = stand_ins[param.param], owner[param.param]
                    z.grad = inner.gradient_for(param, z, rows)
                    if group.rule == "tracking" and isinstance(self.inner, torch.optim.SGD):
                        z.grad = inner.decaying_theta(param, z, options)
                    if group.z and is_zero:
                        unpushed[param] = z.clone()
                    moved[group] += [param] * has_rate(options)

        self._nested.step_on(stand_ins)

        still = {param for param, z in unpushed.items() if torch.equal(z, stand_ins[param.param])}
        for group, params in moved.items():
            with naming(group.label):
                stages.finish(group, params, still)
            correct_drift(group)

    def _prime(self, groups: list[Group]) -> None:
        super()._prime(groups)
        stand_ins = _stand_ins(groups)
        for z in stand_ins.values():
            z.grad = torch.zeros_like(z)
        self._nested.step_on(stand_ins)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.inner.zero_grad(set_to_none)

    def _decay(self, options: dict[str, Any]) -> float:
        return inner.coupled_decay(self.inner, options)

    def _momentum(self, param: FlatParam) -> tuple[Tensor, float] | None:
        group = next(g for g in self.param_groups if any(p is param.param for p in g["params"]))
        return inner.momentum(self.inner, group, self.state.get(param.param, {}))


def _stand_ins(groups: list[Group]) -> dict[Tensor, Tensor]:
    """What the inner optimizer moves: z, or a free tensor in full precision."""
    return {
        param.param: (param.state or {}).get(group.z or MASTER, param.param).detach()
        for group in groups
        for param in group.active
    }
