"""SFW in the loops that people already have."""

import copy
import inspect

import pytest
import torch
from helpers import (
    close,
    drive,
    examples,
    gaussians,
    loss_of,
    network,
    parameter,
    same_bits,
    train,
    twins,
)
from sets import excess
from sklearn.datasets import load_digits
from torch import nn
from torch.optim import lr_scheduler as schedules

import torchfw as fw

VAST = fw.L2Ball(radius=1e7)  # in which a step is SGD's, to rounding
SCHEDULES = {
    "LambdaLR": lambda o: schedules.LambdaLR(o, lambda t: t / 4),
    "MultiplicativeLR": lambda o: schedules.MultiplicativeLR(o, lambda t: 0.9),
    "StepLR": lambda o: schedules.StepLR(o, 2),
    "MultiStepLR": lambda o: schedules.MultiStepLR(o, [2, 4]),
    "ConstantLR": schedules.ConstantLR,
    "LinearLR": schedules.LinearLR,
    "ExponentialLR": lambda o: schedules.ExponentialLR(o, 0.9),
    "PolynomialLR": schedules.PolynomialLR,
    "CosineAnnealingLR": lambda o: schedules.CosineAnnealingLR(o, 6),
    "CosineAnnealingWarmRestarts": lambda o: schedules.CosineAnnealingWarmRestarts(o, 3),
    "CyclicLR": lambda o: schedules.CyclicLR(o, 0.01, 0.1, step_size_up=2),
    "OneCycleLR": lambda o: schedules.OneCycleLR(o, 0.1, total_steps=8),
    "ReduceLROnPlateau": lambda o: schedules.ReduceLROnPlateau(o, patience=1),
    "SequentialLR": lambda o: schedules.SequentialLR(
        o, [schedules.LinearLR(o), schedules.StepLR(o, 1)], [3]
    ),
    "ChainedScheduler": lambda o: schedules.ChainedScheduler(
        [schedules.LinearLR(o), schedules.StepLR(o, 3)]
    ),
    "SWALR": lambda o: torch.optim.swa_utils.SWALR(o, 0.01),
}


def test_the_signature_starts_with_sgds():
    ours, theirs = (inspect.signature(cls).parameters.values() for cls in (fw.SFW, torch.optim.SGD))
    theirs = [(p.name, p.kind, p.default) for p in theirs]
    assert [(p.name, p.kind, p.default) for p in ours][: len(theirs)] == theirs


def test_one_word_swapped_trains_as_well_as_sgd():
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, scores = images.float() / 16, []
    for optimizer_class in (torch.optim.SGD, fw.SFW):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 10))
        optimizer = optimizer_class(model.parameters(), lr=0.05, momentum=0.9)
        for batch in torch.randint(1200, (300, 64)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimizer.step()
        scores.append((model.eval()(images[1200:]).argmax(1) == labels[1200:]).float().mean())
    assert scores[1] >= scores[0] - 0.005 > 0.9


@pytest.mark.parametrize("tensor_lr", [False, True])
@pytest.mark.parametrize("name", SCHEDULES)
def test_every_scheduler_drives_it_as_it_does_sgd(sfw, name, tensor_lr):
    results = []
    for make in (torch.optim.SGD, lambda *a, **k: sfw(*a, **k, constraint=VAST)):
        params = gaussians(5)
        optimizer = make(params, lr=torch.tensor(0.1) if tensor_lr else 0.1)
        schedule = SCHEDULES[name](optimizer)
        for step in range(7):
            drive(optimizer, range(step, step + 1))
            schedule.step(*[1.0] * (name == "ReduceLROnPlateau"))
        results.append(params)
    close(*results)


def test_a_negative_lr_from_a_scheduler_holds_still(sfw):
    params = gaussians(5)
    optimizer = sfw(params, lr=0.1)
    drive(optimizer, 1)
    before = twins(params)
    optimizer.param_groups[0]["lr"] = -1e-3
    drive(optimizer, 1)
    assert same_bits(params, before)


def test_a_closure_runs_once_with_gradients_on(sfw):
    model, reference, losses = network(), network(), []
    optimizer = sfw(model.parameters(), lr=0.1)

    def closure():
        losses.append(loss_of(model))
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert [optimizer.step(closure)] == losses
    train(reference, sfw(reference.parameters(), lr=0.1), 1)
    assert same_bits(model.parameters(), reference.parameters())


def test_accumulated_and_clipped_gradients(sfw):
    models = network(), network()
    for model, halves in zip(models, ([slice(16)], [slice(8), slice(8, 16)]), strict=True):
        optimizer = sfw(model.parameters(), lr=0.1, momentum=0.9)
        for _ in range(3):
            optimizer.zero_grad(set_to_none=False)
            for rows in halves:
                (loss_of(model, rows) / len(halves)).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            optimizer.step()
    close(models[0].parameters(), models[1].parameters())


def test_autocast_with_a_gradient_scaler(sfw):
    model = network()
    optimizer, start = sfw(model.parameters(), lr=0.1, momentum=0.9), loss_of(model).item()
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**24)  # so that the first steps overflow
    for _ in range(30):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = loss_of(model)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**24
    assert loss_of(model).item() < start / 2


