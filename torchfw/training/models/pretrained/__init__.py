"""Networks of timm and transformers, built from plain data with no download.

That data, the architecture, is what a model's config.json says of its layers. Runs and exported
files keep it as JSON text. It may come from anyone, so it can name only the library's own classes.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from torch import nn

from torchfw.training.errors import MissingExtra, UserError

_MODULES = {"timm": "from_timm", "transformers": "from_transformers"}


def require_package(name: str) -> None:
    if find_spec(name) is None:
        raise MissingExtra(
            f'this model needs {name}; install the extra: pip install "torchfw[pretrained]"'
        )


def library(architecture: dict[str, Any]) -> ModuleType:
    """The module for its library, which has `architecture_of`, `build` and `convert`."""
    name = architecture.get("library")
    if name not in _MODULES:
        raise ValueError(f"its architecture names no known library, but {name!r:.60}")
    require_package(name)
    return import_module(f"{__name__}.{_MODULES[name]}")


def build_pretrained(name: str, architecture: str | None, side: int, classes: int) -> nn.Module:
    """With random weights."""
    with blaming(name):
        plain = json.loads(architecture or "{}")
        return library(plain).build(plain, side, classes)


@contextmanager
def blaming(name: str, advice: str = "") -> Iterator[None]:
    """The libraries meet a config or weights that they cannot use with any kind of exception."""
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())
        reason = reason if type(error) is ValueError else f"{type(error).__name__}: {reason}"
        raise UserError(f"model.name: cannot use {name}: {reason:.200}{advice}") from error
