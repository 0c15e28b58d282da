import json
import struct
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from torchfw.cli import main


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch):
    def refuse(self):
        raise OSError("no network in tests")

    monkeypatch.setattr("torchvision.datasets.MNIST.download", refuse)
    monkeypatch.setattr("torchvision.datasets.CIFAR10.download", refuse)


@dataclass
class Command:
    """`torchfw ...` in this process."""

    capsys: pytest.CaptureFixture

    def __call__(self, *words, status=0):
        code = main([str(word) for word in words])
        self.out, self.err = self.capsys.readouterr()
        assert code == status, self.err
        return self.out

    def error(self, *words):
        self(*words, status=1)
        *warnings, line = self.err.splitlines()
        assert all(warning.startswith("torchfw: warning: ") for warning in warnings), self.err
        assert line.startswith("torchfw: error: ")
        return line


@pytest.fixture
def cli(capsys):
    return Command(capsys)


@pytest.fixture
def tiny(tmp_path):
    """Three epochs of five steps, with batch norm, augmentation and a last short batch."""
    path = tmp_path / "tiny.yaml"
    path.write_text(
        "data: {name: digits, subset: 150, batch_size: 32, crop: 1}\n"
        "model: {name: cnn, channels: [4], hidden: [16]}\n"
        "train: {epochs: 3, log_every: 2, device: cpu}\n"
    )
    return path


@pytest.fixture
def points():
    """Every (tag, step, value) in a folder's event files, read by TensorBoard's own loader."""

    def read(folder):
        return [
            (value.tag, event.step, value.SerializeToString())
            for file in sorted(folder.glob("events.out.tfevents.*"))
            for event in LegacyEventFileLoader(str(file)).Load()
            for value in event.summary.value
            if not value.tag.startswith("_hparams_")
        ]

    return read


@pytest.fixture
def assert_same_run(points):
    def check(a, b):
        first, second = (torch.load(f / "checkpoint.pt", weights_only=True) for f in (a, b))
        torch.testing.assert_close(first["model"], second["model"], rtol=0, atol=0)
        assert (a / "metrics.jsonl").read_text() == (b / "metrics.jsonl").read_text()
        assert points(a) == points(b) != []
        first, second = (json.loads((f / "summary.json").read_text()) for f in (a, b))
        assert first | {"seconds": 0} == second | {"seconds": 0}

    return check


@pytest.fixture
def write_idx():
    """Write MNIST's four files, of 40 and 10 random images, and return the training images."""

    def write(folder):
        folder.mkdir(parents=True, exist_ok=True)
        pixels = np.random.default_rng(0).integers(0, 256, (50, 28, 28), np.uint8)
        for part, images in (("train", pixels[:40]), ("t10k", pixels[40:])):
            labels = bytes(i % 10 for i in range(len(images)))
            header = struct.pack(">4I", 0x803, *images.shape)
            (folder / f"{part}-images-idx3-ubyte").write_bytes(header + images.tobytes())
            header = struct.pack(">2I", 0x801, len(labels))
            (folder / f"{part}-labels-idx1-ubyte").write_bytes(header + labels)
        return torch.from_numpy(pixels[:40, None])

    return write
