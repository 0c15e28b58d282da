"""Constrained: a set around the user's own optimizer."""

import contextlib
import copy
import functools
import math
import pickle

import pytest
import torch
from helpers import (
    close,
    drive,
    gaussians,
    like_a_device,
    loss_of,
    network,
    same_bits,
    set_gradients,
    snapshot,
    through_a_file,
    train,
    twins,
    z_of,
)
from sets import CASES, EVERY_USE, RULES, SHAPE, Diamond, excess
from torch import nn, optim
from torch.distributed.checkpoint import state_dict as sharded

import torchfw as fw

pytestmark = pytest.mark.filterwarnings("ignore:weights outside")
SPARSE = fw.KSupportBall(fraction=0.25, scope="group")


def lamb(params):
    from timm.optim import Lamb

    return Lamb(params, 0.05)


ADAMW = functools.partial(optim.AdamW, lr=0.05, weight_decay=0.1)
INNER = {
    "adamw": ADAMW,
    "fused adamw": functools.partial(ADAMW, fused=True),
    "rmsprop": functools.partial(optim.RMSprop, lr=0.01),
    "sgd": functools.partial(optim.SGD, lr=0.1, momentum=0.9, weight_decay=0.1),
    "muon": functools.partial(optim.Muon, lr=0.05),
    "timm's lamb": lamb,
}


@pytest.fixture(params=[None, False], ids=["fused", "portable"])
def wrap(request):
    return functools.partial(fw.Constrained, fused=request.param)


def inner_state(optimizer):
    entries = optimizer.state.values()
    return [x for entry in entries for x in entry.values() if isinstance(x, torch.Tensor)]


@pytest.mark.parametrize("name", INNER)
def test_the_inner_optimizer_moves_z_and_the_weights_are_its_largest_entries(wrap, name):
    params = gaussians((4, 6), (2, 8))
    zs = twins(params)
    drive(optimizer := wrap(INNER[name](params), SPARSE, "vertex"), 4)
    drive(INNER[name](zs), 4)
    close([z_of(optimizer, param) for param in params], zs)
    least = torch.cat([z.flatten() for z in zs]).abs().topk(10).values[-1]
    close(params, [z * (z.abs() >= least) for z in zs])


def test_tracking_in_a_box_is_adamw_with_projection(wrap):
    params = gaussians((4, 6), scale=0.1)
    clipped = twins(params)
    optimizer, plain = wrap(ADAMW(params), fw.LinfBall(9)), ADAMW(clipped)
    for each in (optimizer, plain):
        drive(each, 5)
    close(params, clipped)
    optimizer.param_groups[0]["constraint"] = fw.LinfBall(0.05)
    drive(optimizer, 5)
    assert params[0].abs().max().item() == pytest.approx(0.05)


@pytest.mark.parametrize(("rule", "name", "scope"), EVERY_USE)
def test_around_sgd_it_is_sfw_in_every_set(rule, name, scope):
    options = {"lr": 0.3, "momentum": 0.5, "weight_decay": 0.1, "dampening": 0.2, "maximize": True}
    ours, theirs = (gaussians(SHAPE, dtype=torch.float64) for _ in range(2))
    constraint = CASES[name].make(scope)
    wrapper = fw.Constrained(optim.SGD(ours, **options), constraint, rule, fused=False)
    sfw = fw.SFW(theirs, constraint=constraint, step_rule=rule, fused=False, **options)
    for each in (wrapper, sfw):
        drive(each, 3)
    close(ours, theirs, 1e-8)
    assert wrapper.gap() == pytest.approx(sfw.gap())
    assert excess(name, ours[0], scope) <= 1e-6


@pytest.mark.parametrize("rule", RULES)
def test_and_beside_unused_and_idle_tensors(wrap, rule):
    ours, theirs = (gaussians((4, 6), (2, 4), (3, 3)) for _ in range(2))
    optimizers = [wrap(optim.SGD(ours, 0.1), SPARSE, rule)]
    optimizers.append(fw.SFW(theirs, 0.1, constraint=SPARSE, step_rule=rule))
    for params, optimizer in zip((ours, theirs), optimizers, strict=True):
        drive(optimizer, 2)
        params[1].grad, params[2].grad = None, torch.zeros(3, 3)
        optimizer.step()
    close(ours, theirs)


