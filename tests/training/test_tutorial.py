"""The tutorial's own config and commands, on photos that are easy to tell apart."""

import re
import shlex
from pathlib import Path

import numpy as np
from PIL import Image

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8")
COLOURS = {"airplane": (40, 90, 190), "horse": (60, 170, 50), "truck": (190, 50, 40)}


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def test_the_tutorial_ends_in_a_small_file_that_predicts(cli):
    rng = np.random.default_rng(0)
    for name, colour in COLOURS.items():
        for path in [
            *(Path("photos", name, f"{i}.jpg") for i in range(50)),
            Path(f"new/{name}.png"),
        ]:
            path.parent.mkdir(parents=True, exist_ok=True)
            pixels = colour + rng.integers(-40, 40, (*rng.integers(40, 60, 2), 3))
            Image.fromarray(pixels.astype(np.uint8)).save(path)
    (config,) = blocks("yaml")
    Path("small.yaml").write_text(config)

    commands = [shlex.split(line) for block in blocks("sh") for line in block.splitlines()]
    assert {program for program, *_ in commands} == {"torchfw"}
    small, dense, _, predictions = (cli(*words) for _, *words in commands)

    assert "Weights: 95.0%" in small
    assert "Weights: 0.0%" in dense
    assert Path("small.safetensors").stat().st_size < 622_100 / 10
    assert [line.split("\t")[1] for line in predictions.splitlines()] == list(COLOURS)
