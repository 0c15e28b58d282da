"""The time of one optimizer step, as a multiple of fused SGD's.

python experiments/speed/step.py [sets] [layouts] [awkward] [--device cuda] [--models resnet18]
"""

import argparse
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from timing import (
    MODELS,
    SGD_OPTIONS,
    Contender,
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
    "SFW ℓ∞, `fused=False`": sfw(SETS["ℓ∞"], fused=False),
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


def ratio(options: argparse.Namespace, own: Contender, other: Contender) -> float:
    def on_device(make: Maker, weights: Any, gradients: Any) -> Contender:
        moved = [[grad.to(options.device) for grad in step] for step in gradients]
        return make, [weight.to(options.device) for weight in weights], moved

    theirs, ours = step_seconds(on_device(*other), on_device(*own), rounds=options.rounds)
    return ours / theirs


def cell(values: Iterable[float]) -> str:
    return " / ".join(f"{value:.2f}" for value in values)


def sets(options: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["real / random gradients", *options.models]
    random = {model: generated(recorded(model)[0], gaussian) for model in options.models}
    for name, make in CONTENDERS.items():
        row = [name]
        for model in options.models:
            weights, real = recorded(model)
            both = (weights, real), (weights, random[model])
            row.append(cell(ratio(options, (make, *data), (fused_sgd, *data)) for data in both))
        yield row


def layouts(options: argparse.Namespace) -> Iterator[list[Any]]:
    """As a multiple of the same set's plain step."""
    yield ["group / row / `channels_last`", *options.models]

    def last(tensors: Any) -> list[torch.Tensor]:
        return [t.to(memory_format=torch.channels_last) if t.ndim == 4 else t for t in tensors]

    for name in ("ℓ1", "ℓ2", "ℓ∞", "K-sparse 5%", "k-support 5%"):
        row, plain = [name], sfw(SETS[name])
        for model in options.models:
            weights, real = recorded(model)
            variants = [
                (sfw({**SETS[name], "scope": "group"}), weights, real),
                (sfw({**SETS[name], "scope": "row"}), weights, real),
                (plain, last(weights), [last(step) for step in real]),
            ]
            row.append(cell(ratio(options, own, (plain, weights, real)) for own in variants))
        yield row


def awkward(options: argparse.Namespace) -> Iterator[list[Any]]:
    """As a multiple of the usual step. Weight decay is off, since it would break the ties."""
    names = ("ℓ1", "ℓ2", "ℓ∞", "K-sparse 5%", "k-support 1%")
    yield [f"gradients on {options.models[0]}", *names]
    weights, real = recorded(options.models[0])
    makers = [sfw(SETS[name], weight_decay=0) for name in names]
    for kind, draw in AWKWARD.items():
        odd = generated(weights, draw)
        yield [kind, *(ratio(options, (m, weights, odd), (m, weights, real)) for m in makers)]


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
