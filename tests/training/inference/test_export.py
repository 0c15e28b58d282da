import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import torchfw
from torchfw.compress import packed_file
from torchfw.training.errors import UserError
from torchfw.training.inference.loading import to_packed
from torchfw.training.inference.onnx_file import to_onnx


@pytest.fixture
def fashion(cli, write_idx):
    """The shipped Fashion-MNIST CNN, trained on noise."""
    write_idx(Path("data"))
    cli("train", "fashion_cnn_sgd", "train.epochs=1", "--out", "run")
    return Path("run")


def impose(run, structure, smallest=1000):
    checkpoint = torch.load(run / "checkpoint.pt")
    for name, weight in checkpoint["model"].items():
        if weight.ndim > 1 and weight.numel() >= smallest and not name.startswith("head"):
            weight.copy_(structure(weight))
    torch.save(checkpoint, run / "checkpoint.pt")
    return checkpoint["model"]


def largest(w, share):
    return w.abs() >= w.abs().quantile(1 - share)


def row_sizes(w):
    return w.abs().mean(tuple(range(1, w.ndim)), keepdim=True)


def table(text):
    return {line.split()[0]: line.split()[1:] for line in text.splitlines() if line}


@pytest.mark.parametrize(
    "structure",
    [
        lambda w: w * largest(w, 0.02),
        lambda w: w.sign() * largest(w, 0.1) * row_sizes(w),
        lambda w: w.sign() * row_sizes(w),
    ],
    ids=["98% zeros", "ternary", "binary"],
)
def test_the_packed_cnn_is_twenty_times_smaller_and_the_same(cli, fashion, structure):
    state = impose(fashion, structure)
    rows = table(cli("export", fashion, "--out", "m.safetensors"))
    size, images = Path("m.safetensors").stat().st_size, torch.rand(3, 1, 28, 28)
    assert rows["after"][:2] == [f"{size / 1000:.1f}", "kB"]
    assert rows["after"][-1] == rows["before"][-1] != "measured"
    expected = torchfw.load(fashion)(images)
    shutil.rmtree(fashion)
    assert torchfw.load("m.safetensors")(images).equal(expected)
    stored = torchfw.load("m.safetensors", narrow=False).network
    torch.testing.assert_close(stored.state_dict(), state, rtol=0, atol=0)
    assert 20 * size <= sum(weight.nbytes for weight in stored.parameters())


def test_zero_filters_from_training_are_narrowed_in_both_exports(cli):
    network = "model.name=resnet", "model.channels=[6]", "model.blocks=1", "optimizer.name=sgd"
    cli("train", "digits", *network, "train.epochs=1", "data.image_size=10", "--out", "run")
    impose(Path("run"), lambda w: w.index_fill(0, torch.arange(3), 0), smallest=0)
    scored = torchfw.load("run", narrow=False)
    cli("export", "run", "--out", "m.safetensors")
    rows = table(cli("export", "run", "--out", "out/m.onnx"))
    assert int(rows["after"][2]) < 0.5 * int(rows["before"][2])
    assert "Filters that had no effect were removed" in cli.out
    assert rows["after"][-1] == rows["before"][-1]

    whole = table(cli("export", "run", "--out", "whole.onnx", "--no-narrow"))
    assert whole["after"][2] == rows["before"][2]
    assert "were removed" not in cli.out
    for file, widths in (("whole.onnx", [6, 6]), ("out/m.onnx", [3, 3])):
        kernels = [
            list(t.dims[:2]) for t in onnx.load(file).graph.initializer if t.dims[2:] == [3, 3]
        ]
        assert max(kernels) == widths

    packed, session = torchfw.load("m.safetensors"), onnxruntime.InferenceSession("out/m.onnx")
    assert packed.network.head.in_features == 3
    assert json.loads(session.get_modelmeta().custom_metadata_map["classes"]) == scored.classes
    assert str(Path(torchfw.__file__).parent).encode() not in Path("out/m.onnx").read_bytes()
    for count in (1, 2, 33):
        images = torch.rand(count, 1, 10, 10)
        (logits,) = session.run(["logits"], {"images": images.numpy()})
        np.testing.assert_allclose(logits, scored(images).detach(), rtol=0, atol=1e-4)
        torch.testing.assert_close(packed(images), scored(images))


