"""Stochastic Frank-Wolfe with the right ball for each layer."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ..constraints import as_constraint
from ..constraints.ball import Ball
from ..constraints.checks import number, positive
from ..layers import ParameterInfo, Role, inspect_model
from . import layer_balls
from .options import warn
from .sfw import SFW

_LIKE_ADAMWS_LR = 0.002  # From scratch, a rate up to this was probably left over from AdamW.


class LayerwiseSFW(SFW):
    """`SFW` with a ball for each tensor of a model, chosen by what the tensor does.

    Matrices and kernels get a spectral ball, and the head, embeddings and vectors an ℓ∞ ball. Each
    takes the step θ ← θ + α(v − θ), with α = lr / radius, towards the vertex for its momentum.

    Args:
        model: the module itself, and not its parameters.
        lr: the length of a step, in each layer's own norm. By default it is 0.04, or 0.001 if
            `pretrained`, where it is a share of each tensor's size.
        pretrained: put the balls around the starting weights, for fine-tuning.
        radius: how far a layer may go, in the units of `lr`: 10, or 1 if `pretrained`. It acts as
            a weight decay of 1 / radius. A ball that would not hold its start is widened.
        momentum: Nesterov's.
        roles: name patterns, each with "matrix", "depthwise", "embedding", "head" or "vector", to
            correct a guess that `describe()` shows; or with None, to leave those tensors out.

    >>> import torch
    >>> model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 4))
    >>> optimizer = LayerwiseSFW(model)
    >>> print(optimizer.describe())
    tensor    shape   role    set                     radius
    0.weight  32 × 8  matrix  spectral                20
    0.bias    32      vector  linf, around its start  1
    2.bias    4       vector  linf, around its start  1
    2.weight  4 × 32  head    linf                    1.25
    """

    def __init__(
        self,
        model: nn.Module,
        lr: float | Tensor | None = None,
        *,
        pretrained: bool = False,
        radius: float | None = None,
        momentum: float = 0.9,
        roles: Mapping[str, Role | None] | None = None,
        **others: Any,
    ) -> None:
        _check_arguments(model, pretrained, others)
        if lr is None:
            lr = layer_balls.PRETRAINED_LR if pretrained else layer_balls.LR
        if radius is None:
            radius = layer_balls.PRETRAINED_RADIUS if pretrained else layer_balls.RADIUS
        radius = positive("radius", radius)
        if not 0 <= number("momentum", momentum) < 1:
            raise ValueError(f"momentum must be at least 0 and below 1, got {momentum}")

        ball_for = layer_balls.for_fine_tuning if pretrained else layer_balls.from_scratch
        alike: dict[tuple[str, Ball], list[ParameterInfo]] = {}
        for info in inspect_model(model, roles=roles):
            if info.role is not None:
                alike.setdefault((info.role, ball_for(info, radius)), []).append(info)
        if not alike:
            raise ValueError("there is nothing to train: the model has no parameter with a role")
        super().__init__(
            [_group(role, ball, infos) for (role, ball), infos in alike.items()],
            lr,
            momentum,
            nesterov=momentum > 0,
            # For a group that is added later and names no set. It suits a tensor of any shape.
            constraint=layer_balls.vector_ball(radius, pretrained),
            step_rule="length",
            on_infeasible="widen",
        )
        if not pretrained and isinstance(lr, float) and 0 < lr <= _LIKE_ADAMWS_LR:
            warn(
                f"lr={lr:g} suits AdamW, but LayerwiseSFW will learn very slowly at it: leave lr "
                f"out, for the default of {layer_balls.LR}, or to fine-tune pass pretrained=True",
                UserWarning,
            )

    def describe(self) -> str:
        """A table of each tensor's role, set and radius, and a line for each role that is a guess.

        The radius is in the weights' own units. Before the first step, it is what that step would
        take. Under FSDP2 every rank must ask, as for `stats()`.
        """
        rows, guesses = [("tensor", "shape", "role", "set", "radius")], []
        for group, stats in zip(self.param_groups, self.stats(), strict=True):
            tensors = zip(stats["tensors"].items(), group["params"], strict=False)
            for (name, entry), tensor in tensors:
                shape = " × ".join(map(str, tensor.shape))
                radius = "frozen" if entry["radius"] is None else f"{entry['radius']:.3g}"
                rows.append((name, shape, group.get("role", ""), _set_of(group), radius))
            guesses += group.get("guesses", [])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if guesses:
            lines += ["", "These roles are guesses, which roles={name: role} corrects:", *guesses]
        return "\n".join(lines)


def _group(role: str, ball: Ball, infos: list[ParameterInfo]) -> dict[str, Any]:
    """An ordinary group of `SFW`, with two keys of plain data for `describe()`."""
    return {
        "params": [(info.name, info.tensor) for info in infos],
        "constraint": ball,
        "role": role,
        "guesses": [f"{info.name}: {role}, as {info.guess}" for info in infos if info.guess],
    }


def _set_of(group: dict[str, Any]) -> str:
    ball: Any = as_constraint(group["constraint"])
    if not isinstance(ball, Ball):
        return repr(ball)
    parts = [ball.type_name + (" for each row" if ball.scope == "row" else "")]
    if (blocks := getattr(ball, "blocks", 1)) > 1:
        parts.append(f"{blocks} blocks")
    if ball.center:
        parts.append("around its start")
    return ", ".join(parts)


def _check_arguments(model: Any, pretrained: Any, others: dict[str, Any]) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(
            "LayerwiseSFW needs the model itself, to see what each tensor does: write "
            f"LayerwiseSFW(model), not LayerwiseSFW(model.parameters()); got {type(model).__name__}"
        )
    if "weight_decay" in others:
        raise TypeError(
            "LayerwiseSFW has no weight_decay, since the radius does that job: leave it out, or "
            "for stronger decay give a smaller radius=, which acts as a weight decay of 1 / radius"
        )
    if others:
        raise TypeError(
            f"LayerwiseSFW has no argument {', '.join(others)}; it takes lr, pretrained, radius, "
            "momentum and roles, and SFW's other options can be set in its param_groups"
        )
    if not isinstance(pretrained, bool):
        raise ValueError(f"pretrained must be True or False, got {pretrained!r:.40}")
