"""The tutorial's own commands, with a tiny network in ResNet-18's place."""

import re
import shlex
from pathlib import Path

import numpy as np
import timm
import torch
from PIL import Image
from timm.models._hub import save_for_hf

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
COLOURS = {"glass": (40, 90, 190), "metal": (60, 170, 50), "paper": (190, 50, 40)}


def write_photos_and_network():
    rng = np.random.default_rng(0)
    for name, colour in COLOURS.items():
        for path in [*(f"my_photos/{name}/{i}.jpg" for i in range(50)), f"new/{name}.png"]:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            pixels = colour + rng.integers(-40, 40, (*rng.integers(40, 60, 2), 3))
            Image.fromarray(pixels.astype(np.uint8)).save(path)
    torch.manual_seed(0)
    sizes = {"layers": [1] * 4, "channels": [16, 32, 32, 32]}
    network = timm.create_model("resnet18", **sizes)
    save_for_hf(network, "timm/resnet18.a1_in1k", model_args=sizes, safe_serialization=True)


def test_the_tutorial_ends_in_a_small_file_that_predicts(cli):
    write_photos_and_network()
    blocks = re.findall(r"^```sh\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    commands = [shlex.split(line) for block in blocks for line in block.splitlines()]
    assert {program for program, *_ in commands} == {"torchfw"}
    commands[0].insert(3, "data.image_size=32")
    dense, small, _, from_small, fast, _, from_fast = (cli(*words) for _, *words in commands)

    assert "Weights: 0.0%" in dense
    assert "Images are 32×32" in small
    assert "Refitted" in fast
    assert Path("model.safetensors").stat().st_size < Path("fast.onnx").stat().st_size / 3
    for predictions in (from_small, from_fast):
        assert [line.split("\t")[1] for line in predictions.splitlines()] == list(COLOURS)


def test_the_small_and_fast_configs_start_from_a_layerwise_run_too(cli):
    write_photos_and_network()
    data = "data.root=my_photos", "train.epochs=1"
    changes = "optimizer={name: layerwise}", "data.image_size=32", "train.epochs=12"
    out = cli("train", "finetune", *data, *changes)
    assert "by layerwise around" in out
    assert "Test accuracy 100.00%" in out
    for name in ("photos_small", "photos_fast"):
        assert "Refitted" in cli("train", name, *data, "model.weights=runs/finetune")


def test_cifar10_quick_reads_a_folder_of_photos(cli):
    write_photos_and_network()
    words = "data.name=folder", "data.root=my_photos", "model.channels=[4,4,8]"
    assert "Test accuracy 100.00%" in cli("train", "cifar10_quick", *words, "data.batch_size=32")


def test_a_forgotten_folder_is_asked_for(cli):
    assert "name yours with data.root=FOLDER" in cli.error("train", "photos")
