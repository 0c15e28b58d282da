"""Write the files in which a release stores its users' work, for later releases to open.

Run it with that release installed: python tests/released/write_0_1.py tests/released/format1
"""

import os
import signal
import sys
from pathlib import Path
from unittest import mock

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import torchfw
from torchfw.cli import main

SHAPES = [(4, 3), (4,), (2, 5), (3, 2), (3,)]
TINY = [
    *("data.subset=96", "data.batch_size=32", "train.epochs=2", "train.device=cpu"),
    *("model.name=cnn", "model.channels=[2]", "model.hidden=[4]"),
]
SPARSE = [
    "optimizer.constraint={type: k_support, fraction: 0.1, scale: 3, scope: group}",
    "optimizer.sparsify={pull: 0.02, start_fraction: 0.5, until: 0.9}",
]
SWEEP = """\
data: {name: digits, subset: 64, batch_size: 32}
model: {name: linear}
train: {epochs: 1, device: cpu}
sweep: {grid: {optimizer.name: [sfw, sgd]}, seeds: [0]}
"""


def optimizer_state(dtype):
    """Three steps, the state after them, and where three more gradients lead."""
    torch.manual_seed(0)
    params = [torch.randn(shape).to(dtype).requires_grad_() for shape in SHAPES]
    joint = {"type": "k_sparse", "fraction": 0.5, "scale": 2, "scope": "group"}
    groups = [
        {"params": params[:2], "constraint": {"type": "l2", "scale": 2}},
        {"params": params[2:4], "constraint": joint, "step_rule": "sublinear"},
        {"params": params[4:], "constraint": None},
    ]
    optimizer = torchfw.SFW(groups, lr=0.1, momentum=0.9, dampening=0.1, weight_decay=0.01)
    gradients = [[torch.randn(shape).to(dtype) for shape in SHAPES] for _ in range(6)]
    record = {"gradients": gradients[3:]}
    for step, grads in enumerate(gradients):
        if step == 3:
            record["weights"] = [param.detach().clone() for param in params]
            torch.save(optimizer.state_dict(), f"optimizer_{str(dtype)[6:]}.pt")
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad
        optimizer.step()
    record |= {"later_weights": [param.detach() for param in params], "gap": optimizer.gap()}
    torch.save(record, f"steps_{str(dtype)[6:]}.pt")


def stop_at_step_four(optimizer, *_):
    if next(iter(optimizer.state.values()))["step"] == 4:
        signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    optimizer_state(torch.float32)
    optimizer_state(torch.bfloat16)
    # Event files are mostly histograms, which would make the fixtures ten times larger.
    with mock.patch("torchfw.training.logs.Logs.add_histogram"):
        assert main(["train", "digits", *TINY, *SPARSE, "--out", "finished"]) == 0
        with register_optimizer_step_post_hook(stop_at_step_four):
            assert main(["train", "digits", *TINY, *SPARSE, "--out", "unfinished"]) == 143
    assert main(["prune", "finished", "--sparsity", "0.5"]) == 0
    Path("sweep.yaml").write_text(SWEEP)
    assert main(["sweep", "sweep.yaml", "--out", "sweep", "--jobs", "1"]) == 0
