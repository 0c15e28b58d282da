"""Steps against worked numbers, torch's SGD, and the method written out plainly."""

import dataclasses
import math

import pytest
import torch
from helpers import close, drive, gaussians, parameter, same_bits, set_gradients, twins
from sets import CASES, PROJECTABLE, SCOPED, SHAPE, Diamond

import torchfw as fw

SGD_OPTIONS = [
    {},
    {"momentum": 0.9},
    {"momentum": 0.9, "weight_decay": 0.1, "nesterov": True},
    {"momentum": 0.5, "dampening": 0.3, "maximize": True, "weight_decay": 0.01},
    {"dampening": 0.3},
]


# θ = (0, 1), m = (3, 0) and radius 2 give v = (−2, 0): ‖v − θ‖ = √5, the gap is 6, and D = 4.
@pytest.mark.parametrize(
    ("rule", "lr", "alpha"),
    [
        ("gradient", 0.1, 0.3 / math.sqrt(5)),
        ("diameter", 0.1, 0.025),
        ("constant", 0.1, 0.1),
        ("sublinear", 0.1, 0.1),
        ("short", 0.1, 0.12),
        ("constant", 7.0, 1.0),
    ],
)
def test_worked_step(sfw, rule, lr, alpha):
    theta = parameter([0, 1])
    optimizer = sfw([("w", theta)], lr=lr, constraint=fw.L2Ball(radius=2), step_rule=rule)
    theta.grad = torch.tensor([3.0, 0.0])
    assert optimizer.exact_gap() == pytest.approx(6)
    optimizer.step()
    optimizer.zero_grad()
    assert theta.tolist() == pytest.approx([-2 * alpha, 1 - alpha])
    assert optimizer.gap() == pytest.approx(6)
    expected = {"gap": 6, "step_size": alpha, "radius": 2, "skipped": 0}
    expected["norm_ratio"] = math.hypot(2 * alpha, 1 - alpha) / 2
    (group,) = optimizer.stats()
    assert group["tensors"]["w"] == pytest.approx(expected)
    assert {key: group[key] for key in expected} == pytest.approx(expected)


def test_sublinear_counts_steps_from_zero(sfw):
    optimizer = sfw(gaussians(5), lr=1, step_rule="sublinear")
    for t in range(4):
        drive(optimizer, range(t, t + 1))
        assert optimizer.stats()[0]["step_size"] == pytest.approx(2 / (t + 2))


@pytest.mark.parametrize("options", SGD_OPTIONS)
def test_a_free_group_is_sgd(sfw, options):
    ours = gaussians((64, 32), 7, (), (300, 256))
    theirs = twins(ours)
    drive(sfw(ours, lr=0.1, constraint=None, **options), 5)
    drive(torch.optim.SGD(theirs, lr=0.1, **options), 5)
    close(ours, theirs, 1e-6)


@pytest.mark.parametrize("options", SGD_OPTIONS)
def test_the_gap_is_on_one_gradients_scale(sfw, options):
    theta = parameter([0.0, 0.0])
    options = {**options, "weight_decay": 0}
    optimizer = sfw([theta], lr=1e-12, constraint=fw.L2Ball(radius=2), **options)
    for _ in range(4):
        theta.grad = torch.tensor([3.0, 4.0])
        optimizer.step()
        assert optimizer.gap() == pytest.approx(10)


def sgd_direction(theta, grad, buffer):
    buffer.mul_(0.9).add_(grad + 0.01 * theta)
    return buffer


def split_start(name, scope):
    """A feasible point, and how the optimizer is given it: whole, or as two tensors."""
    constraint = CASES[name].make(scope)
    corners = [
        constraint.exact_lmo(d.detach()) for d in gaussians(*[SHAPE] * 5, dtype=torch.float64)
    ]
    start = sum(corners) / len(corners)
    if scope == "group":
        return start, [parameter(part, torch.float64) for part in start.split([3, 1])]
    return start, [parameter(start, torch.float64)]


