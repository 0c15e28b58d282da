"""The Muon baseline, for a whole network."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfw.constraints.iterations import has_bfloat16


class MuonAndAdamW:
    """torch's Muon on matrices and on kernels seen as (out, rest), and AdamW on the others.

    Muon's updates are scaled to the size of AdamW's, so one lr and one weight decay serve both.
    """

    def __init__(
        self, groups: list[dict[str, Any]], lr: float, weight_decay: float, **muon: Any
    ) -> None:
        self._named = [pair for group in groups for pair in group["params"]]
        # torch's Muon takes only matrices, so it gets views that share the weights' memory.
        self._views = {w: _as_matrix(w.detach()) for _, w in self._named if w.ndim > 1}
        matrices = [
            group | {"params": [self._views[w] for _, w in group["params"] if w.ndim > 1]}
            for group in groups
        ]
        others = [
            group | {"params": [w for _, w in group["params"] if w.ndim <= 1]} for group in groups
        ]
        shared: dict[str, Any] = {"lr": lr, "weight_decay": weight_decay}
        self._parts = {
            "muon": torch.optim.Muon(matrices, adjust_lr_fn="match_rms_adamw", **shared, **muon),
            "adamw": torch.optim.AdamW(others, **shared),
        }

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for part in self._parts.values() for group in part.param_groups]

    def named_parameters(self) -> list[tuple[str, Tensor]]:
        return self._named

    def step(self) -> None:
        for weight, view in self._views.items():
            view.grad = None if weight.grad is None else _as_matrix(weight.grad)
        is_native = all(has_bfloat16(weight.device) for weight in self._views)
        with nullcontext() if is_native else _StayInFloat32():
            self._parts["muon"].step()
        self._parts["adamw"].step()

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            part.load_state_dict(state[name])


def _as_matrix(tensor: Tensor) -> Tensor:
    # Kernels may be channels_last. The order of the columns makes no difference to Muon.
    if tensor.ndim == 4 and tensor.is_contiguous(memory_format=torch.channels_last):
        tensor = tensor.permute(0, 2, 3, 1)
    return tensor.view(len(tensor), -1)


class _StayInFloat32(TorchFunctionMode):
    """torch's Muon always casts to bfloat16, which is 100 times slower where it is emulated."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.bfloat16:
            return args[0].to(torch.float32, copy=True)  # Muon goes on to change it in place.
        return func(*args, **(kwargs or {}))
