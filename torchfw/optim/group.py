"""What a parameter group's steps reuse: views of its tensors, their scalars and their batches.

All of it derives from `param_groups` and `state`, which anyone may edit between steps. So it is
checked against them at every step, rebuilt when they differ, and never saved.
"""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..constraints.ball import Ball
from ..constraints.numerics import has_values, widest_dtype
from ..constraints.plain import as_plain
from .batch import Batch, make_batches
from .member import TENSOR_STATE, Member, address, mark_overlaps
from .options import Settings, check_choices, group_label, naming, tensor_names
from .scalars import COLUMN, Scalars
from .sharding import check_placement

SIZED_AS = "sized_as"
_CHOICES = ("constraint", "step_rule", "on_infeasible", "on_nonfinite", "fused")


def has_entries(param: Tensor) -> bool:
    return not nn.parameter.is_lazy(param) and param.is_floating_point() and param.numel() > 0


def check_group(options: dict[str, Any], index: int) -> Any:
    """Check a group's choices and tensors, put its set in plain form, and return the set."""
    constraint, names = check_choices(options), tensor_names(options, index)
    for name, param in zip(names, options["params"], strict=True):
        if param.is_complex():
            raise ValueError(
                f"{name} is complex, and the sets are real; "
                "keep it as a real tensor and apply torch.view_as_complex in the model"
            )
    if constraint is not None:
        check_placement(constraint, names, options["params"])
    # Objects would break weights_only loading, and ZeRO saves live groups as they are.
    options["constraint"] = as_plain(constraint)
    return constraint


def size_signature(constraint: Any) -> str:
    """What a relative radius was measured for. A mere change of k keeps the radius."""
    if not isinstance(constraint, Ball):
        return ""
    return f"{constraint.type_name} {constraint.scope} {constraint.radius} {constraint.scale}"


