"""`optimizer.groups`: which of a model's tensors go together."""

from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from torchfw.spelling import did_you_mean
from torchfw.training.config.schema import OptimizerConfig
from torchfw.training.errors import UserError


def parameter_groups(config: OptimizerConfig, model: nn.Module) -> list[dict[str, Any]]:
    """One group for each entry of `optimizer.groups`, then one for the remaining tensors.

    Frozen tensors are in none, so they take up no room in a joint set.
    """
    remaining = dict(model.named_parameters())
    names = list(remaining)
    groups = []
    for i, group in enumerate(config.groups):
        for pattern in group.match:
            if not any(fnmatchcase(name, pattern) for name in remaining):
                shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
                hint = did_you_mean(pattern, names, otherwise=f"; the model has {shown}")
                if any(fnmatchcase(name, pattern) for name in names):
                    hint = " that an earlier group has not taken; the first match wins"
                raise UserError(f"optimizer.groups.{i}.match: {pattern!r} matches no tensor{hint}")
        taken = [name for name in remaining if any(fnmatchcase(name, p) for p in group.match)]
        options = group.model_dump(exclude={"match", *config.ignored()})
        groups.append(options | {"params": [(name, remaining.pop(name)) for name in taken]})
    groups.append({"params": list(remaining.items())})
    for options in groups:
        options["params"] = [(name, w) for name, w in options["params"] if w.requires_grad]
    return [options for options in groups if options["params"]]
