"""`optimizer.sparsify`: drive the weights to a sparse vertex of their set.

The vertices of a k-support ball are its k-sparse points of greatest length, so a reward for length
draws the weights to one. The oracle then keeps the weights that are large already, and not those
whose gradient is noisy; all the others shrink by 1 − α at every step.
"""

from typing import Any

import torch

from torchfw.training.config.schema import SparsifyConfig
from torchfw.training.errors import UserError

# Every change of a set costs a check of its weights, so the fraction falls in stairs.
STAIRS = 32


class Sparsifier:
    """Acts on each group whose set has a `fraction`. It holds no state that a resume would need."""

    def __init__(self, config: SparsifyConfig, optimizer: Any, total_steps: int) -> None:
        self.config, self.optimizer, self.total_steps = config, optimizer, total_steps
        # By index, because loading a checkpoint replaces the groups.
        self.final = {
            index: group["constraint"]
            for index, group in enumerate(optimizer.param_groups)
            if (group["constraint"] or {}).get("fraction")
        }
        if not self.final:
            raise UserError(
                "optimizer.sparsify needs a set with a fraction, such as "
                "optimizer.constraint={type: k_support, fraction: 0.02}"
            )

    def narrow(self, step: int) -> None:
        """Give each set the fraction that it has at `step`, counted from 0."""
        done = min(1.0, int(STAIRS * step / (self.config.until * self.total_steps)) / STAIRS)
        changed = False
        for index, final in self.final.items():
            end = final["fraction"]
            start = self.config.start_fraction or end
            now = final | {"fraction": min(1.0, end * (start / end) ** (1 - done))}
            group = self.optimizer.param_groups[index]
            changed |= group["constraint"] != now
            group["constraint"] = now
        if changed:  # A smaller k makes a smaller set, which is no cause for a warning.
            self.optimizer.make_feasible()

    @torch.no_grad()
    def pull(self) -> None:
        """Add the gradient of −pull·‖W‖²/2."""
        for index in self.final:
            for weight in self.optimizer.param_groups[index]["params"]:
                if weight.grad is not None:
                    weight.grad.sub_(weight, alpha=self.config.pull)
