"""Every kind of parameter and gradient that SGD accepts."""

import pytest
import torch
from helpers import (
    close,
    drive,
    gaussians,
    loss_of,
    network,
    parameter,
    same_bits,
    set_gradients,
    snapshot,
    through_a_file,
    train,
    twins,
)
from sets import CASES, excess
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchfw as fw

SETS = [
    None,
    fw.L2Ball(),
    fw.KSparsePolytope(k=5, scope="group"),
    fw.L1Ball(scope="row"),
    fw.SpectralBall(),
]
LAYOUTS = {
    "contiguous": lambda x: x.contiguous(),
    "channels_last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "transposed": lambda x: x.transpose(0, 2).contiguous().transpose(0, 2),
    "gaps": lambda x: torch.stack([x, x], -1)[..., 0],
}


@pytest.mark.parametrize("constraint", SETS)
def test_strides_of_weights_and_gradients_do_not_matter(sfw, constraint):
    def run(weights, gradients):
        params = [nn.Parameter(weights(p.detach())) for p in gaussians((4, 3, 2, 5), (2, 6, 1, 1))]
        strides = [param.stride() for param in params]
        optimizer = sfw(params, lr=0.1, momentum=0.9, constraint=constraint)
        for step in range(3):
            set_gradients(params, step)
            for param in params:
                param.grad = gradients(param.grad)
            optimizer.step()
        assert [param.stride() for param in params] == strides
        return params + [optimizer.state[param]["momentum_buffer"] for param in params]

    expected = run(LAYOUTS["contiguous"], LAYOUTS["contiguous"])
    for weights in LAYOUTS.values():
        for gradients in LAYOUTS.values():
            close(run(weights, gradients), expected, 1e-4)


def test_a_broadcast_or_negated_gradient(sfw):
    ours, theirs = gaussians((3, 4), 1), gaussians((3, 4), 1)
    ours[0].grad, theirs[0].grad = torch.tensor(2.0).expand(3, 4), torch.full((3, 4), 2.0)
    ours[1].grad, theirs[1].grad = torch._neg_view(torch.ones(1)), -torch.ones(1)
    for params in (ours, theirs):
        sfw(params, lr=0.1).step()
    assert same_bits(ours, theirs)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_gradient_of_another_dtype(sfw, dtype):
    ours, theirs = gaussians(8), gaussians(8)
    theirs[0].grad = torch.arange(8.0)
    ours[0].grad = torch.zeros(8)
    ours[0].grad.data = theirs[0].grad.to(dtype)
    for params in (ours, theirs):
        sfw(params, lr=0.1, momentum=0.9).step()
    assert same_bits(ours, theirs)


@pytest.mark.parametrize("constraint", SETS)
def test_sparse_gradients(sfw, constraint):
    results = []
    for sparse in (True, False):
        torch.manual_seed(0)
        table = nn.Embedding(9, 4, sparse=sparse)
        optimizer = sfw(table.parameters(), lr=0.1, momentum=0.9, constraint=constraint)
        for rows in ([1, 1, 5], [2, 5]):
            optimizer.zero_grad()
            table(torch.tensor(rows)).square().sum().backward()
            optimizer.step()
        assert table.weight.grad.is_sparse == sparse
        results.append(table.weight)
    close(results[:1], results[1:])


@pytest.mark.parametrize("constraint", SETS)
def test_frozen_empty_integer_and_lazy_parameters(sfw, constraint):
    torch.manual_seed(0)
    lazy, frozen = nn.LazyLinear(3), parameter([0.5]).requires_grad_(False)
    empty, counter = parameter(torch.empty(0, 3)), torch.tensor([3])
    groups = [{"params": [frozen, empty, counter, *lazy.parameters()]}, {"params": []}]
    optimizer = sfw(groups, lr=0.05, momentum=0.5, constraint=constraint)
    optimizer.step()
    assert optimizer.gap() == optimizer.exact_gap() == 0
    through_a_file(optimizer.state_dict())
    losses = []
    for _ in range(10):
        optimizer.zero_grad()
        losses.append(lazy(torch.eye(4)).square().sum() + empty.sum())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert frozen.item() == 0.5
    assert len(optimizer.stats()[0]["tensors"]) == 5


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_a_tied_weight_takes_one_step(sfw):
    (twice,), (once,) = gaussians(4), gaussians(4)
    for params in ([twice, twice], [once]):
        set_gradients(params[:1], 0)
        sfw(params, lr=0.1).step()
    assert torch.equal(twice, once)


