"""`torchfw export`: a model as one file, checked by running that file."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

import torch
from torch import Tensor

from torchfw.compress.sharing import same_draws
from torchfw.training.config.schema import load_config
from torchfw.training.config.user_code import Code
from torchfw.training.data.split_record import SplitRecord
from torchfw.training.data.splits import Data, Split
from torchfw.training.data.standard import STANDARD, read_local
from torchfw.training.errors import UserError
from torchfw.training.inference.classifier import Classifier
from torchfw.training.inference.loading import load_model, to_packed
from torchfw.training.inference.onnx_file import from_onnx, require_onnx, to_onnx
from torchfw.training.inference.onnx_rounding import notes_on_rounding, quantised
from torchfw.training.inference.predict import batch_size, make_room
from torchfw.training.inference.sizes import (
    count_parameters,
    dense_bytes,
    show_bytes,
    show_left_alone,
)
from torchfw.training.scores import show_interval
from torchfw.training.storage import disk
from torchfw.training.storage.stored_model import run_of
from torchfw.training.tables import show, to_text

Function = Callable[[Tensor], Tensor]
_CALIBRATION = 256  # training images that set the ranges of 8-bit activations


@torch.no_grad()
def export_command(
    source: Path,
    out: Path,
    root: Path | None = None,
    narrow: bool = True,
    code: Code | None = None,
    bits: int = 32,
) -> None:
    if out.suffix.lower() not in (".onnx", ".safetensors"):
        raise UserError(f"--out: {out} must end in .onnx or .safetensors")
    is_onnx = out.suffix.lower() == ".onnx"
    if is_onnx:
        require_onnx()
    model = load_model(source, narrow=False, code=code)
    rounded = bits == 8
    make_room(out)
    data, notes = None, []
    try:
        data = _data(source, root, code)
    except (UserError, OSError) as error:
        if is_onnx and rounded:
            raise UserError(
                f"an 8-bit ONNX file is calibrated on the run's training images, but {error}; "
                "or leave out --bits, or export to .safetensors"
            ) from None
        what = "what rounding cost" if rounded else "accuracy"
        notes.append(f"Could not check {what}: {error}. `torchfw evaluate` scores any folder.")

    narrowed, left_alone = model.narrowed() if narrow else (model, {})
    if is_onnx:
        content = to_onnx(narrowed)
        exported = from_onnx(content)
        _require_same(model, exported, narrow)
        if rounded and data:
            content = calibrated(content, model, data)
            unrounded, exported = exported, from_onnx(content)
            slow, fast = latencies([unrounded, exported], model.example(1))
            notes.append(f"Rounding makes the ONNX file {slow / fast:.1f} times as fast.")
            notes += notes_on_rounding(content)
    else:
        content = to_packed(model, narrow, rounded)
        exported = _from_packed(content, narrow, code)
        if not rounded:
            _require_same(model, exported, narrow)
    difference = _difference(model, exported)
    disk.write_file(out, content)

    sizes = dense_bytes(model.network), len(content)
    seconds = latencies([model, exported], model.example(1))
    scores: list[float | None] = [None, None]
    if data and len(data.test):
        scores = [accuracy_on(data, "test", function, model) for function in (model, exported)]
    table = [["", "size", "parameters", "latency", "test accuracy"]]
    for name, size, network, time, score in zip(
        ("before", "after"), sizes, (model, narrowed), seconds, scores, strict=True
    ):
        row = [name, show_bytes(size), f"{count_parameters(network):,}", f"{1000 * time:.2f} ms"]
        table.append([*row, "not measured" if score is None else f"{score:.2%}"])
    before, after = scores
    if data and after is not None:
        interval = show_interval(after, len(data.test))
        notes.append(f"From {len(data.test):,} test images, the file's 95% interval is {interval}.")
    if count_parameters(narrowed) < count_parameters(model):
        notes.append("Filters that had no effect were removed. Other zeros count as parameters.")
    runtimes = "in torch"
    if is_onnx:
        runtimes += " before and in onnxruntime after, so part of any gain is onnxruntime's"
    count = torch.get_num_threads()
    threads = "1 thread" if count == 1 else f"{count} threads"
    print(to_text(table))
    show(
        "",
        *notes,
        *show_left_alone(left_alone),
        f"Latency is for one image on {threads} of this CPU, {runtimes}.",
        f"On random images, its logits differ from the model's by at most {difference:.1g}.",
        f"Saved in {out}",
    )
    if rounded and before is not None and after is not None and before - after > 0.01 + 1e-9:
        warnings.warn(
            f"rounding to 8 bits cost {100 * (before - after):.1f} points of test accuracy; "
            "without --bits, the file keeps it",
            stacklevel=1,
        )


def calibrated(content: bytes, model: Classifier, data: Data) -> bytes:
    """The model's ONNX graph at 8 bits."""
    return quantised(content, (x for x, _ in _batches(data.train[:_CALIBRATION], model)))


