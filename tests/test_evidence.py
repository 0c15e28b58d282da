"""The studies are fair, and the manual's tables are their recorded results."""

import math
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from PIL import Image

from torchfw.training.data.standard import read_standard
from torchfw.training.errors import UserError

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "experiments" / "evidence"

with pytest.MonkeyPatch.context() as patch:
    patch.setattr(sys, "path", [str(FOLDER), str(FOLDER.parent), *sys.path])
    import eight_bit
    import first_layer
    import pack_cifar
    import protocol
    import results
    import run
    import search
    import tasks

PARTS = [(name, data) for name, study in run.STUDIES.items() for data in study.ROWS]
DIGITS = {
    "data": {"name": "digits", "subset": 300, "batch_size": 32},
    "model": {"hidden": [16]},
    "train": {"epochs": 2, "gap_samples": 0, "device": "cpu"},
}


def recorded(name, data):
    return results.read(FOLDER / "results" / f"{name}_{data}.csv")


def is_inside(winner, points):
    return all(
        min(axis) < x < max(axis) for x, axis in zip(winner, zip(*points, strict=True), strict=True)
    )


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(-8, 8), min_size=1, max_size=3))
def test_the_search_widens_to_a_far_peak_and_refining_stays_inside(peak):
    def score(point):
        return -sum((math.log(x) - centre) ** 2 for x, centre in zip(point, peak, strict=True))

    scores, point = {}, (1.0,) * len(peak)
    while point:
        scores[point] = score(point)
        point = search.widen(scores)
    assert [math.log(x) for x in search.best(scores)] == pytest.approx(peak, abs=0.6)
    for _ in range(4):
        point = search.refine(scores)
        assert point not in scores
        scores[point] = score(point)
        assert is_inside(search.best(scores), scores)


@pytest.mark.parametrize(("name", "data"), PARTS)
def test_rivals_had_as_many_trials_and_each_winner_is_the_best_and_inside(name, data):
    by_row = defaultdict(list)
    for record in recorded(name, data):
        by_row[record.method, record.variant].append(record)
    rows = run.STUDIES[name].ROWS[data]
    assert list(by_row) == [(row.method, row.variant) for row in rows]

    counts = defaultdict(set)
    for row in rows:
        chosen = [r for r in by_row[row.method, row.variant] if r.test is not None]
        assert [r.seed for r in chosen] == [0, 1, 2]
        tuned = row.like or row
        trials = [r for r in by_row[tuned.method, tuned.variant] if r.seed == 0]
        scores = {tuple(r.settings.values()): r.validation for r in trials}
        winner = tuple(chosen[0].settings.values())
        assert tuple(tuned.start.values()) in scores
        assert scores[winner] == max(scores.values())
        assert is_inside(winner, scores)
        counts[tuned.contest].add(len(trials))
    assert all(len(numbers) == 1 for numbers in counts.values())


@pytest.mark.parametrize("name", run.STUDIES)
def test_the_manual_shows_what_the_command_prints(name, tmp_path, capsys):
    run.main([name, "--recorded", "--images", str(tmp_path)])
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    tables = capsys.readouterr().out.strip().split("\n\n")
    figures = sum(not row.rounded for rows in run.STUDIES[name].ROWS.values() for row in rows)
    assert sum(table.count("±") for table in tables) >= figures
    assert all(table.count("±") > 2 and table in manual for table in tables)
    assert all(imread(image).std() > 0 for image in tmp_path.iterdir())


@pytest.mark.parametrize("data", run.size.ROWS)
def test_rounding_costs_what_the_manual_says(data):
    found = results.summarise(recorded("size", data))
    pairs = [(r, found.get((run.size.ROUNDED + m, v))) for (m, v), r in found.items()]
    assert 0 < max(abs(exact.mean - rounded.mean) for exact, rounded in pairs if rounded) < 0.2


def test_a_study_without_results_says_so(tmp_path):
    with pytest.raises(UserError, match="no results of the size study"):
        run.main(["size", "--recorded", "--results", str(tmp_path)])


