"""SparsityScheduler."""

import pytest
import torch
from helpers import drive, gaussians, like_a_device, same_bits, through_a_file, twins

import torchfw as fw

pytestmark = pytest.mark.filterwarnings("error")


def build(params, constraint, total=64, **options):
    optimizer = fw.SFW(params, 0.1, 0.9, constraint=constraint, step_rule="vertex")
    return optimizer, fw.SparsityScheduler(optimizer, total, **options)


def run(optimizer, scheduler, steps):
    counts = []
    for step in steps:
        drive(optimizer, [step])
        scheduler.step()
        counts.append(sum(int(p.count_nonzero()) for p in optimizer.param_groups[0]["params"]))
    return counts


@pytest.mark.parametrize(
    ("constraint", "quarter", "final"),
    [
        (fw.KSupportBall(fraction=0.2, scope="group"), 48, 32),  # 0.2 + 0.8 / 8 of 160
        (fw.KSupportBall(k=32, scope="group"), 48, 32),
        (fw.KSparsePolytope(k=2, scope="row"), 40, 20),  # 2 + 14 / 8, rounded, in ten rows
        (fw.GroupKSupportBall(k=2, scope="group"), 48, 32),
        (fw.NMSparseBall(n=1, m=16), 30, 10),
    ],
    ids=str,
)
def test_the_share_falls_along_a_cubic_in_half_the_run(constraint, quarter, final):
    counts = run(*build(gaussians((4, 16), (6, 16)), constraint), range(64))
    assert counts == sorted(counts, reverse=True)
    assert (counts[0], counts[16], set(counts[32:])) == (160, quarter, {final})


def test_pretrained_weights_keep_their_largest_entries():
    (theta,) = gaussians(100)
    start = theta.detach().clone()
    optimizer, scheduler = build([theta], fw.KSupportBall(fraction=0.1), total=8)
    assert torch.equal(theta, start)
    optimizer.param_groups[0]["lr"] = 1e-6
    run(optimizer, scheduler, range(8))
    expected = start * (start.abs() >= start.abs().topk(10).values[-1])
    torch.testing.assert_close(theta.detach(), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("scheduler_first", [True, False])
@pytest.mark.parametrize("radius", [None, 9.0], ids=["roomy", "tight"])
def test_a_resume_has_the_same_bits(scheduler_first, radius):
    constraint, params = fw.KSupportBall(radius, fraction=0.1), gaussians(60)
    whole = build(params, constraint, total=20)
    run(*whole, range(5))
    saved, copies = [through_a_file(each.state_dict()) for each in whole], twins(params)
    optimizer = fw.SFW(copies, constraint=constraint, step_rule="vertex")
    if scheduler_first:
        scheduler = fw.SparsityScheduler(optimizer, 20)
        optimizer.load_state_dict(saved[0])
    else:
        optimizer = fw.SFW(copies)
        optimizer.load_state_dict(saved[0])
        scheduler = fw.SparsityScheduler(optimizer, 20)
        assert scheduler.state_dict()["finals"] == [[0, 0.1]]
    scheduler.load_state_dict(saved[1])
    assert run(optimizer, scheduler, range(5, 14)) == run(*whole, range(5, 14))
    assert same_bits(params, copies)


def test_being_shrunk_into_a_smaller_set_is_no_edit():
    (theta,) = gaussians(60)
    optimizer, scheduler = build([theta], fw.KSupportBall(9, fraction=0.1), total=8)
    run(optimizer, scheduler, range(3))
    pruned = theta == 0
    run(optimizer, scheduler, range(3, 4))
    assert optimizer.state[theta]["vertex_residual"][pruned].abs().mean() > 0.4


@pytest.mark.parametrize(
    ("constraint", "options", "message"),
    [
        ("linf", {}, "no parameter group has a sparse set"),
        ("nm_sparse", {"total": 0}, "total_steps must be positive"),
        ("nm_sparse", {"until": 50}, "until must be above 0 and at most 1"),
    ],
)
def test_misuse_names_the_cause(constraint, options, message):
    with pytest.raises(ValueError, match=message):
        build(gaussians(4), constraint, **options)


def test_a_load_says_when_it_replaces_the_final_share():
    params = gaussians(10)
    saved = build(params, fw.KSupportBall(fraction=0.5))[0].state_dict()
    with pytest.warns(match=r"fraction=0.02\) with KSupportBall\(fraction=0.5"):
        build(params, fw.KSupportBall(fraction=0.02))[0].load_state_dict(saved)


def test_a_stair_hides_neither_a_skipped_step_nor_another_groups_stray():
    sparse, other = gaussians(10, 3, scale=0.1)
    groups = [{"params": [sparse]}, {"params": [other], "constraint": fw.L2Ball(1)}]
    optimizer, scheduler = build(groups, fw.KSupportBall(k=2))
    drive(optimizer, 1)
    sparse.grad[0] = torch.nan
    with like_a_device():  # where the warning has to wait
        optimizer.step()
    other.detach().mul_(100)
    with pytest.warns(RuntimeWarning, match="sat the step out"):
        scheduler.step()
    with pytest.warns(UserWarning, match="shrunk"):
        drive(optimizer, 1)
