"""The steps of step.py on one bucket, with the guards that keep their numbers in range."""

import functools

import torch
from torch import Tensor

from ...constraints.ball import Ball
from ...constraints.builtin import BuiltIn
from ...step_rules import DIAMETER, GRADIENT, RULES, SHORT, SUBLINEAR, step_size
from ...vectors.numerics import nonzero, surely
from ...vectors.vector import Vector
from ..step import Step, frank_wolfe_step
from .bucket import Bucket
from .direction import Direction


def free_step(direction: Direction) -> None:
    moves = direction.bucket.tensors.spread(direction.stepped)
    direction.bucket.set_weights(direction.theta - direction.m * moves * direction.sgd.lr)
    direction.record()


def projected_step(direction: Direction, constraint: BuiltIn) -> None:
    bucket, theta, lr = direction.bucket, direction.theta, direction.sgd.lr
    moves = bucket.tensors.spread(direction.moving(constraint) & (lr > 0))
    radius = bucket.for_lines(direction.scalars.radius)
    region = bucket.region(constraint, radius, theta, moves, direction.some_frozen)
    nearest = region.nearest(bucket.by_set(theta - direction.m * moves * lr)).on(bucket)
    bucket.set_weights(nearest.where(moves, theta))
    direction.record()


class FrankWolfe:
    """The Frank-Wolfe step from a bucket's direction. No weight changes until `take_step`."""

    def __init__(
        self,
        direction: Direction,
        constraint: BuiltIn,
        radius: Tensor | None = None,
        exact: bool = False,
    ) -> None:
        self.direction, self.constraint = direction, constraint
        self.bucket = bucket = direction.bucket
        self.radius = bucket.for_lines(direction.scalars.radius if radius is None else radius)
        self.moving = direction.moving(constraint, together=exact)
        self.moves = moves = bucket.tensors.spread(self.moving)
        if bucket.rows:
            # A row without a direction stays. Rows of one entry are as in the ℓ∞ ball.
            is_single = bucket.is_single_entry()
            self.moves = moves & bucket.real_lines() & ((direction.m.line_peaks() > 0) | is_single)
        self.m = bucket.by_set(direction.m * moves).rescaled().on(bucket)
        if radius is None:  # This is a step, and not a measurement.
            may_shrink = moves & (direction.sgd.lr > 0)
            direction.theta = trimmed(bucket, constraint, direction.theta, self.radius, may_shrink)
        theta, frozen = direction.theta, direction.some_frozen
        self.region = bucket.region(constraint, self.radius, theta, moves, frozen, exact)

    def step(self, rule: str) -> Step:
        size = functools.partial(self._step_size, RULES.index(rule))
        return frank_wolfe_step(self.direction.theta, self.m, self._oracle, size, self.moves)

    def _oracle(self, m: Vector) -> Vector:
        return self.region.vertex(self.bucket.by_set(m)).on(self.bucket)

    def _step_size(self, rule: int, gap: Tensor, distance: Tensor) -> Tensor:
        bucket, direction = self.bucket, self.direction
        alpha = step_size(
            rule,
            direction.sgd.lr,
            bucket.for_lines(direction.scalars.step) if rule == SUBLINEAR else None,
            gap / bucket.for_lines(direction.total_weight) if rule == SHORT else None,
            distance,
            self.m.norm() if rule == GRADIENT else None,
            self.radius * _unit_diameters(bucket, self.constraint) if rule == DIAMETER else None,
        )
        alpha = alpha if rule in (GRADIENT, SHORT) else torch.zeros_like(gap) + alpha
        if bucket.joint and not surely(self.moving):
            # Beside tensors at rest, the vertex may come from a part of the set that θ is not in,
            # and lie uphill.
            alpha = alpha.where((gap >= 0) | self.moving.all(), 0)
        return alpha

    def gaps(self, step: Step) -> Tensor:
        """Each tensor's share of the gap, on the scale of one gradient."""
        bucket, gaps = self.bucket, self.bucket.tensors.first(step.gap)
        if bucket.joint:
            gaps = -bucket.tensors.sum(self.m.line_dots(step.toward))
        return gaps / nonzero(bucket.shared_max(self.direction.total_weight)) + 0  # never −0

    def take_step(self, rule: str) -> None:
        """Store the new weights, and record the step."""
        step = self.step(rule)
        gaps, alpha = self.gaps(step), self.bucket.tensors.first(step.alpha) * self.moving
        theta = step.theta
        if self.direction.some_frozen:  # They are not checked, and a step of 0 turns inf into NaN.
            theta = theta.where(self.bucket.tensors.spread(self.moving), self.direction.theta)
        self.bucket.set_weights(theta)
        self.direction.record(gaps, alpha)


def trimmed(
    bucket: Bucket,
    ball: BuiltIn,
    theta: Vector,
    radius: Tensor,
    where: Tensor,
    always: bool = False,
) -> Vector:
    """`theta` scaled back to its ball, which rounding lets it creep out of, if that is cheap."""
    if not (isinstance(ball, Ball) and (ball.cheap_norm or always)):
        return theta
    norm = (ball.norm if ball.cheap_norm else ball.norm_of_any)(bucket.by_set(theta))
    inside = ~(where & (norm > radius))
    if surely(inside):
        return theta
    return (theta * torch.where(inside, 1, radius / norm)).multiplied_out().kept()


def _unit_diameters(bucket: Bucket, constraint: BuiltIn) -> Tensor:
    def make() -> Tensor:
        diameters = [[constraint.tensor_diameter(shape)] for shape in bucket.shapes]
        return bucket.tensors.spread(torch.tensor(diameters, dtype=bucket.wide).to(bucket.device))

    return bucket.constant("diameters", make)