class Group:
    def __init__(self, options: dict[str, Any], index: int, state: Any) -> None:
        self.options, self.label = options, group_label(options, index)
        with naming(self.label):
            self.constraint = check_group(options, index)
        self.joint = self.constraint is not None and self.constraint.scope == "group"
        self._choices = {key: _snapshot(options.get(key)) for key in _CHOICES}
        self._ids = list(map(id, options["params"]))

        # A tied weight may be listed twice, and must still take one step.
        names: dict[Tensor, str] = {}
        for param, name in zip(options["params"], tensor_names(options, index), strict=True):
            names.setdefault(param, name)
        self.params = [param for param in names if state.get(param) or self._counts(param)]
        self._left_out = list(names.keys() - set(self.params))

        device = self.params[0].device if self.params else torch.device("cpu")
        shape = len(self.params), len(COLUMN)
        self.table = torch.zeros(shape, dtype=widest_dtype(device), device=device)
        self.columns = Scalars(*self.table.unbind(1))
        self.last_step = self.table[:, COLUMN.gap : COLUMN.step_size + 1]
        any_order = self.constraint is None or self.constraint.any_order
        self.members = [
            Member(param, names[param], self.table[row], row, any_order)
            for row, param in enumerate(self.params)
        ]
        mark_overlaps(self.members)
        self._strides = [param.stride() for param in self.params]
        self._watch()
        self.open([member for member in self.members if state.get(member.param)], state)
        if options.get(SIZED_AS) != size_signature(self.constraint):
            options[SIZED_AS] = size_signature(self.constraint)
            self.columns.settled.zero_()
        if has_values(self.table):
            turns = (self.columns.step + self.columns.skipped).tolist()
            for member, count in zip(self.members, turns, strict=True):
                member.turns = int(count)

        # Each tensor's version counter when it was last known to be in its set.
        self.versions: list[int | None] = [None] * len(self.members)
        self.reported_skips = self.columns.skipped.clone()
        self.active: list[Member] = []
        self.plan: Any = None  # the fused step's tables
        self._batches: dict[tuple[Member, ...], list[Batch]] = {}

    def _counts(self, param: Tensor) -> bool:
        """A frozen tensor matters only to a joint set, where it takes up room."""
        return (self.joint or _is_trainable(param)) and has_entries(param)

    def _watch(self) -> None:
        """Note where all the memory is that a step writes: it can move under the same tensor."""
        states = [member.state for member in self.members if member.state]
        kept = [state[key] for state in states for key in TENSOR_STATE if key in state]
        self._watched = [self.table, *self.params, *kept]
        plain = all(type(tensor) in (Tensor, nn.Parameter) for tensor in self._watched)
        self._address = Tensor.data_ptr if plain else address
        self._addresses = list(map(self._address, self._watched))

    def is_current(self, options: dict[str, Any], state: Any) -> bool:
        if (
            options is not self.options
            or not all(_same(choice, options.get(key)) for key, choice in self._choices.items())
            or self._ids != list(map(id, options["params"]))
            or self._addresses != list(map(self._address, self._watched))
            or self._strides != [param.stride() for param in self.params]
            or any(map(self._counts, self._left_out))
        ):
            return False
        for member in self.members:
            entry = state.get(member.param) or None
            if entry is not member.state or (
                entry
                and (
                    entry.get("step") is not member.marks[0]
                    or entry.get("momentum_buffer") is not member.marks[1]
                )
            ):
                return False
        return True

    def begin_step(self) -> None:
        self.settings = Settings.of(self.options)
        grads = [param.grad for param in self.params]
        self.active = [m for m, grad in zip(self.members, grads, strict=True) if grad is not None]

    def open(self, members: Sequence[Member], state: Any) -> None:
        """Give `members` all of their state, keeping what they have."""
        momentum, dampening = float(self.options["momentum"]), float(self.options["dampening"])
        lacking = [m for m in members if m.state is None or (momentum and m.buffer is None)]
        for member in lacking:
            member.adopt(state[member.param], momentum, dampening)
        if lacking:
            self.plan = None
            self._watch()

    def moves(self) -> bool:
        """Whether lr is above 0. It may sync, so a steady step must not ask."""
        return not has_values(self.table) or bool(self.settings.lr > 0)

    def trainable(self) -> list[Member]:
        return [m for m in self.members if _is_trainable(m.param)]

    def unchecked(self) -> list[Member]:
        """The tensors about to move whose weights are not as this optimizer last left them."""
        if self.constraint is None or not self.active:
            return []
        versions = [param._version for param in self.params]
        if versions == self.versions:
            return []
        if self.joint:
            return self.trainable()
        return [m for m in self.active if versions[m.row] != self.versions[m.row]]

    def vouch(self) -> None:
        """Note that this step has left the active tensors in their sets."""
        if self.constraint is not None and self.active:
            for member in self.members if self.joint else self.active:
                self.versions[member.row] = member.param._version

    def batches(self, active: Sequence[Member]) -> list[Batch]:
        key = tuple(active)
        if key not in self._batches:
            if len(self._batches) >= 8:  # a model may use other tensors at every step
                del self._batches[next(iter(self._batches))]
            self._batches[key] = make_batches(self.members, active, self.constraint, self.table)
        return self._batches[key]

    def take_skips(self) -> list[str]:
        """The names of the tensors that have sat out a step since the last call."""
        counts = (self.columns.skipped - self.reported_skips).tolist()
        self.reported_skips = self.columns.skipped.clone()
        return [
            member.name for member, count in zip(self.members, counts, strict=True) if count > 0
        ]


def _is_trainable(param: Tensor) -> bool:
    return param.requires_grad or param.grad is not None


def _snapshot(choice: Any) -> Any:
    return copy.deepcopy(choice) if isinstance(choice, dict) else choice


def _same(old: Any, new: Any) -> bool:
    """A user's set counts by identity, since its == may compare arrays."""
    try:
        return old is new or (isinstance(old, str | dict) and old == new)
    except (ValueError, RuntimeError):  # arrays in a dict, which a checked one never has
        return False
