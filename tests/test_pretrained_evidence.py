"""The comparison from pretrained networks is fair, and the manual shows its recorded results."""

import sys
from collections import defaultdict
from dataclasses import replace
from itertools import product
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
    import cifar_part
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
    for name in ("photos.png", "pretrained.png"):
        assert imread(tmp_path / name).std() > 0
        assert f"images/{name}" in page


@pytest.mark.parametrize("task", plan.PLANS)
def test_rivals_had_as_many_trials_and_the_other_seeds_ran_at_the_best(task):
    trials, everything, rate = defaultdict(dict), records.read(), plan.PLANS[task].rate
    tuned_on, finished = rate if isinstance(rate, str) else task, set()
    for run in everything:
        if (run.task, run.seed) == (tuned_on, 0) and run.rate:
            trials[run.form, run.method][run.rate] = run.validation
    for file in (records.PACKED, records.ONNX):
        for key, runs in report.chosen(everything, task, file).items():
            finished.add(key)
            assert [run.seed for run in runs] == [0, 1, 2]
            if rate := runs[0].rate:
                assert len(trials[key]) == 3
                assert trials[key][rate] == max(trials[key].values())
    assert finished == {(method.form, method.name) for method in plan.PLANS[task].methods()}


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
    task = fine_tune.Task("task", plan.Plan("", 0, rate=1), tmp_path, tmp_path)
    borrower = fine_tune.Task("other", plan.Plan("", 0, rate="task"), tmp_path, tmp_path)
    method = methods.Method("form", "method", ())
    with pytest.raises(ValueError, match="run 'task' first"):
        compare.tuned(borrower, method)
    for _ in range(2):  # The second time, it finds them recorded.
        assert compare.tuned(task, method) == best
    assert compare.tuned(borrower, method) == best
    assert sorted(run.rate for run in records.read()) == sorted([1, 2.5, third])


def test_a_timed_record_replaces_its_own_line_and_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "RESULTS", tmp_path / "results.csv")
    records.add([RUN, other := replace(RUN, seed=1)], tmp_path)
    records.add([timed := replace(RUN, milliseconds=1.5)], tmp_path)
    assert records.read() == [timed, other]


def test_the_part_of_cifar_is_the_first_images_of_each_class(tmp_path, monkeypatch):
    monkeypatch.setattr(cifar_part, "PER_CLASS", {"train": 2, "test": 1})
    source, out = tmp_path / "all", tmp_path / "part"
    with pytest.raises(SystemExit, match="has no class folders"):
        cifar_part.copy_part(source, out)
    for split, label, name in product(("train", "test"), "ab", "210"):
        (source / split / label).mkdir(parents=True, exist_ok=True)
        (source / split / label / f"{name}.jpg").touch()
    cifar_part.copy_part(source, out)
    copied = {path.relative_to(out).with_suffix("").as_posix() for path in out.rglob("*.jpg")}
    assert copied == {"train/a/0", "train/a/1", "train/b/0", "train/b/1", "test/a/0", "test/b/0"}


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
    tiny = plan.Plan(str(tmp_path / "net"), 16, rate=0.002)
    task = fine_tune.Task("tiny", tiny, tmp_path / "photos", tmp_path)
    found = {method.name: method for method in methods.methods() if method.form == "90% zeros"}

    (held,), (gradual,) = (
        fine_tune.run(task, found[name], 0.002, 0) for name in (methods.HELD, methods.GRADUAL)
    )
    assert held.start == gradual.start
    assert held.bytes == pytest.approx(gradual.bytes, rel=0.1)
    with pytest.raises(ValueError, match="which is not 90% zeros"):
        fine_tune.run(task, replace(found[methods.GRADUAL], prepare=None), 0.002, 0)
