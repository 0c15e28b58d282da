"""`torchfw export`: a model as one file, checked by running that file."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

from torchfw.training.config.schema import load_config
from torchfw.training.custom.code import Code
from torchfw.training.data.splits import Data
from torchfw.training.data.standard import STANDARD, read_local
from torchfw.training.errors import UserError
from torchfw.training.storage import disk
from torchfw.training.storage.stored_model import run_of
from torchfw.training.tables import to_text
from torchfw.training.use.classifier import Classifier
from torchfw.training.use.loading import load_model, to_packed
from torchfw.training.use.onnx_file import from_onnx, require_onnx, to_onnx
from torchfw.training.use.predict import batch_size, make_room
from torchfw.training.use.sizes import count_parameters, dense_bytes, show_bytes, show_left_alone

Function = Callable[[Tensor], Tensor]


@torch.no_grad()
def export_command(
    source: Path, out: Path, root: Path | None = None, narrow: bool = True, code: Code | None = None
) -> None:
    if out.suffix.lower() not in (".onnx", ".safetensors"):
        raise UserError(f"--out: {out} must end in .onnx or .safetensors")
    if is_onnx := out.suffix.lower() == ".onnx":
        require_onnx()
    elif not narrow:
        raise UserError("--no-narrow is for .onnx; a packed file always holds the whole layers")
    model = load_model(source, narrow=False, code=code)
    make_room(out)
    narrowed, left_alone = model.narrowed() if narrow else (model, {})
    content = to_onnx(narrowed) if is_onnx else to_packed(model)
    exported = from_onnx(content) if is_onnx else _from_packed(content, code)
    difference = max(_difference(model, exported, count) for count in (1, 5))
    disk.write_file(out, content)

    try:
        data = _data(source, root, code)
        accuracies = [f"{accuracy_on(data, 'test', f, model):.2%}" for f in (model, exported)]
        notes = []
    except (UserError, OSError) as error:
        accuracies, notes = ["not measured"] * 2, [f"Accuracy needs the run's data: {error}"]
    table = [
        ["", "size", "parameters", "test accuracy"],
        ["before", show_bytes(dense_bytes(model.network)), f"{count_parameters(model):,}"],
        ["after", show_bytes(len(content)), f"{count_parameters(narrowed):,}"],
    ]
    for row, accuracy in zip(table[1:], accuracies, strict=True):
        row.append(accuracy)
    print(to_text(table), "", *notes, *show_left_alone(left_alone), sep="\n")
    print(f"On random images, its logits differ from the model's by at most {difference:.1g}.")
    print(f"Saved in {out}")


def _from_packed(content: bytes, code: Code | None) -> Function:
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.safetensors")
        path.write_bytes(content)
        return load_model(path, code=code)


def _difference(model: Classifier, exported: Function, count: int) -> float:
    images = model.example(count)
    expected = model(images)
    difference = float((exported(images) - expected).abs().max())
    if not difference <= 1e-4 * max(1.0, float(expected.abs().max())):
        raise UserError(
            f"the export's logits would be off by {difference:.2g}, so nothing was saved; "
            "if the model only magnifies rounding, try .safetensors, or .onnx with --no-narrow"
        )
    return difference


def _data(source: Path, root: Path | None, code: Code | None) -> Data:
    """The run's data, if it is here and unchanged. An export is no reason for a download."""
    if (run := run_of(source)) is None:
        raise UserError(f"{source} lies in no run folder; try `torchfw evaluate`")
    config = load_config(run / disk.CONFIG).data
    config.root = str(root or config.root)
    where = Path(config.root)
    if (config.name == "folder" and not where.is_dir()) or (
        config.name in STANDARD and not read_local(config.name, where)
    ):
        raise UserError(f"it is not in {where}; give --root")
    data, checkpoint = Data(config, torch.device("cpu"), code=code), disk.load_checkpoint(run)
    assert checkpoint is not None
    # Where weights or the config chose the normalisation, the data's own figures are kept apart.
    before = checkpoint["data"] | checkpoint["data"].get("measured", {})
    if any(now != before.get(key) for key, now in data.description().items()):
        raise UserError(f"{where} has changed since the run; try `torchfw evaluate`")
    return data


def accuracy_on(data: Data, split: str, function: Function, model: Classifier) -> float:
    """The share of a split that `function`, which is `model` or its export, gets right."""
    images = getattr(data, split)
    batches = images.fetch(torch.arange(len(images)).split(batch_size(model)))
    correct = sum(int((function(model.fit(x / 255)).argmax(1) == y).sum()) for x, y in batches)
    return correct / len(images)
