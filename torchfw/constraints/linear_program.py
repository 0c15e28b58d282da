"""The linear programs behind `Polytope`, on NumPy arrays."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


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
    # HiGHS drops tiny coefficients and has absolute tolerances, so rows are scaled to order 1.
    sizes = np.abs(a).max(axis=1, initial=0)
    sizes[sizes == 0] = 1
    return a / sizes[:, None], b / sizes


class LinearProgram:
    """A non-empty, bounded polyhedron."""

    def __init__(self, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> None:
        self.upper, self.equal = _system("ub", A_ub, b_ub), _system("eq", A_eq, b_eq)
        limits = np.array((0, None) if bounds is None else bounds, dtype=float).reshape(-1, 2)
        self.limits = np.where(np.isnan(limits), (-np.inf, np.inf), limits)
        sizes = {system[0].shape[1] for system in (self.upper, self.equal) if system}
        sizes |= {len(limits)} - {1}
        if len(sizes) > 1:
            raise ValueError(f"A_ub, A_eq and bounds disagree on the number of entries: {sizes}")
        self.size = sizes.pop() if sizes else None
        self._diagonals: dict[int, float] = {}
        self._check(self.size or 1)

    def minimise(self, cost: np.ndarray, fixed: np.ndarray | None = None) -> np.ndarray:
        """A vertex of least cost. Entries of `fixed` that are not NaN keep their value."""
        a, b, c, d, limits = self._parts(len(cost), fixed)
        point = _optimum(cost, a, b, c, d, limits)
        if point is None and fixed is not None:
            # The fixed entries sit a rounding error outside; the rest may still keep to the set.
            return self.nearest(np.nan_to_num(fixed), None)
        if point is None:
            raise ValueError("the polytope is empty: no point meets all of its constraints")
        return point

    def nearest(self, x: np.ndarray, fixed: np.ndarray | None = None) -> np.ndarray:
        """The nearest point in the ℓ1 norm, or `x` itself if `fixed` leaves none."""
        n = len(x)
        a, b, c, d, limits = self._parts(n, fixed)
        eye = sparse.identity(n)
        # The variables are the point y and t ≥ |y − x|.
        point = _optimum(
            np.repeat([0.0, 1.0], n),
            sparse.bmat([[sparse.csr_array(a), None], [eye, -eye], [-eye, -eye]]),
            np.concatenate([b, x, -x]),
            np.hstack([c, np.zeros_like(c)]),
            d,
            np.vstack([limits, np.tile([0, np.inf], (n, 1))]),
        )
        return x if point is None else point[:n]

    def violation(self, x: np.ndarray) -> float:
        """The worst breach of a constraint, relative to the size of its terms."""
        a, b, c, d, limits = self._parts(len(x), None)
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

    def _parts(self, n: int, fixed: np.ndarray | None) -> tuple[np.ndarray, ...]:
        if self.size not in (None, n):
            raise ValueError(f"the polytope is over {self.size} entries, but the tensor has {n}")
        nothing = np.zeros((0, n)), np.zeros(0)
        limits = np.broadcast_to(self.limits, (n, 2))
        if fixed is not None:
            limits = np.where(np.isnan(fixed)[:, None], limits, fixed[:, None])
        return *(self.upper or nothing), *(self.equal or nothing), limits

    def _check(self, n: int) -> None:
        self.minimise(np.zeros(n))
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


def _optimum(cost: np.ndarray, a: Any, b: Any, c: Any, d: Any, limits: Any) -> np.ndarray | None:
    # HiGHS takes no tolerance below 1e-10, which a certificate would notice on a cost of order 1.
    result = linprog(1e4 * cost, a, b, c, d, limits, method="highs-ds", options=_TIGHT)
    if result.status == 2:
        return None
    if not result.success:
        raise ValueError(f"HiGHS could not solve the polytope's linear program: {result.message}")
    return result.x + 0.0
