"""The loops that only the tracking and vertex rules need, which keep the residual z − θ."""

from typing import Any

import numpy as np

from ..state import CHECKSUM_SALT, COLUMN
from .intrinsics import (
    bits_of,
    cast,
    compiled,
    exact,
    fma,
    keep_apart,
    key_of,
    part_at,
    pointer,
    summing,
    tensor_at,
)
from .passes import beyond, next_tile, outline
from .records import CLAMPED, SIGNS, TILE
from .tiles import asked, look_ahead, read_stored, read_tile, residuals_of, round_tile, shares_of


@exact
def _checksum_term(z: Any) -> Any:
    bits = bits_of(np.float32(z))
    return np.int32((bits + CHECKSUM_SALT) * (bits >> 23))


@compiled
def inspect(job: Any, worker: Any, part: Any, zero: Any) -> None:
    """A part's share of the checksum of z, and its largest weight."""
    keep_apart()
    checksum, largest = np.int32(0), key_of(zero)
    for at in range(0, part.size, TILE):
        size = min(TILE, part.size - at)
        thetas, grads, _, _ = read_stored(job, worker, part, at, size, zero)
        residuals = residuals_of(job, part, at, zero)
        look_ahead(thetas, residuals, grads, size)
        for i in range(size):
            checksum = np.int32(checksum + _checksum_term(thetas[i] + residuals[i]))
            largest = max(largest, key_of(thetas[i]))
    part.checksum, part.largest_theta = checksum, largest


@compiled
def level_of(job: Any, parts_at: int, first: int, end: int) -> float:
    """The size that an entry of the direction must pass for its vertex to improve on θ."""
    keep_apart()
    along = 0.0
    for i in range(first, end):
        along += part_at(parts_at, i).theta_m
    tensor = tensor_at(job.tensors_at, part_at(parts_at, first).tensor)
    return max(0.0, -along / pointer(tensor.scalars_at, 0, np.float64(0))[COLUMN.radius])


@summing
def measure_beyond(job: Any, worker: Any, part: Any, vertex: Any, zero: Any) -> None:
    """The sums over w, when w is what the direction has beyond ±level."""
    keep_apart()
    part.w_m = part.w_theta = part.w_w = part.w_l1 = 0.0
    bar, boost = cast(vertex.level, zero), cast(vertex.boost, zero)
    for at in range(0, part.size, TILE):
        size = min(TILE, part.size - at)
        thetas, staged, _, _ = read_tile(job, worker, part, at, size, zero)
        w_m = w_theta = w_w = w_l1 = zero
        for i in range(size):
            m = staged[i] * boost
            w = beyond(m, bar)
            w_m, w_theta, w_w, w_l1 = (
                w_m + w * m,
                w_theta + w * thetas[i],
                w_w + w * w,
                w_l1 + abs(w),
            )
        part.w_m += w_m
        part.w_theta += w_theta
        part.w_w += w_w
        part.w_l1 += w_l1


@compiled
def follow(
    job: Any, worker: Any, part: Any, vertex: Any, alpha: float, fade: float, zero: Any
) -> Any:
    """The second pass: a step from θ or the origin towards z. It returns the new checksum."""
    keep_apart()
    boost, level = cast(vertex.boost, zero), cast(vertex.level, zero)
    pull, step, keep = cast(vertex.pull, zero), cast(alpha, zero), cast(fade, zero)
    start_share = cast(0 if job.from_origin else vertex.shrink, zero)
    signs, clamped, shares = vertex.kind == SIGNS, vertex.kind == CLAMPED, shares_of(job, zero)
    checksum, at = np.int32(0), 0
    while at < part.size:
        size, upper, _ = next_tile(part, vertex, at, zero)
        thetas, grads, buffers, sgd = read_stored(job, worker, part, at, size, zero)
        residuals = residuals_of(job, part, at, zero)
        look_ahead(thetas, grads, buffers, size)
        for i in range(size):
            d, buffers[i] = asked(thetas[i], residuals[i], grads[i], buffers[i], sgd, shares)
            start = fma(start_share, thetas[i], zero)
            w = beyond(outline(d * boost, key_of(d), upper, signs, zero), level)
            toward = (min(max(start - d, -pull), pull) if clamped else -pull * w) - start
            theta, residual = fma(step, toward, start), -keep * fma(step, toward, d)
            thetas[i], residuals[i] = theta, residual
            checksum = np.int32(checksum + _checksum_term(theta + residual))
        round_tile(job, worker, part, at, size, zero)
        at += size
    return np.int64(checksum)
