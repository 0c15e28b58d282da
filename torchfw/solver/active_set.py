"""A point as a convex combination of vertices, of which only the non-zero entries are kept."""

from collections.abc import Iterator

import numpy as np

from .space import Array, dot
from .steps import Move


class ActiveSet:
    """x = Σ weightsᵢ·vertexᵢ. The start counts as a vertex, so any point of the set will do.

    A move is a direction in the weights, and x is always rebuilt from them. So the two never
    drift apart, and a vertex that leaves takes its entries with it exactly.
    """

    def __init__(self, start: Array) -> None:
        self._size = len(start)
        self._store(np.zeros(0), np.zeros(0, dtype=np.int32), np.zeros(1, dtype=np.int32))
        self.weights, self._squared_lengths = np.zeros(0), np.zeros(0)
        self.include(start)
        self.weights[0] = 1.0

    def __len__(self) -> int:
        return len(self.weights)

    def include(self, vertex: Array) -> int:
        """The vertex's index. A new one joins at the end, with no weight."""
        indices = vertex.nonzero()[0]
        values, rows = vertex[indices], self._rows
        if len(self):
            nearest = int((self._squared_lengths - 2 * (rows @ vertex)).argmin())
            if _same(*self._entries(nearest), vertex):
                return nearest
        self._store(
            np.concatenate([rows.data, values]),
            np.concatenate([rows.indices, indices]),
            np.append(rows.indptr, len(rows.data) + len(values)),
        )
        self._squared_lengths = np.append(self._squared_lengths, dot(values, values))
        self.weights = np.append(self.weights, 0.0)
        return len(self) - 1

    def drop_unused(self) -> None:
        if self.weights.all():
            return
        used = self.weights.nonzero()[0]
        rows = self._rows[used]
        self._store(rows.data, rows.indices, rows.indptr)
        self.weights, self._squared_lengths = self.weights[used], self._squared_lengths[used]

    def costs(self, gradient: Array) -> Array:
        """⟨gradient, vertex⟩ for each vertex."""
        return self._rows @ gradient

    def towards(self, index: int) -> Array:
        """The change of weights that leads from x to one vertex."""
        change = -self.weights
        change[index] = 0.0
        change[index] = -change.sum()  # 1 − weight would lose the digits of a weight near 1
        return change

    def move(self, change: Array) -> Move:
        """The move along a change of weights that sums to zero, until a weight runs out."""
        limit = float(room(self.weights, change).min()) if change.any() else 0.0
        return Move(
            self._columns @ change, limit, lambda step: self._columns @ self._after(change, step)
        )

    def shift(self, change: Array, step: float) -> None:
        if step > 0:
            self.weights = self._after(change, step)

    def members(self) -> Iterator[tuple[float, Array, Array]]:
        """The weight, indices and values of each vertex in use, heaviest first."""
        for i in np.argsort(-self.weights, kind="stable")[: np.count_nonzero(self.weights)]:
            yield self.weights[i], *self._entries(i)

    def _entries(self, index: int) -> tuple[Array, Array]:
        start, end = self._rows.indptr[index : index + 2]
        return self._rows.indices[start:end], self._rows.data[start:end]

    def _after(self, change: Array, step: float) -> Array:
        weights = stepped(self.weights, change, step)
        return weights / weights.sum()

    def _store(self, values: Array, indices: Array, starts: Array) -> None:
        from scipy.sparse import csr_array  # SciPy is slow to import

        index = np.int32 if max(len(values), self._size) < 2**31 else np.int64
        parts = values, indices.astype(index, copy=False), starts.astype(index, copy=False)
        self._rows = csr_array(parts, shape=(len(starts) - 1, self._size))
        self._columns = self._rows.T


def _same(indices: Array, values: Array, vertex: Array) -> bool:
    """Equal but for rounding: a linear program finds one vertex with different last digits."""
    size = np.abs(vertex)
    difference = vertex.copy()
    difference[indices] -= values
    return bool((np.abs(difference) <= 1e-11 * size + 1e-15 * size.max()).all())


def room(weights: Array, change: Array) -> Array:
    """The step at which each weight would run out."""
    return np.divide(weights, -change, out=np.full(len(weights), np.inf), where=change < 0)


def stepped(weights: Array, change: Array, step: float) -> Array:
    """weights + step·change, with an exact zero where no more than rounding is left."""
    result = weights + step * change
    result[result <= 1e-15 * weights] = 0.0
    return result
