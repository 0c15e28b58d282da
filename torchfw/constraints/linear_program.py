"""The linear programs behind `Polytope`, on NumPy arrays.

HiGHS has absolute tolerances and drops tiny coefficients. So it is given each entry in a unit near
the most that the entry can be, and each row divided by its smallest term, within reason.
"""

from typing import Any

import numpy as np
from scipy.optimize import linprog

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_EMPTY = "the polytope is empty: no point meets all of its constraints"


def _system(kind: str, matrix: Any, limits: Any) -> tuple[np.ndarray, np.ndarray] | None:
    if matrix is None and limits is None:
        return None
    if matrix is None or limits is None:
        raise ValueError(f"A_{kind} and b_{kind} must be given together")
    a, b = np.array(matrix), np.array(limits).reshape(-1)
    if a.ndim != 2 or len(a) != len(b):
        raise ValueError(
            f"A_{kind} must be a matrix with a row for each of the {len(b)} entries of b_{kind}, "
            f"got shape {a.shape}"
        )
    return a, b


def _power_of_two(sizes: np.ndarray) -> np.ndarray:
    """Scaling by these rounds nothing. A size of 0 gives 1."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


@np.errstate(all="ignore")
def _units(a: np.ndarray, b: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Roughly the most that each entry can be, where ax ≤ b within `limits`."""
    low, high = limits.T
    for _ in range(8):  # A row bounds each of its entries, given the bounds of the others.
        least = np.pad(np.where(a > 0, a * low, np.where(a < 0, a * high, 0)), [(0, 0), (1, 1)])
        others = least.cumsum(1)[:, :-2] + least[:, ::-1].cumsum(1)[:, -3::-1]
        bound = (b[:, None] - others + 1e-3 * abs(others)) / a  # Rounding must not set a unit.
        low = np.maximum(low, bound.max(0, where=a < 0, initial=-np.inf))
        high = np.minimum(high, bound.min(0, where=a > 0, initial=np.inf))
    units = np.nan_to_num(np.maximum(abs(low), abs(high)), posinf=0)
    # A bound far beyond where every row cuts its axis may never be reached, so go half-way.
    cuts = abs(b[:, None] / a).max(0, where=a != 0, initial=0)
    units = np.where((cuts > 0) & (cuts < units), units**0.5 * cuts**0.5, units)
    while True:  # An entry that no single row bounds is sized to match its rows' other terms.
        sizes = np.maximum(abs(b), abs(a * units).max(1))
        guesses = np.ma.median(np.ma.masked_invalid(np.log(sizes[:, None] / abs(a))), axis=0)
        if not (found := (units == 0) & ~np.ma.getmaskarray(guesses)).any():
            return _power_of_two(units)
        units[found] = np.exp(guesses[found].clip(-700, 700))