def test_a_packed_file_holds_no_more_than_the_narrow_layers(cli, fashion):
    state = impose(fashion, lambda w: w.index_fill(0, torch.arange(0, len(w), 2), 0), smallest=0)
    whole, images = torchfw.load(fashion, narrow=False), torch.rand(3, 1, 28, 28)
    cli("export", fashion, "--out", "m.safetensors")
    narrow = sum(weight.nbytes for weight in torchfw.load(fashion).parameters())
    assert Path("m.safetensors").stat().st_size < 1.1 * narrow
    for narrowed in (True, False):
        torch.testing.assert_close(
            torchfw.load("m.safetensors", narrow=narrowed)(images), whole(images)
        )
    cli("export", fashion, "--out", "whole.safetensors", "--no-narrow")
    assert Path("whole.safetensors").stat().st_size > 1.8 * narrow
    torch.testing.assert_close(
        packed_file.read(Path("whole.safetensors"))[0], state, rtol=0, atol=0
    )


@pytest.mark.parametrize("kind", ["safetensors", "onnx"])
def test_8_bits_make_a_file_of_a_third_the_size_that_scores_the_same(cli, kind):
    cli(
        "train", "digits", "model.name=cnn", "train.epochs=2", "train.gap_samples=0", "--out", "run"
    )
    rows = table(cli("export", "run", "--bits", 8, "--out", f"m.{kind}"))
    assert "warning" not in cli.err
    assert Path(f"m.{kind}").stat().st_size < 0.45 * 1000 * float(rows["before"][0])
    before, after = (float(rows[name][-1].rstrip("%")) for name in ("before", "after"))
    assert after == pytest.approx(before, abs=1)
    assert before > 80
    assert rows["before"][4] == rows["after"][4] == "ms"
    if kind == "onnx":
        session = onnxruntime.InferenceSession("m.onnx")
        assert json.loads(session.get_modelmeta().custom_metadata_map["classes"])[3] == "3"
        assert session.get_inputs()[0].shape == ["batch", 1, 8, 8]


def test_rounding_that_costs_accuracy_draws_a_warning(cli):
    cli(
        "train",
        "digits",
        "model.name=linear",
        "optimizer.name=sgd",
        "train.epochs=1",
        "--out",
        "run",
    )
    checkpoint = torch.load("run/checkpoint.pt")
    checkpoint["model"]["head.weight"][:, 0] += (
        1000  # The same for each class, so no answer changes.
    )
    torch.save(checkpoint, "run/checkpoint.pt")
    cli("export", "run", "--bits", 8, "--out", "m.safetensors")
    assert "rounding to 8 bits cost" in cli.err
    assert "Could not check what rounding cost" in cli(
        "export", "m.safetensors", "--bits", 8, "--out", "again.safetensors"
    )
    assert "is calibrated on" in cli.error(
        "export", "m.safetensors", "--bits", 8, "--out", "m.onnx"
    )


NETWORK = """
import torch
import torch.nn.functional as F
from torch import nn

class Net(nn.Module):
    def __init__(self, classes):
        super().__init__()
        self.conv, self.head = nn.Conv2d(1, 8, 3), nn.Linear(8, classes)

    def forward(self, x):
        x = F.adaptive_avg_pool2d(self.conv(x).relu(), 1)
        return self.head({})

build_model = lambda shape, classes: Net(classes)
"""
CODE = "--code", "net.py"


