"""A method's next trial, chosen so that its best one ends up inside the values tried."""

import math
from itertools import combinations

Point = tuple[float, ...]  # One value for each setting that is tuned
FACTOR = 3


def best(scores: dict[Point, float]) -> Point:
    return max(scores, key=scores.__getitem__)


def widen(scores: dict[Point, float]) -> Point | None:
    """A point beyond the best one, if that has the lowest or highest value tried of a setting."""
    winner = best(scores)
    for axis, value in enumerate(winner):
        tried = [point[axis] for point in scores]
        for edge, factor in ((max(tried), FACTOR), (min(tried), 1 / FACTOR)):
            if value == edge:
                return (*winner[:axis], _rounded(value * factor), *winner[axis + 1 :])
    return None


def refine(scores: dict[Point, float]) -> Point:
    """A new point halfway, by ratio, between the best one and another good one."""
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    halfway = (
        tuple(_rounded(math.sqrt(x * y)) for x, y in zip(a, b, strict=True))
        for a, b in combinations(ranked, 2)
    )
    return next(point for point in halfway if point not in scores)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
