"""A classifier from its stored files, and back to a packed one."""

from pathlib import Path

from torchfw.compress import packed_file
from torchfw.training.run.stored_model import naming_faults, read_model
from torchfw.training.use.classifier import Classifier


def load_model(path: Path, *, narrow: bool = True) -> Classifier:
    """`torchfw.load`. Whatever is wrong with the files is a `ModelError`."""
    state, description = read_model(path)
    with naming_faults(path):
        model = Classifier(description, description.rebuild(state))
        return model.narrowed()[0] if narrow else model


def to_packed(model: Classifier) -> bytes:
    """The content of a .safetensors file. The model must not be narrowed."""
    return packed_file.to_bytes(model.network.state_dict(), model.description.model_dump())
