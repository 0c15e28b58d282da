import signal
from pathlib import Path

import pytest
import torch

from torchfw.training.config.schema import load_config
from torchfw.training.run.trainer import Trainer
from torchfw.training.run.world import World

RECIPE = (
    "optimizer={lr: 0.2, step_rule: constant, groups: [{match: '*.bias', constraint: null}],"
    " constraint: {type: k_support, fraction: 0.05, radius: 10, scope: group},"
    " sparsify: {pull: 0.05, start_fraction: 0.8, until: 0.5}}"
)


def trainer_for(*overrides):
    config = load_config("digits", ["model.hidden=[32]", "train.epochs=8", RECIPE, *overrides])
    return Trainer(config, World(torch.device("cpu")))


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_fraction_falls_geometrically_and_the_weights_stay_inside():
    trainer, fractions = trainer_for(), []
    for _ in trainer.steps():
        fractions.append(trainer.optimizer.param_groups[1]["constraint"]["fraction"])
        assert trainer.optimizer.stats()[1]["norm_ratio"] <= 1 + 1e-5
    total = len(fractions)
    assert fractions == sorted(fractions, reverse=True)
    assert [fractions[0], fractions[total // 4]] == pytest.approx([0.8, 0.2])
    assert set(fractions[total // 2 :]) == {0.05}


def test_the_pull_moves_the_length_into_the_top_k():
    def share_outside_top_k(pull):
        trainer = trainer_for(f"optimizer.sparsify.pull={pull}")
        list(trainer.steps())
        squares = torch.cat([w.detach().flatten() for w in trainer.weights if w.ndim > 1]).square()
        return 1 - squares.topk(round(0.05 * len(squares))).values.sum() / squares.sum()

    assert share_outside_top_k(0.05) < 0.01 < 0.1 < share_outside_top_k(0)


def test_a_run_resumes_while_the_fraction_falls(cli, tiny, assert_same_run, monkeypatch):
    cli("train", tiny, RECIPE, "--out", "whole")
    step = Trainer._step

    def step_then_stop(trainer, *args):
        step(trainer, *args)
        if trainer.progress.step == 3:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Trainer, "_step", step_then_stop)
    cli("train", tiny, RECIPE, "--out", "run", status=143)
    cli("train", "--out", "run", "--resume")
    assert_same_run(Path("run"), Path("whole"))


def test_a_set_without_a_fraction_is_refused(cli, tiny):
    line = cli.error("train", tiny, "optimizer.sparsify.pull=0.01")
    assert "optimizer.sparsify needs a set with a fraction" in line
