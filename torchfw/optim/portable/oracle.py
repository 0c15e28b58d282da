"""A group's set as one bucket asks it: at its radius, in its scope, and beside tensors at rest.

A joint set counts its frozen and unused tensors, so the others may move only within the slice of it
that those leave. For most sets that slice is the same set with a smaller radius.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ... import constraints as sets
from ...constraints.ball import Ball
from ...constraints.builtin import BuiltIn
from ...constraints.custom import Custom
from ...constraints.projection import project_capped
from ...vectors.numerics import nonzero, on_host, surely
from ...vectors.top_k import top_k
from ...vectors.vector import Vector
from .bucket import Bucket

_BISECTIONS = 64


class Oracle:
    """The plain case, in which the whole of each set may move."""

    def __init__(self, bucket: Bucket, constraint: BuiltIn, radius: Tensor) -> None:
        self.bucket, self.constraint, self.radius = bucket, constraint, radius

    def __call__(self, d: Vector) -> Vector:
        """The vertex for a direction that has been `rescaled`."""
        return (
            self.constraint.vertex(self.bucket.by_set(d.without_factor())).on(d.layout)
            * self.radius
        )

    def waypoint(self, theta: Vector, d: Vector) -> Vector:
        return self.constraint.waypoint(d, theta, self.radius)

    def with_whole_vertices(self) -> "Oracle":
        return self

    def nearest(self, x: Vector) -> Vector:
        return self.constraint.nearest(self.bucket.by_set(x), self.radius).on(self.bucket)

    def brought_inside(self, x: Vector) -> Vector:
        return self.constraint.brought_inside(self.bucket.by_set(x), self.radius).on(self.bucket)


def make_oracle(
    bucket: Bucket,
    constraint: BuiltIn,
    radius: Tensor,
    theta: Vector,
    moves: Tensor,
    some_frozen: bool,
    exact: bool = False,
) -> Oracle:
    """The host cannot see whether a device's `moves` is all true, but knows `some_frozen`."""
    if exact:
        constraint = constraint.with_exact_oracle()
    if bucket.joint and isinstance(constraint, Custom) and some_frozen:
        raise ValueError(
            f"{constraint.name} with scope='group' cannot keep some tensors still while "
            "others move; give frozen or unused tensors a group of their own"
        )
    if not bucket.joint or surely(moves) or isinstance(constraint, Custom | sets.Box):
        return Oracle(bucket, constraint, radius)
    oracle = _SLICES.get(constraint.type_name, _BallSlice)(bucket, constraint, radius)
    oracle.hold(theta * ~moves, moves, some_are_still=some_frozen or on_host(moves), enclose=exact)
    return oracle


class _BallSlice(Oracle):
    """With ‖still‖ᵖ + ‖moving‖ᵖ ≤ radiusᵖ, the moving part has a ball of its own.

    That is exact for the ℓp norms. For any other norm p = 1 gives a ball inside the slice, which is
    safe to step in. An exact gap needs one around it (`enclose`), for which p = 2 serves the
    k-support norms.
    """

    constraint: Any

    def hold(self, still: Vector, moves: Tensor, some_are_still: bool, enclose: bool) -> None:
        self.still, self.moves, self.full_radius = still, moves, self.radius
        ball = self.constraint
        if ball.cheap_norm:
            norm = ball.norm(still)
        else:
            # Usually nothing is still, and a cheap bound says so as well as the norm does.
            norm = ball.norm_of_any(still) if some_are_still else _bound(ball, still)
        p = ball.p if isinstance(ball, sets.LpBall) else _POWERS.get(ball.type_name, 1 + enclose)
        if p < math.inf:
            self.radius = self.radius * (1 - (norm / self.radius).clamp(max=1) ** p) ** (1 / p)

    def waypoint(self, theta: Vector, d: Vector) -> Vector:
        return super().waypoint(theta * self.moves, d)

    def nearest(self, x: Vector) -> Vector:
        return super().nearest(x * self.moves) + self.still

    def brought_inside(self, x: Vector) -> Vector:
        """Scale the moving part down, by bisection since the slice is not always a ball."""
        norm, moves = self.constraint.norm_of_any, self.moves
        # Still tensors on the boundary can sit a rounding error outside; they still leave room.
        limit = norm(self.still).clamp(min=self.full_radius)
        low, high = torch.zeros_like(limit), torch.ones_like(limit)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = norm(x * middle.where(moves, 1)) <= limit
            low, high = torch.where(fits, middle, low), torch.where(fits, high, middle)
        return x * low.where(moves, 1)


