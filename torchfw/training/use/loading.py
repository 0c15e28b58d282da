"""A classifier from its stored files, and back to a packed one."""

import os
from pathlib import Path
from types import ModuleType

from torchfw.compress import packed_file
from torchfw.training.custom.code import Code, blame
from torchfw.training.errors import CodeError
from torchfw.training.storage.stored_model import ModelError, naming_faults, read_model
from torchfw.training.use.classifier import Classifier


def load_model(path: Path, *, narrow: bool = True, code: Code | None = None) -> Classifier:
    """Whatever is wrong with the files is a `ModelError`, and with the code a `CodeError`."""
    state, description = read_model(path)
    with naming_faults(path), blame(code):
        model = Classifier(description, description.rebuild(state, code))
        return model.narrowed()[0] if narrow else model


def load_with_code(
    path: Path, narrow: bool, source: str | os.PathLike[str] | ModuleType | None
) -> Classifier:
    """`torchfw.load`, for which every failure is a `ValueError`."""
    try:
        return load_model(path, narrow=narrow, code=None if source is None else Code(source))
    except CodeError as error:
        raise ModelError(str(error)) from error.__cause__


def to_packed(model: Classifier) -> bytes:
    """The content of a .safetensors file. The model must not be narrowed."""
    description = model.description.model_dump(exclude_none=True)
    return packed_file.to_bytes(model.network.state_dict(), description)