def train_own(cli, features):
    Path("net.py").write_text(NETWORK.format(features))
    quick = "train.epochs=1", "train.gap_samples=0", "data.subset=64", "optimizer.name=sgd"
    cli("train", "model.name=custom", *quick, *CODE, "--out", "run")


@pytest.mark.parametrize("features", ["x.view(len(x), -1)", "x.squeeze()"])
def test_an_everyday_forward_pass_is_narrowed_and_takes_any_batch(cli, features):
    train_own(cli, features)
    impose(Path("run"), lambda w: w.index_fill(0, torch.arange(3), 0), smallest=0)
    assert "Not narrowed" not in cli("export", "run", "--out", "m.onnx", *CODE)
    model, session = torchfw.load("run", code="net.py"), onnxruntime.InferenceSession("m.onnx")
    assert model.network.head.in_features == 5
    for count in (1, 3):
        images = torch.rand(count, 1, 8, 8)
        (logits,) = session.run(None, {"images": images.numpy()})
        assert logits.shape == (count, 10)
        np.testing.assert_allclose(logits, model(images).detach(), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("features", "cause"),
    [
        ("x.flatten(1) * (1 if x.sum() > 0 else 2)", "branches on a tensor's values"),
        ("torch.stack([row.flatten() for row in x])", "depends on the size of the batch"),
        ("x.flatten(1).cummax(1)[0]", "cummax"),
        ("F.conv2d(x.double(), x.new_ones(8, 8, 1, 1).double()).flatten(1).float()", "cannot run"),
        ("F.dropout(x.flatten(1))", "random in eval mode"),
    ],
)
def test_what_onnx_cannot_take_gets_one_line_and_advice_that_works(cli, features, cause):
    train_own(cli, features)
    assert cause in cli.error("export", "run", "--out", "m.onnx", *CODE)
    assert not Path("m.onnx").exists()
    cli("export", "run", "--out", "m.safetensors", *CODE)


def test_onnx_refuses_more_than_2_gb_before_any_work(cli, fashion):
    model = torchfw.load(fashion)
    model.network = torch.nn.Linear(30_000, 20_000, device="meta")
    with pytest.raises(UserError, match=r"at most 2 GB, and this model has 2\.4"):
        to_onnx(model)


def test_export_needs_no_data_and_downloads_none(cli, fashion):
    accuracy = json.loads((fashion / "summary.json").read_text())["test_accuracy"]
    Path("data").rename("moved")
    assert "give --root" in cli("export", fashion, "--out", "m.safetensors")
    assert not Path("data").exists()
    assert "not measured" in cli("export", "m.safetensors", "--out", "again.safetensors")
    rows = table(cli("export", fashion, "--out", "m.safetensors", "--root", "moved"))
    assert rows["before"][-1] == f"{accuracy:.2%}"
    assert "must end in .onnx or .safetensors" in cli.error("export", fashion, "--out", "m.pt")


def test_an_export_that_disagrees_is_not_saved(cli, fashion, monkeypatch):
    def lossy(tensor, rounded):
        return {"values": tensor.contiguous().round()}

    monkeypatch.setattr(packed_file, "pack", lossy)
    assert "nothing was saved" in cli.error("export", fashion, "--out", "m.safetensors")
    assert not Path("m.safetensors").exists()


def test_prune_writes_a_small_file_of_the_model_that_it_scored(cli, fashion):
    text = cli("prune", fashion, "--sparsity", 0.75, "--method", "filter")
    (row,) = json.loads((fashion / "prune.json").read_text())
    packed = Path(shutil.move(fashion / row["packed"], "."))
    model, images = torchfw.load(packed), torch.rand(2, 1, 28, 28)
    assert row["bytes"] == packed.stat().st_size < (fashion / row["weights"]).stat().st_size / 3
    assert row["parameters"] == sum(weight.numel() for weight in model.parameters()) < 60_000
    assert table(text)["75%"][-1] == f"{row['parameters']:,}"
    scored = torchfw.load(fashion / row["weights"], narrow=False)
    torch.testing.assert_close(model(images), scored(images))


