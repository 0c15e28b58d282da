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


def test_the_tutorial_ends_in_a_small_file_that_predicts(cli):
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

    blocks = re.findall(r"^```sh\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    commands = [shlex.split(line) for block in blocks for line in block.splitlines()]
    assert {program for program, *_ in commands} == {"torchfw"}
    commands[0].insert(3, "data.image_size=16")
    dense, small, _, predictions, fast, _ = (cli(*words) for _, *words in commands)

    assert "Weights: 0.0%" in dense
    assert "Images are 16×16" in small
    assert "Refitted" in fast
    assert Path("model.safetensors").stat().st_size < Path("fast.onnx").stat().st_size / 3
    assert [line.split("\t")[1] for line in predictions.splitlines()] == list(COLOURS)


def test_a_forgotten_folder_is_asked_for(cli):
    assert "name yours with data.root=FOLDER" in cli.error("train", "photos")