_POWERS = {"l1": 1, "l2": 2, "nm_sparse": 2, "linf": math.inf}


def _bound(ball: Ball, x: Vector) -> Tensor:
    """An upper bound on the norm, which for the k-support norms takes only two sums."""
    if isinstance(ball, sets.NMSparseBall):
        return x.norm() * math.sqrt(ball.m / ball.n)
    if isinstance(ball, sets.KSupportBall | sets.GroupKSupportBall):
        x = x.row_norms() if ball.reads_rows else x
        return (x.norm() ** 2 + x.l1_norm() ** 2 / x.per_set(ball.count)).sqrt()
    return ball.norm_of_any(x)


class _KSparseSlice(_BallSlice):
    """The bound on each entry stays, and the still tensors use up some of k."""

    def hold(self, still: Vector, moves: Tensor, some_are_still: bool, enclose: bool) -> None:
        self.still, self.moves, self.full_radius = still, moves, self.radius
        self.k = (still.per_set(self.constraint.count) - still.l1_norm() / self.radius).clamp(min=0)

    def __call__(self, d: Vector) -> Vector:
        d = d.without_factor()
        return -top_k(d, self.k) * d.sign() * self.radius

    def waypoint(self, theta: Vector, d: Vector) -> Vector:
        return self(d)

    def with_whole_vertices(self) -> Oracle:
        """A fraction of one more entry would spoil ternary weights."""
        self.k = self.k.floor()
        return self

    def nearest(self, x: Vector) -> Vector:
        return project_capped(x * self.moves, self.radius, self.k) + self.still


class _SimplexSlice(_BallSlice):
    """The mass that is left goes to the moving tensors, so the others are made to look worse."""

    def hold(self, still: Vector, moves: Tensor, some_are_still: bool, enclose: bool) -> None:
        self.still, self.moves = still, moves
        self.radius = (self.radius - still.sum()).clamp(min=torch.finfo(still.layout.dtype).tiny)

    def __call__(self, d: Vector) -> Vector:
        return super().__call__(self._barred(d))

    def waypoint(self, theta: Vector, d: Vector) -> Vector:
        return super().waypoint(theta, self._barred(d))

    def _barred(self, d: Vector) -> Vector:
        d = d.without_factor()
        return d.where(self.moves, 2 * nonzero(d.peak()))

    def nearest(self, x: Vector) -> Vector:
        barred = x.where(self.moves, -2 * (x.peak() + self.radius))
        return self.constraint.nearest(barred, self.radius) + self.still

    def brought_inside(self, x: Vector) -> Vector:
        return self.nearest(x)


class _PolytopeSlice(_BallSlice):
    """The linear program takes the still entries as fixed."""

    def hold(self, still: Vector, moves: Tensor, some_are_still: bool, enclose: bool) -> None:
        self.fixed = still.where(~moves, math.nan)

    def __call__(self, d: Vector) -> Vector:
        return self.constraint.vertex(d.without_factor(), self.fixed)

    def waypoint(self, theta: Vector, d: Vector) -> Vector:
        return self(d)

    def brought_inside(self, x: Vector) -> Vector:
        return self.constraint.brought_inside(x, self.radius, self.fixed)


_SLICES = {"k_sparse": _KSparseSlice, "simplex": _SimplexSlice, "polytope": _PolytopeSlice}
