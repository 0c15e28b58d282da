"""The first half of any portable step: the direction m that SGD would take."""

import math

import torch
from torch import Tensor

from ..constraints.builtin import BuiltIn
from ..constraints.cells import line_peaks
from ..constraints.numerics import choose
from .batch import Batch, Pack
from .options import Settings
from .scalars import gradient_gain, weigh_gradients


class Heading:
    """A batch's weights and directions, one matrix for each pack. Nothing changes until `commit`.

    Decisions are masks with one entry for each tensor, so the host need not know them.
    """

    def __init__(self, batch: Batch, settings: Settings, together: bool = False) -> None:
        self.batch, self.settings = batch, settings
        self.scalars = batch.read()
        self.thetas = batch.weights()
        held_so_far = self.scalars.momentum_weight
        gain = gradient_gain(
            held_so_far, settings.momentum, held_so_far.new_full((), settings.dampening)
        )
        self._buffer_weight, self.weight = weigh_gradients(
            held_so_far, gain, settings.momentum, settings.nesterov
        )
        self._buffers: list[tuple[Tensor, Tensor]] = []
        self.directions = [
            self._direction(pack, theta, grad, gain)
            for pack, theta, grad in zip(batch.packs, self.thetas, batch.gradients(), strict=True)
        ]
        self.line_peaks = [line_peaks(m) for m in self.directions]
        self.peak = torch.where(batch.is_active, batch.max(self.line_peaks), 0)
        self.takes_part = batch.is_active & (batch.set_max(self.peak) < math.inf)
        # A joint set's member whose direction is zero stays, unless all are to go `together`, as
        # they must in a user's own set, which cannot hold some still.
        together = together or not isinstance(batch.constraint, BuiltIn)
        self.moving = self.takes_part & ((batch.set_max(self.peak) if together else self.peak) > 0)

    def _direction(self, pack: Pack, theta: Tensor, grad: Tensor, gain: Tensor) -> Tensor:
        # These are torch.optim.SGD's own operations, so that a free tensor gets its very bits.
        _, momentum, dampening, weight_decay, nesterov, maximize = self.settings
        d = -grad if maximize else grad
        if weight_decay:
            d = d.add(theta, alpha=weight_decay)
        if not momentum:
            return d
        old = pack.load(lambda member: member.buffer)
        new = old * momentum
        new = new.addcmul_(d, pack.spread(gain)) if dampening else new.add_(d)
        self._buffers.append((old, new))
        return d.add(new, alpha=momentum) if nesterov else new

    def commit(self, gap: Tensor | None = None, step_size: Tensor | None = None) -> None:
        """Keep the new momentum and count the step, except where a gradient was not finite."""
        batch, before, took_part = self.batch, self.scalars, self.takes_part
        for pack, (old, new) in zip(batch.packs, self._buffers, strict=False):
            pack.store(choose(pack.spread(took_part), new, old), lambda member: member.buffer)
        after = before._replace(
            step=before.step + took_part,
            skipped=before.skipped + (batch.is_active & ~took_part),
            momentum_weight=torch.where(took_part, self._buffer_weight, before.momentum_weight),
            gap=before.gap if gap is None else gap,
            step_size=before.step_size if step_size is None else step_size,
        )
        batch.write(after)

    def descended(self, pack: Pack, theta: Tensor, m: Tensor) -> Tensor:
        """θ − lr·m, in place."""
        m, lr = choose(pack.spread(self.moving), m, 0), self.settings.lr
        if isinstance(lr, Tensor):
            return theta.addcmul_(m, lr.to(m), value=-1)
        return theta.add_(m, alpha=-lr)


def sgd_step(heading: Heading) -> None:
    """The step of a free tensor."""
    batch = heading.batch
    for pack, theta, m in zip(batch.packs, heading.thetas, heading.directions, strict=True):
        pack.store_weights(heading.descended(pack, theta, m), batch.active)
    heading.commit()
