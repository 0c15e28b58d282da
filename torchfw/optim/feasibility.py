"""Resolving radii, and getting weights into their sets and keeping them there."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..constraints import Constraint
from ..constraints.ball import DEFAULT_SCALE, NEAR_ZERO, STAND_IN, Ball
from ..constraints.builtin import BuiltIn
from ..constraints.numerics import has_values, on_host, tolerance
from .batch import Batch
from .member import Member

# A step rounds each entry by up to 6e-8 of itself in float32. Over this many steps that stays
# below 1e-5 even if it all adds up. A prime, so that no cycle in a training loop falls in with it.
AUDIT_PERIOD = 61


def norms(batch: Batch, thetas: Sequence[Tensor]) -> Tensor:
    """For each tensor, the smallest radius that holds it (or its joint set, or all its rows)."""
    pairs = zip(batch.packs, thetas, strict=True)
    return batch.max([batch.constraint.cell_norm(theta, pack.cells) for pack, theta in pairs])


def resolved_radii(batch: Batch, thetas: Sequence[Tensor]) -> Tensor:
    """The settled radii, and for the rest what they would be if settled now."""
    scalars, constraint = batch.read(), batch.constraint
    if (radius := constraint.cell_radius()) is not None:
        return torch.full_like(scalars.radius, radius)
    settled, known = (
        batch.set_max(scalars.settled) > 0,
        batch.set_max(scalars.radius * scalars.settled),
    )
    if on_host(settled) and settled.all():
        return known
    near_zero = batch.set_max(batch.peaks(thetas)) <= NEAR_ZERO
    measured = [
        torch.where(
            pack.spread(near_zero), pack.cells.padded(torch.full_like(theta, STAND_IN), 0), theta
        )
        for pack, theta in zip(batch.packs, thetas, strict=True)
    ]
    return torch.where(settled, known, (constraint.scale or DEFAULT_SCALE) * norms(batch, measured))


def outside(batch: Batch, thetas: Sequence[Tensor], radius: Tensor) -> list[Tensor]:
    """For each pack, which lines belong to a cell that is outside by more than its rounding."""
    slack = batch.set_max(radius.new_tensor([tolerance(m.param.dtype) for m in batch.members]))
    return [
        batch.constraint.cell_outside(theta, pack.cells, pack.spread(radius), pack.spread(slack))
        for pack, theta in zip(batch.packs, thetas, strict=True)
    ]


def trimmed(theta: Tensor, norm: Tensor, radius: Tensor, where: Tensor) -> Tensor:
    """`theta` scaled back to its ball, which rounding lets it creep out of."""
    over = where & (norm > radius)
    if on_host(over) and not over.any():
        return theta
    return theta * torch.where(over, radius / norm, 1)


def checked_every_step(constraint: Constraint) -> bool:
    """Whether each step undoes the drift of rounding itself."""
    return isinstance(constraint, Ball) and constraint.cheap_norm


def needs_audits(constraint: Constraint | None) -> bool:
    """Whether drift is left to `audit`. A user's set must define `project` to have it undone."""
    if constraint is None or checked_every_step(constraint):
        return False
    return isinstance(constraint, BuiltIn) or constraint.defines("project")


def due_for_audit(active: Sequence[Member]) -> list[Member]:
    """Count this step for each of the `active` tensors, and list those whose turn has come."""
    for member in active:
        member.turns += 1
    return [member for member in active if member.turns % AUDIT_PERIOD == 0]


def audit(batch: Batch) -> None:
    """Undo the drift of the tensors that just moved, for sets that no step checks."""
    constraint, scalars, thetas = batch.constraint, batch.read(), batch.weights()
    for pack, theta in zip(batch.packs, thetas, strict=True):
        moved, radius = (
            pack.spread(batch.is_active & (scalars.step_size > 0)),
            pack.spread(scalars.radius),
        )
        if isinstance(constraint, Ball):
            inside = trimmed(theta, constraint.cell_norm(theta, pack.cells), radius, moved)
        else:
            slack = 16 * torch.finfo(theta.dtype).eps
            strayed = moved & constraint.cell_outside(theta, pack.cells, radius, slack)
            if on_host(strayed) and not strayed.any():
                continue
            restored = constraint.cell_restore(theta, pack.cells, radius, batch.held(moved, theta))
            inside = torch.where(strayed, restored, theta)
        if inside is not theta:
            pack.store_weights(inside, batch.active)


class Admission:
    """A look at weights that the optimizer has not seen, or that someone else has written.

    It changes nothing until `commit`, so that every group can object first.
    """

    def __init__(self, batch: Batch, enforce: bool) -> None:
        self.batch, self.enforce = batch, enforce
        thetas = batch.weights()
        self.radius = resolved_radii(batch, thetas)
        self.complaints: list[str] = []
        self._restored: list[Tensor] = []
        if not enforce or not has_values(thetas[0]):
            return
        self._require_finite(thetas)
        lines = outside(batch, thetas, self.radius)
        strays = batch.max(lines) > 0
        if strays.any():
            self.complaints = self._describe(thetas, strays.tolist())
            self._restore(thetas, lines)

    def _require_finite(self, thetas: Sequence[Tensor]) -> None:
        pairs = zip(self.batch.members, self.batch.peaks(thetas).tolist(), strict=True)
        if names := ", ".join(member.name for member, peak in pairs if peak == math.inf):
            raise ValueError(f"the weights of {names} hold NaN or inf; no set contains them")

    def _describe(self, thetas: Sequence[Tensor], strays: list[bool]) -> list[str]:
        batch = self.batch
        details = [f"not in {batch.constraint!r:.80}"] * len(strays)
        if isinstance(batch.constraint, Ball):
            pairs = zip(norms(batch, thetas).tolist(), self.radius.tolist(), strict=True)
            details = [f"norm {norm:.6g}, radius {radius:.6g}" for norm, radius in pairs]
        names = [member.name for member in batch.members]
        if batch.joint:
            return [f"{', '.join(names)} together ({details[0]})"]
        return [f"{n} ({d})" for n, d, stray in zip(names, details, strays, strict=True) if stray]

    def _restore(self, thetas: Sequence[Tensor], lines: Sequence[Tensor]) -> None:
        batch = self.batch
        for pack, theta, strays in zip(batch.packs, thetas, lines, strict=True):
            free, radius = pack.spread(batch.is_active), pack.spread(self.radius)
            inside = batch.constraint.cell_restore(
                theta, pack.cells, radius, batch.held(free, theta)
            )
            self._restored.append(torch.where(strays & free, inside, theta))
        frozen = [member.name for member in batch.members if member not in batch.active]
        if frozen and batch.max(outside(batch, self._restored, self.radius)).any():
            raise ValueError(
                f"the frozen tensors {', '.join(frozen)} alone put their joint set out of "
                f"reach: {self.complaints[0]}; enlarge the set or take them out of the group"
            )

    def commit(self, settle: bool) -> None:
        batch, scalars = self.batch, self.batch.read()
        for pack, theta in zip(batch.packs, self._restored, strict=False):
            pack.store_weights(theta, batch.active)
        if self._restored:
            torch.autograd.graph.increment_version([member.param for member in batch.active])
        settled = torch.ones_like(scalars.settled) if settle else scalars.settled
        batch.write(scalars._replace(radius=self.radius, settled=settled))
