"""Argument checks whose errors name the thing, the value and the way out."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any


def suggestion(value: object, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(str(value).lower(), choices, n=1, cutoff=0.5)
    listed = f"choose from {', '.join(choices)}"
    return f"did you mean {close[0]!r}? ({listed})" if close else listed


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; {suggestion(value, choices)}")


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
