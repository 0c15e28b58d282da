"""When a run ends, and how to say why."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchfw.constraints.checks import number

from .objective import Objective
from .result import Iterate

NON_FINITE = (
    "the next step met a non-finite objective or gradient (NaN or inf), so x is the last finite "
    "point; step_rule='backtracking' steps back from such points"
)
NEGATIVE_GAP = (
    "the gap is negative, so x lies outside the set or the oracle is wrong: x0 must be feasible, "
    "and lmo(d) must return the point of the set that minimises ⟨d, v⟩"
)
CALLBACK = "stopped by the callback"
_PATIENCE, _FUTILE_STEPS = 100, 20  # iterations


class Stopping:
    """The limits of a run. `descends` says that its step rule should lower f at every step."""

    def __init__(self, tol: Any, max_iter: Any, objective: Objective, descends: bool) -> None:
        self.tol, limit = number("tol", tol), number("max_iter", max_iter)
        if not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be finite and at least 0, got {tol!r}")
        if limit < 0 or not limit.is_integer():
            raise ValueError(f"max_iter must be a whole number, at least 0, got {max_iter!r}")
        self._max_iter, self._objective, self._descends = int(limit), objective, descends
        self._best_value = self._best_gap = math.inf
        self._last_record = self._futile_steps = 0

    def reason(self, history: dict[str, list[float]]) -> str | None:
        """Why the run should end at its latest iterate, or None. Call it once for each."""
        values, gap = history["fun"], history["gap"][-1]
        if gap <= self.tol:
            return "converged"
        if gap == math.inf:
            return NEGATIVE_GAP
        if len(values) > self._max_iter:
            advice = "raise max_iter or tol, or try another variant"
            return f"reached max_iter={self._max_iter}; {self._suspect(values) or advice}"
        if self._stalled(values, history["gap"], history["step_size"][-1]):
            advice = "tol may be below what rounding allows, or fun not smooth, or jac wrong"
            return f"stalled; {self._suspect(values) or advice}"
        return None

    def message(self, reason: str, gap: float) -> str:
        if gap <= self.tol:
            return f"converged: the gap {gap:.3g} is at most tol={self.tol:g}"
        return f"not converged (gap {gap:.3g}, tol={self.tol:g}): {reason}"

    def _stalled(self, values: list[float], gaps: list[float], step: float) -> bool:
        nit = len(values) - 1
        if nit > 0 and step == 0 and gaps[-1] == gaps[-2]:
            return True
        if nit == 0 or not self._descends:
            return False
        if values[-1] < self._best_value or gaps[-1] < self._best_gap:
            self._best_value = min(values[-1], self._best_value)
            self._best_gap = min(gaps[-1], self._best_gap)
            self._last_record = nit
        # Rounding lifts f now and then, but not at every step.
        futile = values[-1] > values[-2] or (values[-1], gaps[-1]) == (values[-2], gaps[-2])
        self._futile_steps = self._futile_steps + 1 if futile else 0
        # The gap falls in fits and starts, and the slower the run, the longer the pauses.
        overdue = nit - self._last_record > max(_PATIENCE, self._last_record)
        return overdue or self._futile_steps >= _FUTILE_STEPS

    def _suspect(self, values: list[float]) -> str | None:
        objective = self._objective
        if objective.non_finite_calls:
            return f"fun was non-finite (NaN or inf) at {objective.non_finite_calls} trial points"
        if values[-1] > values[0] + 16 * objective.eps * abs(values[0]):
            return "fun ended above fun(x0), so check the gradient, step rule and constants"
        if objective.dtype != torch.float64:
            return f"raise max_iter or tol, or use float64: {objective.dtype} limits the gap"
        return None


def asks_to_stop(callback: Callable[[Iterate], Any], iterate: Iterate) -> bool:
    """Only a boolean counts, so that `lambda it: log.write(...)` does not end the run."""
    try:
        answer = callback(iterate)
    except StopIteration:
        return True
    if isinstance(answer, torch.Tensor | np.bool_) and answer.ndim == 0:
        answer = answer.item()
    return answer is True
