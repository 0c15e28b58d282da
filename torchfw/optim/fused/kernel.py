"""The order of work in a fused step, as every thread of the team runs it.

A *block* is the tensors that share an α, cut into *parts*. Parts are summed one by one and then in
order, so the bits do not depend on the number of threads.
"""

from typing import Any

from .decision import aim, decide, record, safe_limit
from .machine import (
    block_at,
    call,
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
)
from .passes import apply, set_cut, survey, take_peak, write_keys
from .tables import BLOCK_RECORD, FREE
from .top_k import EVERYWHERE, bracket, sample, select

_ATTEMPTS = 3  # at a bracket, which misses about one time in 400
_BLOCK_BYTES = BLOCK_RECORD.itemsize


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
    """Step one block, as number `rank` of the `team` of threads that share it."""
    block = block_at(job.blocks_at, index)
    cell = cell_at(job.blocks_at + index * _BLOCK_BYTES, 0)
    lane = lane_at(job.lanes_at, me)
    leader = lane_at(job.lanes_at, me - rank)
    count = block.end_part - block.first_part
    first = block.first_part + count * rank // team
    end = block.first_part + count * (rank + 1) // team

    for attempt in range(_ATTEMPTS):
        if block.samples:
            sample(job, leader, block, attempt, rank, team, zero)
            _wait(job, team)
        if rank == 0:
            cell.boost = 1.0
            bracket(lane, block.samples, cell, zero)
        _wait(job, team)
        lane.found = 0
        for i in range(first, end):
            if block.by_rows:
                _survey_rows(job, lane, leader, part_at(job.parts_at, i), cell, zero)
            else:
                survey(job, lane, part_at(job.parts_at, i), cell, zero)
        _wait(job, team)
        if rank == 0:
            block.done = decide(job, me, team, block, cell, zero)
        _wait(job, team)
        if block.done:
            break
    else:
        return

    # Backwards, so as to begin with what is still in cache.
    for i in range(end - 1, first - 1, -1):
        part = part_at(job.parts_at, i)
        if block.by_rows:
            _apply_rows(job, lane, leader, part, block, zero)
        else:
            step = job.lr if cell.kind == FREE else block.alpha * cell.pull
            apply(job, lane, part, cell, block.alpha, step, zero)
    _wait(job, team)
    if rank == 0:
        record(job, block)


@exact
def _wait(job: Any, team: int) -> None:
    if team > 1:
        call(job.barrier_at)


@compiled
def _survey_rows(job: Any, lane: Any, leader: Any, part: Any, like: Any, zero: Any) -> None:
    """Survey and aim each row as a part and a cell of its own, and add them up."""
    keep_apart()
    part.gap = part.distance = part.mm = part.theta_theta = 0.0
    part.m_peak = 0
    row = part_at(lane.row_at, 0)
    row.tensor, row.size = part.tensor, like.size
    for number in range(part.start // row.size, (part.start + part.size) // row.size):
        row.start = number * row.size
        cell = cell_at(leader.cells_at, number)
        cell.kind, cell.size, cell.k, cell.boost = like.kind, like.size, like.k, 1.0
        key, last = 0, EVERYWHERE
        if 1 < cell.k < cell.size:
            write_keys(job, lane, row, zero)
            key, last = select(pointer(lane.keys_at, 0, key_of(zero)), cell.size, cell.k)
        set_cut(cell, key, last)
        survey(job, lane, row, cell, zero)
        if 0 < magnitude(row.m_peak, zero) < 1 / safe_limit(zero):
            # The momentum of a dead neuron dwindles until its square vanishes.
            cell.boost = safe_limit(zero) ** 2
            survey(job, lane, row, cell, zero)
        if cell.k == 1:
            take_peak(job, lane, row, cell, zero)
        aim(job, lane, lane.row_at, 0, 1, cell, zero)
        part.gap += row.gap / cell.boost
        part.distance += row.distance
        part.mm += row.mm / cell.boost / cell.boost
        part.theta_theta += row.theta_theta
        part.m_peak = max(part.m_peak, row.m_peak)


@exact
def _apply_rows(job: Any, lane: Any, leader: Any, part: Any, block: Any, zero: Any) -> None:
    row = part_at(lane.row_at, 0)
    row.tensor, row.size = part.tensor, block.size
    for number in range(part.start // row.size, (part.start + part.size) // row.size):
        row.start = number * row.size
        cell = cell_at(leader.cells_at, number)
        alpha = block.alpha * cell.moves
        apply(job, lane, row, cell, alpha, alpha * cell.pull, zero)
