"""Exact top-k without a sort.

A small sample brackets the k-th largest entry. The survey sums what lies above the bracket and
collects what lies inside, and only those candidates are searched. A bracket that misses is noticed
from the counts, and drawn again.
"""

import math
from typing import Any

import numpy as np

from .machine import cast, compiled, exact, keep_apart, key_of, lane_at, magnitude, part_at, pointer
from .passes import direction, set_cut, stream, take_peak
from .tables import SIGNS, SPREAD

EVERYWHERE = 2**62  # as the position of a cut: take every entry with this key


@exact
def _count_from(keys: Any, size: int, low: Any) -> int:
    count = cast(0, low)
    for i in range(size):
        count = cast(count + (keys[i] >= low), low)
    return count


@compiled
def select(keys: Any, size: int, k: int) -> tuple[Any, int]:
    """The cut that takes the k largest of `keys`: a key, and the index after its last tie.

    It bisects on the key. Each count is a vectorised pass, and no order of the input is bad.
    """
    keep_apart()
    low = high = keys[0]
    for i in range(size):
        low, high = min(low, keys[i]), max(high, keys[i])
    above = 0  # how many exceed `high`
    while low < high:
        middle = cast(high - (high - low) // 2, low)
        count = _count_from(keys, size, middle)
        if count == k:
            return np.int64(middle), size
        if count > k:
            low = middle
        else:
            high, above = cast(middle - 1, low), count
    last = 0
    while above < k:
        above += keys[last] == high
        last += 1
    return np.int64(high), last


@compiled
def _cut_among(lane: Any, size: int, k: int, zero: Any) -> tuple[Any, int]:
    """The cut through the whole cell that takes k of the `size` entries in the scratch space."""
    keep_apart()
    if k < 1:
        return np.int64(key_of(cast(math.inf, zero))), 0
    if k > size:
        return 0, EVERYWHERE
    key, last = select(pointer(lane.keys_at, 0, key_of(zero)), size, k)
    return key, pointer(lane.places_at, 0, np.int32(0))[last - 1] + 1


@compiled
def bracket(job: Any, lane: Any, block: Any, cell: Any, attempt: int, zero: Any) -> None:
    """Set a cell's two cuts, so that its k-th entry very probably lies between them."""
    keep_apart()
    if cell.k in (1, cell.size):  # the survey needs no help to find the peak
        set_cut(cell, 0, EVERYWHERE)
        return
    samples, index = block.samples, block.first_part
    keys, places = pointer(lane.keys_at, 0, key_of(zero)), pointer(lane.places_at, 0, np.int32(0))
    noise, stride = np.uint64(attempt), cell.size / max(samples, 1)
    for j in range(samples):
        # One entry from each stretch, at a pseudo-random place: fair to sorted and periodic input.
        noise = noise * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        start, end = int(j * stride), int((j + 1) * stride)
        place = start + ((np.int64(noise >> np.uint64(32)) * (end - start)) >> 32)
        while place >= part_at(job.parts_at, index).offset + part_at(job.parts_at, index).size:
            index += 1
        part = part_at(job.parts_at, index)
        thetas, grads, buffers, sgd = stream(job, lane, part, place - part.offset, zero)
        keys[j], places[j] = key_of(direction(thetas[0], grads[0], buffers[0], sgd)[0]), place
    share = cell.k / cell.size
    guess, doubt = samples * share, SPREAD * math.sqrt(samples * share * (1 - share))
    cell.upper, cell.upper_last = _cut_among(
        lane, samples, int(guess - doubt - SPREAD * share), zero
    )
    cell.lower, cell.lower_last = _cut_among(lane, samples, int(guess + doubt + SPREAD), zero)


@compiled
def settle(job: Any, me: int, lanes: int, block: Any, cell: Any, zero: Any) -> bool:
    """Turn the bracket into the exact cut and complete the sums. False if the bracket missed."""
    keep_apart()
    lane = lane_at(job.lanes_at, me)
    if cell.k == cell.size:
        return True
    if cell.k == 1:
        best = block.first_part
        for index in range(best, block.end_part):
            if part_at(job.parts_at, index).m_peak > part_at(job.parts_at, best).m_peak:
                best = index
        take_peak(job, lane, part_at(job.parts_at, best), cell, zero)
        return True
    missing, found = cell.k, 0
    for index in range(block.first_part, block.end_part):
        missing -= part_at(job.parts_at, index).taken
        found += part_at(job.parts_at, index).found
    if not 0 <= missing <= found <= block.capacity:
        return False
    if missing == 0:
        set_cut(cell, cell.upper, cell.upper_last)
        return True

    keys, places = pointer(lane.keys_at, 0, key_of(zero)), pointer(lane.places_at, 0, np.int32(0))
    thetas, end = pointer(lane.thetas_at, 0, zero), lane.found
    for other in range(1, lanes):
        theirs = lane_at(job.lanes_at, other)
        for j in range(theirs.found):
            keys[end + j] = pointer(theirs.keys_at, 0, key_of(zero))[j]
            places[end + j] = pointer(theirs.places_at, 0, np.int32(0))[j]
            thetas[end + j] = pointer(theirs.thetas_at, 0, zero)[j]
        end += theirs.found
    key, last = _cut_among(lane, found, missing, zero)
    set_cut(cell, key, last)

    start, signs = 0, cell.kind == SIGNS
    for index in range(block.first_part, block.end_part):
        part = part_at(job.parts_at, index)
        w_m = w_theta = w_w = 0.0
        for j in range(start, start + part.found):
            m = np.float64(magnitude(keys[j], zero))
            w = (m > 0 if signs else m) * (keys[j] + (places[j] < last) > key)
            w_m, w_theta, w_w = w_m + w * m, w_theta + w * thetas[j], w_w + w * w
        part.w_m, part.w_theta, part.w_w = part.w_m + w_m, part.w_theta + w_theta, part.w_w + w_w
        start += part.found
    return True
