"""The Frank-Wolfe step in plain torch, for any device, dtype and sharding.

Off the CPU it reads no value back to the host.
"""

import torch
from torch import Tensor

from ..constraints.cells import line_lengths
from ..constraints.numerics import choose, on_host, unit_of
from ..step_rules import DIAMETER, step_size
from .feasibility import checked_every_step, trimmed
from .heading import Heading


def frank_wolfe_step(heading: Heading, rule: int) -> None:
    segment = Segment(heading, heading.scalars.radius)
    batch, scalars = heading.batch, heading.scalars
    alpha = step_size(
        rule,
        heading.settings.lr,
        batch.set_max(scalars.step),
        batch.set_sum(segment.gap).clamp(min=0),
        segment.distance,
        segment.length,
        scalars.radius * batch.unit_diameter if rule == DIAMETER else None,
    )
    if batch.joint:
        # Beside held tensors the vertex may come from a subset that misses θ, and lie uphill.
        uphill = (batch.set_sum(segment.gap) < 0) & ~heading.moving.all()
        alpha = torch.where(uphill, torch.zeros_like(segment.gap), alpha)
    segment.finish(alpha)


class Segment:
    """The way from θ to the vertex v for each tensor of a batch, and the sums that decide α."""

    def __init__(self, heading: Heading, radius: Tensor, exact: bool = False) -> None:
        self.heading = heading
        batch, constraint = heading.batch, heading.batch.constraint
        # Sums are taken in units of the direction's and the set's size, so that no square
        # overflows or vanishes. A set of ordinary size can do without.
        m_unit = unit_of(batch.set_max(torch.where(heading.moving, heading.peak, 0)))
        ordinary = on_host(radius) and bool(((radius > 1e-10) & (radius < 1e10)).all())
        v_unit = 1 if ordinary else unit_of(radius)
        checks_norm = not exact and checked_every_step(constraint)
        may_shrink = heading.moving & (heading.settings.lr > 0)

        self.starts, self.towards, sums = [], [], []
        for pack, theta, m, peaks in zip(
            batch.packs, heading.thetas, heading.directions, heading.line_peaks, strict=True
        ):
            moves, unit, r = pack.spread(heading.moving), pack.spread(m_unit), pack.spread(radius)
            own_unit = unit
            if batch.scope == "row":
                # A row without a direction stays. Rows of one entry are as in the ℓ∞ ball.
                moves = moves & ((peaks > 0) | (m.shape[1] == 1))
                own_unit = unit_of(choose(moves, peaks, 0))
            if checks_norm:
                norm = constraint.raw_norm if ordinary else constraint.cell_norm
                theta = trimmed(theta, norm(theta, pack.cells), r, moves & pack.spread(may_shrink))
            u = choose(moves, m / own_unit, 0)
            v = constraint.cell_lmo(u, pack.cells, r, batch.held(moves, theta), exact)
            toward = choose(moves, v.sub_(theta), 0)
            self.starts.append(theta)
            self.towards.append(toward)

            if not ordinary:
                toward = toward / pack.spread(unit_of(radius))
            distance, length = line_lengths(toward), line_lengths(u)
            slope = u.mul_(toward).sum(1, keepdim=True)
            if batch.scope == "row":
                share = choose(moves, own_unit / unit, 0)
                slope, length = slope * share, length * share
            sums.append(torch.cat([slope, distance.square(), length.square()], 1))

        slope, distance, length = batch.sum(sums).unbind(1)
        gap = 0 - slope * v_unit * m_unit / batch.set_max(heading.weight)
        self.gap = torch.where(heading.moving, gap, 0)
        self.distance = batch.set_sum(distance).sqrt() * v_unit
        self.length = batch.set_sum(length).sqrt() * m_unit

    def move(self, alpha: Tensor, in_place: bool = True) -> None:
        """θ ← θ + α(v − θ)"""
        batch = self.heading.batch
        for pack, theta, toward in zip(batch.packs, self.starts, self.towards, strict=True):
            theta = theta if in_place else theta.clone()
            pack.store_weights(theta.addcmul_(toward, pack.spread(alpha)), batch.active)

    def finish(self, alpha: Tensor | float) -> None:
        """Take the step, with α clamped to [0, 1], and record it."""
        heading = self.heading
        alpha = torch.zeros_like(self.gap).add_(alpha).nan_to_num_(0).clamp_(0, 1)
        alpha = torch.where(heading.moving, alpha, 0)
        self.move(alpha)
        heading.commit(self.gap, alpha)