def test_a_study_tunes_repeats_exports_and_resumes(tmp_path):
    sgd = tasks.baseline("sgd")
    tuned = protocol.Row("dense", "", DIGITS, sgd, {"lr": 0.1}, export=".safetensors")
    alike = replace(tuned, start={}, like=tuned)
    rows = [
        tuned,
        replace(alike, method="pruned", prune=0.8),
        replace(alike, method="rounded", rounded=True),
    ]
    runs = protocol.Runs(tmp_path / "runs", "data", jobs=1)
    records = protocol.carry_out(rows, runs)

    found = results.summarise(records)
    dense, pruned = found["dense", ""], found["pruned", ""]
    trials = [r for r in records if (r.method, r.seed) == ("dense", 0)]
    assert dense.settings == pruned.settings == max(trials, key=lambda r: r.validation).settings
    assert [r.settings for r in trials if r.test is not None] == [dense.settings]
    assert dense.mean > max(pruned.mean, 50)
    assert dense.kilobytes > 1.5 * pruned.kilobytes > 0
    rounded, weights = found["rounded", ""], 64 * 16 + 16 * 10
    assert rounded.mean == pytest.approx(dense.mean, abs=2)
    # Three bytes a weight go, and each layer's scale takes a little of the header.
    assert 0 < 3 * weights - 1000 * (dense.kilobytes - rounded.kilobytes) < 200

    written = {path: path.stat().st_mtime_ns for path in runs.folder.rglob("*.pt")}
    results.write(protocol.carry_out(rows, runs), tmp_path / "again.csv")
    assert results.read(tmp_path / "again.csv") == records
    assert written == {path: path.stat().st_mtime_ns for path in written}


def test_rounding_to_8_bits_keeps_zeros_and_the_largest_weight():
    levels, scale = eight_bit.quantise(torch.tensor([0.0, -2.54, 0.029, 0.031]))
    assert levels.tolist() == [0, -127, 1, 2]
    assert scale == pytest.approx(0.02)


def test_a_trial_that_diverges_loses_but_another_failure_stops_the_study(tmp_path):
    runs = protocol.Runs(tmp_path, "data", jobs=1)
    row = protocol.Row("SGD", "", DIGITS, tasks.baseline("sgd"), {"lr": 0.1})
    runs.train([wild := runs.trial(row, (1e30,), seed=0)])
    assert runs.accuracy(row, wild, "val") == 0

    wrong = protocol.Row("SFW", "", DIGITS, tasks.constrained(["absent"], {"type": "l2"}))
    with pytest.raises(UserError, match="matches no tensor"):
        runs.train([runs.trial(wrong, (), seed=0)])


def test_a_jpeg_copy_of_cifar_packs_into_files_that_keep_each_image_with_its_class(tmp_path):
    for part in ("train", "test"):
        for name, colour in (("blue", (0, 0, 255)), ("red", (255, 0, 0))):
            (folder := tmp_path / part / name).mkdir(parents=True)
            for i in range(5):
                Image.new("RGB", (32, 32), colour).save(folder / f"{i}.jpg")
    pack_cifar.pack(tmp_path, tmp_path)
    for images, labels in read_standard("cifar10", tmp_path):
        assert images.shape == (10, 3, 32, 32)
        assert torch.equal(images[:, 0].flatten(1).amin(1) > 200, labels == 1)
        assert labels.sum() == 5
    with pytest.raises(SystemExit, match="exists"):
        pack_cifar.pack(tmp_path, tmp_path)


def test_first_layer_ranks_the_neurons_and_draws_them(tmp_path):
    tiny = ["data={name: digits, subset: 256}"]
    neurons = first_layer.first_layer(first_layer.SETS["group k-support, 3%"], tiny)
    assert neurons.shape == (300, 8, 8)
    assert torch.all(neurons.flatten(1).norm(dim=1).diff() <= 0)
    first_layer.draw({"a set": neurons}, tmp_path / "first_layer.png")
    assert imread(tmp_path / "first_layer.png").std() > 0
