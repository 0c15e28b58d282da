"""The order of work in a fused step, as every thread of the team runs it.

A *block* is the tensors that share an α, cut into *parts*. Parts are summed one by one and then in
order, so the bits do not depend on the number of threads.
"""

from typing import Any

from .decision import decide, place_vertex, recall, record, record_residual, safe_limit
from .intrinsics import (
    block_at,
    call,
    compiled,
    exact,
    job_at,
    keep_apart,
    key_of,
    magnitude,
    part_at,
    pointer,
    spliced,
    take_next_block,
    vertex_at,
    worker_at,
)
from .passes import apply, measure, set_cut, take_peak, write_keys
from .records import BLOCK_RECORD, FREE, THRESHOLDED
from .residual import follow, inspect, level_of, measure_beyond
from .top_k import EVERYWHERE, bracket, sample, select

_ATTEMPTS = 3  # at a bracket, which misses about one time in 400
_BLOCK_BYTES = BLOCK_RECORD.itemsize


@spliced
def work(address: int, zero: Any) -> None:
    job = job_at(address, 0)
    me, team = (call(job.worker_id_at), call(job.worker_count_at)) if job.worker_id_at else (0, 1)
    # All threads work together on each large block, and then take small ones as they come.
    index = 0
    while True:
        together = index < job.shared
        index = index if together else take_next_block(job)
        if index >= job.blocks:
            return
        _step(address, index, me, me if together else 0, team if together else 1, zero)
        index += 1


@exact
def _vertex_of(job: Any, index: int) -> Any:
    return vertex_at(job.blocks_at + index * _BLOCK_BYTES, 0)


@spliced
def _step(address: int, index: int, me: int, rank: int, team: int, zero: Any) -> None:
    """Step one block, as number `rank` of the `team` of threads that share it."""
    main = job_at(address, 0)
    job = job_at(address, main.jobs - 1)  # the one that writes
    main_block, block = block_at(main.blocks_at, index), block_at(job.blocks_at, index)
    count = main_block.end_part - main_block.first_part
    first = main_block.first_part + count * rank // team
    end = main_block.first_part + count * (rank + 1) // team
    vertex, worker = _vertex_of(job, index), worker_at(job.workers_at, me)

    for attempt in range(_ATTEMPTS):
        for number in range(main.jobs):
            _bracket(job_at(address, number), index, me, rank, team, attempt, zero)
        for i in range(first, end):
            if job.follows:
                inspect(job, worker, part_at(job.parts_at, i), zero)
            for number in range(main.jobs):  # both while the part is in the cache
                _measure(job_at(address, number), index, me, rank, i, zero)
        _wait(job, team)
        if vertex.kind == THRESHOLDED and not block.by_rows:
            vertex.level = level_of(job, job.parts_at, block.first_part, block.end_part)
            for i in range(end - 1, first - 1, -1):
                measure_beyond(job, worker, part_at(job.parts_at, i), vertex, zero)
            _wait(job, team)
        if rank == 0:
            main_block.done = _decide(address, index, me, team, zero)
        _wait(job, team)
        if main_block.done:
            break
    else:
        return

    # Backwards, so as to begin with what is still in cache.
    for i in range(end - 1, first - 1, -1):
        part = part_at(job.parts_at, i)
        if block.by_rows:
            _apply_rows(job, worker, worker_at(job.workers_at, me - rank), part, block, zero)
        elif job.follows:
            part.checksum = follow(job, worker, part, vertex, block.alpha, block.fade, zero)
        else:
            step = job.lr if vertex.kind == FREE else block.alpha * vertex.pull
            apply(job, worker, part, vertex, block.alpha, step, zero)
    _wait(job, team)
    if rank == 0:
        record(main, main_block, zero)
        if job.follows:
            record_residual(job, block)


@spliced
def _bracket(job: Any, index: int, me: int, rank: int, team: int, attempt: int, zero: Any) -> None:
    block, worker = block_at(job.blocks_at, index), worker_at(job.workers_at, me)
    if block.samples:
        sample(job, worker, worker_at(job.workers_at, me - rank), block, attempt, rank, team, zero)
        _wait(job, team)
    if rank == 0:
        _vertex_of(job, index).boost = 1.0
        bracket(worker, block.samples, _vertex_of(job, index), zero)
    _wait(job, team)
    worker.found = 0


