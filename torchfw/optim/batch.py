"""Tensors that take the portable step together."""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..constraints.builtin import scoped_diameter
from ..constraints.cells import Cells, Held, line_peaks
from ..constraints.numerics import on_host, widest_dtype
from .layout import Layout
from .member import Member
from .scalars import Scalars
from .tiles import Tiles, reduce_lines

# Entries in a batch: on a CPU what stays in cache, elsewhere what bounds the temporaries.
_CPU_BATCH, _DEVICE_BATCH = 2**21, 2**26
# From this size on, a CPU does better to work on a tensor in place than to copy it into a pack.
_CPU_ALONE = 2**16


class Pack:
    """Members laid out in one matrix, with the cells that their scope makes of it."""

    def __init__(self, members: Sequence[Member], first: int, scope: str) -> None:
        self.members = members
        sizes, shapes = [m.local.numel() for m in members], [m.shape for m in members]
        dtype = functools.reduce(torch.promote_types, (m.dtype for m in members))
        row_width = math.prod(shapes[0][1:]) if scope == "row" else None
        self.layout = Layout(sizes, members[0].local.device, dtype, row_width)
        self.cells = (
            Cells(shapes[0][1:])
            if scope == "row"
            else Tiles(self.layout, members, shapes, joint=scope == "group")
        )
        self.owner = self.layout.owner + first
        self._only = slice(first, first + 1) if len(members) == 1 else None

    def spread(self, per_tensor: Tensor) -> Tensor:
        """From one value for each tensor of the batch to a column that broadcasts over lines."""
        if per_tensor.is_floating_point():
            per_tensor = per_tensor.to(self.layout.dtype)
        return per_tensor[self.owner if self._only is None else self._only, None]

    def load(self, read: Callable[[Member], Tensor | None]) -> Tensor:
        """Join what `read` gives for each member, with zeros for None."""
        flats = []
        for member in self.members:
            flat = read(member)
            if flat is None:
                flat = member.local.new_zeros(member.local.numel(), dtype=member.dtype)
            flats.append(flat)
        return self.layout.join(flats)

    def store(self, lines: Tensor, target: Callable[[Member], Tensor | None]) -> None:
        pairs = zip(map(target, self.members), self.layout.split(lines), strict=True)
        copies = [(flat, part) for flat, part in pairs if flat is not None]
        if copies:
            torch._foreach_copy_([flat for flat, _ in copies], [part for _, part in copies])

    def store_weights(self, lines: Tensor, members: Collection[Member]) -> None:
        alias = self.members[0].alias
        # A lone tensor's lines are usually its own memory, already updated.
        if not (self.layout.is_view and alias is not None and lines._base is _base_of(alias)):
            self.store(lines, lambda member: member.alias if member in members else None)
        if any(member.alias is None for member in self.members):
            for member, part in zip(self.members, self.layout.split(lines), strict=True):
                if member.alias is None and member in members:
                    member.set_weights(part)


def _base_of(view: Tensor) -> Tensor:
    return view if view._base is None else view._base


