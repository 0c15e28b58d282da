"""The fully corrective variant's inner problem: the best weights for the vertices at hand.

Evaluations of f are dear and vertices are few, so this is a quasi-Newton method on the weights.
The step towards a new vertex measures that vertex's whole row of the Hessian. On a quadratic the
model is therefore exact, and one evaluation completes a correction.
"""

import math

import numpy as np

from torchfw.line_search import Segment, line_search

from .active_set import ActiveSet, room, stepped
from .objective import Objective, Point
from .space import Array
from .steps import Searching

_MAX_STEPS = 50
# Vertices may depend on each other, so the model needs this share of its size on the diagonal.
_RIDGE = 1e-13


class Correction:
    def __init__(self, active: ActiveSet, objective: Objective) -> None:
        self._active, self._objective = active, objective
        self._search = Searching(objective, _full_step_first)
        self._hessian = np.zeros((1, 1))

    def run(self, point: Point, tol: float) -> Point:
        """Improve the weights until the gap over the vertices at hand is at most `tol`."""
        active = self._active
        last_value = last_gap = math.inf
        for _ in range(_MAX_STEPS):
            costs = active.costs(point.gradient)
            costs -= costs @ active.weights
            gap = -costs.min()
            if gap <= tol or (gap >= last_gap and point.value >= last_value):
                break
            last_value, last_gap = point.value, gap
            change = _newton_change(self._hessian, costs, active.weights)
            move = active.move(change)
            if np.abs(move.direction).max() <= self._objective.eps * np.abs(point.x).max():
                break  # too small for x's dtype to show
            step, reached = self._search(point, move, 0)
            active.shift(change, step)
            self.learn(change, step, reached.gradient - point.gradient)
            point = reached
        return point

    def learn(self, change: Array, step: float, gradient_change: Array) -> None:
        """Make the model agree with what a step along `change` did to the gradient."""
        measured = self._active.costs(gradient_change) / (step or 1.0)
        if len(change) > len(self._hessian):
            self._hessian = _convex(_bordered(self._hessian, -change[:-1], measured))
        else:
            self._hessian = _convex(_bfgs(self._hessian, change, measured - measured.mean()))


def _full_step_first(segment: Segment, _: float) -> tuple[float, float]:
    """A loose search whose first trial is the step of 1 that the model proposes."""
    lipschitz = segment.gap / (segment.squared_length or 1.0)
    return line_search(segment, lipschitz, accuracy=0.5)


def _bordered(hessian: Array, weights: Array, measured: Array) -> Array:
    """The Hessian with a new last vertex, such that H·(−weights, 1) = measured."""
    column = measured[:-1] + hessian @ weights
    corner = measured[-1] + column @ weights
    return np.block([[hessian, column[:, None]], [column, corner]])


def _bfgs(hessian: Array, change: Array, measured: Array) -> Array:
    """The BFGS update, where f curves upwards along `change` by more than rounding."""

    def term(product: Array) -> Array:
        curvature = change @ product
        if curvature <= 1e-10 * np.abs(change) @ np.abs(product):
            return np.zeros_like(hessian)
        return np.outer(product, product / curvature)

    added = term(measured)
    return hessian + added - term(hessian @ change) if added.any() else hessian


def _convex(hessian: Array) -> Array:
    """The Hessian on changes that sum to zero, with any negative curvature turned positive."""
    hessian = hessian - hessian.mean(axis=0)
    hessian -= hessian.mean(axis=1, keepdims=True)
    try:
        np.linalg.cholesky(hessian + _RIDGE * hessian.trace() * np.eye(len(hessian)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hessian)
        return (vectors * np.abs(values)) @ vectors.T
    return hessian


def _newton_change(hessian: Array, costs: Array, weights: Array) -> Array:
    """The change to the model's minimum over the vertices in use and the best unused one.

    A vertex whose weight runs out on the way is left at zero, and the rest carry on.
    """
    size = max(hessian.trace(), np.ptp(costs))
    hessian, costs = hessian / size + 2 * _RIDGE * np.eye(len(costs)), costs / size
    free = np.union1d(weights.nonzero(), costs.argmin())
    total = np.zeros(len(weights))
    while len(free) > 1:
        ones = np.ones((1, len(free)))
        system = np.block([[hessian[np.ix_(free, free)], ones.T], [ones, 0.0]])
        change = np.linalg.solve(system, np.append(-(costs + hessian @ total)[free], 0.0))[:-1]
        change -= change.mean()
        left = weights[free] + total[free]
        limits = room(left, change)
        if limits.min() >= 1:
            total[free] += change
            break
        total[free] = stepped(left, change, limits.min()) - weights[free]
        free = np.delete(free, limits.argmin())
    # Rounding in the sum would leave the simplex, where costs have no meaning.
    total[(weights + total).argmax()] -= total.sum()
    return total
