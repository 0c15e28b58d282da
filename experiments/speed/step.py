"""The time of one optimizer step, as a multiple of fused SGD's.

python experiments/speed/step.py [sets] [layouts] [awkward] [--device cuda] [--models resnet18]
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import torch
from timing import (
    MODELS,
    SGD_OPTIONS,
    Maker,
    fused_sgd,
    gaussian,
    generated,
    print_table,
    recorded,
    sfw,
    step_seconds,
)

SETS: dict[str, dict[str, Any]] = {
    "ℓ1": {"type": "l1"},
    "ℓ2": {"type": "l2"},
    "ℓ∞": {"type": "linf"},
    "K-sparse 1%": {"type": "k_sparse", "fraction": 0.01},
    "K-sparse 5%": {"type": "k_sparse", "fraction": 0.05},
    "k-support 1%": {"type": "k_support", "fraction": 0.01},
    "k-support 5%": {"type": "k_support", "fraction": 0.05},
}
CONTENDERS: dict[str, Maker] = {
    **{f"SFW {name}": sfw(constraint) for name, constraint in SETS.items()},
    "SFW ℓ2, `fused=False`": sfw(SETS["ℓ2"], fused=False),
    "SGD, default": functools.partial(torch.optim.SGD, **SGD_OPTIONS),
    "AdamW, fused": functools.partial(torch.optim.AdamW, fused=True),
}
AWKWARD = {
    "all equal": lambda size, step: torch.full((size,), 0.01 * (step + 1)),
    "mostly zero": lambda size, step: gaussian(size, step) * (torch.rand(size) < 0.002),
    "sorted": lambda size, step: torch.linspace(0, 0.01 * (step + 1), size),
    "periodic": lambda size, step: (torch.arange(size) % 64 == step) + 0.01,
    "× 1,000 every other step": lambda size, step: gaussian(size, step) * 1000 ** (step % 2),
}


def ratio(options: argparse.Namespace, maker: Maker, weights: Any, gradients: Any) -> float:
    weights = [weight.to(options.device) for weight in weights]
    gradients = [[grad.to(options.device) for grad in step] for step in gradients]
    yardstick, own = step_seconds([fused_sgd, maker], weights, gradients, options.rounds)
    return own / yardstick


def sets(options: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["real / random gradients", *options.models]
    random = {model: generated(recorded(model)[0], gaussian) for model in options.models}
    for name, maker in CONTENDERS.items():
        row = [name]
        for model in options.models:
            weights, real = recorded(model)
            both = (ratio(options, maker, weights, grads) for grads in (real, random[model]))
            row.append(" / ".join(f"{value:.2f}" for value in both))
        yield row


def layouts(options: argparse.Namespace) -> Iterator[list[Any]]:
    """Each as a multiple of the same set's plain step, which it is timed beside."""
    yield ["group / row / `channels_last`", *options.models]

    def last(tensors: Any) -> list[torch.Tensor]:
        return [t.to(memory_format=torch.channels_last) if t.ndim == 4 else t for t in tensors]

    for name in ("ℓ1", "ℓ2", "ℓ∞", "K-sparse 5%", "k-support 5%"):
        row = [name]
        for model in options.models:
            weights, real = recorded(model)
            plain = ratio(options, sfw(SETS[name]), weights, real)
            values = [
                ratio(options, sfw({**SETS[name], "scope": "group"}), weights, real),
                ratio(options, sfw({**SETS[name], "scope": "row"}), weights, real),
                ratio(options, sfw(SETS[name]), last(weights), [last(step) for step in real]),
            ]
            row.append(" / ".join(f"{value / plain:.2f}" for value in values))
        yield row


def awkward(options: argparse.Namespace) -> Iterator[list[Any]]:
    """As a multiple of the usual step. Weight decay is off, since it would break the ties."""
    names = ("ℓ1", "ℓ2", "K-sparse 5%", "k-support 1%")
    yield [f"gradients on {options.models[0]}", *names]
    weights, real = recorded(options.models[0])
    makers = [sfw(SETS[name], weight_decay=0) for name in names]
    usual = [ratio(options, maker, weights, real) for maker in makers]
    for kind, make in AWKWARD.items():
        gradients = generated(weights, make)
        pairs = zip(makers, usual, strict=True)
        yield [kind, *(ratio(options, maker, weights, gradients) / plain for maker, plain in pairs)]


def main() -> None:
    tables = {table.__name__: table for table in (sets, layouts, awkward)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), metavar="|".join(tables))
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=25)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    for name in options.tables:
        rows = tables[name](options)
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()