def test_a_late_first_gradient_starts_as_a_first_step(sfw):
    early, late = gaussians(4, 4)
    fresh = twins([late])
    options = {"lr": 0.5, "momentum": 0.9, "dampening": 0.5, "step_rule": "sublinear"}
    optimizer, reference = sfw([early, late], **options), sfw(fresh, **options)
    for step in range(6):
        set_gradients([early], step)
        late.grad = fresh[0].grad = early.grad if step in (2, 3, 5) else None
        optimizer.step()
        reference.step()
    close([late], fresh)


@pytest.mark.parametrize("name", ["l2", "k_support", "spectral"])
def test_weights_loaded_in_mid_run_are_checked_again(sfw, name):
    layer = nn.Linear(4, 3, bias=False)
    optimizer = sfw(layer.named_parameters(), lr=0.01, constraint=CASES[name].make())
    drive(optimizer, 2)
    layer.load_state_dict({"weight": torch.full((3, 4), 50.0)})
    with pytest.warns(UserWarning, match="weight .norm"):
        drive(optimizer, 1)
    assert excess(name, layer.weight) <= 1e-5


@pytest.mark.parametrize("name", ["l1", "l2", "linf", "k_sparse"])
def test_even_a_write_through_data_ends_inside(sfw, name):
    (theta,) = gaussians(12, scale=0.1)
    optimizer = sfw([theta], lr=0.01, constraint=CASES[name].make())
    drive(optimizer, 2)
    theta.data.mul_(1000)
    drive(optimizer, 1)
    assert excess(name, theta) <= 1e-5


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.double(),
        lambda model: model.double().float(),
        lambda model: model.to(memory_format=torch.channels_last),
        lambda model: nn.utils.vector_to_parameters(
            nn.utils.parameters_to_vector(model.parameters()), model.parameters()
        ),
    ],
)
def test_a_model_cast_or_moved_in_mid_run(sfw, change):
    models = network(), network()
    optimizers = [sfw(model.parameters(), lr=0.05, momentum=0.9) for model in models]
    for index, (model, optimizer) in enumerate(zip(models, optimizers, strict=True)):
        train(model, optimizer, 3)
        if index:
            change(model)
        train(model, optimizer, 3)
    close(models[0].parameters(), models[1].float().parameters())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("constraint", [fw.LinfBall(radius=2), None])
def test_small_steps_in_half_precision_are_not_rounded_away(sfw, dtype, constraint):
    def run(dtype, pause):
        theta = parameter([1.0, -0.5], dtype)
        theta.grad = torch.tensor([0.5, 0.25], dtype=dtype)
        options = {"lr": 1e-3, "momentum": 0.5, "constraint": constraint, "step_rule": "constant"}
        optimizer = sfw([theta], **options)
        for step in range(1000 if constraint else 200):
            if step == pause:
                saved, optimizer = through_a_file(optimizer.state_dict()), sfw([theta], **options)
                optimizer.load_state_dict(saved)
            optimizer.step()
        return theta

    resumed = run(dtype, pause=123)
    assert resumed.tolist() == pytest.approx(run(torch.float32, None).tolist(), rel=0.005)
    assert torch.equal(resumed, run(dtype, None))


