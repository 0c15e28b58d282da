"""What a parameter group's steps reuse: flat views of its tensors, their state and their buckets.

All of it derives from `param_groups` and `state`, which anyone may edit between steps. So it is
checked against them at every step, rebuilt when they differ, and never saved.
"""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..constraints.ball import Ball
from ..constraints.builtin import BuiltIn
from ..constraints.custom import as_built_in
from ..constraints.plain import as_plain
from ..constraints.sparsity import Sparse
from ..vectors.numerics import has_values, widest_dtype
from .flat_param import FlatParam, address, mark_overlaps
from .options import HOLDS_ZEROS, SGDOptions, check_choices, has_entries, same
from .portable.bucket import Bucket, make_buckets
from .sharding import check_placement, local_part
from .state import COLUMN, MASTER, MOMENTUM, NO_CHECKSUM, TENSOR_KEYS, Z_KEYS, Scalars

SIZED_AS = "sized_as"
CHOICES = ("constraint", "step_rule", "on_infeasible", "on_nonfinite", HOLDS_ZEROS)


def check_group(options: dict[str, Any], names: list[str]) -> BuiltIn | None:
    """Check a group's choices and tensors, put its set in plain form, and return the set."""
    given, params = check_choices(options), options["params"]
    for name, param in zip(names, params, strict=True):
        if param.is_complex():
            raise ValueError(
                f"{name} is complex, and the sets are real; "
                "keep it as a real tensor and apply torch.view_as_complex in the model"
            )
    if constraint := as_built_in(given):
        check_placement(constraint, names, params)
        if options.get("step_rule") == "vertex":
            _require_origin(constraint, [*filter(has_entries, params)])
    # Objects would break weights_only loading, and ZeRO saves live groups as they are.
    options["constraint"] = as_plain(given)
    return constraint


def _require_origin(constraint: BuiltIn, params: list[Tensor]) -> None:
    """The vertex rule's weights lie between the origin and a vertex, so both must be inside."""
    shapes = {tuple(param.shape) for param in params}
    shapes = {(sum(map(Tensor.numel, params)),)} if constraint.scope == "group" else shapes
    if params and not all(constraint.holds_origin(shape, params[0].device) for shape in shapes):
        raise ValueError(
            "step_rule='vertex' makes the weights a multiple of a vertex, which stays inside only "
            f"if the set holds the origin, and {constraint.name} is not known to; use a ball such "
            "as KSupportBall, or step_rule='tracking', or give a set of your own contains(x)"
        )


def size_signature(constraint: BuiltIn | None) -> str:
    """What a relative radius was measured for. A mere change of k keeps the radius."""
    if not isinstance(constraint, Ball):
        return ""
    return f"{constraint.type_name} {constraint.scope} {constraint.radius} {constraint.scale}"


class Plan(NamedTuple):
    """What a `Group` is made from."""

    number: int  # of the parameter group that names it
    options: dict[str, Any]
    members: list[dict[str, Any]]  # the parameter groups in which its set is saved


