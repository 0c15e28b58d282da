"""The loops over entries. Each recomputes the direction m, which costs less than storing it.

`zero` is a 0 of the working dtype, and stands for that dtype throughout the kernel.
"""

from typing import Any

import numpy as np

from ..scalars import COLUMN, gradient_gain
from .machine import (
    cast,
    compiled,
    exact,
    flag_bits,
    fma,
    keep_apart,
    key_of,
    lowest_bit,
    pointer,
    prefetch,
    sign_or_self,
    spliced,
    summing,
    tensor_at,
)
from .tables import SIGNS, TILE

# What a survey gathers beyond the sums of m² and θm and θ², and m's peak.
_NO_MORE, _THETA_L1, _VERTEX, _CANDIDATES, _EVERYTHING = 0, 1, 2, 4, 7
gain_of = exact(gradient_gain)


@exact
def stream(job: Any, lane: Any, part: Any, at: int, zero: Any) -> Any:
    """Pointers to a part's θ, gradient and momentum from `at` on, and SGD's coefficients."""
    tensor = tensor_at(job.tensors_at, part.tensor)
    start = part.start + at
    buffer = pointer(tensor.buffer_at, start, zero)
    if job.momentum == 0:
        buffer = pointer(lane.no_buffer_at, 0, zero)
    weight = pointer(tensor.scalars_at, 0, np.float64(0))[COLUMN.momentum_weight]
    sgd = (
        cast(job.sign, zero),
        cast(job.weight_decay, zero),
        cast(job.momentum, zero),
        cast(gain_of(weight, job.momentum, job.dampening), zero),
        job.nesterov != 0,
    )
    return pointer(tensor.theta_at, start, zero), pointer(tensor.grad_at, start, zero), buffer, sgd


@exact
def direction(theta: Any, grad: Any, buffer: Any, sgd: Any) -> Any:
    """SGD's direction, and its new momentum."""
    sign, weight_decay, momentum, gain, nesterov = sgd
    d = fma(weight_decay, theta, sign * grad)
    buffer = fma(gain, d, momentum * buffer)
    return fma(momentum, buffer, d) if nesterov else buffer, buffer


@exact
def outline(m: Any, key: Any, bar: Any, signs: bool, zero: Any) -> Any:
    """An entry of w, the vertex before it is scaled and negated."""
    return sign_or_self(m, signs) if key > max(bar, key_of(zero)) else zero


@exact
def _look_ahead(thetas: Any, grads: Any, buffers: Any, size: int) -> None:
    """Touch the next tile's pages now: the hardware's own prefetch stops at each page's end."""
    for offset in range(4 * TILE, 4 * (TILE + size), 1024):  # in bytes, for float32
        prefetch(thetas, offset)
        prefetch(grads, offset)
        prefetch(buffers, offset)


@exact
def set_cut(cell: Any, key: int, last: int) -> None:
    cell.upper = cell.lower = key
    cell.upper_last = cell.lower_last = last


@exact
def next_tile(part: Any, cell: Any, at: int, zero: Any) -> Any:
    """The length of a run that no cut divides, and the keys that its entries must exceed."""
    place, size, key = part.offset + at, min(TILE, part.size - at), key_of(zero)
    if place < cell.upper_last:
        size = min(size, cell.upper_last - place)
    if place < cell.lower_last:
        size = min(size, cell.lower_last - place)
    upper = cast(cell.upper - (place < cell.upper_last), key)
    return size, upper, cast(cell.lower - (place < cell.lower_last), key)


@spliced
def _add_tile(job: Any, lane: Any, part: Any, cell: Any, at: int, need: int, zero: Any) -> Any:
    """Add one tile to a part's sums. `need` is a constant, so what it rules out costs nothing."""
    size, upper, lower = next_tile(part, cell, at, zero)
    thetas, grads, buffers, sgd = stream(job, lane, part, at, zero)
    _look_ahead(thetas, grads, buffers, size)
    flags, boost = pointer(lane.flags_at, 0, np.uint8(0)), cast(cell.boost, zero)
    mm = theta_m = theta_theta = theta_l1 = w_m = w_theta = w_w = zero
    m_peak = theta_peak = taken = key_of(zero)
    signs = cell.kind == SIGNS
    for i in range(size):
        theta = thetas[i]
        m, _ = direction(theta, grads[i], buffers[i], sgd)
        key = key_of(m)
        m *= boost
        mm += m * m
        theta_m += theta * m
        theta_theta += theta * theta
        m_peak = max(m_peak, key)
        if need & _THETA_L1:
            theta_l1 += abs(theta)
        if need & _VERTEX:
            w = outline(m, key, upper, signs, zero)
            w_m += w * m
            w_theta += w * theta
            w_w += w * w
            theta_peak = max(theta_peak, key_of(theta))
        if need & _CANDIDATES:
            taken = cast(taken + (key > upper), key)
            flags[i] = (key > lower) & (key <= upper)
    if need == _NO_MORE:
        w_m, w_theta, w_w = mm, theta_m, mm
    part.mm += mm
    part.theta_m += theta_m
    part.theta_theta += theta_theta
    part.theta_l1 += theta_l1
    part.w_m += w_m
    part.w_theta += w_theta
    part.w_w += w_w
    part.taken += taken
    part.theta_peak = max(part.theta_peak, theta_peak)
    if m_peak > part.m_peak:
        part.m_peak, part.m_peak_at = m_peak, at
    return size, lower < upper


