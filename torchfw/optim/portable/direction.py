"""The first half of every portable step: SGD's direction, and which tensors may follow it."""

import math
from collections.abc import Collection

from torch import Tensor

from ...constraints.builtin import BuiltIn
from ...constraints.custom import Custom
from ...vectors.numerics import surely
from ...vectors.vector import Vector
from ..flat_param import FlatParam
from ..options import SGDOptions
from ..state import MOMENTUM, Scalars, gradient_gain, weigh_gradients
from ..step import sgd_direction
from .bucket import Bucket
from .oracle import Oracle, make_oracle


class Direction:
    """Computes the direction `m` of a bucket's `active` tensors, and advances their momentum.

    Every decision is a mask, so that the host need not wait to learn it.
    """

    def __init__(
        self,
        bucket: Bucket,
        active: Collection[FlatParam],
        sgd: SGDOptions,
        gradients: dict[FlatParam, Tensor] | None = None,
        residual: Vector | None = None,
    ) -> None:
        """Given a `residual`, weight decay acts on θ plus that."""
        self.bucket, self.sgd, self.scalars = bucket, sgd, bucket.scalars()
        self.theta, spread = bucket.weights(), bucket.tensors.spread
        gradients = gradients or {p: p.gradient() for p in bucket.params if p in active}
        self.some_frozen = len(gradients) < len(bucket.params)

        weight = self.scalars.momentum_weight
        gain = 1.0
        if sgd.dampening:
            gain = gradient_gain(weight, sgd.momentum, weight.new_full((), sgd.dampening))
        m, buffer = sgd_direction(
            self.theta if residual is None else self.theta + residual,
            bucket.joined(gradients),
            bucket.state(MOMENTUM),
            sgd,
            spread(gain) if isinstance(gain, Tensor) else gain,
        )
        m = m.kept()

        # Here a NaN or inf gradient is stopped. It makes the peak of its tensor's direction inf on
        # every rank, and then that tensor, or its whole joint set, keeps its momentum and weights.
        self._active = bucket.among(gradients)
        self.peak = bucket.tensors.max(m.line_peaks())
        if self.some_frozen:
            self.peak = self.peak.where(self._active, 0)
        self.stepped = self._active & (bucket.shared_max(self.peak) < math.inf)
        if sgd.momentum:
            bucket.set_state(MOMENTUM, buffer, where=spread(self.stepped))
        # The stored buffer never took the bad gradient, so it needs no mask.
        self.m = m if m is buffer else m.where(spread(self.stepped), 0.0)
        self._weight, self.total_weight = weigh_gradients(weight, gain, sgd.momentum, sgd.nesterov)

    def moving(self, constraint: BuiltIn | None, together: bool = False) -> Tensor:
        """For each tensor, whether it has a direction to follow.

        In a joint set a tensor without one stays, unless all go `together`, as they must in a
        user's own set, which cannot hold some still.
        """
        together = together or isinstance(constraint, Custom)
        return self.stepped & ((self.bucket.shared_max(self.peak) if together else self.peak) > 0)

    def oracle(
        self, constraint: BuiltIn, radius: Tensor, moves: Tensor, exact: bool = False
    ) -> Oracle:
        bucket, frozen = self.bucket, self.some_frozen
        return make_oracle(bucket, constraint, radius, self.theta, moves, frozen, exact)

    def sparing_the_frozen(self, theta: Vector, moves: Tensor) -> Vector:
        """A step of 0 would turn an inf into NaN, and a frozen tensor is not checked for one."""
        return theta.where(moves, self.theta) if self.some_frozen else theta

    def record(self, gap: Tensor | None = None, step_size: Tensor | None = None) -> None:
        """Count the step, with each tensor's gap and α if it has them."""
        bucket, before, stepped = self.bucket, self.scalars, self.stepped
        after = before._replace(
            step=before.step + stepped,
            momentum_weight=self._weight.to(bucket.dtype).where(stepped, before.momentum_weight),
        )
        if not surely(stepped):
            after = after._replace(skipped=before.skipped + (self._active & ~stepped))
        if gap is not None and step_size is not None:
            after = after._replace(gap=gap, step_size=step_size)
            if self.some_frozen:  # Those may have taken this step in the kernel.
                after = Scalars(
                    *(a.where(self._active, b) for a, b in zip(after, before, strict=True))
                )
        bucket.set_scalars(after)
