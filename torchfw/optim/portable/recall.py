"""The point z that belongs to the present weights, which someone may have changed since a step."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from ...vectors.numerics import as_bits, has_values, nonzero, on_host, surely
from ...vectors.vector import Vector
from ..flat_param import FlatParam
from ..group import Group
from ..state import CHECKSUM_PRIME, NO_CHECKSUM
from ..step import vertex_step
from .bucket import Bucket


def recall(group: Group, bucket: Bucket, params: Collection[FlatParam], theta: Vector) -> Vector:
    """z, once those of `params` whose weights were loaded or edited have started afresh."""
    z, stored, spread = bucket.state(group.z), bucket.scalars().checksum, bucket.tensors.spread
    edited = bucket.among(params) & (_checksums_of(bucket, z, theta) != stored)
    if surely(~edited):
        return z
    if not (on_host(edited) or (group.expects_edits and has_values(edited))):
        bucket.set_state(group.z, theta, where=spread(edited))
        return bucket.state(group.z)

    fresh = theta
    if (edited & (stored < NO_CHECKSUM)).any():
        fresh = _from_format_1(bucket, theta, z, stored)
    if (edited & (stored >= 0)).any():
        group.edited_at = group.steps
        if group.rule == "vertex":
            fresh = _rescaled(group, bucket, theta, z, stored >= 0, fresh)
    bucket.set_state(group.z, fresh, where=spread(edited))
    z = bucket.state(group.z)
    _note(bucket, _checksums_of(bucket, z, theta), edited)
    return z


def store(
    group: Group, bucket: Bucket, theta: Vector, which: Tensor, pull: Tensor | None = None
) -> None:
    """Write the weights, draw z a share `pull` of the way to them, and let `which` z belong."""

    def write(index: int) -> Tensor:
        lines = bucket.write(index, theta)
        z = bucket.chunks[index].state.get(group.z, lines)
        if pull is not None and z is not lines:
            z.lerp_(lines, bucket.part(pull, index).to(z.dtype))
        return _bits(z - lines)

    pull = None if pull is None or surely(pull == 0) else pull
    _note(bucket, _checksums(bucket, write), which)


def rewrite_weights(
    group: Group, bucket: Bucket, params: Collection[FlatParam], theta: Vector, moves_z: bool = True
) -> None:
    """Store a correction that is the optimizer's own, and so no reason to forget z."""
    torch.autograd.graph.increment_version([p.param for p in bucket.params if p in params])
    if not group.z:
        return bucket.set_weights(theta)
    params, old = [param for param in params if param.state], bucket.weights()
    z = recall(group, bucket, params, old)
    if moves_z:
        bucket.set_state(group.z, z + (theta - old), bucket.tensors.spread(bucket.among(params)))
    store(group, bucket, theta, bucket.among(params))


def held(group: Group, z: Vector, theta: Vector) -> Vector:
    """z as the second stage sees it: without the entries whose weights are held at zero."""
    return z.map(lambda z, theta: z.where(theta != 0, 0), theta) if group.holds_zeros else z


def _rescaled(
    group: Group, bucket: Bucket, theta: Vector, z: Vector, which: Tensor, otherwise: Vector
) -> Vector:
    """Where an edit kept every sign and zero, as renormalising or clipping does, z is scaled alike.

    To start afresh after every step would keep a binary weight from ever changing its sign.
    """
    assert group.form
    tensors, radius = bucket.tensors, bucket.for_lines(bucket.scalars().radius)
    region = bucket.region(group.form, radius, theta, everywhere := radius >= 0, False)
    left = vertex_step(bucket.by_set(held(group, z, theta)), region, everywhere)[0].on(bucket)
    agrees = tensors.max((theta.sign() - left.sign()).line_peaks()) == 0
    overall = (tensors.sum(theta.line_squares()) / nonzero(tensors.sum(left.line_squares()))).sqrt()

    def scaled(z: Tensor, new: Tensor, old: Tensor, overall: Tensor) -> Tensor:
        return z * torch.where(old == 0, overall, new / old)

    z = z.map(scaled, theta, left, tensors.spread(overall))
    return z.where(tensors.spread(which & agrees), otherwise)


def _from_format_1(bucket: Bucket, theta: Vector, residual: Vector, stored: Tensor) -> Vector:
    """That format kept z − θ, and another checksum to show which θ it meant."""
    z = theta + residual

    def terms(index: int) -> Tensor:
        bits = _bits(z.values(index))
        return (bits >> 23) * (bits + 0x5BD1E9)

    belongs = _checksums(bucket, terms, 2**24) == NO_CHECKSUM - 1 - stored
    return z.where(bucket.tensors.spread(belongs), theta)


def _note(bucket: Bucket, checksums: Tensor, which: Tensor) -> None:
    scalars = bucket.scalars()
    bucket.set_scalars(scalars._replace(checksum=checksums.where(which, scalars.checksum)))


def _checksums_of(bucket: Bucket, z: Vector, theta: Vector) -> Tensor:
    return _checksums(bucket, lambda index: _bits(z.values(index) - theta.values(index)))


def _bits(lines: Tensor) -> Tensor:
    return as_bits(lines.float())


def _checksums(
    bucket: Bucket, terms: Callable[[int], Tensor], modulus: int = CHECKSUM_PRIME
) -> Tensor:
    """Whole-number sums, which no device, sharding or order of addition changes."""
    sums = bucket.by_line(lambda index: terms(index).sum(1, keepdim=True, dtype=torch.int32))
    return (bucket.tensors.sum(sums.long()) % 2**32 % modulus).to(bucket.wide)
