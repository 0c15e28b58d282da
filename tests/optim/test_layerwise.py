"""`LayerwiseSFW`: the step of each role against a formula, and the promises that it adds."""

import copy
import math
import pickle
import warnings

import pytest
import torch
from helpers import close, drive, loss_of, network, same_bits, snapshot, through_a_file, train
from torch import nn

import torchfw as fw
from torchfw.optim import layer_balls

both_ways = pytest.mark.parametrize("pretrained", [False, True], ids=["scratch", "pretrained"])


class EveryRole(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table = nn.Embedding(11, 8, padding_idx=0)
        self.attention = nn.MultiheadAttention(8, 2)
        self.depthwise = nn.Conv1d(8, 8, 3, groups=8)
        self.up = nn.ConvTranspose1d(8, 32, 2)
        self.norm = nn.LayerNorm(32)
        self.wider = nn.Linear(32, 128)
        self.head = nn.Linear(128, 3)


def polar(m):
    u, _, vh = torch.linalg.svd(m, full_matrices=False)
    return u @ vh


def entries(optimizer):
    return {name: x for group in optimizer.stats() for name, x in group["tensors"].items()}


def test_each_role_steps_along_its_own_vertex_by_lr():
    model = EveryRole()
    for param in model.parameters():
        nn.init.zeros_(param)  # so that nothing decays
    drive(fw.LayerwiseSFW(model, lr=0.5), 1)
    grad = {name: param.grad for name, param in model.named_parameters()}
    up = grad["up.weight"].transpose(0, 1)
    expected = {
        "table.weight": grad["table.weight"].sign() * layer_balls._EMBEDDING,
        "attention.in_proj_weight": torch.cat(
            [polar(block) for block in grad["attention.in_proj_weight"].chunk(3)]
        ),
        "depthwise.weight": nn.functional.normalize(grad["depthwise.weight"], dim=2),
        "up.weight": polar(up.flatten(1)).view(up.shape).transpose(0, 1) * math.sqrt(32 / 16),
        "norm.weight": grad["norm.weight"].sign() * layer_balls._VECTOR,
        "wider.weight": polar(grad["wider.weight"]) * 2,
        "head.weight": grad["head.weight"].sign() * layer_balls._HEAD / 128,
    }
    for name, step in expected.items():
        error = (model.get_parameter(name) + 0.5 * step).norm() / (0.5 * step).norm()
        assert error < 0.08, name  # The iteration leaves tiny singular values short of 1.


@both_ways
def test_it_is_sfw_on_groups_that_a_user_could_write(pretrained):
    ours, theirs = network(), network()
    layerwise = fw.LayerwiseSFW(ours, pretrained=pretrained)
    groups = [
        {"params": [*map(theirs.get_parameter, g["param_names"])], "constraint": g["constraint"]}
        for g in layerwise.param_groups
    ]
    options = {"nesterov": True, "step_rule": "length", "on_infeasible": "widen"}
    by_hand = fw.SFW(groups, layerwise.defaults["lr"], 0.9, **options)
    assert train(ours, layerwise, 40) == train(theirs, by_hand, 40) < 0.9 * loss_of(network())
    assert layerwise.gap() == by_hand.gap() > 0
    assert {group["lr"] for group in layerwise.param_groups} == {layerwise.defaults["lr"]}


@both_ways
@pytest.mark.parametrize("lr", [0.3, 50])
def test_no_tensor_leaves_its_ball(pretrained, lr):
    model = EveryRole()
    start = model.wider.weight.detach().clone()
    optimizer = fw.LayerwiseSFW(model, lr, pretrained=pretrained, radius=0.5)
    drive(optimizer, 1)
    radius = entries(optimizer)["wider.weight"]["radius"]
    for _ in range(30):  # The same gradient drives every tensor to its boundary.
        optimizer.step()
    assert all(0.9 < entry["norm_ratio"] <= 1 + 1e-5 for entry in entries(optimizer).values())
    moved = model.wider.weight - start if pretrained else model.wider.weight
    assert 0.9 * radius < torch.linalg.matrix_norm(moved, 2) <= radius * (1 + 1e-5)


def test_weights_loaded_before_the_first_step_are_held_by_a_wider_ball_and_step_as_far():
    model = nn.Sequential(nn.Linear(4, 4, bias=False))
    optimizer = fw.LayerwiseSFW(model, lr=0.0)
    drive(optimizer, 1)  # as a warm-up begins
    model.load_state_dict({"0.weight": torch.eye(4) * 50})
    model[0].weight.grad = 1 - torch.eye(4)
    optimizer.param_groups[0]["lr"] = 0.01
    with warnings.catch_warnings(action="error"):
        optimizer.step()
    step = 0.01 * layer_balls._HEAD / 4
    assert optimizer.stats()[0]["radius"] == pytest.approx(50, rel=1e-5)
    assert model[0].weight[0, 1].abs().item() == pytest.approx(step, rel=1e-4)
    assert model[0].weight.diagonal().min() >= 50 - 2.01 * step


@both_ways
def test_scaling_the_loss_changes_no_step(pretrained):
    results = []
    for factor in (1, 1e-20, 1e15):
        model = network()
        optimizer = fw.LayerwiseSFW(model, pretrained=pretrained)
        for _ in range(3):
            optimizer.zero_grad()
            (loss_of(model) * factor).backward()
            optimizer.step()
        results.append(snapshot(model.parameters()))
    close(results[0], results[1], 1e-4)
    close(results[0], results[2], 1e-4)


@both_ways
def test_a_pointwise_convolution_steps_as_a_linear_layer(pretrained):
    linear = nn.Sequential(nn.Linear(6, 20), nn.Linear(20, 3))
    convolutional = nn.Sequential(nn.Conv2d(6, 20, 1), nn.Conv2d(20, 3, 1))
    for ours, theirs in zip(convolutional.parameters(), linear.parameters(), strict=True):
        ours.data.copy_(theirs.view_as(ours))
    for model in (linear, convolutional):
        optimizer = fw.LayerwiseSFW(model, pretrained=pretrained)
        for param in model.parameters():
            param.grad = torch.arange(param.numel()).square().sin().view_as(param)
        optimizer.step()
    close(map(torch.flatten, linear.parameters()), map(torch.flatten, convolutional.parameters()))


def test_fine_tuning_steps_are_a_share_of_each_tensor_and_zero_tensors_learn():
    model = nn.Sequential(*(nn.Linear(16, 16) for _ in range(3)), nn.Linear(16, 2))
    model[1].weight.data *= 100
    for zero in (model[2].weight, model[3].weight, model[0].bias):
        nn.init.zeros_(zero)
    before = copy.deepcopy(model)
    drive(fw.LayerwiseSFW(model, 0.01, pretrained=True), 1)
    for new, old in zip(model[:2], before, strict=False):
        assert 0.0095 < (new.weight - old.weight).norm() / old.weight.norm() <= 0.01
    for zero in (model[2].weight, model[3].weight, model[0].bias):
        assert zero.square().mean().sqrt() > 5e-4


@both_ways
def test_padding_rows_and_frozen_tensors_stay(pretrained):
    model = EveryRole()
    model.table.weight.data[0] = 0.5
    model.wider.requires_grad_(False)
    before = copy.deepcopy(model)
    optimizer = fw.LayerwiseSFW(model, pretrained=pretrained)
    model.table(torch.tensor([0, 3])).sum().backward()
    optimizer.step()
    assert torch.equal(model.table.weight[0], before.table.weight[0])
    assert not torch.equal(model.table.weight[3], before.table.weight[3])
    drive(optimizer, 1)
    assert torch.equal(model.wider.weight, before.wider.weight)
    model.wider.requires_grad_(True)
    drive(optimizer, 1)
    assert not torch.equal(model.wider.weight, before.wider.weight)


@both_ways
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("way", ["state dict", "pickle"])
def test_it_resumes_bit_for_bit(way, dtype, pretrained, device):
    model = EveryRole().to(device, dtype)
    optimizer = fw.LayerwiseSFW(model, 0.2, pretrained=pretrained, radius=0.3)
    drive(optimizer, 5)
    if way == "pickle":
        twin, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    else:
        twin = EveryRole().to(device, dtype)
        resumed = fw.LayerwiseSFW(twin, 0.2, pretrained=pretrained, radius=0.3)
        resumed.load_state_dict(through_a_file(optimizer.state_dict()))
        twin.load_state_dict(model.state_dict())
    with warnings.catch_warnings(action="error"):
        drive(optimizer, range(5, 8))
        drive(resumed, range(5, 8))
    assert same_bits(model.parameters(), twin.parameters())
    assert resumed.describe() == optimizer.describe()


def test_the_groups_are_few_and_depend_on_the_architecture_alone():
    def groups(depth, seed):
        torch.manual_seed(seed)
        layer = nn.TransformerEncoderLayer(8, 2, 16 + depth, batch_first=True)
        model = nn.Sequential(nn.TransformerEncoder(layer, depth), nn.Linear(8, 3))
        return [group["constraint"] for group in fw.LayerwiseSFW(model).param_groups]

    assert groups(1, 0) == groups(6, 1)
    assert len(groups(1, 0)) == 4


def test_describe_shows_a_guess_and_roles_corrects_it():
    model = nn.ModuleDict({"a": nn.Linear(4, 2), "b": nn.Linear(4, 4), "c": nn.Linear(4, 4)})
    assert "a.weight: head, as " in fw.LayerwiseSFW(model).describe()
    optimizer = fw.LayerwiseSFW(model, roles={"a.weight": "matrix", "b.*": None, "c.*": "head"})
    rows = [line.split() for line in optimizer.describe().splitlines()[1:]]
    assert {row[0]: row[-3] for row in rows if "weight" in row[0]} == {
        "a.weight": "matrix",
        "c.weight": "head",
    }


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda model: fw.LayerwiseSFW(model.parameters()), r"write LayerwiseSFW\(model\)"),
        (lambda model: fw.LayerwiseSFW(model, weight_decay=0.01), "give a smaller radius="),
        (lambda model: fw.LayerwiseSFW(model, betas=(0.9, 0.99)), "no argument betas"),
        (lambda model: fw.LayerwiseSFW(model, radius=0), "radius must be positive"),
        (lambda model: fw.LayerwiseSFW(model, lr=-1), "lr must be"),
        (lambda model: fw.LayerwiseSFW(model, momentum=1), "momentum must be"),
        (lambda model: fw.LayerwiseSFW(model, pretrained="yes"), "True or False"),
        (lambda model: fw.LayerwiseSFW(model, roles={"*": None}), "nothing to train"),
    ],
)
def test_a_usual_mistake_is_told_what_to_write(make, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        make(network())


@pytest.mark.parametrize(
    ("options", "warnings"),
    [
        ({"lr": 1e-3}, 1),
        ({"lr": 3e-4}, 1),
        ({"lr": 0.004}, 0),
        ({"lr": 0.0}, 0),
        ({"lr": 1e-3, "pretrained": True}, 0),
    ],
)
def test_a_rate_left_over_from_adamw_is_warned_of(options, warnings, recwarn):
    fw.LayerwiseSFW(network(), **options)
    assert sum("suits AdamW" in str(warning.message) for warning in recwarn) == warnings


@pytest.mark.parametrize("model", [nn.Linear(2, 2), nn.Sequential(nn.Linear(2, 2))])
def test_sfw_asks_for_the_parameters_if_it_is_given_the_model(model):
    with pytest.raises(TypeError, match=r"Pass model.parameters\(\)"):
        fw.SFW(model)


@pytest.mark.parametrize(("between", "factor"), [(nn.Dropout(), 10), (nn.LayerNorm(8), 1)])
def test_a_head_that_reads_recurrent_states_steps_further(between, factor):
    model = nn.ModuleList([nn.GRU(4, 8), between, nn.Linear(8, 3)])
    head = model[2].weight
    with torch.no_grad():
        head.zero_()
    head.grad = torch.ones_like(head)
    fw.LayerwiseSFW(model, lr=0.01).step()
    assert head.detach() == pytest.approx(torch.full((3, 8), -0.01 * factor * 4 / 8))