def test_a_crafted_description_builds_and_imports_nothing(cli, fashion):
    cli("export", fashion, "--out", "m.safetensors")
    state, description = packed_file.read(Path("m.safetensors"))
    Path("payload.py").write_text("open('ran', 'w')")
    for change, message in [
        ({"model": {"name": "payload.py"}}, "name: "),
        ({"model": {"name": "cnn", "hidden": [10**9]}}, r"fc1.weight is \[128, 1568\] in the"),
        ({"model": {"name": "resnet", "blocks": 10**9}}, "more layers than it has weights"),
        ({"shape": [1, 10**6, 10**6]}, "shape.1: "),
        ({"std": [0]}, "std.0: "),
        ({"mean": [1, 2]}, "must agree"),
        ({"classes": ["a"]}, "head.weight is"),
    ]:
        Path("bad.safetensors").write_bytes(packed_file.to_bytes(state, description | change))
        with pytest.raises(ValueError, match=f"bad.safetensors holds no model .*{message}"):
            torchfw.load("bad.safetensors")
    assert not Path("ran").exists()
    save_file(state, "plain.safetensors")
    assert "not written by `torchfw export`" in cli.error("predict", "plain.safetensors", "a.png")


def test_a_run_normalised_by_its_weights_is_scored(cli, tiny):
    train = "train", tiny, "train.epochs=1", "optimizer.name=sgd"
    cli(*train, "model={mean: 0.5, std: 0.5}", "--out", "first")
    cli(*train, "model={weights: first}", "--out", "tuned")
    stored = torch.load("tuned/checkpoint.pt")
    assert stored["data"]["mean"] != stored["data"]["measured"]["mean"]
    accuracy = stored["progress"]["latest"]["test/accuracy"]
    assert cli("export", "tuned", "--out", "tuned.safetensors").count(f"{accuracy:.2%}") == 2


@pytest.mark.parametrize("kind", ["safetensors", "onnx"])
def test_a_full_temporary_folder_is_named(cli, tiny, kind, monkeypatch, tmp_path):
    def refuse(_):
        raise OSError(28, "No space left on device")

    cli("train", tiny, "train.epochs=1", "optimizer.name=sgd", "--out", "run")
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    monkeypatch.setattr("os.fsync", refuse)
    message = cli.error("export", "run", "--bits", 8, "--out", f"m.{kind}")
    assert f"cannot write {tmp_path / 'scratch'}" in message


def test_8_bits_round_layers_and_tables_but_no_gain_or_position(fashion):
    model = torchfw.load(fashion, narrow=False)
    parts = {"layer": nn.Linear(64, 64), "table": nn.Embedding(64, 64)}
    model.network = nn.ModuleDict(parts | {"norm": nn.LayerNorm((64, 64))})
    model.network.pos_weights = nn.Parameter(torch.randn(1, 64, 64))
    nn.init.normal_(model.network.norm.weight)
    Path("m.safetensors").write_bytes(to_packed(model, narrow=False, rounded=True))
    state, before = packed_file.read(Path("m.safetensors"))[0], model.network.state_dict()
    changed = {name for name in state if not state[name].equal(before[name])}
    assert changed == {"layer.weight", "table.weight"}


@pytest.mark.parametrize("name", ["3f2a", "model.pt"])
def test_an_exported_file_is_known_by_its_content(cli, tiny, name):
    cli("train", tiny, "train.epochs=1", "--out", "run")
    cli("export", "run", "--out", "model.safetensors")
    Path("model.safetensors").rename(name)
    images = torch.rand(2, 1, 8, 8)
    torch.testing.assert_close(torchfw.load(name)(images), torchfw.load("run")(images))
    assert "Starting from" in cli("train", tiny, "train.epochs=1", f"model.weights={name}")
