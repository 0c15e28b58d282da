"""The start of a run from stored weights. Once it has a checkpoint, it needs them no more."""

import warnings

import torch
from torch import nn

from torchfw.training.config.schema import CUSTOM, FOLDER_IMAGE_SIZE, Config, describe
from torchfw.training.data.inputs import Inputs
from torchfw.training.data.splits import stored_side
from torchfw.training.errors import UserError
from torchfw.training.finetune.source import Source, class_names
from torchfw.training.finetune.transfer import find_head, transfer
from torchfw.training.models.description import Description
from torchfw.training.models.freezing import is_frozen


def with_image_size(config: Config, side: int | None) -> Config:
    """The config with `side` as its `data.image_size`, unless it sets one."""
    data = config.data
    if data.image_size:
        return config
    if data.name == "folder":
        side = side or FOLDER_IMAGE_SIZE
    elif data.name != CUSTOM and side == stored_side(data):
        side = None
    return config.model_copy(update={"data": data.model_copy(update={"image_size": side})})


def start_from(source: Source, config: Config, model: nn.Module, data: Inputs) -> list[str]:
    """Load the weights, feed them as they were fed, and return what the user should be told."""
    classes = class_names(Description.of_run(config.settings(), data.description()))
    is_custom = config.model.name == CUSTOM
    example = torch.zeros(2, *data.shape, device=data.device) if is_custom else None
    head = find_head(model, len(classes), example)
    try:
        is_head_new, notes = transfer(source, model, classes, head)
    except UserError as error:
        kind = "network" if is_custom else config.model.name
        raise UserError(
            f"model.weights: {config.model.weights} does not fit this {kind}; "
            f"{error}{_differences(source, config, data)}"
        ) from None
    if head and is_head_new and is_frozen(model.get_submodule(head)):
        warnings.warn(f"model.freeze: the new head ({head}) is frozen at random", stacklevel=1)
    if config.model.init_scale != 1:
        effect = "scales only the new head" if is_head_new else "has no effect"
        warnings.warn(f"model.init_scale {effect}: loaded weights are not scaled", stacklevel=1)
    return [f"Starting from {config.model.weights}", *notes, _feed(source, config, data)]


def _feed(source: Source, config: Config, data: Inputs) -> str:
    if config.model.mean:
        how = "by model.mean and model.std"
    elif source.mean and source.std:
        data.normalize_by(source.mean, source.std)
        how = "as the weights were trained"
        if source.is_guess:
            how = "as for torchvision's pretrained weights; model.mean and model.std change that"
    else:
        how = "by their own mean and deviation; model.mean and model.std change that"
    size = "{}×{}".format(*data.shape[1:])
    if source.side not in (None, data.shape[1]) and not source.is_guess:
        size += f" (the weights were trained on {source.side}×{source.side})"
    return f"Images are {size}, normalised {how}"


def _differences(source: Source, config: Config, data: Inputs) -> str:
    """The settings that explain a misfit, where the weights' own are known."""
    if source.model is None or source.mean is None:
        return ""
    now = config.model.model_dump()
    words = [f"model.{k}={describe(v)}" for k, v in source.model.items() if v != now.get(k)]
    if source.side != data.shape[1]:
        words.append(f"data.image_size={source.side}")
    if len(source.mean) != data.shape[0]:
        words.append("grey images" if len(source.mean) == 1 else "colour images")
    return f"; it was trained with {', '.join(words)}" if words else ""
