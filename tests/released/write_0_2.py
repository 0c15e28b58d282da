"""Write the kinds of file that release 0.2.0 was the first to store, for later releases to open.

Run it with that release installed: python tests/released/write_0_2.py tests/released/release_0_2
"""

import os
import shutil
import signal
import sys
from pathlib import Path
from unittest import mock

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import torchfw
from torchfw.cli import main

SHAPES = [(4, 6), (3, 4), (5,), (2, 5), (3, 2), (2, 8)]
SETS = {
    "tracking": [
        {"type": "l2", "scale": 1},
        {"type": "l1", "scale": 1, "scope": "group"},
        {"type": "linf", "scale": 1, "scope": "row"},
    ],
    "vertex": [
        {"type": "k_sparse", "fraction": 0.5},
        {"type": "k_support", "fraction": 0.25, "scope": "group"},
        {"type": "nm_sparse"},
    ],
}
TINY = [
    *("data.subset=96", "data.batch_size=32", "train.epochs=2", "train.device=cpu"),
    *("model.name=cnn", "model.channels=[4]", "model.hidden=[8]"),
]
RUNS = ("sparse", "muon")
FORMS = {
    "sparse": "{type: k_support, fraction: 0.1, scope: group}",
    "ternary": "{type: k_sparse, fraction: 0.3}",
    "binary": "{type: linf, scope: row}",
    "two_of_four": "{type: nm_sparse}",
    "filters": "{type: group_k_support, fraction: 0.5}",
}


def build(rule, weights):
    """A model of bare tensors, its optimizer and, for the vertex rule, its scheduler."""
    model = torch.nn.ParameterList(weights)
    parts = [*model][:3], [*model][3:5], [*model][5:]
    groups = [{"params": p, "constraint": c} for p, c in zip(parts, SETS[rule], strict=True)]
    optimizer = torchfw.SFW(groups, lr=0.1, momentum=0.9, weight_decay=0.05, step_rule=rule)
    return model, optimizer, rule == "vertex" and torchfw.SparsityScheduler(optimizer, 16)


def take_steps(model, optimizer, scheduler, gradients):
    for grads in gradients:
        for param, grad in zip(model, grads, strict=True):
            param.grad = grad
        optimizer.step()
        if scheduler:
            scheduler.step()


def optimizer_state(rule, dtype):
    """Three steps, which end in mid-ramp, the state after them, and where six more lead."""
    torch.manual_seed(0)
    model, optimizer, scheduler = build(rule, [torch.randn(shape).to(dtype) for shape in SHAPES])
    gradients = [[torch.randn(shape).to(dtype) for shape in SHAPES] for _ in range(9)]
    take_steps(model, optimizer, scheduler, gradients[:3])
    name = f"{rule}_{str(dtype)[6:]}"
    saved = {"weights": [param.detach() for param in model], "optimizer": optimizer.state_dict()}
    torch.save(saved | {"scheduler": scheduler and scheduler.state_dict()}, f"{name}.pt")
    take_steps(model, optimizer, scheduler, gradients[3:])
    later = {"gradients": gradients[3:], "weights": [param.detach() for param in model]}
    torch.save(later, f"{name}_later.pt")


def train(out, *settings, stop_at=None):
    steps = iter(range(1, 99))

    def stop(*_):
        if next(steps) == stop_at:
            signal.raise_signal(signal.SIGTERM)

    with register_optimizer_step_post_hook(stop):
        assert main(["train", "digits", *TINY, *settings, "--out", out]) == (143 if stop_at else 0)


def in_form(form):
    return [
        *("optimizer.step_rule=vertex", f"optimizer.constraint={FORMS[form]}"),
        "optimizer.groups=[{match: ['*.bias', 'norm*', 'head.*'], constraint: null}]",
        *["optimizer.sparsify={until: 0.8}"] * (form != "binary"),
    ]


def runs_and_files(scratch):
    train(f"{scratch}/muon", "optimizer.name=muon")
    train("unfinished_muon", "optimizer.name=muon", stop_at=3)  # Each of its two parts counts.
    train("unfinished_sparse", *in_form("sparse"), stop_at=2)
    for form in FORMS:
        train(f"{scratch}/{form}", *in_form(form))
        assert main(["export", f"{scratch}/{form}", "--out", f"{form}.safetensors"]) == 0
    assert main(["prune", f"{scratch}/muon", "--sparsity", "0.6", "--method", "low_rank"]) == 0
    Path(scratch, "muon/pruned/low_rank-0.6.safetensors").rename("low_rank.safetensors")

    images = torch.rand(3, 1, 8, 8)
    expected = {"images": images}
    for file in Path().glob("*.safetensors"):
        model = torchfw.load(file, narrow=False)
        expected[file.stem] = {"state": model.network.state_dict(), "logits": model(images).data}
    expected["runs"] = {r: torch.load(f"{scratch}/{r}/checkpoint.pt")["model"] for r in RUNS}
    torch.save(expected, "expected.pt")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    for rule in SETS:
        optimizer_state(rule, torch.float32)
        optimizer_state(rule, torch.bfloat16)
    # Event files are mostly histograms, which would make the fixtures ten times larger.
    with mock.patch("torchfw.training.run.logs.Logs.add_histogram"):
        runs_and_files("scratch")
    shutil.rmtree("scratch")
