"""State dicts: tensors and plain data on the way out, checked and uncast on the way in."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import Constraint, as_constraint
from ..constraints.plain import as_plain
from ..vectors.numerics import working_dtype
from .group import check_group, has_entries
from .options import group_label, naming, tensor_names
from .state import Scalars

# Kept in every group, because distributed checkpoints and ZeRO drop any other key.
FORMAT_KEY, FORMAT = "torchfw_format", 1
_OWN_SET = "custom"


def export(live: list[dict[str, Any]], saved: dict[str, Any]) -> None:
    for group, entry in zip(live, saved["param_groups"], strict=True):
        plain = as_plain(as_constraint(group["constraint"]))
        if isinstance(plain, Constraint):
            plain = {"type": _OWN_SET, "class": type(plain).__name__}
        entry.update({k: v.item() for k, v in entry.items() if isinstance(v, np.generic)})
        entry["constraint"] = plain
        entry["shapes"] = [list(p.shape) if has_entries(p) else None for p in group["params"]]
        for param, key in zip(group["params"], entry["params"], strict=True):
            if key in saved["state"]:
                values = saved["state"][key].items()
                saved["state"][key] = {name: _portable(name, x, param) for name, x in values}


def _portable(name: str, value: Any, param: Tensor) -> Any:
    """A scalar in a dtype that every device has: some lack the float64 that a step works in."""
    if name not in Scalars._fields or not isinstance(value, Tensor):
        return value
    return value.to(torch.int64 if name in ("step", "skipped") else working_dtype(param.dtype))


def in_order_of(live: list[dict[str, Any]], saved: dict[str, Any]) -> dict[str, Any]:
    """`saved` with each group's tensors in this optimizer's order, where both have names."""
    entries = saved["param_groups"]
    if len(entries) != len(live):
        raise ValueError(
            f"the state dict has {len(entries)} parameter groups and this optimizer has "
            f"{len(live)}; build the optimizer with the groups it was saved with"
        )
    all_saved = {name for entry in entries for name in _bare_names(entry)}
    ordered = []
    for index, (group, entry) in enumerate(zip(live, entries, strict=True)):
        ours, theirs, entry = _bare_names(group), _bare_names(entry), dict(entry)
        if ours and len(ours) == len(theirs):
            entry["param_names"] = group["param_names"]
            if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
                places = [*map({name: i for i, name in enumerate(theirs)}.get, ours)]
                # A distributed checkpoint lists its keys, which are names, in our order already.
                lists = ["shapes"] + ["params"] * isinstance(entry["params"][0], int)
                entry |= {key: [entry[key][i] for i in places] for key in lists if key in entry}
            elif moved := [
                a for a, b in zip(ours, theirs, strict=True) if a != b and a in all_saved
            ]:
                raise ValueError(
                    f"{group_label(group, index)}: {', '.join(moved)} had another group or place "
                    "when the state dict was saved; build the optimizer as it was built then"
                )
        ordered.append(entry)
    return {**saved, "param_groups": ordered}


def _bare_names(group: dict[str, Any]) -> list[str]:
    """The tensors' names without what DDP and torch.compile add, or none if they have none."""
    names = group.get("param_names", [])
    if len(names) != len(group["params"]):  # ZeRO's ranks hold some tensors, but all names.
        return []
    return [re.sub(r"(?<![^.])(module|_orig_mod)\.", "", name) for name in names]


def import_groups(
    live: list[dict[str, Any]], saved: dict[str, Any], check_support: Callable[..., None]
) -> list[dict[str, Any]]:
    """The saved groups as they should stand in this optimizer."""
    entries = saved["param_groups"]
    merged = []
    for index, (group, entry) in enumerate(zip(live, entries, strict=True)):
        with naming(group_label(group, index)):
            _check_tensors(group, index, entry, saved["state"])
            options = _merge(group, entry)
            check_support(options, check_group({**options, "params": group["params"]}, index))
        merged.append(options)
    return merged


def import_state(live: list[dict[str, Any]], saved: dict[str, Any]) -> dict[Tensor, Any]:
    """Copies of the saved state, in their own dtypes. Torch would cast them to the weights'."""
    state = {}
    for group, entry in zip(live, saved["param_groups"], strict=True):
        for param, key in zip(group["params"], entry["params"], strict=True):
            if values := saved["state"].get(key):
                state[param] = {
                    name: value.detach().clone() if isinstance(value, Tensor) else value
                    for name, value in values.items()
                }
    return state


def _merge(group: dict[str, Any], entry: dict[str, Any]) -> dict[str, Any]:
    if "dampening" not in entry:
        raise ValueError("the state dict is from neither a torchfw optimizer nor torch's SGD")
    if entry.get(FORMAT_KEY, FORMAT) > FORMAT:
        raise ValueError(
            f"the state dict has format {entry[FORMAT_KEY]}, and this release reads up to "
            f"{FORMAT}; upgrade torchfw"
        )
    # SGD's groups lack our options, and its choice of kernel says nothing about ours.
    dropped = ("shapes",) if FORMAT_KEY in entry else ("fused", "foreach", "differentiable")
    options = {**group, **{key: value for key, value in entry.items() if key not in dropped}}
    plain = options["constraint"]
    if isinstance(plain, dict) and plain.get("type") == _OWN_SET:
        if type(group["constraint"]).__name__ != plain["class"]:
            raise ValueError(
                f"the state dict was saved with your own set {plain['class']}, which it cannot "
                f"hold; build the optimizer with constraint={plain['class']}(...) before loading"
            )
        options["constraint"] = group["constraint"]
    return options


def _check_tensors(group: dict[str, Any], index: int, entry: dict[str, Any], state: Any) -> None:
    remedy = "the state dict is from another model; load it into the model it was saved with"
    params, keys = group["params"], entry["params"]
    if len(params) != len(keys):
        raise ValueError(f"it has {len(params)} tensors, but {len(keys)} were saved: {remedy}")
    shapes = entry.get("shapes", [None] * len(keys))
    for name, param, key, shape in zip(
        tensor_names(group, index), params, keys, shapes, strict=True
    ):
        shape = getattr((state.get(key) or {}).get("momentum_buffer"), "shape", shape)
        if shape is not None and has_entries(param) and tuple(shape) != tuple(param.shape):
            raise ValueError(
                f"{name} has shape {tuple(param.shape)}, but {tuple(shape)} was saved: {remedy}"
            )
