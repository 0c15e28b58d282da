"""One parameter as the steps see it: flat, local to this rank, and at least float32."""

from typing import Any

import torch
from torch import Tensor

from ..constraints.numerics import has_values, working_dtype
from .scalars import Scalars
from .sharding import is_dtensor, like_param, local_part, peers_of

TENSOR_STATE = ("momentum_buffer", "master")
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


def address(param: Tensor) -> int:
    local = local_part(param)
    return local.data_ptr() if has_values(local) else 0


class Member:
    def __init__(
        self, param: Tensor, name: str, scalars: Tensor, row: int, any_order: bool
    ) -> None:
        self.param, self.name, self.scalars, self.row = param, name, scalars, row
        self.shape = tuple(param.shape)
        self.peers = peers_of(param)
        # Holding this alias also keeps the memory from being reused under the same address.
        self.local = local = local_part(param)
        self.dtype = working_dtype(param.dtype)
        # Where the set allows, entries are taken in memory order, which saves a copy.
        self.order: tuple[int, ...] | None = None
        layout = _CHANNELS_LAST.get(local.ndim) if any_order and not is_dtensor(param) else None
        if layout and not local.is_contiguous() and local.is_contiguous(memory_format=layout):
            self.order = (0, *range(2, local.ndim), 1)
        dense = self.order is not None or local.is_contiguous()
        # The weights themselves, if they can be worked on in place.
        self.alias = self.flatten(local) if dense and local.dtype == self.dtype else None
        self.overlaps = False  # whether an earlier member has some of the same memory
        self.turns = 0  # the steps it has had a gradient for, as the host knows without a read
        self.state: dict[str, Any] | None = None
        self.marks: tuple[Any, Any] = (None, None)
        self.buffer: Tensor | None = None
        self.master: Tensor | None = None

    def flatten(self, x: Tensor) -> Tensor:
        return (x.permute(self.order) if self.order else x).reshape(-1)

    def unflatten(self, flat: Tensor) -> Tensor:
        if self.order is None:
            return flat.view(self.local.shape)
        return flat.view([self.local.shape[axis] for axis in self.order]).movedim(-1, 1)

    def weights(self) -> Tensor:
        if self.alias is not None:
            return self.alias
        flat = self.flatten(self.local)
        if self.master is None:
            return flat.to(self.dtype, copy=True)
        # An entry that no longer matches its master copy was set by someone else, and wins.
        return torch.where(self.master.to(flat.dtype) == flat, self.master, flat)

    def set_weights(self, flat: Tensor) -> None:
        if self.master is not None:
            self.master.copy_(flat)
        self.local.copy_(self.unflatten(flat))

    def gradient(self) -> Tensor:
        grad: Any = self.param.grad
        if is_dtensor(grad) and grad.placements != self.param.placements:  # type: ignore[attr-defined]
            grad = grad.redistribute(placements=self.param.placements)  # type: ignore[attr-defined]
        return self._working_copy(grad)

    def _working_copy(self, x: Tensor) -> Tensor:
        local = local_part(x) if type(x) is not Tensor or x.requires_grad else x
        if local._is_zerotensor():  # autograd's symbolic zero, which has no memory
            local = torch.zeros(local.shape, dtype=local.dtype, device=local.device)
        if local.layout != torch.strided:
            local = local.to_dense()
        if local.shape != self.local.shape:
            raise ValueError(
                f"{self.name} has shape {tuple(self.local.shape)}, but its gradient or optimizer "
                f"state has {tuple(local.shape)}; build a new optimizer after resizing a tensor"
            )
        return self.flatten(local).to(self.local.device, self.dtype).resolve_neg().contiguous()

    def adopt(self, state: dict[str, Any], momentum: float, dampening: float) -> None:
        """Take over `state`, filling in all that it lacks. Its entries then alias ours."""
        if state.get("momentum_buffer") is not None and "momentum_weight" not in state:
            # SGD does not say how many gradients its buffer holds, so assume a long run.
            state["momentum_weight"] = (1 - dampening) / (1 - momentum) if momentum < 1 else 1.0
        for name, cell in zip(Scalars._fields, self.scalars.unbind(), strict=True):
            if name in state:
                cell.copy_(torch.as_tensor(state[name], dtype=cell.dtype))
            state[name] = cell
        self.buffer = self._own(state, "momentum_buffer", needed=momentum != 0)
        if self.local.dtype == self.dtype:
            state.pop("master", None)
        else:
            # In half precision a small step would round to nothing.
            state.setdefault("master", self.param)
            self.master = self._own(state, "master", needed=True)
        self.state, self.marks = state, (state["step"], state.get("momentum_buffer"))

    def _own(self, state: dict[str, Any], key: str, needed: bool) -> Tensor | None:
        if state.get(key) is not None:
            flat = self._working_copy(state[key])
        elif needed:
            flat = self.local.new_zeros(self.local.numel(), dtype=self.dtype)
        else:
            state.pop(key, None)
            return None
        state[key] = like_param(self.unflatten(flat), self.param)
        return flat


def mark_overlaps(members: list[Member]) -> None:
    """Weights tied through `.data` are separate tensors, and must be stepped one after another."""
    end = 0
    for start, _, member in sorted((address(m.local), m.row, m) for m in members):
        member.overlaps = 0 < start < end
        end = max(end, start + member.local.nbytes if start else 0)
