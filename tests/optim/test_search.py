"""The step rules that call the closure."""

import pytest
import torch
from helpers import loss_of, network, parameter, same_bits, snapshot, through_a_file

import torchfw as fw


def closure_for(optimizer, loss):
    def closure():
        optimizer.zero_grad(set_to_none=False)
        value = loss()
        value.backward()
        return value

    return closure


@pytest.mark.parametrize("sign", [1, -1])
def test_line_search_is_exact_on_a_quadratic_across_groups(sign):
    a, b = parameter([0], torch.float64), parameter([0], torch.float64)
    groups = [{"params": [a]}, {"params": [b], "constraint": fw.LinfBall(radius=2)}]
    options = {"step_rule": "line_search", "weight_decay": 2, "maximize": sign < 0}
    optimizer = fw.SFW(groups, constraint=fw.LinfBall(radius=4), **options)
    loss = optimizer.step(closure_for(optimizer, lambda: sign * (a + b - 3).square().sum()))
    # Along α·(4, 2) the objective is (6α − 3)² + 20α², which is least at α = 9/28.
    assert (a.item(), b.item()) == pytest.approx((4 * 9 / 28, 2 * 9 / 28))
    assert (loss.item(), a.grad.item()) == (9 * sign, -6 * sign)


@pytest.mark.parametrize("momentum", [0, 0.5])
@pytest.mark.parametrize("rule", ["line_search", "backtracking"])
def test_the_loss_never_rises_and_a_resume_is_exact(rule, momentum):
    def run(pause):
        model, losses = network(), []
        options = {"momentum": momentum, "constraint": fw.L2Ball(scale=3), "step_rule": rule}
        optimizer = fw.SFW(model.parameters(), **options)
        for step in range(20):
            if step == pause:
                saved, optimizer = (
                    through_a_file(optimizer.state_dict()),
                    fw.SFW(model.parameters()),
                )
                optimizer.load_state_dict(saved)
            losses.append(optimizer.step(closure_for(optimizer, lambda: loss_of(model))).item())
        assert optimizer.stats()[0]["norm_ratio"] <= 1 + 1e-6
        return losses

    losses = run(None)
    assert losses == sorted(losses, reverse=True) == run(7)
    assert losses[-1] < losses[0] / 3


def test_the_closure_runs_at_the_users_matmul_precision():
    theta, seen = parameter([1.0]), []
    optimizer = fw.SFW([theta], step_rule="line_search")
    torch.set_float32_matmul_precision("high")
    try:
        optimizer.step(
            closure_for(
                optimizer,
                lambda: seen.append(torch.backends.cuda.matmul.allow_tf32) or theta.square().sum(),
            )
        )
    finally:
        torch.set_float32_matmul_precision("highest")
    assert len(seen) > 1
    assert all(seen)


def test_a_missing_or_failing_closure_moves_nothing():
    model = network()
    optimizer = fw.SFW(model.parameters(), step_rule="backtracking")
    before, losses = snapshot(model.parameters()), [loss_of(model)]
    loss_of(model).backward()
    with pytest.raises(ValueError, match=r"call step\(closure\)"):
        optimizer.step()
    with pytest.raises(IndexError):
        optimizer.step(closure_for(optimizer, losses.pop))
    assert same_bits(model.parameters(), before)