class LinearProgram:
    """A non-empty, bounded polyhedron."""

    def __init__(self, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> None:
        upper, equal = _system("ub", A_ub, b_ub), _system("eq", A_eq, b_eq)
        limits = np.array((0, None) if bounds is None else bounds, dtype=float).reshape(-1, 2)
        limits = np.where(np.isnan(limits), (-np.inf, np.inf), limits)
        sizes = {system[0].shape[1] for system in (upper, equal) if system}
        sizes |= {len(limits)} - {1}
        if len(sizes) > 1:
            raise ValueError(f"A_ub, A_eq and bounds disagree on the number of entries: {sizes}")
        self.size = sizes.pop() if sizes else None
        self._diagonals: dict[int, float] = {}
        n = self.size or 1
        (a, b), (c, d) = (system or (np.zeros((1, n)), np.zeros(1)) for system in (upper, equal))
        self.units = _units(np.vstack([a, c, -c]), np.r_[b, d, -d], np.broadcast_to(limits, (n, 2)))
        self.limits = limits / self.units[:, None]
        self.upper, self.equal = (system and self._scaled(*system) for system in (upper, equal))
        self._check(n)

    def minimise(self, cost: np.ndarray, fixed: np.ndarray | None = None) -> np.ndarray:
        """A vertex of least cost. Entries of `fixed` that are not NaN keep their value."""
        a, b, c, d, limits = self._parts(len(cost), fixed)
        # A wide entry's cost must not drown a narrow one's.
        faint = 1e6 * abs(cost).max() * self.units.min()
        point = _optimum(cost * self.units, a, b, c, d, limits, faint)
        if point is None and fixed is not None:
            # The fixed entries sit a rounding error outside; the rest may still keep to the set.
            return self.nearest(np.nan_to_num(fixed), None)
        if point is None:
            raise ValueError(_EMPTY)
        return point * self.units

    def nearest(self, x: np.ndarray, fixed: np.ndarray | None = None) -> np.ndarray:
        """The nearest point in the ℓ1 norm, or `x` itself if `fixed` leaves none."""
        a, b, c, d, limits = self._parts(len(x), fixed)
        # The point is p + q, where p goes at most as far out as x, and q is what lies beyond.
        target = (x / self.units).clip(*limits.T)[:, None]
        beyond = np.where(target < 0, (True, False), (False, True))
        ranges = np.vstack([np.where(beyond, target, limits), np.where(beyond, limits - target, 0)])
        cost = np.where(target[:, 0] < 0, -self.units, self.units)
        point = _optimum(np.r_[-cost, cost], np.c_[a, a], b, np.c_[c, c], d, ranges)
        return x if point is None else point.reshape(2, -1).sum(0) * self.units

    def violation(self, x: np.ndarray) -> float:
        """The worst breach of a constraint, relative to the size of its terms."""
        a, b, c, d, limits = self._parts(len(x), None)
        x = x / self.units
        least = np.clip(np.abs(x).max(), 1e-300, 1) / 100  # a little room where all terms are zero
        a, b = np.vstack([a, c, -c]), np.concatenate([b, d, -d])
        rows = (a @ x - b) / np.maximum(np.abs(a) @ np.abs(x) + np.abs(b), least)
        nearest = x.clip(*limits.T)
        entries = (np.abs(x - nearest) / np.maximum(np.abs(nearest), least)).max()
        return float(rows.max(initial=entries))

    def diagonal(self, n: int) -> float:
        if n not in self._diagonals:
            widths = [(self.minimise(-axis) - self.minimise(axis)) @ axis for axis in np.eye(n)]
            self._diagonals[n] = float(np.linalg.norm(widths))
        return self._diagonals[n]

    def _scaled(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = abs(a * self.units)
        largest, smallest = terms.max(1), terms.min(1, where=terms > 0, initial=1e300)
        sizes = _power_of_two(np.where(largest > 0, smallest.clip(largest / 1e5), abs(b)))
        return a * self.units / sizes[:, None], b / sizes

    def _parts(self, n: int, fixed: np.ndarray | None) -> tuple[np.ndarray, ...]:
        if self.size not in (None, n):
            raise ValueError(f"the polytope is over {self.size} entries, but the tensor has {n}")
        nothing = np.zeros((0, n)), np.zeros(0)
        limits = np.broadcast_to(self.limits, (n, 2))
        if fixed is not None:
            limits = np.where(np.isnan(fixed)[:, None], limits, (fixed / self.units)[:, None])
        return *(self.upper or nothing), *(self.equal or nothing), limits

    def _check(self, n: int) -> None:
        self.minimise(np.zeros(n))
        # Idle bounds make the units too large, and then an empty set passes within the tolerance.
        if self.violation(self.nearest(np.zeros(n))) > 1e-6:
            raise ValueError(_EMPTY)
        a, _, c, _, limits = self._parts(n, None)
        # The set is bounded unless it holds a ray. A ray either is a line on which no constraint
        # changes, or slackens some inequality, which one more program finds.
        below, above = np.isfinite(limits).T
        free = np.vstack([a, c])[:, ~below & ~above]
        has_line = free.shape[1] > (np.linalg.matrix_rank(free) if free.size else 0)
        cost = a.sum(axis=0) - below + above
        cone = np.column_stack([np.where(below, 0, -1), np.where(above, 0, 1)])
        ray = _optimum(cost, a, np.zeros(len(a)), c, np.zeros(len(c)), cone)
        if has_line or (ray is not None and cost @ ray < -1e-9):
            raise ValueError("the polytope is unbounded: add constraints or finite bounds")


def _optimum(
    cost: np.ndarray, a: Any, b: Any, c: Any, d: Any, limits: Any, faint: float = np.inf
) -> np.ndarray | None:
    # HiGHS takes no tolerance below 1e-10, which a certificate would notice on a cost of order 1.
    largest = abs(cost).max()
    cost = 1e4 * cost / _power_of_two(np.clip(faint, largest / 1e12, largest))
    # Magnifying the set tightens the tolerance too, until rounding errors make it look empty.
    smallest = abs(np.r_[b, d]).min(where=np.r_[b, d] != 0, initial=1)
    for zoom in np.unique(_power_of_two(np.array([0, 1e4, 1 / smallest.clip(1e-15, 1e-4)])))[::-1]:
        result = linprog(cost, a, zoom * b, c, zoom * d, zoom * limits, "highs-ds", options=_TIGHT)
        if result.success:
            return result.x / zoom + 0.0
    if result.status == 2:
        return None
    raise ValueError(f"HiGHS could not solve the polytope's linear program: {result.message}")
