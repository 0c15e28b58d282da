"""The studies are fair as configured, and their scripts do what docs/evidence.md says."""

import csv
import importlib
import json
from pathlib import Path
from statistics import fmean

import pytest
import torch
from matplotlib.image import imread

from torchfw.training.config.schema import load_config
from torchfw.training.errors import UserError

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "experiments" / "evidence"
TINY = """
data: {name: digits, subset: 300, batch_size: 32}
model: {hidden: [16]}
train: {epochs: 2, gap_samples: 0}
sweep:
  grid:
    - optimizer: {name: sgd, lr: [0.0001, 0.1]}
"""


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.syspath_prepend(FOLDER.parent)
    return importlib.import_module


@pytest.mark.parametrize("source", sorted(FOLDER.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_study_treats_its_methods_alike_and_lists_its_trials(source, script):
    methods = script("protocol").trials_by_method(source)
    configs = [trial.config for trials in methods.values() for trial in trials]
    assert all((c.data, c.train) == (configs[0].data, configs[0].train) for c in configs)
    with (FOLDER / "trials" / f"{source.stem}.csv").open(encoding="utf-8") as file:
        listed = [row["method"] for row in csv.DictReader(file)]
    assert listed == [name for name, trials in methods.items() for _ in trials]


@pytest.mark.parametrize(
    ("config", "model", "name"),
    [
        ("fashion_mlp_sparse", "mlp", "SFW k-support, vertex"),
        ("fashion_cnn_sparse", "cnn", "SFW k-support, vertex"),
        ("fashion_cnn_ternary", "cnn", "SFW K-sparse, vertex"),
        ("fashion_cnn_binary", "cnn", "SFW ℓ∞, vertex"),
        ("cifar10_cnn_sparse", "cifar", "SFW k-support, vertex"),
    ],
)
def test_a_shipped_structured_config_is_the_chosen_trial(config, model, name, script):
    trials = script("protocol").trials_by_method(FOLDER / f"structure_{model}.yaml")[name]
    with (FOLDER / "trials" / f"structure_{model}.csv").open(encoding="utf-8") as file:
        marks = [row["chosen"] for row in csv.DictReader(file) if row["method"] == name]
    chosen, shipped = trials[marks.index("yes")].config, load_config(config)
    assert (shipped.model, shipped.optimizer) == (chosen.model, chosen.optimizer)
    assert shipped.train.epochs == chosen.train.epochs


def test_unequal_numbers_of_trials_are_refused(script, tmp_path):
    (tmp_path / "unfair.yaml").write_text(TINY + "    - optimizer: {name: adamw}\n")
    with pytest.raises(UserError, match="as many trials"):
        script("protocol").trials_by_method(tmp_path / "unfair.yaml")


def test_a_study_picks_on_validation_data_and_resumes(script, tmp_path):
    protocol, present = script("protocol"), script("present")
    study = protocol.Study("magnitude", levels=(0.5, 0.8), chosen_at=(0.5,))
    (tmp_path / "tiny.yaml").write_text(TINY)

    def carry_out():
        tuned = protocol.tune(study, tmp_path / "tiny.yaml", [], tmp_path / "runs", jobs=1)
        return tuned, protocol.repeat_best(study, tuned, jobs=1)

    tuned, (best,) = carry_out()
    assert all("test_accuracy" not in row for run in tuned["SGD"] for row in run.pruned)
    assert [row[-1] for row in present.trials_table(study, tuned)[1:]] == ["", "yes"]
    assert [(r.config.seed, r.config.optimizer.lr) for r in best.runs] == [
        (s, 0.1) for s in (0, 1, 2)
    ]

    saved = [json.loads((run.folder / "prune.json").read_text())[1] for run in best.runs]
    heading, row = present.results_table(study, [best])
    assert heading == ["method", "dense", "50%", "80%"]
    assert row[-1].startswith(f"{100 * fmean(score['test_accuracy'] for score in saved):.2f} ± ")

    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "runs").rglob("*.pt")}
    assert present.results_table(study, carry_out()[1]) == [heading, row]
    assert written == {path: path.stat().st_mtime_ns for path in written}

    present.draw_sparsity(study, {"mlp": [best]}, tmp_path / "sparsity.png")
    assert imread(tmp_path / "sparsity.png").std() > 0


def test_first_layer_ranks_the_neurons_and_draws_them(script, tmp_path):
    first_layer = script("first_layer")
    tiny = ["data={name: digits, subset: 256}"]
    neurons = first_layer.first_layer(first_layer.SETS["group k-support, 3%"], tiny)
    assert neurons.shape == (300, 8, 8)
    assert torch.all(neurons.flatten(1).norm(dim=1).diff() <= 0)
    first_layer.draw({"a set": neurons}, tmp_path / "first_layer.png")
    assert imread(tmp_path / "first_layer.png").std() > 0