def test_vectors_are_free_and_a_joint_set_spans_the_groups(wrap):
    large, small, bias, own = gaussians((4, 6), (2, 8), 8, 8)
    large.data.mul_(3)
    free = twins([bias])
    groups = [
        {"params": [large], "lr": 0.01},
        {"params": [small, bias]},
        {"params": [own], "constraint": fw.KSupportBall(k=3), "name": "own"},
    ]
    optimizer = wrap(ADAMW(groups), SPARSE, "vertex")
    for step in range(3):
        set_gradients([bias, large, small, own], step)
        optimizer.step()
    drive(ADAMW(free), 3)
    assert large.count_nonzero() + small.count_nonzero() == 10
    assert large.count_nonzero() > 6
    assert (same_bits([bias], free), own.count_nonzero()) == (True, 3)
    stats = optimizer.stats()
    assert [entry["name"] for entry in stats] == ["group0", "group1", "own"]
    assert stats[1]["tensors"]["group1.1"]["gap"] is None
    assert sum(entry["gap"] for entry in stats) == pytest.approx(optimizer.gap())


@pytest.mark.parametrize("add_to", ["wrapper", "inner"])
def test_a_late_group_joins_the_set(add_to):
    first, late = gaussians((4, 6), (2, 8))
    drive(optimizer := fw.Constrained(ADAMW([first]), SPARSE, "vertex"), 2)
    (optimizer if add_to == "wrapper" else optimizer.inner).add_param_group({"params": [late]})
    drive(optimizer, 2)
    assert (first.count_nonzero() + late.count_nonzero(), bool(late.any())) == (10, True)


@pytest.mark.parametrize("name", ["adamw", "fused adamw"])
def test_columns_have_their_own_bound_whatever_the_strides(wrap, name):
    matrix, kernel = params = gaussians((6, 4), (3, 4, 2, 2))
    kernel.data = kernel.data.contiguous(memory_format=torch.channels_last)
    turned = [nn.Parameter(param.detach().transpose(0, 1).contiguous()) for param in params]
    optimizer = wrap(INNER[name](params), fw.L2Ball(1, scope="column"))
    by_rows = wrap(ADAMW(turned), fw.L2Ball(1, scope="row"))
    for step in range(3):
        set_gradients(params, step)
        for param, twin in zip(params, turned, strict=True):
            twin.grad = param.grad.transpose(0, 1).contiguous()
        optimizer.step(), by_rows.step()
    close(params, [twin.transpose(0, 1) for twin in turned])
    assert matrix.norm(dim=0).max() <= 1 + 1e-5 < matrix.norm()


@pytest.mark.parametrize("scope", ["tensor", "group"])
@pytest.mark.parametrize("first", [True, False])
def test_a_nan_gradient_poisons_nothing(wrap, scope, first):
    params = gaussians((4, 6), (2, 8), 3)
    optimizer = wrap(ADAMW(params), fw.KSupportBall(k=40, scope=scope), "vertex")
    drive(optimizer, 0 if first else 2)
    set_gradients(params, 7)
    params[0].grad[0, 0], params[2].grad[0] = math.nan, math.inf
    before, grads = snapshot(params), snapshot(p.grad for p in params[1:])
    with pytest.warns(RuntimeWarning, match=r"group0.0, .*group0.2 sat the step out"):
        optimizer.step()
    assert [*map(torch.equal, params, before)] == [True, scope == "group", True]
    assert same_bits([p.grad for p in params[1:]], grads)
    drive(optimizer := copy.deepcopy(optimizer), 1)
    params = optimizer.param_groups[0]["params"]
    assert all(x.isfinite().all() for x in [*inner_state(optimizer), z_of(optimizer, params[0])])
    assert optimizer.state[params[0]]["step"] == (1 if first else 3)
    optimizer.param_groups[0]["on_nonfinite"] = "raise"
    params[2].grad[0] = math.nan
    with pytest.raises(FloatingPointError, match=r"group0\.2"):
        optimizer.step()


@pytest.mark.parametrize("rule", RULES)
def test_an_inner_step_that_overflows_leaves_the_weights_inside(wrap, rule):
    (theta,) = gaussians((4, 6), scale=0.1)
    drive(optimizer := wrap(optim.SGD([theta], 1e30), fw.L2Ball(1), rule), 1)
    before, theta.grad = theta.detach().clone(), torch.full((4, 6), 1e12)
    with pytest.warns(RuntimeWarning, match="sat the step out"):
        optimizer.step()
    assert torch.equal(theta, before)
    drive(optimizer, range(1, 2))
    assert (theta.norm() <= 1 + 1e-5, torch.equal(theta, before)) == (True, False)


