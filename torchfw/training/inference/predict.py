"""`torchfw predict`: each image's likeliest classes and their probabilities."""

import json
import math
import os
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchfw.training.config.user_code import Code
from torchfw.training.data.image_files import find_images, warn_of_skipped
from torchfw.training.data.images import read_image
from torchfw.training.errors import UserError
from torchfw.training.inference.classifier import Classifier
from torchfw.training.inference.loading import load_to_classify
from torchfw.training.models.class_names import labels, published_names
from torchfw.training.storage import disk
from torchfw.training.tables import is_formula, printable, show, to_csv

_BATCH_PIXELS = 2**18  # 256 images of 32×32, or 5 of 224×224
Guesses = list[tuple[int, float]]  # classes and their probabilities, the likeliest first


def predict_command(
    source: Path,
    inputs: list[Path],
    out: Path | None = None,
    code: Code | None = None,
    top_k: int = 1,
) -> None:
    if out and out.suffix.lower() not in (".csv", ".jsonl"):
        raise UserError(f"--out: {out} must end in .csv or .jsonl")
    if top_k < 1:
        raise UserError(f"--top-k: ask for 1 class or more, got {top_k}")
    model = load_to_classify(source, code)
    paths = [image for path in inputs for image in _images(path)]
    if not paths:
        raise UserError(f"found no images in {', '.join(map(str, inputs))}")
    if out:
        make_room(out)
    shown, published = labels(model.description), published_names(model.description)
    rows = []
    for path, guesses in classify(model, paths, top_k):
        rows.append(_row(path, guesses, model.classes, published))
        if not out:
            cells = [f"{printable(shown[index])}\t{share:.4f}" for index, share in guesses]
            tqdm.write("\t".join([printable(str(path)), *cells]))
    if out and rows:
        if out.suffix.lower() == ".csv":
            disk.write_file(out, _csv(rows))
        else:
            disk.write_file(out, "".join(json.dumps(row) + "\n" for row in rows))
        show(f"Saved {len(rows):,} predictions in {out}")
    require_all_read(len(rows), len(paths))


def _row(path: Path, guesses: Guesses, classes: list[str], published: list[str]) -> dict[str, Any]:
    row: dict[str, Any] = {"path": str(path)}
    for rank, (index, probability) in enumerate(guesses, start=1):
        ending = "" if rank == 1 else f"_{rank}"
        row[f"class{ending}"] = classes[index]
        row[f"probability{ending}"] = round(probability, 6)
        if published:
            row[f"name{ending}"] = published[index]
    return row


def _csv(rows: list[dict[str, Any]]) -> bytes:
    """Each path opens its file, so none gets an apostrophe, and bytes that are no UTF-8 stay."""
    table = [list(rows[0])]
    for row in rows:
        path = os.path.join(".", row["path"]) if is_formula(row["path"]) else row["path"]
        table.append(list((row | {"path": path}).values()))
    return to_csv(table).encode(errors="surrogatepass" if os.name == "nt" else "surrogateescape")


def classify(model: Classifier, paths: list[Path], top_k: int) -> Iterator[tuple[Path, Guesses]]:
    """Each readable image with its likeliest classes. The other images are named in warnings."""
    description = model.description

    def read(path: Path) -> Tensor | UserError:
        if not os.path.lexists(path):
            return UserError(f"there is no file or folder {path}")
        try:
            return read_image(
                path,
                description.side,
                description.pixel_range,
                interpolation=description.interpolation,
            )
        except UserError as error:
            return error
        except MemoryError:
            return UserError(f"cannot read the image {path} (out of memory)")

    size = batch_size(model)
    bar = tqdm(total=len(paths), unit="image", delay=1, leave=False, disable=None, file=sys.stderr)
    with ThreadPoolExecutor() as pool, bar:
        for start in range(0, len(paths), size):
            batch, images = paths[start : start + size], []
            for path, outcome in zip(batch, pool.map(read, batch), strict=True):
                if isinstance(outcome, Tensor):
                    images.append((path, outcome))
                else:
                    warnings.warn(printable(str(outcome)), stacklevel=1)
            if images:
                with torch.no_grad():
                    logits = model(torch.stack([pixels for _, pixels in images]) / 255)
                for (path, _), row in zip(images, logits, strict=True):
                    yield path, _likeliest(row, top_k)
            bar.update(len(batch))


def _likeliest(logits: Tensor, count: int) -> Guesses:
    # Of equal logits, which are common at 8 bits, the first wins, as it does in argmax.
    order = logits.argsort(descending=True, stable=True)[: min(count, len(logits))]
    return list(zip(order.tolist(), logits.softmax(0)[order].tolist(), strict=True))


def batch_size(model: Classifier) -> int:
    return min(256, math.ceil(_BATCH_PIXELS / math.prod(model.shape[1:])))


def make_room(out: Path) -> None:
    """Fail before the work, and not after it, if a file cannot go there."""
    if out.is_dir():
        raise UserError(f"--out: {out} is a folder; name a file")
    with disk.writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)


def require_all_read(read: int, total: int) -> None:
    """For the end of a command, so that a script learns of the gap from the exit status."""
    if read < total:
        raise UserError(f"{total - read:,} of {total:,} images could not be read, and are left out")


def _images(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    images, skipped = find_images(path)
    warn_of_skipped(path, skipped)
    return images