@pytest.mark.parametrize("rule", ["gradient", "short", "diameter", "constant"])
@pytest.mark.parametrize(("name", "scope"), SCOPED)
def test_every_set_follows_the_method(sfw, name, scope, rule):
    constraint = CASES[name].make(scope)
    theta, params = split_start(name, scope)
    options = {"momentum": 0.9, "weight_decay": 0.01, "step_rule": rule}
    optimizer = sfw(params, lr=0.05, constraint=constraint, **options)
    buffer, weight = torch.zeros_like(theta), 0
    for step in range(3):
        set_gradients(params, step)
        grad = torch.cat([param.grad for param in params])
        exact = (grad * (theta - constraint.exact_lmo(grad))).sum().item()
        assert optimizer.exact_gap() == pytest.approx(exact)
        m, weight = sgd_direction(theta, grad, buffer), 0.9 * weight + 1
        toward = constraint.lmo(m) - theta
        gap = -(m * toward).sum().item() / weight
        alpha = {
            "gradient": 0.05 * m.norm() / toward.norm(),
            "short": 0.05 * gap / toward.norm() ** 2,
            "constant": 0.05,
            "diameter": 0.05 / constraint.diameter(SHAPE),
        }[rule]
        theta = theta + min(alpha, 1) * toward
        optimizer.step()
        close([torch.cat(params)], [theta], 1e-9)
        assert optimizer.gap() == pytest.approx(gap)


@pytest.mark.parametrize(("name", "scope"), [(n, s) for n, s in SCOPED if n in PROJECTABLE])
def test_projected_sgd_projects_sgds_step(name, scope):
    constraint = CASES[name].make(scope)
    theta, params = split_start(name, scope)
    optimizer = fw.ProjectedSGD(params, 0.5, 0.9, weight_decay=0.01, constraint=constraint)
    buffer = torch.zeros_like(theta)
    for step in range(3):
        drive(optimizer, range(step, step + 1))
        grad = torch.cat([param.grad for param in params])
        theta = constraint.project(theta - 0.5 * sgd_direction(theta, grad, buffer))
        close([torch.cat(params)], [theta], 1e-9)


@pytest.mark.filterwarnings("ignore:weights outside")
@pytest.mark.parametrize(
    ("name", "scope"), [p for p in SCOPED if p[0] != "polytope" and p[1] != "group"]
)
def test_tensors_step_together_as_they_would_alone(name, scope):
    together = gaussians((5, 4), (3, 4), 6, (), (2, 150), dtype=torch.float64)
    alone = twins(together)
    options = {"lr": 0.1, "momentum": 0.9, "constraint": CASES[name].make(scope), "fused": False}
    drive(fw.SFW(together, **options), 3)
    drive(fw.SFW([{"params": [param]} for param in alone], **options), 3)
    close(together, alone, 1e-9)


@pytest.mark.parametrize("scope", ["tensor", "group", "row"])
def test_a_users_own_set_needs_only_an_oracle(sfw, scope):
    ours = gaussians((3, 4), 5, scale=0.05)
    theirs = twins(ours)
    drive(sfw(ours, lr=0.1, momentum=0.9, constraint=Diamond(scope=scope)), 4)
    drive(sfw(theirs, lr=0.1, momentum=0.9, constraint=CASES["l1"].make(scope)), 4)
    close(ours, theirs)


def test_a_row_without_a_direction_stays(sfw):
    theta = parameter([[1, 0], [0, 1], [1, 0]])
    constraint = fw.L2Ball(radius=1, scope="row")
    optimizer = sfw([theta], lr=0.5, constraint=constraint, step_rule="constant")
    theta.grad = torch.tensor([[0, 0], [-1, 0], [0, 1e-40]])
    optimizer.step()
    close([theta], [torch.tensor([[1, 0], [0.5, 0.5], [0.5, -0.5]])])


@pytest.mark.parametrize("factor", [1e-30, 1e20, 1e37])
@pytest.mark.parametrize("name", ["l1", "l2", "linf", "k_sparse", "k_support", "lp3", "spectral"])
def test_gradients_of_any_size_give_the_same_vertex(sfw, name, factor):
    results = []
    for size in (1, factor):
        (theta,) = gaussians(SHAPE, scale=0.01)
        optimizer = sfw([theta], lr=0.5, constraint=CASES[name].make(), step_rule="constant")
        set_gradients([theta], 0)
        theta.grad *= size
        optimizer.step()
        results.append((theta, optimizer.gap() / size))
    close([results[0][0]], [results[1][0]], 1e-4)
    assert results[0][1] == pytest.approx(results[1][1], rel=1e-4)


