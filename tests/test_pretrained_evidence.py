"""The comparison from pretrained networks is fair, and the manual shows its recorded results."""

import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from matplotlib.image import imread
from PIL import Image
from timm.models._hub import save_for_hf

ROOT = Path(__file__).parents[1]

with pytest.MonkeyPatch.context() as patch:
    patch.setattr(sys, "path", [str(ROOT / "experiments" / "pretrained"), *sys.path])
    import compare
    import fine_tune
    import methods
    import plan
    import records
    import report

RUN = records.Record("task", "form", "method", 0.002, 0, "safetensors", "abc", 80, 0.5, 70, 9, 1)


def test_the_manual_shows_what_the_report_prints(tmp_path, capsys):
    report.main(tmp_path)
    tables = capsys.readouterr().out.strip().split("\n\n")
    page = (ROOT / "docs" / "evidence.md").read_text("utf-8")
    assert all("±" in table and table in page for table in tables)
    assert imread(tmp_path / "photos.png").std() > 0


@pytest.mark.parametrize("task", plan.PLANS)
def test_rivals_had_as_many_trials_and_the_other_seeds_ran_at_the_best(task):
    trials, everything = defaultdict(dict), records.read()
    for run in everything:
        if (run.task, run.seed) == (plan.PLANS[task].rates_from or task, 0) and run.rate:
            trials[run.form, run.method][run.rate] = run.validation
    for file in (records.PACKED, records.ONNX):
        for key, runs in report.chosen(everything, task, file).items():
            assert [run.seed for run in runs] == [0, 1, 2]
            if rate := runs[0].rate:
                assert len(trials[key]) == 3
                assert trials[key][rate] == max(trials[key].values())


def test_a_difference_is_paired_by_seed():
    ours = [replace(RUN, test=score) for score in (70, 80, 90)]
    theirs = [replace(RUN, test=score) for score in (69, 78, 84)]
    assert report.difference(theirs, ours) == "−3.0 ± 1.5"
    with pytest.raises(ValueError, match="began from different weights"):
        report.difference([replace(run, start="other") for run in theirs], ours)


@pytest.mark.parametrize(("peak", "third", "best"), [(1, 0.4, 1), (0.1, 0.4, 0.4), (3, 6.25, 2.5)])
def test_the_third_rate_lies_past_the_better_of_two(peak, third, best, tmp_path, monkeypatch):
    def run(task, method, rate, seed):
        return [replace(RUN, rate=rate, validation=-abs(np.log(rate / peak)).item(), test=rate)]

    monkeypatch.setattr(records, "RESULTS", tmp_path / "results.csv")
    monkeypatch.setattr(compare, "run", run)
    task = fine_tune.Task("task", "", 0, tmp_path, tmp_path)
    method = methods.Method("form", "method", ())
    for _ in range(2):  # The second time, it finds them recorded.
        assert compare.tuned(task, plan.Plan("", 0, rate=1), method) == best
    assert sorted(run.rate for run in records.read()) == sorted([1, 2.5, third])


def test_methods_share_their_start_and_must_reach_their_form(tmp_path):
    rng = np.random.default_rng(0)
    for label, colour in enumerate([(40, 90, 190), (190, 50, 40)]):
        (folder := tmp_path / "photos" / str(label)).mkdir(parents=True)
        for i in range(20):
            pixels = colour + rng.integers(-40, 40, (16, 16, 3))
            Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{i}.png")
    torch.manual_seed(0)
    sizes = {"layers": [1] * 4, "channels": [16, 32, 32, 32]}
    network = timm.create_model("resnet18", **sizes)
    save_for_hf(network, tmp_path / "net", model_args=sizes, safe_serialization=True)
    task = fine_tune.Task("tiny", str(tmp_path / "net"), 16, tmp_path / "photos", tmp_path)
    found = {method.name: method for method in methods.methods() if method.form == "90% zeros"}

    (held,), (gradual,) = (
        fine_tune.run(task, found[name], 0.002, 0) for name in (methods.HELD, methods.GRADUAL)
    )
    assert held.start == gradual.start
    assert held.bytes == pytest.approx(gradual.bytes, rel=0.1)
    with pytest.raises(ValueError, match="which is not 90% zeros"):
        fine_tune.run(task, replace(found[methods.GRADUAL], prepare=None), 0.002, 0)