def latencies(functions: Sequence[Function], images: Tensor) -> list[float]:
    """Each one's median time. They take turns, so that a busy machine slows them alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(3):
        for function, seconds in zip(functions, times, strict=True):
            function(images)  # The other has just had the cache and the cores.
            end = perf_counter() + 0.1
            for _ in range(10):
                start = perf_counter()
                function(images)
                seconds.append(perf_counter() - start)
                if perf_counter() > end:
                    break
    return [median(seconds) for seconds in times]


def _from_packed(content: bytes, narrow: bool, code: Code | None) -> Function:
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.safetensors")
        disk.write_file(path, content)
        return load_model(path, narrow=narrow, code=code)


def _difference(model: Classifier, exported: Function) -> float:
    """The largest, on random images, one at a time and several."""
    pairs = ((_logits(exported, x), _logits(model, x)) for x in map(model.example, (1, 5)))
    return float(torch.cat([(found - expected).abs() for found, expected in pairs]).max())


def _logits(function: Function, images: Tensor) -> Tensor:
    with same_draws():
        return function(images)


def _require_same(model: Classifier, exported: Function, narrow: bool) -> None:
    images = model.example(5)
    expected, difference = _logits(model, images), _difference(model, exported)
    if difference <= 1e-4 * max(1.0, float(expected.abs().max())):
        return
    if not model(images).equal(model(images)):
        cause = "the network is random in eval mode; give F.dropout training=self.training"
    elif isinstance(exported, Classifier):
        cause = "if the model only magnifies rounding, try --no-narrow" if narrow else ""
    elif narrow:
        cause = "try --no-narrow, or .safetensors, which runs in torch"
    else:
        cause = "try .safetensors, which runs in torch"
    problem = f"the export's logits would be off by {difference:.2g}, so nothing was saved"
    raise UserError(f"{problem}; {cause}" if cause else problem)


def _data(source: Path, root: Path | None, code: Code | None) -> Data:
    """The run's data, if it is here and unchanged. An export is no reason for a download."""
    if (run := run_of(source)) is None:
        raise UserError(f"{source} lies in no run folder")
    config = load_config(run / disk.CONFIG).data
    config.root = str(root or config.root)
    where = Path(config.root)
    if config.name in STANDARD:
        is_missing = not read_local(config.name, where)
    else:
        is_missing = config.name == "folder" and not where.is_dir()
    if is_missing:
        raise UserError(f"the data is not in {where}; give --root")
    checkpoint = disk.load_checkpoint(run)
    assert checkpoint is not None
    split = SplitRecord.of_checkpoint(checkpoint)
    data = Data(config, torch.device("cpu"), code=code, earlier=split, is_same_run=True)
    # Where weights or the config chose the normalisation, the data's own figures are kept apart.
    before = checkpoint["data"] | checkpoint["data"].get("measured", {})
    if any(now != before.get(key) for key, now in data.description().items()):
        raise UserError(f"{where} has changed since the run")
    return data


def accuracy_on(data: Data, split: str, function: Function, model: Classifier) -> float:
    """The share of a split that `function`, which is `model` or its export, gets right."""
    images = getattr(data, split)
    correct = sum(int((function(x).argmax(1) == y).sum()) for x, y in _batches(images, model))
    return correct / len(images)


def _batches(images: Split, model: Classifier) -> Iterator[tuple[Tensor, Tensor]]:
    for pixels, labels in images.fetch(torch.arange(len(images)).split(batch_size(model))):
        yield model.fit(pixels / 255), labels
