"""timm's networks."""

from typing import Any

import timm
from torch import Tensor, nn

# Arguments of timm's factory that would make it read a file or download one
_LOADING = ("pretrained", "checkpoint", "cache_dir")


def architecture_of(config: dict[str, Any]) -> dict[str, Any]:
    return {"name": config["architecture"], "arguments": config.get("model_args") or {}}


def build(architecture: dict[str, Any], side: int, classes: int, **loading: Any) -> nn.Module:
    name, arguments = architecture["name"], architecture["arguments"]
    if name.partition(".")[0] not in timm.list_models() or ":" in name:
        raise ValueError(f"timm {timm.__version__} has no {name!r}; a later timm may have it")
    if refused := [key for key in arguments if key.startswith(_LOADING)]:
        raise ValueError(f"its config asks for more files, by {refused[0]!r}")
    if "img_size" in arguments or getattr(timm.get_pretrained_cfg(name), "fixed_input_size", False):
        arguments = arguments | {"img_size": side}
    return timm.create_model(name, **arguments | {"num_classes": classes}, **loading)


def convert(
    architecture: dict[str, Any], state: dict[str, Tensor], side: int, classes: int
) -> dict[str, Tensor]:
    """Weights with `classes` outputs, under today's names and with positions for `side`."""
    source = {"state_dict": dict(state), "num_classes": classes}
    source |= {"custom_load": False, "label_offset": 0}  # These are for timm's oldest downloads.
    model = build(architecture, side, classes, pretrained=True, pretrained_cfg_overlay=source)
    return model.state_dict()
