"""Reading and writing one tile: a stretch of entries short enough to stay in the nearest cache.

`zero` is a 0 of the working dtype, and stands for that dtype throughout the kernel.
"""

from typing import Any

import numpy as np

from ..state import COLUMN, gradient_gain
from .intrinsics import (
    cast,
    compiled,
    exact,
    fma,
    from_bfloat16,
    keep_apart,
    pointer,
    prefetch,
    tensor_at,
    to_bfloat16,
)
from .records import TILE

gain_of = exact(gradient_gain)


@exact
def direction(theta: Any, grad: Any, buffer: Any, sgd: Any) -> Any:
    """An entry of SGD's direction, and its new momentum."""
    sign, weight_decay, momentum, gain, nesterov = sgd
    d = fma(weight_decay, theta, sign * grad)
    buffer = fma(gain, d, momentum * buffer)
    return fma(momentum, buffer, d) if nesterov else buffer, buffer


@exact
def read_stored(job: Any, worker: Any, part: Any, at: int, size: int, zero: Any) -> Any:
    """Pointers to θ, gradient and momentum from a part's entry `at` on, and SGD's numbers."""
    tensor, start = tensor_at(job.tensors_at, part.tensor), part.start + at
    thetas, grads = pointer(tensor.theta_at, start, zero), pointer(tensor.grad_at, start, zero)
    if tensor.half_at:
        _widen(tensor, worker, start, size, zero)
        thetas = pointer(worker.wide_thetas_at, 0, zero)
        grads = pointer(worker.wide_grads_at, 0, zero) if tensor.grad_is_half else grads
    buffers = pointer(tensor.buffer_at, start, zero)
    if job.momentum == 0:
        buffers = pointer(worker.no_buffer_at, 0, zero)
    weight = pointer(tensor.scalars_at, 0, np.float64(0))[COLUMN.momentum_weight]
    sgd = (
        cast(job.sign, zero),
        cast(job.weight_decay, zero),
        cast(job.momentum, zero),
        cast(gain_of(weight, job.momentum, job.dampening), zero),
        job.nesterov != 0,
    )
    return thetas, grads, buffers, sgd


@exact
def read_tile(job: Any, worker: Any, part: Any, at: int, size: int, zero: Any) -> Any:
    """As `read_stored`, but a direction that is not SGD's is passed off as a plain gradient."""
    thetas, grads, buffers, sgd = read_stored(job, worker, part, at, size, zero)
    if not job.staged:
        return thetas, grads, buffers, sgd
    staged, zeros = pointer(worker.staged_at, 0, zero), pointer(worker.zeros_at, 0, zero)
    _stage(
        job, staged, size, (thetas, grads, buffers, sgd), residuals_of(job, part, at, zero), zero
    )
    one = cast(1, zero)
    return zeros if job.from_origin else thetas, staged, zeros, (one, zero, zero, one, False)


@compiled
def _stage(job: Any, staged: Any, size: int, tile: Any, residuals: Any, zero: Any) -> None:
    keep_apart()
    thetas, grads, buffers, sgd = tile
    shares = shares_of(job, zero)
    for i in range(size):
        staged[i] = asked(thetas[i], residuals[i], grads[i], buffers[i], sgd, shares)[0]


@exact
def residuals_of(job: Any, part: Any, at: int, zero: Any) -> Any:
    return pointer(tensor_at(job.tensors_at, part.tensor).residual_at, part.start + at, zero)


@exact
def shares_of(job: Any, zero: Any) -> Any:
    m, residual = cast(job.m_share, zero), cast(-job.residual_share, zero)
    return m, residual, cast(-job.theta_share, zero), cast(job.decays_z, zero)


@exact
def asked(theta: Any, residual: Any, grad: Any, buffer: Any, sgd: Any, shares: Any) -> Any:
    """An entry of the direction that a job asks the oracle about, and the new momentum."""
    m_share, residual_share, theta_share, decays_z = shares
    m, buffer = direction(fma(decays_z, residual, theta), grad, buffer, sgd)
    return fma(m_share, m, fma(residual_share, residual, theta_share * theta)), buffer


@compiled
def _widen(tensor: Any, worker: Any, start: int, size: int, zero: Any) -> None:
    """Put a bfloat16 tensor's tile into the thread's scratch space, in float32."""
    keep_apart()
    halves = pointer(tensor.half_at, start, np.uint16(0))
    masters = pointer(tensor.theta_at, start, zero)
    half_grads = pointer(tensor.grad_at, start, np.uint16(0)) if tensor.grad_is_half else halves
    thetas, grads = pointer(worker.wide_thetas_at, 0, zero), pointer(worker.wide_grads_at, 0, zero)
    look_ahead(masters, halves, half_grads, size)
    for i in range(size):
        # An entry that no longer matches its master copy was set by someone else, and wins.
        half, master = halves[i], np.float32(masters[i])
        thetas[i] = master if to_bfloat16(master) == half else from_bfloat16(half)
        grads[i] = from_bfloat16(half_grads[i])


@exact
def round_tile(job: Any, worker: Any, part: Any, at: int, size: int, zero: Any) -> None:
    """After an update: if the tile of θ is in scratch space, store it and its rounded copy."""
    tensor = tensor_at(job.tensors_at, part.tensor)
    if tensor.half_at:
        _narrow(tensor, worker, part.start + at, size, zero)


@compiled
def _narrow(tensor: Any, worker: Any, start: int, size: int, zero: Any) -> None:
    keep_apart()
    halves = pointer(tensor.half_at, start, np.uint16(0))
    masters, thetas = pointer(tensor.theta_at, start, zero), pointer(worker.wide_thetas_at, 0, zero)
    for i in range(size):
        masters[i], halves[i] = thetas[i], to_bfloat16(np.float32(thetas[i]))


@compiled
def look_ahead(first: Any, second: Any, third: Any, size: int) -> None:
    """Touch the next tile's pages now: the hardware's own prefetch stops at each page's end."""
    keep_apart()
    for offset in range(4 * TILE, 4 * (TILE + size), 1024):  # in bytes, for float32
        prefetch(first, offset)
        prefetch(second, offset)
        prefetch(third, offset)


@exact
def fetch_entry(job: Any, part: Any, at: int, zero: Any) -> None:
    tensor = tensor_at(job.tensors_at, part.tensor)
    for address in (tensor.theta_at, tensor.grad_at, tensor.buffer_at, tensor.residual_at):
        if address:
            prefetch(pointer(address, part.start + at, zero), 0)
