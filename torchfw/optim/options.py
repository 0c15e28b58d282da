"""A parameter group's options: checked once, then read afresh at every step."""

import contextlib
import difflib
import itertools
import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from ..constraints import Constraint, L2Ball, as_constraint
from ..constraints.checks import number, one_of
from ..step_rules import StepRule

# A set, its plain-data form, the name of its type, or None for no set.
ConstraintLike = Constraint | dict[str, Any] | str | None
OnInfeasible = Literal["shrink", "raise"]
OnNonfinite = Literal["skip", "raise"]
DEFAULT_SET = L2Ball()
# Keys of a group that the user does not write. `Constrained` marks the groups that take its set,
# and `SparsityScheduler` notes [present density, final density, step] and when zeros are held.
INHERITS, SCHEDULED, HOLDS_ZEROS = "inherits_constraint", "sparsity_schedule", "holds_zeros"
_BELONG_TO_THE_SET = ("radius", "scope", "fraction")


class SGDOptions(NamedTuple):
    """SGD's options for one step. Schedulers rewrite them, so they are never cached."""

    lr: Any  # a float, or a 0-d tensor if reading it would stall a device
    momentum: float
    dampening: float
    weight_decay: float
    nesterov: bool
    maximize: bool

    @classmethod
    def of(cls, group: dict[str, Any]) -> "SGDOptions":
        lr = group["lr"]
        return cls(
            lr.reshape(()) if isinstance(lr, Tensor) and not lr.is_cpu else float(lr),
            float(group["momentum"]),
            float(group["dampening"]),
            float(group["weight_decay"]),
            bool(group["nesterov"]),
            bool(group["maximize"]),
        )


def has_entries(param: Tensor) -> bool:
    return not torch.nn.parameter.is_lazy(param) and param.is_floating_point() and param.numel() > 0


def same(old: Any, new: Any) -> bool:
    """Whether two options are equal. A user's set counts by identity: its == may compare arrays."""
    try:
        return old is new or (isinstance(old, str | dict) and old == new)
    except (ValueError, RuntimeError):  # arrays in a dict, which a checked one never has
        return False


def tensor_names(group: dict[str, Any], index: int) -> list[str]:
    names, count = group.get("param_names", ()), len(group["params"])
    # ZeRO hands each rank some of a group's tensors, but all of its names.
    return list(names) if len(names) == count else [f"group{index}.{i}" for i in range(count)]


def distinct_names(named: Iterable[tuple[str, Tensor]]) -> list[str]:
    """Two modules may each have a "weight". The second then goes by "weight#2"."""
    owners: dict[str, Tensor] = {}
    names = []
    for name, tensor in named:
        candidates = itertools.chain([name], (f"{name}#{n}" for n in itertools.count(2)))
        names.append(next(c for c in candidates if owners.setdefault(c, tensor) is tensor))
    return names


def unwrapped(optimizer: Any) -> Any:
    """The optimizer inside Accelerate's or Lightning's wrapper."""
    while isinstance(inner := getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = inner
    return optimizer


def group_label(group: dict[str, Any], index: int) -> str:
    names = group.get("param_names")
    detail = group.get("name") or (names and names[0] + (", ..." if len(names) > 1 else ""))
    return f'group {index} ("{detail}")' if detail else f"group {index}"


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """Say which group a ValueError is about."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{label}: {error}",)
        raise


def check_numbers(group: dict[str, Any]) -> None:
    """SGD's own checks. Made at construction only: a scheduler may end on a negative lr."""
    for name in ("lr", "momentum", "dampening", "weight_decay"):
        value = group[name]
        if isinstance(value, Tensor):
            if value.numel() != 1:
                raise ValueError(f"a tensor {name} must have one element, got {value.numel()}")
            if value.is_meta:
                continue
            value = value.reshape(())
        if not math.isfinite(number(name, value)) or (value < 0 and name != "dampening"):
            raise ValueError(f"{name} must be finite and not negative, got {value}")
    if group["nesterov"] and (group["momentum"] <= 0 or group["dampening"] != 0):
        raise ValueError("nesterov needs momentum above 0 and dampening of 0")
    if group.get("differentiable"):
        raise ValueError("differentiable=True is not supported: an oracle has no useful derivative")


def check_keys(group: dict[str, Any], known: Collection[str]) -> None:
    """Refuse near misses of our options, and leave other tools' keys alone."""
    for key in group:
        if key in known or not isinstance(key, str):
            continue
        if key in _BELONG_TO_THE_SET:
            raise ValueError(
                f"{key!r} is an option of the set, not of the group: write "
                f"'constraint': {{'type': ..., {key!r}: {group[key]!r}}}"
            )
        for meant in difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.84):
            if f"{meant}_" not in key and f"_{meant}" not in key:
                raise ValueError(f"unknown option {key!r}; did you mean {meant!r}?")


def check_choices(group: dict[str, Any]) -> Constraint | None:
    """Check the options that choose how a step is made, and return the group's set."""
    constraint = as_constraint(group["constraint"])
    one_of("on_infeasible", group["on_infeasible"], get_args(OnInfeasible))
    one_of("on_nonfinite", group["on_nonfinite"], get_args(OnNonfinite))
    if group.get("fused") not in (None, True, False):
        raise ValueError(f"fused must be None, True or False, got {group['fused']!r}")
    if "step_rule" in group:
        one_of("step_rule", group["step_rule"], get_args(StepRule))
    if constraint and group.get("step_rule") == "diameter" and not constraint.defines("diameter"):
        raise ValueError(
            f"step_rule='diameter' needs {type(constraint).__name__} to define diameter(shape); "
            "add it, or use another rule"
        )
    return constraint