class Group:
    def __init__(self, plan: Plan, label: str, names: list[str], state: Any) -> None:
        options = plan.options
        self.options, self.label, self._state = options, label, state
        self.constraint = constraint = check_group(options, names)
        self.joint = constraint is not None and constraint.scope == "group"
        self.rule: str = options.get("step_rule", "") if constraint else "constant"
        self.z = Z_KEYS.get(self.rule, "")  # the key of z in each tensor's state, if there is one
        # The set whose vertices a step uses. Zeros that are held need not be chosen again.
        self.form, self.holds_zeros = constraint, False
        if options.get(HOLDS_ZEROS) and self.rule == "vertex" and isinstance(constraint, Sparse):
            self.form, self.holds_zeros = constraint.without_zeros(), True
        self._choices = {key: _snapshot(options.get(key)) for key in (*CHOICES, "fused")}
        self._ids = list(map(id, options["params"]))

        # A tied weight may be listed twice, and must still take one step.
        named: dict[Tensor, str] = {}
        for tensor, name in zip(options["params"], names, strict=True):
            named.setdefault(tensor, name)
        self.tensors = [tensor for tensor in named if state.get(tensor) or self._counts(tensor)]
        self._left_out = list(named.keys() - set(self.tensors))
        self._strides = [tensor.stride() for tensor in self.tensors]
        self.params = [FlatParam(t, named[t], i, constraint) for i, t in enumerate(self.tensors)]
        mark_overlaps(self.params)

        device = local_part(self.tensors[0]).device if self.tensors else torch.device("cpu")
        shape = len(self.params), len(COLUMN)
        self.table = torch.zeros(shape, dtype=widest_dtype(device), device=device)
        self.columns = Scalars(*self.table.unbind(1))
        self.last_step = self.table[:, COLUMN.gap : COLUMN.step_size + 1]
        self.buckets: list[Bucket] = []
        self._adopt([param for param in self.params if state.get(param.param)])
        if options.get(SIZED_AS) != size_signature(constraint):
            self.columns.settled.zero_()
        for member in plan.members:
            member.update(
                {"constraint": options["constraint"], SIZED_AS: size_signature(constraint)}
            )
        self._reported_skips = [0.0] * len(self.params)
        if has_values(self.table):
            self._reported_skips = self.columns.skipped.tolist()
            turns = (self.columns.step + self.columns.skipped).tolist()
            for param, count in zip(self.params, turns, strict=True):
                param.turns = int(count)

        # Each tensor's version counter when it was last known to be in its set.
        self._versions: list[int | None] = [None] * len(self.params)
        self.steps, self.warned = 0, False
        # A device is stalled to learn of edits only at first, and for a while after each one.
        self.expects_edits, self.edited_at = True, -math.inf
        self.active: list[FlatParam] = []  # those with a gradient in this step

    def _counts(self, tensor: Tensor) -> bool:
        """A frozen tensor matters only to a joint set, where it takes up room."""
        return (self.joint or _is_trainable(tensor)) and has_entries(tensor)

    # State

    def create_state(self, params: Sequence[FlatParam]) -> None:
        """Give `params` all of their state, keeping what they have."""
        needs_buffer = self.options["momentum"] != 0
        if any(p.state is None or (needs_buffer and MOMENTUM not in p.state) for p in params):
            self._adopt(params)

    def _adopt(self, params: Sequence[FlatParam]) -> None:
        for param in params:
            param.state = self._state[param.param]
            self._complete(param, self._state[param.param])
        # The buckets move the state tensors into memory of their own.
        extreme = any(bucket.extreme for bucket in self.buckets)
        self.buckets = []
        # The kernel's jobs for each stage, with the active parameters that they were made for.
        self.fused_jobs: dict[int, tuple[list[FlatParam], list[Any]]] = {}
        self.buckets = make_buckets(self.params, self.constraint, self.table)
        self.set_extreme(extreme)

        # Note all that a step writes to: a tensor can be replaced, and its memory can move.
        self._entries = [
            (param.state, key, param.state[key])
            for param in self.params
            if param.state
            for key in ("step", *["checksum"] * bool(self.z), *param.flat_state)
        ]
        kept = [tensor for _, key, tensor in self._entries if key in TENSOR_KEYS]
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
        if self.z not in entry:
            entry["checksum"] = NO_CHECKSUM
        for name, cell in zip(Scalars._fields, self.table[param.index].unbind(), strict=True):
            if name in entry:
                cell.copy_(torch.as_tensor(entry[name], dtype=cell.dtype))
            entry[name] = cell
        for key in TENSOR_KEYS:
            if entry.get(key) is None or (key in Z_KEYS.values() and key != self.z):
                entry.pop(key, None)
        if self.z:
            entry.setdefault(self.z, None)
        else:
            del entry["checksum"]
        if momentum:
            entry.setdefault(MOMENTUM, None)
        if param.local.dtype == param.dtype:
            entry.pop(MASTER, None)
        else:  # In half precision a small step would round to nothing.
            entry.setdefault(MASTER, param.param)

    def is_current(self, options: dict[str, Any], state: Any) -> bool:
        """Whether it can go on with these options, which are its own from now on."""
        self.options = options
        return (
            state is self._state
            and all(same(choice, options.get(key)) for key, choice in self._choices.items())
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
        self.expects_edits = self.steps <= max(2, self.edited_at + 100)
        grads = [tensor.grad for tensor in self.tensors]
        self.active = [p for p, grad in zip(self.params, grads, strict=True) if grad is not None]

    def buckets_with(self, params: Collection[FlatParam]) -> list[Bucket]:
        chosen = set(params)
        return [
            bucket for bucket in self.buckets if chosen and not chosen.isdisjoint(bucket.params)
        ]

    def set_extreme(self, extreme: bool) -> None:
        """Say whether a radius is so large or small that squares of weights need a guard."""
        for bucket in self.buckets:
            for layout in filter(None, (bucket, bucket.rows)):
                layout.extreme = extreme

    def has_default_size(self) -> bool:
        """Whether the set is meant to be out of the way."""
        ball = self.constraint
        unsized = isinstance(ball, Ball) and ball.radius is None and ball.scale is None
        return unsized and self.rule in ("", "gradient", "tracking")  # Others seek the boundary.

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
        changed = [p for p in self.active if versions[p.index] != self._versions[p.index]]
        self.expects_edits |= self.joint or bool(changed)
        return self.trainable() if self.joint else changed

    def mark_checked(self) -> None:
        """Note that this step has left the active tensors in their sets."""
        if (
            self.holds_zeros and self.edited_at == self.steps
        ):  # The new weights may have too few zeros.
            self._versions = [None] * len(self.params)
        elif self.constraint is not None and self.active:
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
