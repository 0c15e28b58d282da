"""Which way to go, given the oracle's vertex. Every variant's step is x ← x + step·d."""

import abc

import numpy as np

from .active_set import ActiveSet
from .correction import Correction
from .objective import Objective, Point
from .oracle import Answer
from .space import Array
from .steps import Move, StepRule


class Variant(abc.ABC):
    active: ActiveSet | None = None

    def __init__(self, start: Array, rule: StepRule, objective: Objective, tol: float) -> None:
        self.rule = rule

    @abc.abstractmethod
    def advance(self, point: Point, answer: Answer, t: int) -> tuple[float, Point]:
        """The step taken and the point reached. If that is not finite, nothing has changed."""


class Vanilla(Variant):
    """Towards the vertex: d = v − x."""

    def advance(self, point: Point, answer: Answer, t: int) -> tuple[float, Point]:
        d = answer.vertex - point.x
        return self.rule(point, Move(d, 1.0, lambda step: point.x + step * d), t)


class WithActiveSet(Variant):
    active: ActiveSet

    def __init__(self, start: Array, rule: StepRule, objective: Objective, tol: float) -> None:
        super().__init__(start, rule, objective, tol)
        self.active = ActiveSet(start)

    def follow(self, point: Point, change: Array, t: int) -> tuple[float, Point]:
        step, reached = self.rule(point, self.active.move(change), t)
        if reached.finite:
            self.active.shift(change, step)
        return step, reached


class Away(WithActiveSet):
    """Towards the vertex, or away from the worst active one, a, if that is steeper: d = x − a."""

    def advance(self, point: Point, answer: Answer, t: int) -> tuple[float, Point]:
        active = self.active
        active.drop_unused()
        costs = active.costs(point.gradient)
        worst = int(costs.argmax())
        if costs[worst] - costs @ active.weights > answer.gap:
            return self.follow(point, -active.towards(worst), t)
        return self.follow(point, active.towards(active.include(answer.vertex)), t)


class Pairwise(WithActiveSet):
    """Weight passes from the worst active vertex, a, to the new one: d = v − a."""

    def advance(self, point: Point, answer: Answer, t: int) -> tuple[float, Point]:
        active = self.active
        active.drop_unused()
        worst = active.costs(point.gradient).argmax()
        best = active.include(answer.vertex)
        change = np.zeros(len(active))
        change[best] += 1
        change[worst] -= 1
        return self.follow(point, change, t)


class FullyCorrective(WithActiveSet):
    """Towards the vertex, and then to the best combination of all the vertices found so far."""

    def __init__(self, start: Array, rule: StepRule, objective: Objective, tol: float) -> None:
        super().__init__(start, rule, objective, tol)
        self._correction, self._tol = Correction(self.active, objective), tol

    def advance(self, point: Point, answer: Answer, t: int) -> tuple[float, Point]:
        change = self.active.towards(self.active.include(answer.vertex))
        step, reached = self.follow(point, change, t)
        if not reached.finite:
            return step, reached
        self._correction.learn(change, step, reached.gradient - point.gradient)
        return step, self._correction.run(reached, max(self._tol / 2, answer.gap / 1000))


VARIANTS: dict[str, type[Variant]] = {
    "vanilla": Vanilla,
    "away": Away,
    "pairwise": Pairwise,
    "fully_corrective": FullyCorrective,
}
