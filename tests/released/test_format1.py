"""What release 0.1.0 stored opens and goes on. write_0_1.py made the files, which never change."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers import close, parameter

import torchfw as fw
from torchfw.cli import main

STORED = Path(__file__).with_name("format1")


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 1e-5), ("bfloat16", 2**-7)])
def test_optimizer_state_goes_on_as_it_did(dtype, rounding, fused):
    steps = torch.load(f"steps_{dtype}.pt")
    params = [parameter(weight, weight.dtype) for weight in steps["weights"]]
    optimizer = fw.SFW([{"params": part} for part in (params[:2], params[2:4], params[4:])])
    optimizer.load_state_dict(torch.load(f"optimizer_{dtype}.pt"))
    for group in optimizer.param_groups:
        group["fused"] = fused
    for grads in steps["gradients"]:
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad
        optimizer.step()
    close(params, steps["later_weights"], rounding)
    assert optimizer.gap() == pytest.approx(steps["gap"], rel=1e-5)


def test_an_unfinished_run_ends_where_the_unbroken_one_did():
    assert torch.load("unfinished/checkpoint.pt")["progress"]["step"] == 4
    assert main(["train", "--out", "unfinished", "--resume"]) == 0
    resumed, whole = (torch.load(f"{run}/checkpoint.pt") for run in ("unfinished", "finished"))
    torch.testing.assert_close(resumed["model"], whole["model"], rtol=1e-4, atol=1e-5)
    lines = Path("unfinished/metrics.jsonl").read_text().splitlines()
    assert [json.loads(line)["step"] for line in lines] == [3, 6]


def test_pruning_results_are_kept_reproduced_and_reported():
    (stored,) = read("finished/pruned/results.json")["results"]
    weights = torch.load(Path("finished", stored["weights"]))
    assert main(["prune", "finished", "--sparsity", "0.8"]) == 0
    assert read("finished/pruned/results.json")["results"][0] == stored
    assert main(["prune", "finished", "--sparsity", "0.5"]) == 0
    again = read("finished/prune.json")[0]
    assert again["test_accuracy"] == pytest.approx(stored["test_accuracy"], abs=0.01)
    torch.testing.assert_close(torch.load(Path("finished", again["weights"])), weights)
    assert main(["report", "finished"]) == 0
    assert "test_accuracy_magnitude_0.8_mean" in Path("finished/report/report.csv").read_text()


def test_a_sweep_keeps_its_trials_and_takes_more(capsys):
    stored = {row["folder"]: row["val_accuracy"] for row in read("sweep/sweep.json")["ranking"]}
    config = Path("sweep.yaml")
    config.write_text(config.read_text().replace("[sfw, sgd]", "[sfw, sgd, adamw]"))
    assert main(["sweep", "sweep.yaml", "--out", "sweep", "--jobs", "1"]) == 0
    assert "3 trials of 3 settings in sweep; 2 already finished" in capsys.readouterr().out
    ranking = {row["folder"]: row["val_accuracy"] for row in read("sweep/sweep.json")["ranking"]}
    assert stored.items() < ranking.items()
    assert main(["train", "sweep/best.yaml", "--out", "best"]) == 0