def test_a_vast_ball_is_sgd(sfw):
    ours = gaussians(30)
    theirs = twins(ours)
    drive(sfw(ours, lr=0.1, constraint=fw.L2Ball(radius=1e25)), 3)
    drive(torch.optim.SGD(theirs, lr=0.1), 3)
    close(ours, theirs)


def test_the_short_step_is_accurate_next_to_the_vertex(sfw):
    angle = 0.01
    theta = parameter([math.cos(angle), math.sin(angle)])
    optimizer = sfw([theta], lr=0.5, constraint=fw.L2Ball(radius=1), step_rule="short")
    theta.grad = torch.tensor([-1.0, 0.0])
    optimizer.step()  # the gap is 1 − cos, and ‖v − θ‖² twice that
    assert optimizer.stats()[0]["step_size"] == pytest.approx(0.25, rel=1e-3)


def test_exact_gap_changes_nothing_and_hides_nothing(sfw):
    params = gaussians(6, 3)
    before = twins(params)
    optimizer = sfw(params, constraint=fw.L2Ball(radius=0.1))
    for param in params:
        param.grad = -param.detach()
    assert optimizer.exact_gap() < 0  # outside the set, which must not look converged
    assert same_bits(params, before)
    assert not optimizer.state
    params[0].grad[0] = math.nan
    assert math.isnan(optimizer.exact_gap())


def test_a_spike_left_in_the_momentum_does_not_overflow(sfw):
    ours, general = gaussians((8, 8)), gaussians((8, 8))
    for params, constraint in ((ours, fw.L2Ball()), (general, fw.LpBall(p=2))):
        optimizer = sfw(params, lr=0.01, momentum=0.9, constraint=constraint)
        for step, size in enumerate([1e19, 1]):
            set_gradients(params, step)
            params[0].grad *= size
            optimizer.step()
    close(ours, general, 1e-3)


def test_the_exact_gap_of_a_joint_set_never_understates():
    a, b = parameter([1, 0]), parameter([0, 0])
    a.grad, b.grad = torch.zeros(2), torch.tensor([3.0, 4.0])
    assert fw.SFW([a, b], constraint=fw.L2Ball(1, scope="group")).exact_gap() == pytest.approx(5)

    # With k = 4 this is the ℓ2 ball, in which the frozen 0.6 leaves b room to reach 0.8.
    frozen, b = torch.tensor([0.6, 0]), parameter([0.5, 0])
    b.grad = torch.tensor([-1.0, 0])
    optimizer = fw.SFW([frozen, b], lr=0.1, constraint=fw.KSupportBall(1, k=4, scope="group"))
    assert optimizer.exact_gap() == pytest.approx(0.3)
    optimizer.step()
    assert b[0] >= 0.5


def test_a_users_joint_set_moves_as_one_when_a_gradient_is_zero():
    a, b = parameter([1]), parameter([0])
    a.grad, b.grad = torch.zeros(1), -torch.ones(1)
    fw.SFW([a, b], lr=0.5, constraint=Diamond(scope="group"), step_rule="constant").step()
    assert (a.item(), b.item()) == (0.5, 1.25)


def test_sets_that_hold_arrays_can_be_swapped_and_inspected():
    @dataclasses.dataclass
    class Slab(fw.Constraint):
        radius: torch.Tensor

        def lmo(self, d):
            return -self.radius * d.sign()

    theta = parameter([0, 0])
    theta.grad = -torch.ones(2)
    optimizer = fw.SFW([theta], lr=1, step_rule="constant")
    boxes = [{"type": "box", "low": 0, "high": torch.tensor([5, high])} for high in (6, 7)]
    for constraint in (Slab(torch.tensor([1, 2])), Slab(torch.tensor([3, 4])), *boxes):
        optimizer.param_groups[0]["constraint"] = constraint
        optimizer.step()
        assert optimizer.stats()[0]["radius"] is None
    assert theta.tolist() == [5, 7]
