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
from ..constraints.numerics import widest_dtype
from ..constraints.plain import as_plain
from .batch import Batch, make_batches
from .member import Member, address
from .options import Settings, check_choices, group_label, naming, tensor_names
from .scalars import COLUMN, Scalars
from .sharding import check_placement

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


class Group:
    def __init__(
        self, options: dict[str, Any], index: int, state: Any, before: "Group | None"
    ) -> None:
        self.options, self.label = options, group_label(options, index)
        with naming(self.label):
            self.constraint = check_group(options, index)
        self.joint = self.constraint is not None and self.constraint.scope == "group"
        self._choices = [_snapshot(options.get(key)) for key in _CHOICES]
        self._ids = list(map(id, options["params"]))
        self._hollow = [param for param in options["params"] if not has_entries(param)]

        # A tied weight may be listed twice, and must still take one step.
        names = dict(zip(options["params"][::-1], tensor_names(options, index)[::-1], strict=True))
        self.params = [param for param in dict.fromkeys(options["params"]) if has_entries(param)]
        device = self.params[0].device if self.params else torch.device("cpu")
        self.table = torch.zeros(
            len(self.params), len(COLUMN), dtype=widest_dtype(device), device=device
        )
        self.columns = Scalars(*self.table.unbind(1))
        self.last_step = self.table[:, COLUMN.gap : COLUMN.step_size + 1]
        any_order = self.constraint is None or self.constraint.any_order
        self.members = [
            Member(param, names[param], self.table[row], row, any_order)
            for row, param in enumerate(self.params)
        ]
        plain = all(type(param) in (Tensor, nn.Parameter) for param in self.params)
        self._address = Tensor.data_ptr if plain else address
        self._addresses = list(map(self._address, self.params))
        self.open([member for member in self.members if state.get(member.param)], state)
        if before is not None and _resized(before.constraint, self.constraint):
            self.columns.settled.zero_()

        # Each tensor's version counter when it was last known to be in its set.
        self.versions: list[int | None] = [None] * len(self.members)
        self.reported_skips = self.columns.skipped.clone()
        self.active: list[Member] = []
        self.plan: Any = None  # the fused step's tables
        self._batches: dict[tuple[Member, ...], list[Batch]] = {}

    def is_current(self, options: dict[str, Any], state: Any) -> bool:
        if (
            options is not self.options
            or self._choices != [options.get(key) for key in _CHOICES]
            or self._ids != list(map(id, options["params"]))
            or self._addresses != list(map(self._address, self.params))
            or any(map(has_entries, self._hollow))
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
        for member in members:
            if member.state is None or (momentum and member.buffer is None):
                member.adopt(state[member.param], momentum, dampening)
                self.plan = None

    def trainable(self) -> list[Member]:
        return [m for m in self.members if m.param.requires_grad or m.param.grad is not None]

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

    def vouch_for(self, members: Sequence[Member]) -> None:
        if self.joint or len(members) == len(self.members):
            self.versions = [param._version for param in self.params] if members else self.versions
        else:
            for member in members:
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


def _snapshot(choice: Any) -> Any:
    return copy.deepcopy(choice) if isinstance(choice, dict) else choice


def _resized(old: Any, new: Any) -> bool:
    """Whether a resolved radius has lost its meaning. A mere change of k keeps it."""
    if isinstance(old, Ball) and isinstance(new, Ball):
        sizes = [(type(c), c.radius, c.scale, c.scope) for c in (old, new)]
        return sizes[0] != sizes[1]
    return old != new
