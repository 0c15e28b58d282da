"""A user's own images: one folder a class, decoded batch by batch."""

import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from torchfw.spelling import did_you_mean
from torchfw.training.errors import UserError

_SUFFIXES = {".avif", ".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm"}
_SUFFIXES |= {".tif", ".tiff", ".webp"}
# Whatever a file is called, it reaches only these decoders; some others start programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF")
_CLUTTER = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN")
_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_SPLITS |= {"val": "val", "valid": "val", "validation": "val", "eval": "val"}


@dataclass
class ImageFiles:
    paths: list[Path]
    size: int

    def stream(self, batches: Iterable[Tensor]) -> Iterator[Tensor]:
        """The images at each batch of indices, decoded by threads one batch ahead."""
        with ThreadPoolExecutor() as pool:
            ready = None
            for indices in batches:
                coming = pool.map(self.read, [self.paths[i] for i in indices.tolist()])
                if ready is not None:
                    yield torch.stack(list(ready))
                ready = coming
            if ready is not None:
                yield torch.stack(list(ready))

    def read(self, path: Path) -> Tensor:
        """The central square of an image, upright, as uint8 RGB."""
        try:
            Image.init()
            with Image.open(path, formats=[f for f in _FORMATS if f in Image.OPEN]) as stored:
                stored.draft(None, (self.size, self.size))  # A JPEG can decode at reduced size.
                image = _to_rgb(ImageOps.exif_transpose(stored))
            square = ImageOps.fit(image, (self.size, self.size), Image.Resampling.BILINEAR)
        except Exception as error:  # Pillow's decoders raise many kinds.
            raise UserError(f"cannot read the image {path} ({error})") from None
        return torch.from_numpy(np.array(square)).permute(2, 0, 1)

    def check(self) -> None:
        """Decode everything once, so that a damaged file stops a run before it starts."""

        def fault(path: Path) -> str | None:
            try:
                self.read(path)
            except UserError as error:
                return str(error)
            return None

        faults: list[str] = []
        with ThreadPoolExecutor() as pool:
            for start in range(0, len(self.paths), 256):  # In pieces, so that Ctrl-C is prompt.
                faults += filter(None, pool.map(fault, self.paths[start : start + 256]))
        if faults:
            more = f"; and {len(faults) - 5} more" if len(faults) > 5 else ""
            raise UserError(f"{'; '.join(faults[:5])}{more}; replace or remove what is damaged")


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip to white
        image = Image.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image.convert("RGB")


def scan(root: Path, size: int) -> tuple[list[str], dict[str, tuple[ImageFiles, Tensor]]]:
    """The class names, and the files and labels of each split that the folder has."""
    if not root.is_dir():
        raise UserError(f"data.root: {root} is not a folder")
    splits = _split_folders(root)
    found = {split: _images_by_class(path, splits.values()) for split, path in splits.items()}
    classes = list(found["train"])
    if len(classes) < 2:
        raise UserError(
            f"data.root: {splits['train']} needs a folder of images for each of at least two "
            f"classes, as in cat/1.jpg and dog/1.jpg; found {len(classes)}"
        )
    result = {}
    for split, by_class in found.items():
        if not by_class:
            warnings.warn(f"{splits[split]} has no class folders, and is not used", stacklevel=1)
            continue
        for name in by_class.keys() - classes:
            hint = did_you_mean(name, classes, otherwise="")
            raise UserError(f"{splits[split] / name} is a class with no training images{hint}")
        files = ImageFiles([path for paths in by_class.values() for path in paths], size)
        files.check()
        labels = torch.tensor([classes.index(name) for name in by_class])
        counts = torch.tensor([len(paths) for paths in by_class.values()])
        result[split] = files, labels.repeat_interleave(counts)
    return classes, result


def _split_folders(root: Path) -> dict[str, Path]:
    """Where each split's class folders are. Those for training may lie in `root` itself."""
    folders = _subfolders(root)
    splits: dict[str, Path] = {}
    for name, path in folders.items():
        words = re.split(r"[-_ ]", name.lower())  # as in training_set or seg_test
        split = next((_SPLITS[word] for word in words if word in _SPLITS), None)
        # A `train` folder with no folders in it is a class, beside `car` and `plane`.
        if split and _subfolders(path) and splits.setdefault(split, path) != path:
            raise UserError(f"data.root: {splits[split]} and {path} are both the {split} split")
    if "train" in splits:
        for path in sorted(set(folders.values()) - set(splits.values())):
            warnings.warn(f"{path} is no train, val or test folder, and is not used", stacklevel=1)
        return splits
    inner = {frozenset(_subfolders(path)) for path in folders.values()}
    if len(folders) > 1 and len(inner) == 1 and len(*inner) > 1:
        warnings.warn(
            f"the folders in {root} are taken as classes, though they all have the same folders "
            "inside; if they are splits, call them train, val and test",
            stacklevel=1,
        )
    beside = {s: path for s, path in splits.items() if _subfolders(path).keys() & folders.keys()}
    return {"train": root} | beside


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name not in _CLUTTER


def _subfolders(folder: Path) -> dict[str, Path]:
    # macOS stores é as two code points, and other systems as one.
    named = {unicodedata.normalize("NFC", path.name): path for path in folder.iterdir()}
    return {
        name: named[name] for name in sorted(named) if _is_visible(name) and named[name].is_dir()
    }


def _images_by_class(folder: Path, splits: Collection[Path]) -> dict[str, list[Path]]:
    by_class = {}
    for name, path in _subfolders(folder).items():
        if path in splits:
            continue
        if images := sorted(_images(path)):
            by_class[name] = images
        else:
            warnings.warn(f"{path} holds no images, and is not a class", stacklevel=1)
    return by_class


def _images(folder: Path) -> Iterator[Path]:
    for parent, children, files in os.walk(folder):
        children[:] = filter(_is_visible, children)
        for file in filter(_is_visible, files):
            if Path(file).suffix.lower() in _SUFFIXES:
                yield Path(parent, file)
