"""The comparison of optimizers treats its methods alike, and its tables say what was run."""

from dataclasses import replace

import pytest
import torch
from test_docs import ROOT
from torch import nn

from experiments.harness.protocol import Trial
from experiments.harness.results import chosen_runs
from experiments.optimizers import compare, methods, report, tables
from experiments.optimizers.data import ALPHABET, CONTEXT, SIDE, Data, python_source
from experiments.optimizers.methods import ADAMW, DEFAULTS, METHODS, SGD
from experiments.optimizers.studies import STUDIES, TASKS, Study
from experiments.optimizers.training import Record, Row, Task, run_trials


def signs(root):
    """The label is the sign of the first input, but the wrong way round in the test set."""
    inputs = torch.randn(300, 4, generator=torch.Generator().manual_seed(0))
    labels = (inputs[:, 0] > 0).long()
    return Data(
        (inputs[:200], labels[:200]), *((inputs[200:], y[200:]) for y in (labels, 1 - labels))
    )


def tiny():
    return nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))


TINY = Task("tiny", tiny, signs, batch_size=32, steps=40, checks=2)


@pytest.mark.parametrize("method", METHODS)
def test_a_method_learns_and_is_tested_on_the_test_set(method):
    row = next(
        row for row in STUDIES["short"].rows if (row.method, row.variant) == (method, "lstm")
    )
    trial = Trial(Row(method, "tiny", TINY), row.start, seed=0, is_chosen=True)
    [record], [unchosen] = run_trials(None, [trial, replace(trial, is_chosen=False)])
    assert record.validation > 85
    assert record.test == pytest.approx(100 - record.validation)
    assert list(record.curve) == [20, 40]
    assert (unchosen.validation, unchosen.test) == (record.validation, None)


@pytest.mark.parametrize("name", TASKS)
def test_muon_and_its_adamw_move_every_tensor(name):
    torch.manual_seed(0)
    model = TASKS[name].model(width=32).to(memory_format=torch.channels_last)
    is_text = TASKS[name].data is python_source
    inputs = torch.randint(ALPHABET, (2, CONTEXT)) if is_text else torch.randn(2, 3, SIDE, SIDE)
    before = [weight.clone() for weight in model.parameters()]
    model(inputs).square().sum().backward()
    for optimizer in methods.muon(model, lr=0.02, adamw_lr=0.01):
        optimizer.step()
    assert not any(map(torch.equal, before, model.parameters()))


def test_rivals_get_equally_many_trials(tmp_path, monkeypatch):
    rows = [
        Row(method, "mlp", replace(TINY, steps=4), start={"lr": 0.1, "weight_decay": 0.01})
        for method in (SGD, ADAMW)
    ]
    monkeypatch.setitem(STUDIES, "short", Study(rows, trials=3))
    compare.main(["short", "--results", str(tmp_path)])
    records = compare.results_file(tmp_path, "short").read()
    assert [run.method for run in records if run.seed == 0] == 3 * [ADAMW] + 3 * [SGD]
    assert [list(runs[0].curve) for runs in chosen_runs(records).values()] == [[2, 4], [2, 4]]


def test_the_steps_and_seconds_to_reach_adamws_final_score():
    def runs(method, seconds, *scores):
        curve = dict(zip((100, 200, 300), scores, strict=True))
        return [Record(method, "tiny", {}, 0, scores[-1], 0.0, seconds, curve)]

    results = {
        (DEFAULTS, "tiny"): runs(DEFAULTS, 6.0, 49, 51, 60),
        (SGD, "tiny"): runs(SGD, 3.0, 30, 40, 49),
        (ADAMW, "tiny"): runs(ADAMW, 3.0, 30, 40, 50),
    }
    assert tables.to_reach_adamw(results, {"tiny": TINY})[1:] == [
        [DEFAULTS, "200 steps, 4.0 s"],
        [SGD, "never"],
        [ADAMW, "300 steps, 3.0 s"],
    ]


def test_the_manual_shows_the_scores_that_the_report_prints(tmp_path, capsys):
    report.main(["--images", str(tmp_path)])
    sections = capsys.readouterr().out.split("### ")[1:]
    scores = [
        text.partition("\n\n")[2].strip()
        for text in sections
        if "test accuracy" in text or "final score" in text
    ]
    page = (ROOT / "docs" / "accuracy.md").read_text("utf-8")
    assert len(scores) == 4
    assert all(table in page for table in scores)
    assert {path.name for path in tmp_path.iterdir()} == {
        "score_against_time.png",
        "score_against_lr.png",
    }