@summing
def survey(job: Any, lane: Any, part: Any, cell: Any, zero: Any) -> None:
    """The first pass: a part's sums over the entries above the upper cut, and its candidates."""
    keep_apart()
    part.taken = part.found = part.m_peak = part.m_peak_at = part.theta_peak = 0
    part.mm = part.theta_m = part.theta_theta = part.theta_l1 = 0.0
    part.w_m = part.w_theta = part.w_w = 0.0
    at = 0
    while at < part.size:
        if cell.k == cell.size and cell.kind != SIGNS:
            size, flagged = _add_tile(job, lane, part, cell, at, _NO_MORE, zero)
        elif cell.k == cell.size:
            size, flagged = _add_tile(job, lane, part, cell, at, _VERTEX, zero)
        elif cell.k == 1:
            size, flagged = _add_tile(job, lane, part, cell, at, _THETA_L1, zero)
        else:
            size, flagged = _add_tile(job, lane, part, cell, at, _EVERYTHING, zero)
        if flagged:
            _collect(job, lane, part, at, size, zero)
        at += size


@exact
def _collect(job: Any, lane: Any, part: Any, at: int, size: int, zero: Any) -> None:
    """Add a tile's flagged entries to this thread's candidates. Past its room they only count."""
    thetas, grads, buffers, sgd = stream(job, lane, part, at, zero)
    keys, signed = pointer(lane.keys_at, 0, key_of(zero)), pointer(lane.thetas_at, 0, zero)
    places, place = pointer(lane.places_at, 0, np.int32(0)), part.offset + at
    flags, found, capacity = lane.flags_at, lane.found, lane.capacity
    for start in range(0, size, 64):
        word = flag_bits(flags + start)
        if size - start < 64:
            word &= (1 << (size - start)) - 1
        while word:
            i, j = start + lowest_bit(word), min(found, capacity)  # one spare slot takes the rest
            m, _ = direction(thetas[i], grads[i], buffers[i], sgd)
            keys[j], signed[j], places[j] = key_of(m), thetas[i] * sign_or_self(m, True), place + i
            found, word = found + 1, word & (word - 1)
    part.found += found - lane.found
    lane.found = found


@compiled
def take_peak(job: Any, lane: Any, part: Any, cell: Any, zero: Any) -> None:
    """For k = 1: cut at the part's first largest entry, and add that entry to its sums."""
    keep_apart()
    at, peak = part.m_peak_at, cast(part.m_peak, key_of(zero))
    thetas, grads, buffers, sgd = stream(job, lane, part, at, zero)
    size = min(TILE, part.size - at)
    first = cast(size, peak)
    for i in range(size):
        key = key_of(direction(thetas[i], grads[i], buffers[i], sgd)[0])
        first = min(first, cast(i if key == peak else size, peak))
    m = direction(thetas[first], grads[first], buffers[first], sgd)[0] * cast(cell.boost, zero)
    w = np.float64(outline(m, peak, key_of(zero), cell.kind == SIGNS, zero))
    part.w_m, part.w_theta, part.w_w = w * m, w * thetas[first], w * w
    set_cut(cell, part.m_peak, part.offset + at + first + 1)


@compiled
def write_keys(job: Any, lane: Any, part: Any, zero: Any) -> None:
    """Put the keys of a part's entries into this thread's scratch space."""
    keep_apart()
    for start in range(0, part.size, TILE):
        thetas, grads, buffers, sgd = stream(job, lane, part, start, zero)
        keys = pointer(lane.keys_at, start, key_of(zero))
        for i in range(min(TILE, part.size - start)):
            keys[i] = key_of(direction(thetas[i], grads[i], buffers[i], sgd)[0])


@summing
def remeasure(job: Any, lane: Any, part: Any, cell: Any, zero: Any) -> None:
    """The gap and ‖v − θ‖² term by term, for θ so near v that the survey's sums cancel."""
    keep_apart()
    boost, pull, shrink = cast(cell.boost, zero), cast(cell.pull, zero), cast(cell.shrink, zero)
    part.gap = part.distance = 0.0
    signs, at = cell.kind == SIGNS, 0
    while at < part.size:
        size, upper, _ = next_tile(part, cell, at, zero)
        thetas, grads, buffers, sgd = stream(job, lane, part, at, zero)
        gap = distance = zero
        for i in range(size):
            m, _ = direction(thetas[i], grads[i], buffers[i], sgd)
            away = fma(pull, outline(m * boost, key_of(m), upper, signs, zero), shrink * thetas[i])
            gap += m * boost * away
            distance += away * away
        part.gap += gap
        part.distance += distance
        at += size


@compiled
def apply(job: Any, lane: Any, part: Any, cell: Any, alpha: float, step: float, zero: Any) -> None:
    """The second pass: θ ← θ − α·θ − step·w, which is θ + α(v − θ) when step is α·pull."""
    keep_apart()
    boost, shrink = cast(cell.boost, zero), cast(cell.shrink, zero)
    fade, push = cast(-alpha, zero), cast(-step, zero)
    signs, at = cell.kind == SIGNS, 0
    while at < part.size:
        size, upper, _ = next_tile(part, cell, at, zero)
        thetas, grads, buffers, sgd = stream(job, lane, part, at, zero)
        _look_ahead(thetas, grads, buffers, size)
        for i in range(size):
            m, buffer = direction(thetas[i], grads[i], buffers[i], sgd)
            w = outline(m * boost, key_of(m), upper, signs, zero)
            theta = shrink * thetas[i]
            buffers[i], thetas[i] = buffer, fma(push, w, fma(fade, theta, theta))
        at += size