class Faulty(optim.SGD):
    """It makes NaN of the second gradient that it is given."""

    calls = 0

    def step(self, closure=None):
        self.calls += 1
        for param in self.param_groups[0]["params"]:
            param.data.sub_(param.grad, alpha=math.nan if self.calls == 2 else 0.1)


@pytest.mark.filterwarnings("ignore:a gradient held")
@pytest.mark.parametrize("place", [contextlib.nullcontext, like_a_device])
@pytest.mark.parametrize(("rule", "name", "scope"), EVERY_USE)
def test_nan_from_the_inner_optimizer_reaches_no_set(rule, name, scope, place):
    (theta,) = gaussians(SHAPE, scale=0.1)
    with place():
        optimizer = fw.Constrained(Faulty([theta]), CASES[name].make(scope), rule, fused=False)
        drive(optimizer, 1)
        before = theta.detach().clone()
        drive(optimizer, 1)
        assert torch.equal(theta, before)
        drive(optimizer, range(1, 2))
    assert (theta.isfinite().all(), torch.equal(theta, before)) == (True, False)


@pytest.mark.parametrize("rule", RULES)
def test_loaded_weights_are_respected_and_no_rate_moves_nothing(wrap, rule):
    (theta,) = gaussians((4, 6))
    optimizer = wrap(ADAMW([theta]), fw.KSupportBall(k=6), rule)
    drive(optimizer, 3)
    loaded = fw.KSupportBall(k=6).nearest_multiple(gaussians((4, 6), seed=5)[0].detach())
    theta.data.copy_(loaded)
    for lr, rounding in ((0, 0), (1e-7, 1e-5)):
        optimizer.param_groups[0]["lr"] = lr
        drive(optimizer, 1)
        close([theta], [loaded], rounding)


