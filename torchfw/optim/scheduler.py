"""Making sparse sets sparser as training goes on."""

import dataclasses
import math
from typing import Any

from ..constraints import NMSparseBall, as_constraint
from ..constraints.ball import SparseBall
from ..constraints.checks import number, positive
from ..constraints.plain import as_plain
from .group import has_entries
from .options import unwrapped

# In each scheduled group: the value that its set was last given, and its final one. As with an lr
# scheduler's `initial_lr`, a scheduler that is built after a load can then tell the two apart.
SCHEDULED = "sparsity_schedule"
# Every change of a set costs a check of its weights, so the share falls in stairs.
STAIRS = 32
_FORMAT = 1
_SAVED = ("last_step", "total_steps", "start_fraction", "until")


class SparsityScheduler:
    """Lowers each sparse set's share of non-zeros, from `start_fraction` to the set's own.

    The share is final + (start − final)(1 − t/T)³, where T is `until` times `total_steps`. It acts
    on the `fraction` or `k` of the K-sparse and k-support sets, and on the `n` of `NMSparseBall`.
    Call `step` after each `optimizer.step()`.

    >>> import torch, torchfw
    >>> ball = torchfw.KSupportBall(fraction=0.2)
    >>> optimizer = torchfw.SFW([torch.ones(9)], constraint=ball, step_rule="vertex")
    >>> scheduler = SparsityScheduler(optimizer, total_steps=4)
    >>> scheduler.step()
    >>> round(optimizer.param_groups[0]["constraint"]["fraction"], 3)
    0.3
    """

    def __init__(
        self, optimizer: Any, total_steps: int, *, start_fraction: float = 1.0, until: float = 0.5
    ) -> None:
        self.optimizer, self.last_step = unwrapped(optimizer), 0
        self.total_steps = positive("total_steps", total_steps)
        self.start_fraction = number("start_fraction", start_fraction)
        self.until = number("until", until)
        for name, share in (("start_fraction", self.start_fraction), ("until", self.until)):
            if not 0 < share <= 1:
                raise ValueError(f"{name} must be above 0 and at most 1, got {share}")
        # By index, because loading a state dict replaces the groups.
        self.finals: dict[int, float] = {}
        for index, group in enumerate(self.optimizer.param_groups):
            if field := self._field(group):
                now = getattr(as_constraint(group["constraint"]), field)
                given, final = group.get(SCHEDULED, (None, None))
                self.finals[index] = final if given == now else now
        if not self.finals:
            raise ValueError(
                "no parameter group has a sparse set to schedule; give one a set such as "
                "KSupportBall(fraction=0.02), KSparsePolytope(fraction=0.1) or NMSparseBall()"
            )
        self._apply()

    def step(self) -> None:
        before = self._progress()
        self.last_step += 1
        # A smaller k makes a smaller set. To be brought into that is no cause for a warning.
        if self._progress() != before and (changed := self._apply()):
            getattr(self.optimizer, "_make_feasible", lambda _: None)(changed)

    def state_dict(self) -> dict[str, Any]:
        saved = {name: getattr(self, name) for name in _SAVED}
        return {"version": _FORMAT, "finals": [*map(list, self.finals.items())], **saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("version") != _FORMAT:
            raise ValueError("this is no SparsityScheduler's state, or one from a newer torchfw")
        if [index for index, _ in state["finals"]] != list(self.finals):
            raise ValueError("the state was saved for other parameter groups than this optimizer's")
        self.finals = dict(state["finals"])
        for name in _SAVED:
            setattr(self, name, state[name])
        self._apply()

    def _progress(self) -> float:
        return min(1.0, int(STAIRS * self.last_step / (self.until * self.total_steps)) / STAIRS)

    def _field(self, group: dict[str, Any]) -> str | None:
        return sparsity_field(as_constraint(group.get("constraint")))

    def _value(self, group: dict[str, Any], start: float, final: float) -> float:
        return final + max(0, start - final) * (1 - self._progress()) ** 3

    def _apply(self) -> list[int]:
        """Give each set its present share, and list the groups in which that is a change."""
        changed = []
        for index, final in self.finals.items():
            group = self.optimizer.param_groups[index]
            constraint: Any = as_constraint(group["constraint"])
            if not (field := self._field(group)):
                raise ValueError(f"group {index} no longer has a sparse set, but {constraint!r}")
            dense = 1 if field == "fraction" else _dense_count(constraint, group["params"])
            value = self._value(group, self.start_fraction * dense, final)
            value = min(value, 1.0) if field == "fraction" else round(value)
            changed += [index] * (value != getattr(constraint, field))
            group["constraint"] = as_plain(dataclasses.replace(constraint, **{field: value}))
            group[SCHEDULED] = [value, final]
        return changed


def sparsity_field(constraint: Any) -> str | None:
    """The option of a set that says how many non-zeros a vertex has, if there is one."""
    if isinstance(constraint, SparseBall):
        return "k" if constraint.fraction is None else "fraction"
    return "n" if isinstance(constraint, NMSparseBall) else None


def _dense_count(constraint: Any, params: list[Any]) -> int:
    """The k, or n, at which a vertex has no zeros."""
    if isinstance(constraint, NMSparseBall):
        return constraint.m
    axes = slice(1) if constraint.reads_rows else slice(constraint.scope == "row", None)
    counts = [math.prod(param.shape[axes]) for param in params if has_entries(param)]
    return sum(counts) if constraint.scope == "group" else max(counts, default=1)