class Batch:
    """Packs whose per-tensor numbers are reduced and decided together.

    A joint set's batch holds all of its members; only the `active` ones may change.
    """

    def __init__(
        self,
        packs: Sequence[Sequence[Member]],
        active: Collection[Member],
        constraint: Any,
        table: Tensor,
    ) -> None:
        self.constraint, self.table = constraint, table
        self.scope = constraint.scope if constraint is not None else "tensor"
        self.joint = self.scope == "group"
        self.members: list[Member] = []
        self.packs = []
        for members in packs:
            self.packs.append(Pack(members, len(self.members), self.scope))
            self.members += members
        self.active = {member for member in self.members if member in active}
        self.device = self.packs[0].layout.device
        self.wide = widest_dtype(self.device)
        self.is_active = torch.tensor([m in active for m in self.members], device=self.device)
        self._rows = torch.tensor([member.row for member in self.members], device=table.device)
        self._owner = torch.cat([pack.owner for pack in self.packs])

    def read(self) -> Scalars:
        return Scalars(*self.table[self._rows].to(self.device, self.wide).unbind(1))

    def write(self, scalars: Scalars) -> None:
        self.table[self._rows] = torch.stack(scalars, 1).to(self.table)

    def weights(self) -> list[Tensor]:
        return [pack.load(Member.weights) for pack in self.packs]

    def gradients(self) -> list[Tensor]:
        def read(member: Member) -> Tensor | None:
            has_one = member in self.active and member.param.grad is not None
            return member.gradient() if has_one else None

        return [pack.load(read) for pack in self.packs]

    def sum(self, per_line: Sequence[Tensor]) -> Tensor:
        """Columns of per-line values from every pack, summed for each tensor over all ranks."""
        return reduce_lines(torch.cat(list(per_line)), *self._owners())

    def max(self, per_line: Sequence[Tensor]) -> Tensor:
        """The largest of one non-negative per-line value for each tensor; NaN counts as inf."""
        pairs = zip(per_line, self.packs, strict=True)
        values = torch.cat([column.expand(len(pack.owner), 1) for column, pack in pairs])
        return reduce_lines(values.to(self.wide), *self._owners(), largest=True)[:, 0]

    def peaks(self, matrices: Sequence[Tensor]) -> Tensor:
        """The largest magnitude in each tensor, given one matrix for each pack."""
        return self.max([line_peaks(matrix) for matrix in matrices])

    def _owners(self) -> tuple[Tensor, int, tuple[Any, ...]]:
        return self._owner, len(self.members), self.members[0].peers

    def set_sum(self, per_tensor: Tensor) -> Tensor:
        """Summed over the tensors that share a set."""
        return per_tensor.sum(0, keepdim=True).expand_as(per_tensor) if self.joint else per_tensor

    def set_max(self, per_tensor: Tensor) -> Tensor:
        return per_tensor.amax(0, keepdim=True).expand_as(per_tensor) if self.joint else per_tensor

    def held(self, moves: Tensor, theta: Tensor) -> Held | None:
        """The part of a joint set that stays still, or None where there is known to be none."""
        if not self.joint or (on_host(moves) and moves.all()):
            return None
        return Held(~moves, torch.where(moves, 0, theta))

    @functools.cached_property
    def unit_diameter(self) -> Tensor:
        shapes = [member.shape for member in self.members]
        if self.joint:
            shapes = [(sum(map(math.prod, shapes)),)] * len(shapes)
        diameters = [scoped_diameter(self.constraint, shape) for shape in shapes]
        return torch.tensor(diameters, device=self.device, dtype=self.wide)


def make_batches(
    members: Sequence[Member],
    active: Sequence[Member],
    constraint: Constraint | None,
    table: Tensor,
) -> list[Batch]:
    scope = constraint.scope if constraint is not None else "tensor"
    if scope == "group":
        return [Batch([members], set(active), constraint, table)] if active else []
    alike: dict[Any, list[Member]] = {}
    for member in active:
        kind = member if member.overlaps else (member.local.device, member.dtype, member.peers)
        alike.setdefault(kind, []).append(member)
    return [
        Batch(_packs(run, scope), set(run), constraint, table)
        for bucket in alike.values()
        for run in _runs(bucket)
    ]


def _runs(members: list[Member]) -> Iterator[list[Member]]:
    if members[0].peers:
        yield members  # a single batch, so that collectives do not grow with the model
        return
    limit = _CPU_BATCH if on_host(members[0].local) else _DEVICE_BATCH
    run: list[Member] = []
    size = 0
    for member in sorted(members, key=lambda member: member.local.numel()):
        if run and size + member.local.numel() > limit:
            yield run
            run, size = [], 0
        run.append(member)
        size += member.local.numel()
    yield run


def _packs(members: list[Member], scope: str) -> list[list[Member]]:
    packs: dict[Any, list[Member]] = {}
    for member in members:
        alone = on_host(member.local) and not member.peers and member.local.numel() >= _CPU_ALONE
        key = member if alone else member.shape[1:] if scope == "row" else None
        packs.setdefault(key, []).append(member)
    return list(packs.values())
