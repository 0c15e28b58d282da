"""Small models and loops for the optimizer's tests."""

import contextlib
import copy
import io
import sys
from unittest import mock

import torch
from torch import nn

from torchfw.optim.state import Z_KEYS


def parameter(values, dtype=torch.float32):
    return nn.Parameter(torch.as_tensor(values, dtype=dtype).clone())


def gaussians(*shapes, seed=0, dtype=torch.float32, scale=1.0):
    generator = torch.Generator().manual_seed(seed)
    return [nn.Parameter((scale * torch.randn(s, generator=generator)).to(dtype)) for s in shapes]


def set_gradients(params, seed):
    generator = torch.Generator().manual_seed(1000 + seed)
    for param in params:
        param.grad = torch.randn(param.shape, generator=generator).to(param.dtype)


def drive(optimizer, steps):
    """Step on seeded random gradients; `steps` is a count or a range."""
    params = [p for group in optimizer.param_groups for p in group["params"] if p.requires_grad]
    for step in range(steps) if isinstance(steps, int) else steps:
        set_gradients(params, step)
        optimizer.step()


def snapshot(params):
    return [param.detach().clone() for param in params]


def same_bits(left, right):
    return all(torch.equal(a, b) for a, b in zip(left, right, strict=True))


def close(left, right, tolerance=1e-5):
    for a, b in zip(left, right, strict=True):
        torch.testing.assert_close(a.detach(), b.detach(), rtol=tolerance, atol=tolerance)


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@contextlib.contextmanager
def small_chunks():
    """Tiny tensors are then cut up and streamed, as those of a large model are."""
    with (
        mock.patch("torchfw.optim.portable.chunk.CHUNK", 8),
        mock.patch("torchfw.optim.portable.chunk._line_width", return_value=4),
        mock.patch("torchfw.vectors.layout.MEMORY", 12),
    ):
        yield


@contextlib.contextmanager
def like_a_device(widest=torch.float64):
    """The portable path as an accelerator runs it: no look at a value to take a shortcut."""
    modules = [module for name, module in sys.modules.items() if name.startswith("torchfw.")]
    with contextlib.ExitStack() as stack:
        for name, fake in (("on_host", lambda x: False), ("widest_dtype", lambda device: widest)):
            for module in (module for module in modules if name in vars(module)):
                stack.enter_context(mock.patch.object(module, name, fake))
        yield


def twins(params):
    return copy.deepcopy(list(params))


def network(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Conv2d(2, 4, 3), nn.Tanh(), nn.Flatten(), nn.Linear(16, 3))


def examples(count=16):
    generator = torch.Generator().manual_seed(7)
    return torch.randn(count, 2, 4, 4, generator=generator), torch.arange(count) % 3


def loss_of(model, rows=slice(None)):
    images, labels = examples()
    dtype = next(model.parameters()).dtype
    return nn.functional.cross_entropy(model(images[rows].to(dtype)), labels[rows])


def train(model, optimizer, steps=10, after_step=lambda: None):
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(model).backward()
        optimizer.step()
        after_step()
    return loss_of(model).item()


def z_of(optimizer, param):
    """The point that the tracking and vertex rules keep."""
    state = optimizer.state[param].get("torchfw", optimizer.state[param])
    return next(state[key] for key in Z_KEYS.values() if key in state)