@spliced
def _measure(job: Any, index: int, me: int, rank: int, i: int, zero: Any) -> None:
    worker, part, vertex = (
        worker_at(job.workers_at, me),
        part_at(job.parts_at, i),
        _vertex_of(job, index),
    )
    if block_at(job.blocks_at, index).by_rows:
        _measure_rows(job, worker, worker_at(job.workers_at, me - rank), part, vertex, zero)
    else:
        measure(job, worker, part, vertex, zero)


@spliced
def _decide(address: int, index: int, me: int, team: int, zero: Any) -> bool:
    main = job_at(address, 0)
    for number in range(main.jobs):
        job = job_at(address, number)
        block = block_at(job.blocks_at, index)
        if not decide(job, me, team, block, _vertex_of(job, index), zero):
            return False
        # The portable path sees to a block that is to stay still, or to forget its residual.
        if job.follows and not (block_at(main.blocks_at, index).alpha and recall(job, block, zero)):
            return False
    return True


@exact
def _wait(job: Any, team: int) -> None:
    if team > 1:
        call(job.barrier_at)


@compiled
def _measure_rows(job: Any, worker: Any, leader: Any, part: Any, like: Any, zero: Any) -> None:
    """Measure each row as a part of its own, place its vertex, and add the rows up."""
    keep_apart()
    part.gap = part.distance = part.mm = part.theta_theta = part.alphas = 0.0
    part.m_peak = 0
    row = part_at(worker.row_at, 0)
    row.tensor, row.size = part.tensor, like.size
    for number in range(part.start // row.size, (part.start + part.size) // row.size):
        row.start = number * row.size
        vertex = vertex_at(leader.vertices_at, number)
        vertex.kind, vertex.size, vertex.k, vertex.boost = like.kind, like.size, like.k, 1.0
        key, last = 0, EVERYWHERE
        if 1 < vertex.k < vertex.size:
            write_keys(job, worker, row, zero)
            key, last = select(pointer(worker.keys_at, 0, key_of(zero)), vertex.size, vertex.k)
        set_cut(vertex, key, last)
        measure(job, worker, row, vertex, zero)
        if 0 < magnitude(row.m_peak, zero) < 1 / safe_limit(zero):
            # The momentum of a dead neuron dwindles until its square vanishes.
            vertex.boost = safe_limit(zero) ** 2
            measure(job, worker, row, vertex, zero)
        if vertex.k == 1:
            take_peak(job, worker, row, vertex, zero)
        if vertex.kind == THRESHOLDED:
            vertex.level = level_of(job, worker.row_at, 0, 1)
            measure_beyond(job, worker, row, vertex, zero)
        place_vertex(job, worker, worker.row_at, 0, 1, vertex, zero)
        # A row that follows z has a line search of its own.
        vertex.own_alpha = min(row.gap / vertex.boost / row.distance, 1.0) if row.gap > 0 else 0.0
        part.alphas += vertex.own_alpha
        part.gap += row.gap / vertex.boost
        part.distance += row.distance
        part.mm += row.mm / vertex.boost / vertex.boost
        part.theta_theta += row.theta_theta
        part.m_peak = max(part.m_peak, row.m_peak)


@exact
def _apply_rows(job: Any, worker: Any, leader: Any, part: Any, block: Any, zero: Any) -> None:
    row = part_at(worker.row_at, 0)
    row.tensor, row.size, part.checksum = part.tensor, block.size, 0
    for number in range(part.start // row.size, (part.start + part.size) // row.size):
        row.start = number * row.size
        vertex = vertex_at(leader.vertices_at, number)
        if job.follows:
            part.checksum += follow(job, worker, row, vertex, vertex.own_alpha, block.fade, zero)
        else:
            alpha = block.alpha * vertex.moves
            apply(job, worker, row, vertex, alpha, alpha * vertex.pull, zero)
