"""The noisy gap of the last step, for the optimizers whose steps are Frank-Wolfe's."""

import math

import torch
from torch import Tensor

from ..vectors.numerics import full_precision
from . import alerts, statistics
from .base import ConstrainedOptimizer
from .flat_param import FlatParam
from .group import Group


class FrankWolfeOptimizer(ConstrainedOptimizer):
    """An optimizer whose steps have a gap."""

    def _keep_gradients(self, params: list[FlatParam]) -> None:
        """Copies, since `zero_grad` may write to the gradients themselves."""
        self._last_gradients.clear()
        self._last_gradients.update({p.param: p.param.grad.clone() for p in params})  # type: ignore[union-attr]

    def _momentum(self, param: FlatParam) -> tuple[Tensor, float] | None:
        """A weighted sum of the tensor's gradients from its state, and the sum of the weights."""
        raise NotImplementedError

    @torch.no_grad()
    def gap(self) -> float:
        """The last step's Frank-Wolfe gap ⟨ĝ, θ − v⟩, summed over constrained tensors.

        ĝ is the direction on the scale of one gradient, whatever the momentum. The figure is an
        estimate from minibatches, and stays valid after `zero_grad()`. Under the tracking and
        vertex rules it is worked out now, at about the cost of a step, and all ranks must ask.
        """
        alerts.warn_of_skips(groups := self._groups())
        return sum((sum((self._step_gaps(group) or {}).values()) for group in groups), 0.0)

    @full_precision()
    def _step_gaps(self, group: Group) -> dict[FlatParam, float]:
        if not group.z:
            # One tensor's share of a joint gap can be negative; a whole gap only by rounding.
            gap = group.columns.gap
            gap = gap.where((gap.sum() if group.joint else gap) > 0, 0)
            return dict(zip(group.params, gap.tolist(), strict=True))
        stepped, latest = set(group.active or group.params), self._slopes(self._last_gradients.get)

        def slope(param: FlatParam) -> Tensor | None:
            if not (param in stepped and param.state):
                return None
            if (found := self._momentum(param)) is None:
                return latest(param)
            return (
                param.flat_like_weights(found[0]).to(param.dtype) / found[1] if found[1] else None
            )

        # Just after a load there may be no gradients to go by, but a stored figure.
        stored = zip(group.params, group.columns.gap.tolist(), strict=True)
        found = {param: gap for param, gap in stored if gap} | statistics.gaps(group, slope, False)
        return {param: gap for param, gap in found.items() if not math.isnan(gap)}
