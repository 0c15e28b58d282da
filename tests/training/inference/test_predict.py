"""`torchfw.load`, `predict` and `evaluate`, against what the trainer fed the same network."""

import csv
import json
import os
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchfw
from torchfw.training.config.schema import load_config
from torchfw.training.data.splits import Data
from torchfw.training.models.build import build_model
from torchfw.training.models.class_names import find_class, published_names
from torchfw.training.scores import show_interval

ROOT = Path(__file__).parents[3]
QUICK = "train.epochs=1", "optimizer.name=sgd", "model.name=cnn", "model.channels=[4]"


def as_trained(run, weights=None):
    """The test images' pixels, their labels, and the logits by the trainer's own path."""
    config = load_config(Path(run, "config.yaml"))
    data = Data(config.data, torch.device("cpu"))
    model = build_model(config.model, data.shape, len(data.classes)).eval()
    state = torch.load(weights) if weights else torch.load(Path(run, "checkpoint.pt"))["model"]
    model.load_state_dict(state)
    batch = [torch.arange(min(len(data.test), 40))]
    pixels, labels = next(iter(data.test.fetch(batch)))
    return pixels, labels, model(next(data.load(data.test, batch))[0]).detach(), data


def read_rows(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def assert_predicted(rows, logits, classes):
    shares, indices = logits.softmax(1).max(1)
    assert [row["class"] for row in rows] == [classes[i] for i in indices]
    assert [row["probability"] for row in rows] == pytest.approx(shares.tolist(), abs=1e-5)


@pytest.fixture
def released():
    return shutil.copytree(ROOT / "tests/released/format1/finished", Path("finished"))


def draw(root, names=("=cat", "007", "dog"), deep=False):
    """Oblong images, in which class k has a bright row."""
    rng = np.random.default_rng(0)
    for k, name in enumerate(names):
        Path(root, name).mkdir(parents=True)
        for i in range(8):
            pixels = rng.uniform(0, 0.3, (12, 18) if deep else (12, 18, 3))
            pixels[4 * k : 4 * k + 3] += 0.7
            pixels = (1000 * pixels).astype("u2") if deep else (255 * pixels).astype("u1")
            Image.fromarray(pixels).save(Path(root, name, f"{i}.png"))


def train_on_photos(cli, **options):
    draw("photos", **options)
    data = "data.name=folder", "data.root=photos", "data.image_size=6", "data.batch_size=4"
    cli("train", *data, *QUICK, "--out", "run")


@pytest.mark.parametrize("name", ["", "checkpoint.pt", "pruned/magnitude-0.5.pt"])
def test_a_released_run_and_its_pruned_weights_load(released, name):
    pixels, _, logits, _ = as_trained(released, released / name if "pruned" in name else None)
    state = torch.get_rng_state()
    model = torchfw.load(str(released / name))
    assert torch.get_rng_state().equal(state)
    assert model.classes == list("0123456789")
    assert not any(module.training for module in model.modules())
    torch.testing.assert_close(model(pixels / 255), logits)
    for wrong in (pixels, pixels[0] / 255, torch.rand(1, 8, 8, 3)):
        with pytest.raises(ValueError, match="expected N×C×H×W floats from 0 to 1"):
            model(wrong)


@pytest.mark.parametrize("size", ["null", 12, 6])
def test_a_grey_run_takes_files_of_any_colour_and_size(cli, size):
    cli("train", "digits", *QUICK, f"data.image_size={size}", "--out", "run")
    pixels, _, logits, data = as_trained("run")
    torch.testing.assert_close(torchfw.load("run")(pixels / 255), logits)
    for mode in ("L", "RGB"):
        Path(mode).mkdir()
        for i, image in enumerate(pixels):
            Image.fromarray(image[0].numpy()).convert(mode).save(f"{mode}/{i:02}.png")
        cli("predict", "run", mode, "--out", "p.jsonl")
        assert_predicted(read_rows("p.jsonl"), logits, data.classes)

    # A large colour image is Pillow's grey of its central square, at the data set's own size.
    photo = Image.fromarray(np.random.default_rng(0).integers(0, 256, (3, 3, 3), "u1"))
    photo = photo.resize((32, 32), Image.Resampling.BILINEAR)
    small = np.array(photo.convert("L").resize((8, 8), Image.Resampling.BILINEAR))
    wide = np.pad(np.array(photo), [(0, 0), (8, 8), (0, 0)], "edge")
    Image.fromarray(wide).save("wide.png")
    model = torchfw.load("run")
    expected = model(torch.tensor(small)[None, None] / 255).detach()
    cli("predict", "run", "wide.png", "--out", "p.jsonl")
    (row,) = read_rows("p.jsonl")
    assert row["probability"] == pytest.approx(expected.softmax(1).max().item(), abs=0.002)
    found = model(torch.tensor(wide).permute(2, 0, 1)[None] / 255)
    torch.testing.assert_close(found, expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("deep", [False, True])
def test_a_folder_run_predicts_as_it_was_tested_once_its_data_is_gone(cli, deep):
    train_on_photos(cli, deep=deep)
    _, _, logits, data = as_trained("run")
    Path("photos").rename("moved")
    paths = [data.test.images.paths[i] for i in data.test.rows]
    cli("predict", "run", *(Path("moved", *p.parts[-2:]) for p in paths), "--out", "a/p.jsonl")
    assert_predicted(read_rows("a/p.jsonl"), logits, ["007", "=cat", "dog"])


def test_names_stay_text_and_a_damaged_image_loses_no_other(cli):
    train_on_photos(cli)
    Path("photos/dog/3.png").write_bytes(b"half a file")
    Path("photos/dog/4.png").rename("photos/dog/a\nb.png")
    Path("photos/notes.txt").touch()
    assert "2 of 25 images could not be read" in cli.error("predict", "run", "photos", "gone.png")
    assert all(word in cli.err for word in ("dog/3.png", "no file or folder gone.png", "1 .txt"))
    lines = [line.split("\t") for line in cli.out.splitlines()]
    assert len(lines) == 23
    assert lines[-1][0] == r"photos/dog/a\nb.png"
    cli.error("predict", "run", "photos", "--out", "p.csv")
    rows = list(csv.DictReader(Path("p.csv").read_text().splitlines(keepends=True)))
    assert [row["class"] for row in rows] == [line[1].replace("=", "'=") for line in lines]
    assert {row["class"] for row in rows} == {"'=cat", "007", "dog"}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse some of these names")
def test_csv_paths_open_their_files_and_no_name_commands_the_terminal(cli):
    train_on_photos(cli)
    names = [
        "9.41\u202fAM",
        "a\xa0\u200db",
        'a\r\n",b',
        "=1",
        " +1",
        "\x1b[31m",
        os.fsdecode(b"\xff"),
    ]
    for name in names:
        Image.new("RGB", (8, 8)).save(f"{name}.png")
    files = [f"{name}.png" for name in names]
    printed = cli("predict", "run", *files) + cli("predict", "run", *files, "--out", "\x1b.csv")
    with open("\x1b.csv", encoding="utf-8", errors="surrogateescape", newline="") as file:
        paths = [row["path"] for row in csv.DictReader(file)]
    assert list(map(Path, paths)) == list(map(Path, files))
    assert not any(path.lstrip().startswith(("=", "+")) for path in paths)
    assert files[0] in printed
    assert files[1] in printed

    run = Path("run").rename("\x1brun")
    printed += cli("evaluate", run, "photos") + cli("prune", run, "--sparsity", 0.5)
    printed += cli("export", run, "--out", "\x1b.safetensors") + cli("report", run)
    with pytest.raises(SystemExit):
        cli("report", run, "--\x1b")
    assert not {"\x1b", "\r"} & set(printed + cli.capsys.readouterr().err)


def test_evaluate_matches_classes_by_name(cli):
    train_on_photos(cli, names=("$a_{", "bee", "dog"))
    Path("held").mkdir()
    Path("photos/dog").rename("held/Dog")
    Path("photos/$a_{").rename("held/$a_{")
    Path("photos/bee/0.png").rename("held/Dog/bee.png")
    rows = [line.split() for line in cli("evaluate", "run", "held").splitlines()]
    assert rows[2:5] == [
        ["$a_{", "8", "100.00%", "67.6", "to", "100.0%"],
        ["dog", "9", "88.89%", "56.5", "to", "98.0%", "bee:", "1"],
        ["all", "17", "94.12%", "73.0", "to", "99.0%"],
    ]
    assert Image.open("run/confusion-held.png").format == "PNG"
    Path("held/Dog/0.png").write_bytes(b"")
    assert "1 of 17 images" in cli.error("evaluate", "run", "held", "--out", "m.png")
    assert "93.75%" in cli.out
    Path("held/Dog").rename("held/dogs")
    assert "no class 'dogs'; did you mean 'dog'?" in cli.error("evaluate", "run", "held")
    Path("held/dogs").rename("held/test")
    assert "holds splits; did you mean held/test?" in cli.error("evaluate", "run", "held")
    assert "use `torchfw predict`" in cli.error("evaluate", "run", "held/test")


def test_with_many_classes_top5_is_given_and_the_picture_stays_small(cli, monkeypatch):
    monkeypatch.setattr("torchfw.training.inference.evaluate._MOST_DRAWN", 4)
    names = [f"c{k:02}" for k in range(20)]
    draw("photos", names)
    data = "data.name=folder", "data.root=photos", "data.image_size=6", "data.test_fraction=0.3"
    cli("train", *data, *QUICK, "--out", "run")
    cli("predict", "run", "photos", "--top-k", 5, "--out", "p.jsonl")
    keys = ["class", "class_2", "class_3", "class_4", "class_5"]
    hits = [Path(r["path"]).parent.name in map(r.get, keys) for r in read_rows("p.jsonl")]
    (total,) = (line for line in cli("evaluate", "run", "photos").split("\n") if line[:3] == "all")
    assert total.split()[-1] == f"{np.mean(hits):.2%}"
    assert Image.open("run/confusion-photos.png").height < 700

    text = cli("prune", "run", "--sparsity", 0, "--calibration", 0)
    (row,) = json.loads(Path("run/prune.json").read_text())
    loaded = Data(load_config("run/config.yaml").data, torch.device("cpu")).test
    hit_by_row = torch.tensor(hits, dtype=torch.float64)[loaded.rows]
    assert row["test_top5_accuracy"] == hit_by_row.mean()
    assert f"{row['test_top5_accuracy']:.2%}" in text
    assert show_interval(row["test_accuracy"], len(loaded)) in text


def test_predict_gives_the_top_k_in_order(cli, released):
    Image.fromarray(np.eye(8, dtype="u1") * 255).save("a.png")
    (logits,) = torchfw.load(released)(torch.eye(8)[None, None])
    shares, order = logits.softmax(0).sort(descending=True)
    _, *cells = cli("predict", released, "a.png", "--top-k", 99).split()
    assert list(map(int, cells[::2])) == order.tolist()
    assert list(map(float, cells[1::2])) == pytest.approx(shares.tolist(), abs=1e-4)
    cli("predict", released, "a.png", "--top-k", 2, "--out", "p.csv")
    (row,) = csv.DictReader(Path("p.csv").read_text().splitlines())
    assert list(row) == ["path", "class", "probability", "class_2", "probability_2"]
    assert int(row["class_2"]) == order[1]
    assert "1 class or more" in cli.error("predict", released, "a.png", "--top-k", 0)


def test_a_standard_set_s_classes_go_by_number_or_by_published_name(released):
    def described(name, count):
        update = {"data": name, "classes": [str(i) for i in range(count)]}
        return torchfw.load(released).description.model_copy(update=update)

    cifar, fashion = described("cifar10", 10), described("fashion_mnist", 10)
    assert [find_class(name, cifar) for name in ("3", "cat", "Truck")] == [3, 3, 9]
    names = "t-shirt", "T-shirt_top", "shirt", "ankle boot"
    assert [find_class(name, fashion) for name in names] == [0, 0, 6, 9]
    hundred = published_names(described("cifar100", 100))
    assert (len(hundred), hundred) == (100, sorted(set(hundred)))


class Payload:
    def __reduce__(self):
        return Path("ran").touch, ()


def test_what_is_no_model_is_refused_and_never_run(cli, released):
    torch.save({"weight": Payload()}, released / "pruned/bad.pt")
    torch.save({"weight": torch.ones(1)}, released / "pruned/other.pt")
    torch.save([1], released / "pruned/list.pt")
    shutil.copy(released / "pruned/magnitude-0.5.pt", "alone.pt")
    for path, message in {
        "nowhere": "does not exist; give a run folder",
        ".": "did you mean finished?",
        "finished/config.yaml": "is no model that torchfw reads",
        "alone.pt": "lies in no run folder",
        "finished/pruned/bad.pt": "holds more than tensors",
        "finished/pruned/other.pt": "holds no model that this torchfw can build",
        "finished/pruned/list.pt": "holds no model that this torchfw can build",
    }.items():
        assert message in cli.error("predict", path, "a.png")
        with pytest.raises(ValueError, match=message):
            torchfw.load(path)
    assert not Path("ran").exists()
    assert "must end in .csv or .jsonl" in cli.error("predict", released, ".", "--out", "p.xlsx")
    assert "found no images" in cli.error("predict", released, released)
    (released / "summary.json").unlink()
    with pytest.warns(UserWarning, match="not a finished run"):
        torchfw.load(released)


def test_configs_lists_every_shipped_one_with_its_first_comment(cli):
    listed = dict(line.split(maxsplit=1) for line in cli("configs").splitlines())
    files = (ROOT / "configs").glob("*.yaml")
    assert listed == {f.stem: f.read_text("utf-8").splitlines()[0][2:] for f in files}


def test_a_classifier_that_an_earlier_release_pickled_opens(released):
    model = torchfw.load(released)
    today, earlier = b"torchfw.training.inference.classifier", b"torchfw.training.use.classifier"
    content = pickle.dumps(model, protocol=2)  # as torch.save writes it
    assert today in content
    opened = pickle.loads(content.replace(today, earlier))
    images = model.example(2)
    assert opened(images).equal(model(images))
