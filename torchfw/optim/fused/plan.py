"""Laying a group out for the kernel, once, and pointing the kernel at each step's gradients."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...constraints.builtin import scoped_diameter
from ..group import Group
from ..member import Member
from . import tables
from .tables import PAGE, PART, TILE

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
            _describe(block, members[0].shape if len(members) == 1 else (size,), constraint)
            block["first_part"], offset = len(parts), 0
            for member in members:
                multiple = int(block["size"]) if block["by_rows"] else 16
                for start, length in _pieces(member.local.numel(), multiple):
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
        # Each thread's arrays lie together, a page from any other's: prefetchers reach that far.
        # The spare bytes after each array hold a candidate that overflows.
        ends = np.cumsum([size + 64 + -size % 64 for size in needs.values()])
        self.scratch = np.zeros((len(self.lanes), ends[-1] + 2 * PAGE), np.uint8)
        starts = np.array([row.ctypes.data for row in self.scratch]) // PAGE * PAGE + PAGE
        for name, offset in zip(needs, [0, *ends], strict=False):
            self.lanes[name] = starts + offset
        self.lanes["capacity"] = capacity
        self.record["lanes_at"] = self.lanes.ctypes.data

    def run(self, group: Group, rule: int) -> list[Member]:
        if self.threads != torch.get_num_threads():
            self._staff(torch.get_num_threads())
        grads = []
        for member, param, stride, nbytes in self.usual:
            grad: Any = param.grad
            plain = type(grad) is Tensor and grad.layout is torch.strided and not grad.is_neg()
            if not (plain and grad.nbytes == nbytes and grad.stride() == stride):
                grad = member.gradient()
            grads.append(grad)
        addresses = list(map(Tensor.data_ptr, grads))
        if not all(addresses):  # one has no memory of its own
            grads = [member.gradient() for member in self.members]
            addresses = list(map(Tensor.data_ptr, grads))
        self.tensors["grad_at"] = addresses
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
        declined = np.flatnonzero(self.blocks["done"] == 0)
        return [member for index in declined for member in self.block_members[index]]


def _describe(block: Any, shape: tuple[int, ...], constraint: Any) -> None:
    kind, by_rows = tables.FREE, False
    size = k = math.prod(shape)
    if constraint is not None:
        block["diameter"] = scoped_diameter(constraint, shape)
        by_rows = constraint.scope == "row"
        if by_rows and math.prod(shape[1:]) == 1:
            kind, by_rows = tables.SIGNS, False  # an interval for each entry: the ℓ∞ ball
        else:
            size = math.prod(shape[1:]) if by_rows else size
            k, signs = constraint.top_k(size)
            kind = tables.SIGNS if signs else tables.SCALED
    block["kind"], block["by_rows"], block["size"], block["k"] = kind, by_rows, size, k
    block["samples"], block["capacity"] = (0, size) if by_rows else tables.sampling(size, k)


def _address(flat: Tensor | None) -> int:
    return 0 if flat is None else flat.data_ptr()


def _pieces(size: int, multiple: int) -> Iterator[tuple[int, int]]:
    """Nearly equal runs of about PART entries at most; an even number, for an even split."""
    count = 1 if size <= PART else 2 * math.ceil(size / (2 * PART))
    length = multiple * math.ceil(size / (count * multiple))
    return ((start, min(length, size - start)) for start in range(0, size, length))
