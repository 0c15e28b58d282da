"""The first half of every portable step: SGD's direction, and which tensors may follow it."""

import math
from collections.abc import Collection

from torch import Tensor

from ...constraints.builtin import BuiltIn
from ...vectors.numerics import surely
from ...vectors.vector import Vector
from ..flat_param import FlatParam
from ..options import SGDOptions
from ..state import MOMENTUM, Scalars, gradient_gain, weigh_gradients
from ..step import sgd_direction
from .bucket import Bucket


class Direction:
    """Computes the direction `m` of a bucket's `active` tensors, and advances their momentum.

    Every decision is a mask, so that the host need not wait to learn it.
    """

    def __init__(
        self,
        bucket: Bucket,
        active: Collection[FlatParam],
        sgd: SGDOptions,
        gradient: Vector | None = None,
        theta: Vector | None = None,
    ) -> None:
        """The `gradient` is `.grad` and `theta` is the weights, unless they are given."""
        self.bucket, self.sgd, self.scalars = bucket, sgd, bucket.scalars()
        self.theta, spread = theta or bucket.weights(), bucket.tensors.spread
        self.some_frozen = not all(param in active for param in bucket.params)

        weight = self.scalars.momentum_weight
        gain = 1.0
        if sgd.dampening:
            gain = gradient_gain(weight, sgd.momentum, weight.new_full((), sgd.dampening))
        gradient, buffer = gradient or bucket.gradient(active), bucket.state(MOMENTUM)
        m, buffer = sgd_direction(
            self.theta, gradient, buffer, sgd, spread(gain) if isinstance(gain, Tensor) else gain
        )
        m = m.kept()

        # Here a NaN or inf gradient is stopped. It makes the peak of its tensor's direction inf on
        # every rank, and then that tensor, or its whole joint set, keeps its momentum and weights.
        self._active = bucket.among(active)
        self.peak = bucket.tensors.max(m.line_peaks())
        if self.some_frozen:
            self.peak = self.peak.where(self._active, 0)
        self.stepped = self._active & (bucket.shared_max(self.peak) < math.inf)
        if sgd.momentum:
            bucket.set_state(MOMENTUM, buffer, where=spread(self.stepped))
            buffer.now_in(bucket.state(MOMENTUM).values)
        # The stored buffer never took the bad gradient, so it needs no mask.
        self.m = m if m is buffer else m.where(spread(self.stepped), 0.0)
        self._weight, self.total_weight = weigh_gradients(weight, gain, sgd.momentum, sgd.nesterov)

    def moving(self, constraint: BuiltIn, together: bool = False) -> Tensor:
        """For each tensor, whether it has a direction to follow.

        In a joint set a tensor without one stays, unless all go `together`, as they must in a set
        that cannot hold some still.
        """
        together = together or not constraint.slice_type
        return self.stepped & ((self.bucket.shared_max(self.peak) if together else self.peak) > 0)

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
