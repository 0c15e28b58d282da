"""From a config to an optimizer, its learning rate and its penalty."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchfw.optim import SFW, ProjectedSGD
from torchfw.training.config.schema import OptimizerConfig, TrainConfig
from torchfw.training.errors import UserError
from torchfw.training.optimizers.groups import parameter_groups
from torchfw.training.optimizers.muon import MuonAndAdamW


def build_optimizer(config: OptimizerConfig, model: nn.Module) -> Any:
    options = config.model_dump(
        exclude={"name", "base", "groups", "l1_penalty", "sparsify", "gradual_pruning"}
    )
    groups = parameter_groups(config, model)
    try:
        match config.name:
            case "sfw":
                return SFW(groups, **options)
            case "projected_sgd":
                return ProjectedSGD(groups, **options)
            case "sgd":
                return torch.optim.SGD(groups, **options)
            case "adamw":
                return torch.optim.AdamW(groups, **options)
            case _:
                return MuonAndAdamW(groups, **options)
    except ValueError as error:
        raise UserError(f"optimizer: {error}") from None


def lr_factor(config: TrainConfig, step: int, steps_per_epoch: int) -> float:
    """What multiplies each group's lr at `step`, counted from 0."""
    total = config.epochs * steps_per_epoch
    warmup = round(config.warmup_epochs * steps_per_epoch)
    if step < warmup:
        return (step + 1) / warmup
    if config.schedule == "cosine":
        return (1 + math.cos(math.pi * (step - warmup) / (total - warmup))) / 2
    if config.schedule == "step":
        return config.gamma ** sum(step >= share * total for share in config.milestones)
    return 1.0


def l1_penalty(weights: list[nn.Parameter], strength: float) -> Tensor | float:
    """strength·‖W‖₁ for each matrix and kernel, sparing biases and norms."""
    return strength * sum(weight.abs().sum() for weight in weights if strength and weight.ndim > 1)


@torch.no_grad()
def add_l1_penalty(weights: list[nn.Parameter], strength: float) -> None:
    """Add the gradient of `l1_penalty`, more cheaply than autograd would."""
    for weight in weights:
        if strength and weight.ndim > 1 and weight.grad is not None:
            weight.grad.add_(weight.sign(), alpha=strength)
