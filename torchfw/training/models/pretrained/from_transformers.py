"""The image classifiers of Hugging Face's transformers."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers.models.auto import modeling_auto
from transformers.utils import logging

# timm's models are built by timm itself, which can be kept from downloading.
_CLASSIFIERS = set(modeling_auto.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES) - {"timm_wrapper"}


def architecture_of(config: dict[str, Any]) -> dict[str, Any]:
    kind = config["model_type"]
    if kind not in transformers.CONFIG_MAPPING:
        if "auto_map" in config:
            raise ValueError("it needs code of its own, which torchfw never fetches or runs")
        raise ValueError(f"transformers {transformers.__version__} has no model of type {kind!r}")
    return {"name": kind, "arguments": _own_keys(_config_class(kind), config)}


def build(architecture: dict[str, Any], side: int, classes: int) -> nn.Module:
    with _quietly():
        config = _config(architecture, classes)
        return _returning_logits(_model_class(config)(config))


def convert(
    architecture: dict[str, Any], state: dict[str, Tensor], side: int, classes: int
) -> dict[str, Tensor]:
    """Weights with `classes` outputs, under today's names. What the file lacks stays absent."""
    with _quietly():
        config = _config(architecture, classes)
        model, report = _model_class(config).from_pretrained(
            None, config=config, state_dict=state, dtype=torch.float32, output_loading_info=True
        )
    if unused := sorted(report["unexpected_keys"]):  # Such as a pooler, or a tower for text
        message = f"left out {len(unused)} tensors that the classifier lacks, such as {unused[0]}"
        warnings.warn(message, stacklevel=1)
    return {k: v for k, v in model.state_dict().items() if k not in report["missing_keys"]}


def _config_class(kind: str) -> Any:
    if kind not in _CLASSIFIERS:
        raise ValueError(f"it is a {kind} model, which transformers has no image classifier for")
    return transformers.CONFIG_MAPPING[kind]


def _own_keys(config_class: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Those about the layers. Some that all configs share can name code or kernels to fetch."""
    with _quietly():
        own = config_class().to_dict().keys() - transformers.PretrainedConfig().to_dict().keys()
    parts = config_class.sub_configs
    return {
        key: _own_keys(parts[key], value) if key in parts and value else value
        for key, value in values.items()
        if key in own
    }


def _config(architecture: dict[str, Any], classes: int) -> Any:
    config_class = _config_class(architecture["name"])
    return config_class(**_own_keys(config_class, architecture["arguments"]), num_labels=classes)


def _model_class(config: Any) -> Any:
    found = modeling_auto.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING[type(config)]
    return found[0] if isinstance(found, tuple) else found  # The second has a teacher's head too.


def _returning_logits(model: Any) -> nn.Module:
    # A subclass and not a wrapper, so that the tensors keep the names that transformers gives them.
    model.__class__ = _subclass(model.__class__)
    return model


@cache
def _subclass(base: Any) -> type:
    resizes = "interpolate_pos_encoding" in inspect.signature(base.forward).parameters
    options = {"interpolate_pos_encoding": True} if resizes else {}

    def forward(self: nn.Module, images: Tensor) -> Tensor:
        return base.forward(self, images, **options).logits

    return type(base.__name__, (base,), {"forward": forward})


@contextmanager
def _quietly() -> Iterator[None]:
    """The run says in its own words what became of the weights."""
    level, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity(logging.CRITICAL)
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if has_bars:
            logging.enable_progress_bar()
