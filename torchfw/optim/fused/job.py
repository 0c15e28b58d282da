"""Laying a group out for the kernel, once, and pointing the kernel at each step's gradients."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...step_rules import RULES
from ..flat_param import FlatParam, mended_master
from ..group import Group
from ..options import SGDOptions
from ..state import MASTER, MOMENTUM
from . import records
from .records import CLAMPED, FOLLOW, PAGE, PART, SCALED, SIGNS, THRESHOLDED, TILE, WHOLE

_WAYPOINTS = {"thresholded": THRESHOLDED, "clamped": CLAMPED}
# The direction is θ − z, and the line search towards z is the short rule at lr = 1.
_TOWARDS_Z = SGDOptions(1.0, 0.0, 0.0, weight_decay=1.0, nesterov=False, maximize=True)
# Threads share the work on a block from this size on; smaller ones are dealt out whole.
_SHARED = 2**20


class Job:
    """One launch of the kernel, for blocks of one dtype. A block's tensors share an α."""

    def __init__(
        self, group: Group, blocks: list[list[FlatParam]], kernel: Any, stage: int
    ) -> None:
        self.kernel, self.stage, self.threads = kernel, stage, 0
        self.block_params = sorted(blocks, key=lambda block: -sum(param.size for param in block))
        self.params = params = [param for block in self.block_params for param in block]
        self.sizes = [sum(param.size for param in block) for block in self.block_params]
        self.record = record = np.zeros((), records.JOB_RECORD)
        record["stage"], record["rule"] = stage, RULES.index("short" if group.z else group.rule)
        record["from_origin"] = group.rule == "vertex"
        record["holds_zeros"] = group.holds_zeros and stage == FOLLOW
        self._lay_out(group.form if stage in (WHOLE, FOLLOW) else None, group.rule)

        self.tensors = np.zeros(len(params), records.TENSOR_RECORD)
        self.copied = []  # those whose dtype or strides the kernel cannot work on in place
        self.usual = []  # the dtype, size and strides of a gradient that it can read in place
        for index, (tensor, param) in enumerate(zip(self.tensors, params, strict=True)):
            local, state = param.local, param.flat_state
            in_place = param.view is not None and local.dtype != torch.float16
            tensor["scalars_at"] = group.table[param.index].data_ptr()
            tensor["buffer_at"] = _address(state.get(MOMENTUM))
            tensor["z_at"] = tensor["grad_at"] = _address(state.get(group.z))
            tensor["theta_at"] = _address(state.get(MASTER, param.view))
            tensor["half_at"] = _address(param.view if in_place and MASTER in state else None)
            self.usual.append((local.dtype, local.nbytes if in_place else -1, local.stride()))
            self.copied += [] if in_place else [index]
        self.has_halves = self.tensors["half_at"].any()
        record["blocks_at"], record["parts_at"] = self.blocks.ctypes.data, self.parts.ctypes.data
        record["tensors_at"], record["blocks"] = self.tensors.ctypes.data, len(self.sizes)

    def _lay_out(self, constraint: Any, rule: str) -> None:
        self.blocks = np.zeros(len(self.sizes), records.BLOCK_RECORD)
        index = {param: i for i, param in enumerate(self.params)}
        parts: list[tuple[int, ...]] = []
        for block, params, size in zip(self.blocks, self.block_params, self.sizes, strict=True):
            _describe(block, params[0].shape if len(params) == 1 else (size,), constraint, rule)
            block["first_part"], offset = len(parts), 0
            for param in params:
                for start, length in _pieces(
                    param.size, int(block["size"]) if block["by_rows"] else 16
                ):
                    parts.append((index[param], start, length, offset + start))
                offset += param.size
            block["end_part"] = len(parts)
        self.parts = np.zeros(len(parts), records.PART_RECORD)
        self.parts[["tensor", "start", "size", "offset"]] = parts

    def _allocate_scratch(self, threads: int) -> None:
        """Give each thread its scratch space. The results do not depend on how many there are."""
        self.threads, total = threads, sum(self.sizes)
        team = max(1, min(threads, total // PART))
        self.workers = np.zeros(team, records.WORKER_RECORD)
        shared_from = min(_SHARED, max(2 * PART, total // (2 * team)))
        self.record["shared"] = sum(size >= shared_from for size in self.sizes)
        capacity, item = int(self.blocks["capacity"].max()), self.params[0].dtype.itemsize
        rows = int((np.array(self.sizes) // self.blocks["size"]).max())
        tiles = ("no_buffer_at", "wide_thetas_at", "grads_at", "zeros_at")
        needs = dict.fromkeys(tiles, TILE * item) | {
            "keys_at": capacity * item,
            "thetas_at": capacity * item,
            "places_at": capacity * 4,
            "flags_at": TILE + 64,
            "vertices_at": rows * records.VERTEX_RECORD.itemsize,
            "row_at": records.PART_RECORD.itemsize,
        }
        # Each thread's arrays lie together, a page from any other's: prefetchers reach that far.
        # The spare bytes after each array hold a candidate that overflows.
        ends = np.cumsum([size + 64 + -size % 64 for size in needs.values()])
        self.scratch = np.zeros((team, ends[-1] + 2 * PAGE), np.uint8)
        starts = np.array([row.ctypes.data for row in self.scratch]) // PAGE * PAGE + PAGE
        for name, offset in zip(needs, [0, *ends], strict=False):
            self.workers[name] = starts + offset
        self.workers["capacity"] = capacity
        self.record["workers_at"] = self.workers.ctypes.data

    def run(self, sgd: SGDOptions, wanted: Collection[FlatParam] | None) -> list[FlatParam]:
        """Step the blocks that are `wanted` whole, or all of them, and return what was stepped."""
        if self.threads != torch.get_num_threads():
            self._allocate_scratch(torch.get_num_threads())
        if self.stage != FOLLOW:
            grads = list(map(_readable_gradient, self.params, self.usual))
            self.tensors["grad_at"] = list(map(Tensor.data_ptr, grads))
            if self.has_halves:
                self.tensors["grad_is_half"] = [grad.dtype == torch.bfloat16 for grad in grads]
        copies = {index: _working_copy(self.params[index]) for index in self.copied}
        for index, theta in copies.items():
            self.tensors["theta_at"][index] = theta.data_ptr()

        job, sgd = self.record, _TOWARDS_Z if self.stage == FOLLOW else sgd
        job["lr"], job["weight_decay"] = float(sgd.lr), sgd.weight_decay
        job["momentum"], job["dampening"] = sgd.momentum, sgd.dampening
        job["sign"], job["nesterov"] = -1 if sgd.maximize else 1, sgd.nesterov
        job["next_block"], self.blocks["done"], self.blocks["wanted"] = job["shared"], 0, 1
        if wanted is not None:
            self.blocks["wanted"] = [all(p in wanted for p in block) for block in self.block_params]
        self.kernel.launch(job, len(self.workers))

        for index, theta in copies.items() if self.stage in (WHOLE, FOLLOW) else ():
            param = self.params[index]
            param.set_weights(param.flat_state.get(MASTER, theta).copy_(theta))
        outcomes = zip(self.block_params, self.blocks["done"].tolist(), strict=True)
        return [param for block, done in outcomes if done for param in block]


def _readable_gradient(param: FlatParam, usual: tuple[Any, ...]) -> Tensor:
    """The gradient, copied unless it lies in the CPU's memory just as the weights do."""
    grad: Any = param.param.grad
    plain = type(grad) is Tensor and grad.is_cpu and grad.layout is torch.strided
    if plain and (grad.dtype, grad.nbytes, grad.stride()) == usual:  # noqa: SIM102
        if grad.data_ptr() and not grad.is_neg():  # neither a symbolic zero nor a lazy negation
            return grad
    return param.gradient().to(param.dtype)


def _working_copy(param: FlatParam) -> Tensor:
    weights = param.weights().to(param.dtype, copy=True)
    master = param.flat_state.get(MASTER)
    return weights if master is None else mended_master(master, weights, param.local.dtype)


def _describe(block: Any, shape: tuple[int, ...], constraint: Any, rule: str) -> None:
    kind, by_rows = records.FREE, False
    size = k = math.prod(shape)
    if constraint is not None:
        block["diameter"] = constraint.tensor_diameter(shape)
        by_rows = constraint.per_row
        if by_rows and math.prod(shape[1:]) == 1:
            # An interval for each entry: the ℓ∞ ball, or with an α for each, a clamp.
            kind, by_rows = SIGNS if rule in RULES else CLAMPED, False
        else:
            size = math.prod(shape[1:]) if by_rows else size
            k, signs, waypoint = constraint.as_top_k(size)
            kind = SIGNS if signs else SCALED
            if rule == "tracking" and waypoint in _WAYPOINTS:
                kind, k = _WAYPOINTS[waypoint], size
            block["least"] = -(rule == "vertex" and waypoint == "clamped")
    block["kind"], block["by_rows"], block["size"], block["k"] = kind, by_rows, size, k
    block["samples"], block["capacity"] = (0, size) if by_rows else records.sampling(size, k)


def _address(flat: Tensor | None) -> int:
    return 0 if flat is None else flat.data_ptr()


def _pieces(size: int, multiple: int) -> Iterator[tuple[int, int]]:
    """Nearly equal runs of about PART entries at most; an even number, for an even split."""
    count = 1 if size <= PART else 2 * math.ceil(size / (2 * PART))
    length = multiple * math.ceil(size / (count * multiple))
    return ((start, min(length, size - start)) for start in range(0, size, length))