def test_a_step_inside_autocast_keeps_its_precision():
    inside, outside = gaussians((20, 30)), gaussians((20, 30))
    with torch.autocast("cpu", torch.bfloat16):
        drive(fw.SFW(inside, lr=0.1, constraint=fw.SpectralBall()), 2)
    drive(fw.SFW(outside, lr=0.1, constraint=fw.SpectralBall()), 2)
    assert same_bits(inside, outside)


def test_statistics_may_first_be_read_in_inference_mode(sfw):
    model = network()
    optimizer, start = (
        sfw(model.parameters(), lr=0.1, constraint=fw.KSparsePolytope(k=9)),
        loss_of(model),
    )
    start.backward()
    with torch.inference_mode():
        assert optimizer.exact_gap() > 0
        optimizer.stats()
    assert train(model, optimizer) < start


def test_a_compiled_model_and_step(sfw):
    model, reference = network(), network()
    optimizer = sfw(model.parameters(), lr=0.1, momentum=0.9)
    compiled, step = torch.compile(model, backend="aot_eager"), torch.compile(optimizer.step)
    for _ in range(3):
        optimizer.zero_grad()
        images, labels = examples()
        nn.functional.cross_entropy(compiled(images), labels).backward()
        step()
    train(reference, sfw(reference.parameters(), lr=0.1, momentum=0.9), 3)
    close(model.parameters(), reference.parameters())


def test_groups_and_sets_may_change_in_mid_run(sfw):
    first, second = gaussians(8, 8, scale=0.1)
    optimizer = sfw([first], lr=0.1, constraint=fw.KSparsePolytope(k=4, scale=30))
    drive(optimizer, 2)
    radius = optimizer.stats()[0]["radius"]
    optimizer.add_param_group(
        {"params": second, "constraint": {"type": "linf", "radius": 2.5}, "lr": 9}
    )
    optimizer.param_groups[0]["constraint"]["k"] = 3
    drive(optimizer, 2)
    assert optimizer.stats()[0]["radius"] == radius
    assert excess("linf", second) == pytest.approx(0, abs=1e-6)
    optimizer.param_groups[1]["constraint"] = fw.L1Ball(radius=2.5)
    with pytest.warns(UserWarning, match="shrunk"):
        drive(optimizer, 1)
    assert excess("l1", second) <= 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": None}, "unknown option 'constraints'; did you mean 'constraint'"),
        ({"steprule": "short"}, "did you mean 'step_rule'"),
        ({"radius": 3}, "'radius' is an option of the set"),
        ({"step_rule": "shrot"}, "did you mean 'short'"),
        ({"on_nonfinite": "ignore"}, "choose from skip, raise"),
        ({"constraint": {"type": "l3"}}, "unknown constraint type 'l3'"),
        ({"constraint": {"type": "k_sparse", "k": 0}}, "k must be at least 1, got 0.*fraction="),
        ({"lr": -1}, "lr must be finite and not negative"),
        ({"lr": torch.ones(2)}, "one element"),
        ({"momentum": float("nan")}, "momentum must be finite"),
        ({"nesterov": True}, "nesterov needs momentum"),
        ({"differentiable": True}, "not supported"),
    ],
)
def test_misuse_names_the_group_and_the_remedy(options, message):
    optimizer = fw.SFW([("body", parameter([1]))])
    with pytest.raises(ValueError, match=rf'group 1 \("head"\): .*{message}'):
        optimizer.add_param_group({"params": [("head", parameter([1]))], **options})
    assert len(optimizer.param_groups) == 1


def test_other_tools_keys_are_left_alone():
    extras = dict.fromkeys(
        ["name", "initial_lr", "lr_scale", "max_momentum", "weight_decay_scale", "betas"], 1
    )
    assert extras.items() <= fw.SFW([{"params": gaussians(2), **extras}]).param_groups[0].items()


def test_a_faulty_set_is_named_and_moves_nothing():
    class Flat(fw.Constraint):
        def lmo(self, d):
            return -d.flatten()

    params = gaussians((2, 3))
    before = copy.deepcopy(params)
    with pytest.raises(
        ValueError,
        match=r'group 0 \("w"\): Flat returned shape \(6,\) for an input of shape \(2, 3\)',
    ):
        drive(fw.SFW([("w", params[0])], constraint=Flat()), 1)
    assert same_bits(params, before)
    with pytest.raises(ValueError, match=r"needs Flat to define diameter"):
        fw.SFW(params, constraint=Flat(), step_rule="diameter")
    with pytest.raises(ValueError, match="Flat has no Euclidean projection"):
        fw.ProjectedSGD(params, constraint=Flat())