@pytest.mark.parametrize("name", ["adamw", "fused adamw"])
def test_bfloat16_weights_add_up_small_steps(wrap, name):
    params = [torch.ones(shape, dtype=torch.bfloat16, requires_grad=True) for shape in [(2, 2), 2]]
    optimizer = wrap(INNER[name](params, lr=1e-3, weight_decay=0), fw.LinfBall(2))
    for _ in range(50):
        for param in params:
            param.grad = torch.ones_like(param)
        optimizer.step()
    close(params, [torch.full_like(param, 0.95) for param in params], 4e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", INNER)
def test_a_resumed_run_has_the_same_bits(name, rule, dtype):
    shapes = [(4, 6), (2, 8)] + [3] * (name != "muon")
    params, copies = (gaussians(*shapes, seed=seed, dtype=dtype) for seed in (0, 1))
    drive(optimizer := fw.Constrained(INNER[name](params), SPARSE, rule), 3)
    resumed = fw.Constrained(INNER[name](copies), SPARSE, rule)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for param, twin in zip(params, copies, strict=True):
        twin.detach().copy_(param)
    pickled = pickle.loads(pickle.dumps(optimizer))
    for each in (optimizer, resumed, pickled):
        drive(each, range(3, 6))
    assert same_bits(params, copies)
    assert same_bits(params, pickled.param_groups[0]["params"])


@pytest.mark.parametrize("into", ["wrapper", "inner", "inner, before wrapping"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_checkpoint_of_the_bare_optimizer_loads(into, dtype):
    params = gaussians((4, 6), 3, dtype=dtype)
    drive(bare := ADAMW(params), 3)
    copies, saved = twins(params), through_a_file(bare.state_dict())
    inner = ADAMW([{"params": copies, "constraint": fw.LinfBall(9)}], lr=1)
    if into == "inner, before wrapping":
        inner.load_state_dict(saved)
    optimizer = fw.Constrained(inner, fw.LinfBall(9))
    if "before" not in into:
        (inner if into == "inner" else optimizer).load_state_dict(saved)
    for each in (bare, optimizer):
        drive(each, range(3, 6))
    close(params, copies, 1e-5 if dtype == torch.float32 else 0.02)
    assert optimizer.stats()[0]["radius"] == 9
    assert optimizer.param_groups is inner.param_groups


def test_other_optimizers_checkpoints_are_refused():
    params = gaussians((2, 2))
    optimizer, sfw = fw.Constrained(ADAMW(params), "l2"), fw.SFW(params)
    around_sgd = fw.Constrained(optim.SGD(params), "l2")
    for target, source, message in [
        (optimizer, around_sgd, "not from AdamW: it has no betas, eps"),
        (around_sgd, sfw, "from SFW"),
        (sfw, around_sgd, "from Constrained"),
        (optimizer.inner, optimizer, "into the Constrained optimizer"),
        (optimizer, fw.Constrained(ADAMW(gaussians((3, 2))), "l2"), "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            target.load_state_dict(source.state_dict())


@pytest.mark.parametrize("flatten", [False, True])
def test_distributed_checkpointing_primes_it_and_finds_all_of_its_state(flatten):
    options = sharded.StateDictOptions(flatten_optimizer_state_dict=flatten)
    models = network(), network(seed=1)
    whole, resumed = (fw.Constrained(ADAMW(m.parameters()), fw.L1Ball(scale=0.9)) for m in models)
    train(models[0], whole, 3)
    resumed.make_feasible()
    saved = sharded.get_optimizer_state_dict(models[0], whole, options=options)
    sharded.set_optimizer_state_dict(models[1], resumed, saved, options=options)
    models[1].load_state_dict(models[0].state_dict())
    for model, optimizer in zip(models, (whole, resumed), strict=True):
        train(model, optimizer, 3)
    assert same_bits(*(model.parameters() for model in models))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("on_inner", [False, True])
def test_schedulers_may_be_built_on_either(on_inner):
    model, plain = network(), ADAMW(gaussians(2))
    groups = [{"params": model[0].parameters()}, {"params": model[3].parameters()}]
    optimizer = fw.Constrained(ADAMW(groups), fw.KSupportBall(k=30, scope="group"), "vertex")
    target = optimizer.inner if on_inner else optimizer
    schedulers = [optim.lr_scheduler.OneCycleLR(o, 0.1, total_steps=20) for o in (target, plain)]
    schedulers.append(fw.SparsityScheduler(target, 16))
    counts = []

    def after_step():
        counts.append(int(model[0].weight.count_nonzero() + model[3].weight.count_nonzero()))
        plain.step()
        for scheduler in schedulers:
            scheduler.step()

    train(model, optimizer, 12, after_step)
    assert (counts[0], counts[4], counts[-1]) == (120, 41, 30)
    assert all(optimizer.param_groups[1][k] == plain.param_groups[0][k] for k in ("lr", "betas"))


@pytest.mark.parametrize("name", ["adamw", "fused adamw"])
def test_loss_scaling_clipping_accumulation_and_closures_change_nothing(name):
    models = network(), network()
    plain, scaled = (fw.Constrained(INNER[name](m.parameters()), SPARSE, "vertex") for m in models)
    scaler = torch.amp.GradScaler("cpu")

    def closure():
        plain.zero_grad()
        (loss := loss_of(models[0])).backward()
        nn.utils.clip_grad_norm_(models[0].parameters(), 0.1)
        return loss

    for step in range(4):
        scaled.zero_grad()
        for half in (slice(8), slice(8, 16)):
            scaler.scale(loss_of(models[1], half) / 2 * (math.inf if step == 1 else 1)).backward()
        scaler.unscale_(scaled)
        nn.utils.clip_grad_norm_(models[1].parameters(), 0.1)
        scaler.step(scaled)
        scaler.update()
        assert step == 1 or plain.step(closure) > 0
    close(*(model.parameters() for model in models), 1e-4)


@pytest.mark.parametrize("name", [name for name in INNER if name != "sgd"])
def test_the_gap_is_on_the_scale_of_one_gradient_and_outlives_it(name):
    (theta,) = gaussians((4, 6), scale=0.1)
    optimizer = fw.Constrained(INNER[name]([theta]), fw.L2Ball(3))
    for _ in range(4):
        theta.grad = (grad := torch.linspace(-1, 2, 24).view(4, 6)).clone()
        optimizer.step()
    expected = ((grad * theta).sum() + 3 * grad.norm()).item()
    assert optimizer.exact_gap() == pytest.approx(expected, rel=1e-5)
    optimizer.zero_grad()
    assert optimizer.gap() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("make", "decay"), [(optim.AdamW, 0), (optim.Adam, 0.5)])
def test_the_measured_gap_has_the_decay_that_is_part_of_the_objective(make, decay):
    model = nn.Linear(1, 1, bias=False)
    nn.init.ones_(model.weight)
    optimizer = fw.Constrained(make(model.parameters(), weight_decay=0.5), fw.L2Ball(2))
    gap = fw.measure_gap(model, optimizer, lambda x: model(x).mean(), [torch.ones(1, 1)] * 2)
    assert gap == pytest.approx([3 * (1 + decay)] * 2)


def test_sparse_gradients_and_lazy_layers():
    model = nn.Sequential(nn.Embedding(6, 4, sparse=True), nn.LazyLinear(4))
    optimizer = fw.Constrained(optim.SGD(model.parameters(), 0.1), fw.KSupportBall(k=5), "vertex")
    model(torch.tensor([1, 2])).sum().backward()
    optimizer.step()
    assert [int(param.count_nonzero()) for param in model.parameters()] == [5, 5, 4]


def test_an_optimizer_that_assigns_to_data_and_a_set_of_ones_own():
    class Old(optim.Optimizer):
        def step(self, closure=None):
            for param in self.param_groups[0]["params"]:
                param.data = param.data - self.param_groups[0]["lr"] * param.grad

    ours, theirs = (gaussians((2, 3), 3, scale=0.1) for _ in range(2))
    drive(fw.Constrained(Old(ours, {"lr": 0.1}), Diamond()), 3)
    drive(fw.Constrained(optim.SGD(theirs, 0.1), Diamond()), 3)
    close(ours, theirs)


def test_wrapping_again_replaces_the_set():
    (theta,) = gaussians((4, 6))
    drive(fw.Constrained(inner := ADAMW([theta]), fw.L2Ball()), 2)
    drive(fw.Constrained(inner, fw.KSupportBall(k=3), "vertex"), 1)
    assert (theta.count_nonzero(), inner.state[theta]["step"]) == (3, 3)


def lookahead(params):
    from timm.optim import Lookahead

    return Lookahead(ADAMW(params))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (optim.LBFGS, {}, "LBFGS cannot be constrained: it evaluates the loss"),
        (fw.SFW, {}, "sets of its own"),
        (lookahead, {}, "around the AdamW in it"),
        (functools.partial(optim.Adam, differentiable=True), {}, "differentiates"),
        (lambda params: params, {}, "already built"),
        (lambda params: ADAMW(params[1:]), {}, "nothing is constrained"),
        (lambda p: ADAMW([*p, torch.ones(2, 2, dtype=torch.cfloat)]), {}, "is complex"),
        (ADAMW, {"constraint": None}, "nothing is constrained"),
        (ADAMW, {"step_rule": "gradient"}, "step_rule for Constrained 'gradient'"),
        (ADAMW, {"constraint": "simplex", "step_rule": "vertex"}, "origin"),
        (lambda params: ADAMW([{"params": params, "constrait": "l1"}]), {}, "mean 'constraint'"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(make, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fw.Constrained(make(gaussians((2, 2), 2)), **{"constraint": "l2"} | options)


def test_fused_adamw_survives_a_change_of_scope_that_turns_z():
    runs = []
    for name in ("adamw", "fused adamw"):
        runs.append(params := gaussians((4, 6)))
        drive(optimizer := fw.Constrained(INNER[name](params), fw.L2Ball(9, scope="column")), 2)
        optimizer.param_groups[0]["constraint"] = fw.L2Ball(9)
        drive(optimizer, range(2, 4))
    close(*runs)


def test_state_of_any_shape_is_widened_once_when_bfloat16_weights_are_taken_over():
    params = gaussians((4, 6), dtype=torch.bfloat16)
    drive(inner := optim.Adafactor(params), 1)
    drive(fw.Constrained(inner, "l2"), 2)
    assert inner.state[params[0]]["row_var"].dtype == torch.float32


def test_what_else_the_inner_optimizer_saves_is_kept():
    class Seeded(optim.SGD):
        seed = 0

        def state_dict(self):
            return super().state_dict() | {"seed": self.seed}

        def load_state_dict(self, state):
            self.seed = state["seed"]
            super().load_state_dict(state)

    first, second = (fw.Constrained(Seeded(gaussians((2, 2)), 0.1, 0.9), Diamond()) for _ in "ab")
    first.inner.seed = 7
    drive(first, 1)
    second.load_state_dict(through_a_file(first.state_dict()))
    assert (second.inner.seed, second.stats()[0]["step_size"]) == (7, first.stats()[0]["step_size"])
