"""What a parameter group's steps reuse: flat views of its tensors, their state and their buckets.

All of it derives from `param_groups` and `state`, which anyone may edit between steps. So it is
checked against them at every step, rebuilt when they differ, and never saved.
"""

import copy
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..constraints.ball import Ball
from ..constraints.builtin import BuiltIn
from ..constraints.custom import Custom, as_built_in
from ..constraints.plain import as_plain
from ..vectors.numerics import has_values, widest_dtype
from .flat_param import FlatParam, address, mark_overlaps
from .options import SGDOptions, check_choices, group_label, naming, tensor_names
from .portable.bucket import Bucket, make_buckets
from .sharding import check_placement, local_part
from .state import COLUMN, MASTER, MOMENTUM, RESIDUALS, TENSOR_KEYS, Scalars

SIZED_AS = "sized_as"
_CHOICES = ("constraint", "step_rule", "on_infeasible", "on_nonfinite", "fused")


def has_entries(param: Tensor) -> bool:
    return not nn.parameter.is_lazy(param) and param.is_floating_point() and param.numel() > 0


def check_group(options: dict[str, Any], index: int) -> BuiltIn | None:
    """Check a group's choices and tensors, put its set in plain form, and return the set."""
    given, names = check_choices(options), tensor_names(options, index)
    for name, param in zip(names, options["params"], strict=True):
        if param.is_complex():
            raise ValueError(
                f"{name} is complex, and the sets are real; "
                "keep it as a real tensor and apply torch.view_as_complex in the model"
            )
    if constraint := as_built_in(given):
        check_placement(constraint, names, options["params"])
        if options.get("step_rule") == "vertex":
            _require_origin(constraint, [p for p in options["params"] if has_entries(p)])
    # Objects would break weights_only loading, and ZeRO saves live groups as they are.
    options["constraint"] = as_plain(given)
    return constraint


def _require_origin(constraint: BuiltIn, params: list[Tensor]) -> None:
    """The vertex rule's weights lie between the origin and a vertex, so both must be inside."""
    if isinstance(constraint, Ball):
        return
    reason = "use a ball such as KSupportBall or LinfBall, or step_rule='tracking'"
    if isinstance(constraint, Custom):
        shapes = {tuple(p.shape[constraint.scope == "row" :]) for p in params}
        shapes = {(sum(p.numel() for p in params),)} if constraint.scope == "group" else shapes
        zeros = (torch.zeros(shape, device=params[0].device) for shape in shapes if params)
        if constraint.defines("contains") and all(map(constraint.own.contains, zeros)):
            return
        reason = "if yours does, define contains(x) to say so"
    raise ValueError(
        f"step_rule='vertex' makes the weights a multiple of a vertex, which stays inside only if "
        f"the set surrounds the origin, and {constraint.name} is not known to; {reason}"
    )


def size_signature(constraint: BuiltIn | None) -> str:
    """What a relative radius was measured for. A mere change of k keeps the radius."""
    if not isinstance(constraint, Ball):
        return ""
    return f"{constraint.type_name} {constraint.scope} {constraint.radius} {constraint.scale}"


