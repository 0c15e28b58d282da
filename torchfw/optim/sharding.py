"""Tensors that are split across ranks, and the ways of splitting that must be refused."""

import inspect
import sys
from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor

from ..constraints import Constraint


def is_dtensor(x: Tensor) -> bool:
    # No DTensor can exist before its module, which is slow to import, has been loaded.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(x, module.DTensor)


def local_part(x: Any) -> Tensor:
    """This rank's values, without autograd, and without a subclass that only wraps functions."""
    local = x.detach().to_local() if is_dtensor(x) else x.detach()
    if type(local) is not Tensor and type(local).__torch_dispatch__ is Tensor.__torch_dispatch__:
        return local.as_subclass(Tensor)
    return local


def like_param(local: Tensor, param: Any) -> Tensor:
    """This rank's values, as a tensor that is distributed the way `param` is."""
    if not is_dtensor(param):
        return local
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(
        local, param.device_mesh, param.placements, shape=param.shape, stride=param.stride()
    )


def whole(local: Tensor, param: Tensor) -> Tensor:
    """Gather a tensor from its shards."""
    spread: Any = like_param(local, param)
    return spread.full_tensor() if is_dtensor(param) else spread


def own_share(full: Tensor, param: Any) -> Tensor:
    """This rank's shard of a tensor that every rank holds whole."""
    if not is_dtensor(param):
        return full
    from torch.distributed.tensor import DTensor

    return (
        DTensor.from_local(full, param.device_mesh)
        .redistribute(placements=param.placements)
        .to_local()
    )


def peers_of(param: Any) -> tuple[Any, ...]:
    """The process groups across which `param` is split; none for a whole tensor."""
    if not is_dtensor(param):
        return ()
    split = [axis for axis, way in enumerate(param.placements) if not way.is_replicate()]
    return tuple(param.device_mesh.get_group(axis) for axis in split)


def all_reduce(x: Tensor, peers: Sequence[Any], largest: bool = False) -> Tensor:
    for group in peers:
        dist.all_reduce(x, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM, group)
    return x


def position(peers: Sequence[Any]) -> tuple[int, int]:
    """This rank's place among all the holders of a tensor, and how many they are."""
    place, count = 0, 1
    for group in peers:
        place, count = place * group.size() + group.rank(), count * group.size()
    return place, count


def check_placement(constraint: Constraint, names: Sequence[str], params: Sequence[Any]) -> None:
    """Refuse whatever would turn a set into one over a rank's own shard."""
    for name, param in zip(names, params, strict=True):
        if getattr(param, "_fsdp_flattened", False) or getattr(param, "_is_flat_param", False):
            raise ValueError(
                f"{name} was flattened by FullyShardedDataParallel (FSDP1), which hides the "
                "tensors that the sets are about; use torch.distributed.fsdp.fully_shard"
            )
        ways = param.placements if is_dtensor(param) else ()
        cuts_rows = any(getattr(way, "dim", 0) != 0 for way in ways)
        if cuts_rows and (constraint.scope == "row" or constraint.reads_rows):
            raise ValueError(f"{constraint!r} needs whole rows; shard {name} along dimension 0")
    if constraint.scope == "group" and len({peers_of(param) for param in params}) > 1:
        raise ValueError(
            "scope='group' needs all of its tensors sharded over the same ranks, or none; "
            "put the others in a group of their own"
        )


def refuse_joint_set_under_zero(constraint: Constraint) -> None:
    # ZeRO builds its inner optimizer from one rank's tensors and tells it nothing; that it is
    # the caller is the only sign.
    module = sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer")
    frame = inspect.currentframe() if module and constraint.scope == "group" else None
    while module and frame:
        if isinstance(frame.f_locals.get("self"), module.ZeroRedundancyOptimizer):
            raise ValueError(
                "ZeroRedundancyOptimizer splits a group across ranks, so scope='group' would "
                "become one set for each rank; use scope='tensor', or DDP or fully_shard"
            )
        frame = frame.f_back
