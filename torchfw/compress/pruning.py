"""One-shot pruning of any torch model. This module needs only torch."""

from bisect import bisect_left
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import L1Unstructured
from torch.optim.swa_utils import update_bn

_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.MultiheadAttention)


@dataclass(frozen=True)
class Pruned:
    """A pruned copy of a model, and the sparsity that it really has."""

    model: nn.Module
    sparsity: float


@torch.no_grad()
def prune(
    model: nn.Module,
    sparsity: float,
    *,
    method: str = "magnitude",
    calibration: Iterable[Any] | None = None,
    exclude: Iterable[str] = (),
    output: str | None = None,
) -> Pruned:
    """Remove a share of the weights of a model's linear and convolutional layers, in a copy.

    The copy has no masks or hooks, so its `state_dict()` loads into the plain model. Biases, norm
    layers and embeddings (unless tied to a linear layer) are neither pruned nor counted.

    Args:
        sparsity: The share to remove, from 0 to below 1.
        method: `"magnitude"` zeroes the smallest weights, across all layers. `"filter"` zeroes
            whole filters and neurons. `"low_rank"` truncates each layer's singular values, and
            counts a layer of rank r as the r·(rows + columns) numbers of its factors. The last
            two leave the output layer whole, and at least one filter or rank in every other.
        calibration: Batches of training inputs, or `(inputs, labels)` pairs, from which batch
            norm's running statistics are estimated afresh. With `None` they stay as they were.
        exclude: Patterns, such as `"head.*"`, for weights that are neither pruned nor counted.
        output: The name of the output layer, if it is not the last one that the model defines.

    >>> model = nn.Sequential(nn.Linear(10, 20), nn.ReLU(), nn.Linear(20, 5))
    >>> prune(model, 0.9).sparsity
    0.9
    """
    methods = {"magnitude": _by_magnitude, "filter": _by_filter, "low_rank": _by_rank}
    if method not in methods:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(methods)}")
    if not 0 <= sparsity < 1:
        raise ValueError(f"sparsity must be a share below 1, as 0.9 for 90%, got {sparsity}")
    names = _weight_names(model, [exclude] if isinstance(exclude, str) else list(exclude))
    model = deepcopy(model)
    weights = [model.get_parameter(name) for name in names]
    total = sum(weight.numel() for weight in weights)
    # The classifier's rows are the classes, so structured methods must not remove any.
    layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, _LAYERS)}
    if output is not None and output not in layers:
        raise ValueError(f"output: {output!r} is none of the layers {', '.join(layers)}")
    last = layers[list(layers)[-1] if output is None else output]
    outputs = set() if method == "magnitude" else set(last.parameters())
    prunable = [weight for weight in weights if weight not in outputs]
    if not prunable:
        raise ValueError(f"method {method!r} spares the last layer, and the model has no other")
    removed = methods[method](prunable, round(sparsity * total))
    if method != "low_rank":
        removed = total - sum(int(weight.count_nonzero()) for weight in weights)
    if calibration is not None:
        _recalibrate(model, calibration, weights[0].device)
    return Pruned(model, removed / total)


def _weight_names(model: nn.Module, exclude: list[str]) -> list[str]:
    names: dict[Tensor, str] = {}  # By tensor, so that tied weights count once.
    for prefix, module in model.named_modules():
        if not isinstance(module, _LAYERS):
            continue
        if not isinstance(getattr(module, "weight", None), nn.Parameter | None):
            raise ValueError(
                f"{prefix or 'the model'} computes its weight from other tensors; first remove its "
                "mask or parametrization (torch.nn.utils.prune.remove, remove_parametrizations)"
            )
        for name, weight in module.named_parameters(prefix, recurse=False):
            if name.endswith("weight") and weight.numel():
                if not weight.isfinite().all():
                    raise ValueError(f"{name} holds NaN or inf, so its weights have no order")
                names.setdefault(weight, name)
    for pattern in exclude:
        if not any(fnmatchcase(name, pattern) for name in names.values()):
            raise ValueError(f"exclude: {pattern!r} matches none of {', '.join(names.values())}")
    kept = [name for name in names.values() if not any(fnmatchcase(name, p) for p in exclude)]
    if not kept:
        raise ValueError("the model has no linear or convolutional weights to prune")
    return kept


def _by_magnitude(weights: list[nn.Parameter], count: int) -> int:
    flat = torch.cat([weight.flatten().cpu() for weight in weights])
    mask = L1Unstructured(count).compute_mask(flat, torch.ones_like(flat, dtype=torch.bool))
    for weight, keep in zip(weights, mask.split([w.numel() for w in weights]), strict=True):
        weight.masked_fill_(~keep.view(weight.shape).to(weight.device), 0)
    return count


def _by_filter(weights: list[nn.Parameter], count: int) -> int:
    norms = [_matrix(weight).norm(dim=1).sort(descending=True, stable=True) for weight in weights]
    costs = [weight[0].numel() for weight in weights]
    kept, removed = _allot(weights, [norm.values for norm in norms], costs, count)
    for weight, norm, keep in zip(weights, norms, kept, strict=True):
        weight[norm.indices[keep:]] = 0
    return removed


def _by_rank(weights: list[nn.Parameter], count: int) -> int:
    factors = [torch.linalg.svd(_matrix(weight), full_matrices=False) for weight in weights]
    costs = [len(weight) + weight[0].numel() for weight in weights]
    ranks, removed = _allot(weights, [svd.S for svd in factors], costs, count)
    for weight, (u, s, vh), cost, rank in zip(weights, factors, costs, ranks, strict=True):
        if rank * cost < weight.numel():  # Otherwise the factors would save nothing.
            weight.copy_(((u[:, :rank] * s[:rank]) @ vh[:rank]).view(weight.shape))
    return removed


def _matrix(weight: Tensor) -> Tensor:
    return weight.flatten(1).cpu().double()


def _allot(
    weights: list[nn.Parameter], sizes: list[Tensor], costs: list[int], count: int
) -> tuple[list[int], int]:
    """How many of its parts each layer keeps, and how many numbers that removes in all.

    `sizes` are the parts' norms, largest first, and one part of a layer takes `cost` numbers.
    The next to go is the part with the least share of what remains of its layer's squared norm,
    per number freed. Layers thus compete whatever their scale, which batch norm makes arbitrary,
    and a layer resists more as it empties.
    """
    worth = [
        (size.square() / size.square().cumsum(0)).nan_to_num()[1:] / cost
        for size, cost in zip(sizes, costs, strict=True)
    ]
    owner = torch.cat([torch.full((len(w),), layer) for layer, w in enumerate(worth)])
    queue = owner[torch.cat(worth).argsort(stable=True)]

    def after(drops: int) -> tuple[list[int], int]:
        lost = queue[:drops].bincount(minlength=len(sizes)).tolist()
        kept = [len(size) - n for size, n in zip(sizes, lost, strict=True)]
        layers = zip(weights, kept, costs, strict=True)
        return kept, sum(max(0, weight.numel() - n * cost) for weight, n, cost in layers)

    return after(bisect_left(range(len(queue)), count, key=lambda drops: after(drops)[1]))


def _recalibrate(model: nn.Module, calibration: Iterable[Any], device: torch.device) -> None:
    def batches() -> Iterable[Any]:
        empty = True
        for batch in calibration:
            empty = False
            yield batch
        if empty:
            raise ValueError("calibration gave no batches; a generator can be used only once")

    modes = {module: module.training for module in model.modules()}
    update_bn(batches(), model, device)
    for module, mode in modes.items():
        module.training = mode
