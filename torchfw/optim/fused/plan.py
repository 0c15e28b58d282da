"""Laying a group out for the kernel, once, and pointing the kernel at each step's gradients."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...constraints.builtin import scoped_diameter
from ..group import Group
from ..member import Member
from . import tables
from .tables import PART, TILE

# Threads share the work on a block from this size on; smaller ones are dealt out whole.
_SHARED = 2**20
_LARGEST = 2**31 - 1  # positions are 32-bit


class Plan:
    """The fused jobs for one set of active members, one job for each dtype."""

    def __init__(self, group: Group, kernels: dict[Any, Any]) -> None:
        self.active = active = group.active
        blocks = [active] if group.joint else [[member] for member in active]
        too_large = any(sum(m.local.numel() for m in block) > _LARGEST for block in blocks)
        if too_large or (group.joint and len(active) < len(group.members)):
            kernels = {}
        self.jobs = [
            Job(group, [block for block in blocks if block[0].dtype == dtype], kernel)
            for dtype, kernel in kernels.items()
        ]

    def run(self, group: Group, rule: int) -> list[Member]:
        if not self.jobs:
            return self.active
        return [member for job in self.jobs for member in job.run(group, rule)]


class Job:
    def __init__(self, group: Group, blocks: list[list[Member]], kernel: Any) -> None:
        self.kernel = kernel
        self.block_members = sorted(blocks, key=lambda b: -sum(m.local.numel() for m in b))
        self.members = [member for block in self.block_members for member in block]
        self.sizes = [sum(m.local.numel() for m in block) for block in self.block_members]
        self.record = np.zeros((), tables.JOB_RECORD)
        self.record["by_rows"] = group.constraint is not None and group.constraint.scope == "row"
        self._lay_out(group.constraint)

        self.tensors = np.zeros(len(self.members), tables.TENSOR_RECORD)
        self.tensors["scalars_at"] = [member.scalars.data_ptr() for member in self.members]
        self.tensors["theta_at"] = [_address(member.alias) for member in self.members]
        self.tensors["buffer_at"] = [_address(member.buffer) for member in self.members]
        self.copied = [(i, m) for i, m in enumerate(self.members) if m.alias is None]
        # A gradient that looks just like this can be read where it lies.
        self.usual = [
            (m, m.param, m.local.stride(), m.local.nbytes if m.alias is not None else -1)
            for m in self.members
        ]
        for name in ("blocks", "parts", "tensors"):
            self.record[f"{name}_at"] = getattr(self, name).ctypes.data
        self.record["blocks"] = len(self.blocks)
        self.threads = 0

    def _lay_out(self, constraint: Any) -> None:
        self.blocks = np.zeros(len(self.sizes), tables.BLOCK_RECORD)
        index = {member: i for i, member in enumerate(self.members)}
        parts: list[tuple[int, ...]] = []
        for block, members, size in zip(self.blocks, self.block_members, self.sizes, strict=True):
            by_rows = bool(self.record["by_rows"])
            block["size"] = block["k"] = cell = math.prod(members[0].shape[1:]) if by_rows else size
            if constraint is not None:
                block["k"], signs = constraint.top_k(cell)
                self.record["kind"] = tables.SIGNS if signs else tables.SCALED
                block["diameter"] = scoped_diameter(
                    constraint, members[0].shape if by_rows else (size,)
                )
            sampled = (0, cell) if by_rows else tables.sampling(size, int(block["k"]))
            block["samples"], block["capacity"] = sampled
            block["first_part"], offset = len(parts), 0
            for member in members:
                for start, length in _pieces(member.local.numel(), cell if by_rows else 16):
                    parts.append((index[member], start, length, offset + start))
                offset += member.local.numel()
            block["end_part"] = len(parts)
        self.parts = np.zeros(len(parts), tables.PART_RECORD)
        self.parts[["tensor", "start", "size", "offset"]] = parts

    def _staff(self, threads: int) -> None:
        """Give each thread its scratch space. The results do not depend on how many there are."""
        self.threads, total = threads, sum(self.sizes)
        self.lanes = np.zeros(max(1, min(threads, total // PART)), tables.LANE_RECORD)
        shared_from = min(_SHARED, max(2 * PART, total // (2 * len(self.lanes))))
        self.record["shared"] = sum(size >= shared_from for size in self.sizes)
        capacity, item = int(self.blocks["capacity"].max()), self.members[0].dtype.itemsize
        rows = int((np.array(self.sizes) // self.blocks["size"]).max())
        needs = {
            "keys_at": capacity * item,
            "thetas_at": capacity * item,
            "places_at": capacity * 4,
            "flags_at": TILE + 64,
            "no_buffer_at": TILE * item,
            "cells_at": rows * tables.CELL_RECORD.itemsize,
            "row_at": tables.PART_RECORD.itemsize,
        }
        # The spare bytes keep two threads off one cache line.
        self.scratch = {
            k: [np.zeros(n + 128, np.uint8) for _ in self.lanes] for k, n in needs.items()
        }
        for name, arrays in self.scratch.items():
            self.lanes[name] = [array.ctypes.data for array in arrays]
        self.lanes["capacity"] = capacity
        self.record["lanes_at"] = self.lanes.ctypes.data

    def run(self, group: Group, rule: int) -> Sequence[Member]:
        if self.threads != torch.get_num_threads():
            self._staff(torch.get_num_threads())
        grads = []
        for member, param, stride, nbytes in self.usual:
            grad: Any = param.grad
            plain = type(grad) is Tensor and grad.layout is torch.strided and not grad.is_neg()
            if not (plain and grad.nbytes == nbytes and grad.stride() == stride):
                grad = member.gradient()
            grads.append(grad)
        self.tensors["grad_at"] = list(map(Tensor.data_ptr, grads))
        copies = [(index, member, member.weights()) for index, member in self.copied]
        for index, _, theta in copies:
            self.tensors["theta_at"][index] = theta.data_ptr()

        job, settings = self.record, group.settings
        job["rule"], job["nesterov"] = rule, settings.nesterov
        job["lr"], job["weight_decay"] = float(settings.lr), settings.weight_decay
        job["momentum"], job["dampening"] = settings.momentum, settings.dampening
        job["sign"], job["next_block"] = -1 if settings.maximize else 1, job["shared"]
        self.kernel.launch(job, len(self.lanes))

        for _, member, theta in copies:
            member.set_weights(theta)
        done = self.blocks["done"]
        return (
            ()
            if done.all()
            else [m for i in np.flatnonzero(done == 0) for m in self.block_members[i]]
        )


def _address(flat: Tensor | None) -> int:
    return 0 if flat is None else flat.data_ptr()


def _pieces(size: int, multiple: int) -> Iterator[tuple[int, int]]:
    """Nearly equal runs of about PART entries at most; an even number, for an even split."""
    count = 1 if size <= PART else 2 * math.ceil(size / (2 * PART))
    length = multiple * math.ceil(size / (count * multiple))
    return ((start, min(length, size - start)) for start in range(0, size, length))
