"""The fused step of one job, as every thread of the team runs it.

A *block* is the tensors that share an α, cut into *parts*. Parts are summed one by one and then in
order, so the bits do not depend on the number of threads.
"""

import math
from typing import Any

import numpy as np

from ... import step_rules
from ..scalars import COLUMN, gradient_gain, weigh_gradients
from .machine import (
    block_at,
    call,
    cast,
    cell_at,
    compiled,
    exact,
    job_at,
    keep_apart,
    key_of,
    lane_at,
    magnitude,
    part_at,
    pointer,
    spliced,
    take_next_block,
    tensor_at,
)
from .passes import apply, remeasure, set_cut, survey, take_peak, write_keys
from .tables import BLOCK_RECORD, FREE, SIGNS
from .top_k import EVERYWHERE, bracket, select, settle

_ATTEMPTS = 3
_BLOCK_BYTES = BLOCK_RECORD.itemsize
_step_size, _gain, _weigh = (
    exact(step_rules.step_size),
    exact(gradient_gain),
    exact(weigh_gradients),
)


@spliced
def work(address: int, zero: Any) -> None:
    job = job_at(address, 0)
    me, team = (call(job.lane_id_at), call(job.lane_count_at)) if job.lane_id_at else (0, 1)
    # All threads work together on each large block, and then take small ones as they come.
    index = 0
    while True:
        together = index < job.shared
        index = index if together else take_next_block(job)
        if index >= job.blocks:
            return
        _step(job, index, me, me if together else 0, team if together else 1, zero)
        index += 1


@spliced
def _step(job: Any, index: int, me: int, rank: int, team: int, zero: Any) -> None:
    block = block_at(job.blocks_at, index)
    lane = lane_at(job.lanes_at, me)
    cell = cell_at(job.blocks_at + index * _BLOCK_BYTES, 0)
    leader = lane_at(job.lanes_at, me - rank)
    count = block.end_part - block.first_part
    first = block.first_part + count * rank // team
    end = block.first_part + count * (rank + 1) // team

    for attempt in range(_ATTEMPTS):
        if rank == 0:
            cell.boost = 1.0
            if not block.by_rows:
                bracket(job, lane, block, cell, attempt, zero)
        _wait(job, team)
        lane.found = 0
        for i in range(first, end):
            if block.by_rows:
                _survey_rows(job, lane, leader, part_at(job.parts_at, i), cell, zero)
            else:
                survey(job, lane, part_at(job.parts_at, i), cell, zero)
        _wait(job, team)
        if rank == 0:
            block.done = _decide(job, me, team, block, cell, zero)
        _wait(job, team)
        if block.done:
            break
    else:
        return

    # Backwards, so as to begin with what is still in cache.
    for i in range(end - 1, first - 1, -1):
        part = part_at(job.parts_at, i)
        for start in range(0, part.size, cell.size):
            run = part
            own = cell
            if block.by_rows:
                run = part_at(lane.row_at, 0)
                own = cell_at(leader.cells_at, _enter_row(run, part, start, cell.size))
            alpha = block.alpha * own.moves
            apply(
                job, lane, run, own, alpha, job.lr if cell.kind == FREE else alpha * own.pull, zero
            )
    _wait(job, team)
    if rank == 0:
        _record(job, block)


@exact
def _wait(job: Any, team: int) -> None:
    if team > 1:
        call(job.barrier_at)


@exact
def _scalars(job: Any, part: Any) -> Any:
    return pointer(tensor_at(job.tensors_at, part.tensor).scalars_at, 0, np.float64(0))


@exact
def _weights(job: Any, scalars: Any) -> Any:
    weight = scalars[COLUMN.momentum_weight]
    return _weigh(
        weight, _gain(weight, job.momentum, job.dampening), job.momentum, job.nesterov != 0
    )


@exact
def _limit(zero: Any) -> float:
    """Magnitudes between this and its inverse can be squared and summed in the working dtype."""
    return 1e15 if key_of(cast(1, zero)) < 2**31 else 1e140


@exact
def _enter_row(row: Any, part: Any, start: int, width: int) -> int:
    """Make `row` describe one row of a part, and return the row's number."""
    row.tensor, row.start, row.size = part.tensor, part.start + start, width
    return row.start // width


@compiled
def _survey_rows(job: Any, lane: Any, leader: Any, part: Any, like: Any, zero: Any) -> None:
    keep_apart()
    part.gap = part.distance = part.mm = part.theta_theta = 0.0
    part.m_peak = 0
    for start in range(0, part.size, like.size):
        row = part_at(lane.row_at, 0)
        cell = cell_at(leader.cells_at, _enter_row(row, part, start, like.size))
        cell.kind, cell.size, cell.k, cell.boost = like.kind, like.size, like.k, 1.0
        key, last = 0, EVERYWHERE
        if 1 < cell.k < cell.size:
            write_keys(job, lane, row, row.offset, row.size, zero)
            key, last = select(pointer(lane.keys_at, 0, key_of(zero)), cell.size, cell.k)
        set_cut(cell, key, last)
        survey(job, lane, row, cell, zero)
        if 0 < magnitude(row.m_peak, zero) < 1 / _limit(zero):
            # The momentum of a dead neuron dwindles until its square vanishes.
            cell.boost = _limit(zero) ** 2
            survey(job, lane, row, cell, zero)
        if cell.k == 1:
            take_peak(job, lane, row, cell, zero)
        _aim(job, lane, lane.row_at, 0, 1, cell, zero)
        part.gap += row.gap / cell.boost
        part.distance += row.distance
        part.mm += row.mm / cell.boost / cell.boost
        part.theta_theta += row.theta_theta
        part.m_peak = max(part.m_peak, row.m_peak)