class Group:
    def __init__(self, options: dict[str, Any], index: int, names: list[str], state: Any) -> None:
        self.options, self.names, self.label = options, names, group_label(options, index)
        with naming(self.label):
            self.constraint = check_group(options, index)
        self.joint = self.constraint is not None and self.constraint.scope == "group"
        # The key of the residual in each tensor's state, if the step rule keeps one.
        self.residual = RESIDUALS.get(options.get("step_rule", "")) if self.constraint else None
        self._choices = {key: _snapshot(options.get(key)) for key in _CHOICES}
        self._ids = list(map(id, options["params"]))

        # A tied weight may be listed twice, and must still take one step.
        named: dict[Tensor, str] = {}
        for tensor, name in zip(options["params"], names, strict=True):
            named.setdefault(tensor, name)
        self.tensors = [tensor for tensor in named if state.get(tensor) or self._counts(tensor)]
        self._left_out = list(named.keys() - set(self.tensors))
        self._strides = [tensor.stride() for tensor in self.tensors]
        any_order = self.constraint is None or self.constraint.any_order
        self.params = [FlatParam(t, named[t], i, any_order) for i, t in enumerate(self.tensors)]
        mark_overlaps(self.params)

        device = local_part(self.tensors[0]).device if self.tensors else torch.device("cpu")
        shape = len(self.params), len(COLUMN)
        self.table = torch.zeros(shape, dtype=widest_dtype(device), device=device)
        self.columns = Scalars(*self.table.unbind(1))
        self.last_step = self.table[:, COLUMN.gap : COLUMN.step_size + 1]
        self.buckets: list[Bucket] = []
        self._adopt([param for param in self.params if state.get(param.param)], state)
        if options.get(SIZED_AS) != size_signature(self.constraint):
            options[SIZED_AS] = size_signature(self.constraint)
            self.columns.settled.zero_()
        self._reported_skips = [0.0] * len(self.params)
        if has_values(self.table):
            self._reported_skips = self.columns.skipped.tolist()
            turns = (self.columns.step + self.columns.skipped).tolist()
            for param, count in zip(self.params, turns, strict=True):
                param.turns = int(count)

        # Each tensor's version counter when it was last known to be in its set.
        self._versions: list[int | None] = [None] * len(self.params)
        self.steps, self.warned_of_size = 0, False
        self.active: list[FlatParam] = []  # those with a gradient in this step

    def _counts(self, tensor: Tensor) -> bool:
        """A frozen tensor matters only to a joint set, where it takes up room."""
        return (self.joint or _is_trainable(tensor)) and has_entries(tensor)

    # State

    def create_state(self, params: Sequence[FlatParam], state: Any) -> None:
        """Give `params` all of their state, keeping what they have."""
        needs_buffer = self.options["momentum"] != 0
        if any(p.state is None or (needs_buffer and MOMENTUM not in p.state) for p in params):
            self._adopt(params, state)

    def _adopt(self, params: Sequence[FlatParam], state: Any) -> None:
        for param in params:
            param.state = state[param.param]
            self._complete(param, state[param.param])
        # The buckets move the state tensors into memory of their own.
        extreme = any(bucket.extreme for bucket in self.buckets)
        self.buckets = []
        # The kernel's jobs, with the active parameters that they were made for.
        self.fused_jobs: tuple[list[FlatParam], list[Any]] | None = None
        self.buckets = make_buckets(self.params, self.constraint, self.table)
        self.set_extreme(extreme)

        # Note all that a step writes to: a tensor can be replaced, and its memory can move.
        self._entries = [
            (param.state, key, param.state[key])
            for param in self.params
            if param.state
            for key in ("step", *param.flat_state)
        ]
        kept = [tensor for _, key, tensor in self._entries if key != "step"]
        self._watched = [self.table, *self.tensors, *kept]
        plain = all(type(tensor) in (Tensor, nn.Parameter) for tensor in self._watched)
        self._address = Tensor.data_ptr if plain else address
        self._addresses = list(map(self._address, self._watched))

    def _complete(self, param: FlatParam, entry: dict[str, Any]) -> None:
        """Fill in what a tensor's state lacks. None stands for zeros, which a bucket allocates."""
        momentum, dampening = float(self.options["momentum"]), float(self.options["dampening"])
        if entry.get(MOMENTUM) is not None and "momentum_weight" not in entry:
            # SGD does not say how many gradients its buffer holds, so assume a long run.
            entry["momentum_weight"] = (1 - dampening) / (1 - momentum) if momentum < 1 else 1.0
        if self.residual not in entry:
            entry["checksum"] = -1
        for name, cell in zip(Scalars._fields, self.table[param.index].unbind(), strict=True):
            if name in entry:
                cell.copy_(torch.as_tensor(entry[name], dtype=cell.dtype))
            entry[name] = cell
        for key in TENSOR_KEYS:
            if entry.get(key) is None or (key in RESIDUALS.values() and key != self.residual):
                entry.pop(key, None)
        if self.residual:
            entry.setdefault(self.residual, None)
        else:
            del entry["checksum"]
        if momentum:
            entry.setdefault(MOMENTUM, None)
        if param.local.dtype == param.dtype:
            entry.pop(MASTER, None)
        else:  # In half precision a small step would round to nothing.
            entry.setdefault(MASTER, param.param)

    def is_current(self, options: dict[str, Any], state: Any) -> bool:
        return (
            options is self.options
            and all(_same(choice, options.get(key)) for key, choice in self._choices.items())
            and self._ids == list(map(id, options["params"]))
            and self._addresses == list(map(self._address, self._watched))
            and self._strides == [tensor.stride() for tensor in self.tensors]
            and not any(map(self._counts, self._left_out))
            and all((state.get(p.param) or None) is p.state for p in self.params)
            and all(entry.get(key) is tensor for entry, key, tensor in self._entries)
        )

    # One step

    def begin_step(self) -> None:
        self.sgd, self.steps = SGDOptions.of(self.options), self.steps + 1
        grads = [tensor.grad for tensor in self.tensors]
        self.active = [p for p, grad in zip(self.params, grads, strict=True) if grad is not None]

    def buckets_with(self, params: Collection[FlatParam]) -> list[Bucket]:
        chosen = set(params)
        return [bucket for bucket in self.buckets if not chosen.isdisjoint(bucket.params)]

    def set_extreme(self, extreme: bool) -> None:
        """Say whether a radius is so large or small that squares of weights need a guard."""
        for bucket in self.buckets:
            for layout in filter(None, (bucket, bucket.rows)):
                layout.extreme = extreme

    def has_default_size(self) -> bool:
        """Whether the set is meant to be out of the way, and no warning has yet said otherwise."""
        ball, rule = self.constraint, self.options.get("step_rule", "gradient")
        unsized = isinstance(ball, Ball) and ball.radius is None and ball.scale is None
        # The other rules go to the boundary by design.
        return unsized and rule in ("gradient", "tracking") and not self.warned_of_size

    def lr_is_positive(self) -> bool:
        """It may sync, so a steady step must not ask."""
        return not has_values(self.table) or bool(self.sgd.lr > 0)

    def trainable(self) -> list[FlatParam]:
        return [param for param in self.params if _is_trainable(param.param)]

    def unchecked(self) -> list[FlatParam]:
        """The tensors about to move whose weights are not as this optimizer last left them."""
        if self.constraint is None or not self.active:
            return []
        versions = [tensor._version for tensor in self.tensors]
        if versions == self._versions:
            return []
        if self.joint:
            return self.trainable()
        return [p for p in self.active if versions[p.index] != self._versions[p.index]]

    def mark_checked(self) -> None:
        """Note that this step has left the active tensors in their sets."""
        if self.constraint is not None and self.active:
            for param in self.params if self.joint else self.active:
                self._versions[param.index] = param.param._version

    def take_skips(self) -> list[str]:
        """The names of the tensors that have sat out a step since the last call."""
        before, self._reported_skips = self._reported_skips, self.columns.skipped.tolist()
        counts = zip(self.params, before, self._reported_skips, strict=True)
        return [param.name for param, old, new in counts if new > old]


def _is_trainable(tensor: Tensor) -> bool:
    return tensor.requires_grad or tensor.grad is not None


def _snapshot(choice: Any) -> Any:
    return copy.deepcopy(choice) if isinstance(choice, dict) else choice


def _same(old: Any, new: Any) -> bool:
    """A user's set counts by identity, since its == may compare arrays."""
    try:
        return old is new or (isinstance(old, str | dict) and old == new)
    except (ValueError, RuntimeError):  # arrays in a dict, which a checked one never has
        return False
