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
    summing,
    tensor_at,
)
from .tables import SIGNS, TILE

_gain = exact(gradient_gain)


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
        cast(_gain(weight, job.momentum, job.dampening), zero),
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
    one = cast(1, zero)
    sign = one if m > zero else -one if m < zero else zero
    return (sign if signs else m) if key > bar else zero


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


@summing
def survey(job: Any, lane: Any, part: Any, cell: Any, zero: Any) -> None:
    """The first pass: a part's sums over the entries above the upper cut, and its candidates."""
    keep_apart()
    part.taken = part.found = part.m_peak = part.m_peak_at = part.theta_peak = 0
    part.mm = part.theta_m = part.theta_theta = part.theta_l1 = 0.0
    part.w_m = part.w_theta = part.w_w = 0.0
    flags, boost = pointer(lane.flags_at, 0, np.uint8(0)), cast(cell.boost, zero)
    signs, at = job.kind == SIGNS, 0
    while at < part.size:
        size, upper, lower = next_tile(part, cell, at, zero)
        thetas, grads, buffers, sgd = stream(job, lane, part, at, zero)
        mm = theta_m = theta_theta = theta_l1 = w_m = w_theta = w_w = taken = zero
        m_peak = theta_peak = key_of(zero)
        for i in range(size):
            theta = thetas[i]
            m, _ = direction(theta, grads[i], buffers[i], sgd)
            key = key_of(m)
            m *= boost
            w = outline(m, key, upper, signs, zero)
            mm += m * m
            theta_m += theta * m
            theta_theta += theta * theta
            theta_l1 += abs(theta)
            w_m += w * m
            w_theta += w * theta
            w_w += w * w
            taken += cast(key > upper, zero)
            m_peak, theta_peak = max(m_peak, key), max(theta_peak, key_of(theta))
            flags[i] = (key > lower) & (key <= upper)
        part.mm += mm
        part.theta_m += theta_m
        part.theta_theta += theta_theta
        part.theta_l1 += theta_l1
        part.w_m += w_m
        part.w_theta += w_theta
        part.w_w += w_w
        part.taken += int(taken)
        part.theta_peak = max(part.theta_peak, theta_peak)
        if m_peak > part.m_peak:
            part.m_peak, part.m_peak_at = m_peak, at
        if lower < upper:
            for start in range(0, size, 64):
                word = flag_bits(lane.flags_at + start)
                if size - start < 64:
                    word &= (1 << (size - start)) - 1
                while word:
                    collect(job, lane, part, at + start + lowest_bit(word), zero)
                    word &= word - 1
        at += size


@exact
def collect(job: Any, lane: Any, part: Any, at: int, zero: Any) -> None:
    """Add an entry to this thread's candidates. Those that do not fit are only counted."""
    if lane.found < lane.capacity:
        thetas, grads, buffers, sgd = stream(job, lane, part, at, zero)
        m, _ = direction(thetas[0], grads[0], buffers[0], sgd)
        pointer(lane.keys_at, 0, key_of(zero))[lane.found] = key_of(m)
        pointer(lane.thetas_at, 0, zero)[lane.found] = thetas[0] if m > 0 else -thetas[0]
        pointer(lane.places_at, 0, np.int32(0))[lane.found] = part.offset + at
    lane.found += 1
    part.found += 1


@compiled
def write_keys(job: Any, lane: Any, part: Any, at: int, end: int, zero: Any) -> None:
    """Put the keys of a run of entries into this thread's scratch space."""
    keep_apart()
    for start in range(at, end, TILE):
        thetas, grads, buffers, sgd = stream(job, lane, part, start, zero)
        keys = pointer(lane.keys_at, start - at, key_of(zero))
        for i in range(min(TILE, end - start)):
            keys[i] = key_of(direction(thetas[i], grads[i], buffers[i], sgd)[0])


@summing
def remeasure(job: Any, lane: Any, part: Any, cell: Any, zero: Any) -> None:
    """The gap and ‖v − θ‖² term by term, for θ so near v that the survey's sums cancel."""
    keep_apart()
    boost, pull, shrink = cast(cell.boost, zero), cast(cell.pull, zero), cast(cell.shrink, zero)
    part.gap = part.distance = 0.0
    signs, at = job.kind == SIGNS, 0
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
    signs, at = job.kind == SIGNS, 0
    while at < part.size:
        size, upper, _ = next_tile(part, cell, at, zero)
        thetas, grads, buffers, sgd = stream(job, lane, part, at, zero)
        for i in range(size):
            m, buffer = direction(thetas[i], grads[i], buffers[i], sgd)
            w = outline(m * boost, key_of(m), upper, signs, zero)
            theta = shrink * thetas[i]
            buffers[i], thetas[i] = buffer, fma(push, w, fma(fade, theta, theta))
        at += size