@compiled
def _aim(job: Any, lane: Any, parts_at: int, first: int, end: int, cell: Any, zero: Any) -> None:
    """From a cell's sums to its vertex v = −pull·w, and each part's gap and ‖v − θ‖²."""
    keep_apart()
    theta_theta = theta_l1 = w_w = 0.0
    theta_peak = m_peak = 0
    for i in range(first, end):
        part = part_at(parts_at, i)
        theta_theta, theta_l1, w_w = (
            theta_theta + part.theta_theta,
            theta_l1 + part.theta_l1,
            w_w + part.w_w,
        )
        theta_peak, m_peak = max(theta_peak, part.theta_peak), max(m_peak, part.m_peak)
    radius = _scalars(job, part_at(parts_at, first))[COLUMN.radius]
    # The set's norm of θ; for k-support, a lower bound.
    if cell.kind == SIGNS:
        pull, norm = radius, max(np.float64(magnitude(theta_peak, zero)), theta_l1 / cell.k)
    else:
        pull, norm = radius / math.sqrt(w_w), math.sqrt(theta_theta)
    cell.moves = m_peak > 0
    shrink = radius / norm if cell.moves and job.lr > 0 and norm > radius else 1.0
    cell.pull, cell.shrink = pull if cell.moves else 0.0, shrink
    distance = 0.0
    for i in range(first, end):
        part = part_at(parts_at, i)
        part.gap = part.distance = 0.0
        if cell.moves:
            part.gap = shrink * part.theta_m + pull * part.w_m
            part.distance = (
                shrink * (shrink * part.theta_theta + 2 * pull * part.w_theta)
                + pull * pull * part.w_w
            )
        distance += part.distance
    if cell.moves and distance < step_rules.CANCELLED * (
        shrink * shrink * theta_theta + pull * pull * w_w
    ):
        for i in range(first, end):
            remeasure(job, lane, part_at(parts_at, i), cell, zero)


@compiled
def _decide(job: Any, me: int, team: int, block: Any, cell: Any, zero: Any) -> bool:
    """Choose α for a surveyed block, or decline it."""
    keep_apart()
    first, end, limit = block.first_part, block.end_part, _limit(zero)
    joint = part_at(job.parts_at, first).tensor != part_at(job.parts_at, end - 1).tensor
    m_peak, t, weight = 0, 0.0, 0.0
    for i in range(first, end):
        part = part_at(job.parts_at, i)
        if not (magnitude(part.m_peak, zero) < limit and part.theta_theta < limit * limit):
            return False
        m_peak = max(m_peak, part.m_peak)
        if i == end - 1 or part_at(job.parts_at, i + 1).tensor != part.tensor:
            if magnitude(m_peak, zero) < 1 / limit and (joint or m_peak > 0):
                return False
            scalars, m_peak = _scalars(job, part), 0
            t, weight = max(t, scalars[COLUMN.step]), max(weight, _weights(job, scalars)[1])
    if cell.kind == FREE:
        cell.shrink, cell.moves, block.alpha = 1.0, 1.0, 0.0
        return True

    radius = _scalars(job, part_at(job.parts_at, first))[COLUMN.radius]
    if not 1 / limit < radius < limit:
        return False
    if not block.by_rows:
        if not settle(job, me, team, block, cell, zero):
            return False
        _aim(job, lane_at(job.lanes_at, me), job.parts_at, first, end, cell, zero)
    gap = distance = length = 0.0
    for i in range(first, end):
        part = part_at(job.parts_at, i)
        part.gap /= weight
        gap, distance, length = gap + part.gap, distance + part.distance, length + part.mm
    alpha = _step_size(
        job.rule,
        job.lr,
        t,
        max(gap, 0.0),
        math.sqrt(distance),
        math.sqrt(length),
        radius * block.diameter,
    )
    block.alpha = min(alpha, 1.0) if alpha > 0 and length > 0 else 0.0
    return True


@compiled
def _record(job: Any, block: Any) -> None:
    keep_apart()
    for i in range(block.first_part, block.end_part):
        part = part_at(job.parts_at, i)
        scalars = _scalars(job, part)
        if part.start == 0:
            scalars[COLUMN.step] += 1
            scalars[COLUMN.momentum_weight] = _weights(job, scalars)[0]
            scalars[COLUMN.step_size] = block.alpha
        scalars[COLUMN.gap] += part.gap