def test_half_precision_weights_can_be_overwritten(sfw):
    theta = parameter([1.0, 1.0], torch.bfloat16)
    optimizer = sfw([theta], lr=1e-9)
    drive(optimizer, 1)
    theta.data[0] = -2
    drive(optimizer, 1)
    assert theta.tolist() == [-2, 1]


def test_one_joint_set_over_several_dtypes(sfw):
    mixed = [
        p
        for dtype in (torch.float64, torch.float32, torch.bfloat16)
        for p in gaussians(6, dtype=dtype, scale=0.1)
    ]
    before = snapshot(mixed)
    drive(sfw(mixed, lr=0.7, momentum=0.9, constraint=CASES["l2"].make("group")), 20)
    assert not any(map(torch.equal, mixed, before))
    assert -0.5 < excess("l2", torch.cat(mixed)) <= 2**-8


def test_complex_weights_are_refused_by_name(sfw):
    with pytest.raises(ValueError, match="phase is complex"):
        sfw([("phase", torch.zeros(2, dtype=torch.complex64, requires_grad=True))])


def test_autograd_notices_a_step(sfw):
    model = network()
    optimizer = sfw(model.parameters(), lr=0.1)
    train(model, optimizer, 1)
    stale = loss_of(model)
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_fake_tensors_take_a_step():
    with FakeTensorMode():
        model = network()
        optimizer = fw.SFW(model.parameters(), lr=0.1, momentum=0.9)
        for _ in range(2):
            model(torch.ones(1, 2, 4, 4)).sum().backward()
            optimizer.step()
    assert len(optimizer.state) == 4


class Census(TorchDispatchMode):
    """Lists the operations that would launch a kernel."""

    def __enter__(self):
        self.calls = []
        return super().__enter__()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view:
            self.calls.append(str(function))
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", ["l1", "l2", "linf", "k_sparse"])
def test_the_portable_step_is_batched_across_tensors(name):
    counts = []
    for tensors in (3, 30):
        params = [torch.empty(7, 3 + i, device="meta", requires_grad=True) for i in range(tensors)]
        for param in params:
            param.grad = torch.empty_like(param)
        optimizer = fw.SFW(params, momentum=0.9, constraint=CASES[name].make())
        optimizer.step()
        with Census() as census:
            optimizer.step()
        counts.append(len(census.calls))
    assert counts[0] == counts[1]


def test_autograds_symbolic_zero_is_a_zero(sfw):
    theta = parameter([1, -2])
    theta.sgn().sum().backward()
    sfw([theta], lr=0.1, momentum=0.9).step()
    assert theta.tolist() == [1, -2]


def test_a_frozen_tensor_may_be_of_any_kind(sfw):
    with torch.inference_mode():
        inferred = torch.ones(2)
    ours, alone = gaussians(3), gaussians(3)
    frozen = [torch.ones(2, device="meta"), inferred, torch.ones(2).to_sparse()]
    drive(sfw([*frozen, *ours], lr=0.1), 2)
    drive(sfw(alone, lr=0.1), 2)
    assert same_bits(ours, alone)


def test_a_tensor_subclass_keeps_the_promises(sfw):
    class Tagged(torch.Tensor):
        pass

    theta = nn.Parameter(torch.tensor([3.0, 4.0]).as_subclass(Tagged))
    with pytest.warns(UserWarning, match="norm 5, radius 1"):
        drive(sfw([theta], lr=1e-9, constraint=fw.L2Ball(radius=1)), 1)
    assert theta.tolist() == pytest.approx([0.6, 0.8])


def test_weights_that_share_or_rearrange_memory_step_as_in_sgd(sfw):
    results = []
    for make in (torch.optim.SGD, lambda *a, **k: sfw(*a, **k, constraint=None)):
        first, square = gaussians(4, (3, 3))
        optimizer = make([first, nn.Parameter(first.data), square], lr=0.1, momentum=0.9)
        drive(optimizer, 2)
        square.data = square.data.t()
        drive(optimizer, 2)
        results.append([first, square])
    close(*results)
