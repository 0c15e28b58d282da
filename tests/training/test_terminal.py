"""Names from the disk reach the terminal as text."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from PIL import Image

import torchfw
from torchfw.training.storage.disk import shell_word

TRAIN = "train", "data={name: folder, root: pics, image_size: 4}", "optimizer.name=sgd"
ODD = "\x1b[31m\r\n\x9b"


def photos(*classes):
    for name in classes:
        Path("pics", name).mkdir(parents=True)
        for i in range(5):
            Image.new("RGB", (4, 4), (i, 0, 0)).save(Path("pics", name, f"{i}.png"))


def test_classes_folders_warnings_and_errors_are_spelt_out(cli):
    photos("cat", f"dog{ODD}")
    Path("pics", f"empty{ODD}").mkdir()
    said = cli(*TRAIN, "--out", f"run{ODD}") + cli.err
    Path("pics/cat", f"{ODD}.png").write_text("no image")
    said += cli.error(*TRAIN)
    assert said.count(r"\x1b[31m\r\n\x9b") == 4
    assert said.replace("\n", "").isprintable()


def test_a_class_whose_name_is_no_text_trains_and_exports(cli):
    name = os.fsdecode(b"caf\xe9")
    photos("tea", name)
    cli(*TRAIN, "--out", "run")
    cli("export", "run", "--out", "a.safetensors")
    assert torchfw.load("a.safetensors").classes == [name, "tea"]


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize("name", ["a b", f"it's \\ é{ODD}1"])
def test_a_printed_path_is_the_path_to_a_shell(name):
    word = shell_word(name)
    assert word.isprintable()
    assert subprocess.check_output(["bash", "-c", f"printf %s {word}"]) == os.fsencode(name)
