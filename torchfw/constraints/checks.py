"""Argument checks whose errors name the thing, the value and the way out."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from ..spelling import did_you_mean


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}{did_you_mean(value, choices)}")


def number(name: str, value: Any) -> float:
    """`value` as a plain float; NumPy and torch scalars are welcome, text and booleans are not."""
    plain = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(plain, bool) or not isinstance(plain, numbers.Real):
        raise ValueError(f"{name} must be a number, got {value!r}")
    return float(plain)


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 < result < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return result
