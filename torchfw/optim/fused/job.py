"""Laying a group out for the kernel, once, and pointing the kernel at each step's gradients."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...step_rules import CONSTANT, REMEMBERING, RULES, SHORT
from ..flat_param import FlatParam, mended_master
from ..group import Group
from ..options import SGDOptions
from ..state import MASTER, MOMENTUM
from . import records
from .records import CLAMPED, PAGE, PART, SCALED, SIGNS, THRESHOLDED, TILE

# The sets that the kernel serves: what their vertex keeps of the top k entries, and k.
VERTICES: dict[str, tuple[int, Any]] = {
    "l1": (SIGNS, lambda ball, size: 1),
    "l2": (SCALED, lambda ball, size: size),
    "linf": (SIGNS, lambda ball, size: size),
    "k_sparse": (SIGNS, lambda ball, size: ball.count((size,))),
    "k_support": (SCALED, lambda ball, size: ball.count((size,))),
}
_WAYPOINTS = {"l1": THRESHOLDED, "linf": CLAMPED}
# Threads share the work on a block from this size on; smaller ones are dealt out whole.
_SHARED = 2**20


class Job:
    """One launch of the kernel, for blocks of one dtype. A block's tensors share an α."""

    def __init__(self, group: Group, blocks: list[list[FlatParam]], kernel: Any) -> None:
        self.kernel, self.threads = kernel, 0
        self.block_params = sorted(blocks, key=lambda block: -sum(param.size for param in block))
        self.params = params = [param for block in self.block_params for param in block]
        self.sizes = [sum(param.size for param in block) for block in self.block_params]
        # One record for each vertex that a step needs: the loss's, and perhaps one for z.
        rule = group.options["step_rule"] if group.constraint else "constant"
        self.record = record = np.zeros(2 if group.residual else 1, records.JOB_RECORD)
        record["jobs"], record["m_share"] = len(record), 1
        record["rule"] = (CONSTANT, SHORT) if group.residual else RULES.index(rule)
        if group.residual:
            record["follows"] = record["residual_share"] = record["staged"] = 0, 1
        if rule == "vertex":
            record["from_origin"] = record["theta_share"] = 0, 1
            record["decays_z"] = record["staged"] = 1
        self._lay_out(group.constraint, rule)

        self.tensors = np.zeros(len(params), records.TENSOR_RECORD)
        self.copied = []  # those whose dtype or strides the kernel cannot work on in place
        self.usual = []  # the dtype, size and strides of a gradient that it can read in place
        for index, (tensor, param) in enumerate(zip(self.tensors, params, strict=True)):
            local, state = param.local, param.flat_state
            in_place = param.view is not None and local.dtype != torch.float16
            tensor["scalars_at"] = group.table[param.index].data_ptr()
            tensor["buffer_at"] = _address(state.get(MOMENTUM))
            tensor["residual_at"] = _address(state.get(group.residual or ""))
            tensor["theta_at"] = _address(state.get(MASTER, param.view))
            tensor["half_at"] = _address(param.view if in_place and MASTER in state else None)
            self.usual.append((local.dtype, local.nbytes if in_place else -1, local.stride()))
            self.copied += [] if in_place else [index]
        self.has_halves = self.tensors["half_at"].any()
        record["blocks_at"], record["parts_at"] = (
            _row_addresses(self.blocks),
            _row_addresses(self.parts),
        )
        record["tensors_at"], record["blocks"] = self.tensors.ctypes.data, len(self.sizes)

    def _lay_out(self, constraint: Any, rule: str) -> None:
        self.blocks = np.zeros((len(self.record), len(self.sizes)), records.BLOCK_RECORD)
        index = {param: i for i, param in enumerate(self.params)}
        parts: list[tuple[int, ...]] = []
        for blocks, params, size in zip(self.blocks.T, self.block_params, self.sizes, strict=True):
            shape = params[0].shape if len(params) == 1 else (size,)
            for block, own_rule in zip(blocks, ("constant", rule), strict=False):
                _describe(block, shape, constraint, own_rule)
            blocks["first_part"], offset = len(parts), 0
            for param in params:
                multiple = int(blocks[0]["size"]) if blocks[0]["by_rows"] else 16
                for start, length in _pieces(param.size, multiple):
                    parts.append((index[param], start, length, offset + start))
                offset += param.size
            blocks["end_part"] = len(parts)
        self.parts = np.zeros((len(self.record), len(parts)), records.PART_RECORD)
        self.parts[["tensor", "start", "size", "offset"]] = parts

    def _allocate_scratch(self, threads: int) -> None:
        """Give each thread its scratch space. The results do not depend on how many there are."""
        self.threads, total = threads, sum(self.sizes)
        team = max(1, min(threads, total // PART))
        self.workers = np.zeros((len(self.record), team), records.WORKER_RECORD)
        shared_from = min(_SHARED, max(2 * PART, total // (2 * team)))
        self.record["shared"] = sum(size >= shared_from for size in self.sizes)
        capacity, item = int(self.blocks["capacity"].max()), self.params[0].dtype.itemsize
        rows = int((np.array(self.sizes) // self.blocks["size"]).max())
        tiles = ("no_buffer_at", "wide_thetas_at", "wide_grads_at", "staged_at", "zeros_at")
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
        self.scratch = np.zeros((self.workers.size, ends[-1] + 2 * PAGE), np.uint8)
        starts = _row_addresses(self.scratch).reshape(self.workers.shape) // PAGE * PAGE + PAGE
        for name, offset in zip(needs, [0, *ends], strict=False):
            self.workers[name] = starts + offset
        self.workers["capacity"] = capacity
        self.record["workers_at"] = _row_addresses(self.workers)

    def run(self, sgd: SGDOptions) -> list[FlatParam]:
        """Take the step, and return the parameters that the kernel declined."""
        if self.threads != torch.get_num_threads():
            self._allocate_scratch(torch.get_num_threads())
        grads = list(map(_readable_gradient, self.params, self.usual))
        self.tensors["grad_at"] = list(map(Tensor.data_ptr, grads))
        if self.has_halves:
            self.tensors["grad_is_half"] = [grad.dtype == torch.bfloat16 for grad in grads]
        copies = {index: _working_copy(self.params[index]) for index in self.copied}
        for index, theta in copies.items():
            self.tensors["theta_at"][index] = theta.data_ptr()

        job = self.record
        job["lr"], job["weight_decay"] = float(sgd.lr), sgd.weight_decay
        job["momentum"], job["dampening"] = sgd.momentum, sgd.dampening
        job["sign"], job["nesterov"] = -1 if sgd.maximize else 1, sgd.nesterov
        job["next_block"] = job["shared"]
        if len(job) > 1:  # The step to z is a line search, which is the short rule at lr = 1.
            job["m_share"][1], job["lr"][1] = job["lr"][0], 1
        self.kernel.launch(job, self.workers.shape[1])

        for index, theta in copies.items():
            param = self.params[index]
            param.set_weights(param.flat_state.get(MASTER, theta).copy_(theta))
        outcomes = zip(self.block_params, self.blocks["done"][0].tolist(), strict=True)
        return [param for block, done in outcomes if not done for param in block]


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
        by_rows = constraint.scope == "row"
        if by_rows and math.prod(shape[1:]) == 1:
            # An interval for each entry: the ℓ∞ ball, or with an α for each, a clamp.
            kind, by_rows = CLAMPED if rule in REMEMBERING else SIGNS, False
        else:
            size = math.prod(shape[1:]) if by_rows else size
            kind, count = VERTICES[constraint.type_name]
            k = count(constraint, size)
            if rule == "tracking" and constraint.type_name in _WAYPOINTS:
                kind, k = _WAYPOINTS[constraint.type_name], size
    block["kind"], block["by_rows"], block["size"], block["k"] = kind, by_rows, size, k
    block["samples"], block["capacity"] = (0, size) if by_rows else records.sampling(size, k)


def _row_addresses(table: np.ndarray) -> np.ndarray:
    return np.array([row.ctypes.data for row in table])


def _address(flat: Tensor | None) -> int:
    return 0 if flat is None else flat.data_ptr()


def _pieces(size: int, multiple: int) -> Iterator[tuple[int, int]]:
    """Nearly equal runs of about PART entries at most; an even number, for an even split."""
    count = 1 if size <= PART else 2 * math.ceil(size / (2 * PART))
    length = multiple * math.ceil(size / (count * multiple))
    return ((start, min(length, size - start)) for start in range(0, size, length))
