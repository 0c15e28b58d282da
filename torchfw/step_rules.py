"""Closed-form step sizes for θ ← θ + α(v − θ), before α is clamped to [0, 1].

They are plain arithmetic, so one definition serves Python floats in the solver, tensors on the
portable path and compiled code on the fused one.
"""

from typing import Any, Literal

StepRule = Literal[
    "gradient",
    "tracking",
    "vertex",
    "diameter",
    "constant",
    "sublinear",
    "short",
    "line_search",
    "backtracking",
]
RULES = ("gradient", "diameter", "constant", "sublinear", "short")
GRADIENT, DIAMETER, CONSTANT, SUBLINEAR, SHORT = range(len(RULES))
# Rules that keep a second point z, which an optimizer moves; see optim/step.py.
REMEMBERING = ("tracking", "vertex")
# Rules that evaluate the objective along the segment; see line_search.py.
SEARCHES = ("line_search", "backtracking")
# ‖v − θ‖² is cheap to get as ‖v‖² − 2⟨v, θ⟩ + ‖θ‖², but below this share of ‖v‖² + ‖θ‖² that
# leaves too few digits, and it must be summed term by term.
CANCELLED = 0.02


def step_size(
    rule: int, lr: Any, t: Any, gap: Any, distance: Any, length: Any, diameter: Any
) -> Any:
    """α for step `t` (from 0), where distance is ‖v − θ‖₂ and length is the direction's ‖m‖₂."""
    if rule == GRADIENT:
        return lr * length / distance
    if rule == DIAMETER:
        return lr / diameter
    if rule == SUBLINEAR:
        return lr * 2 / (t + 2)
    if rule == SHORT:
        return lr * (gap / distance) / distance
    return lr
