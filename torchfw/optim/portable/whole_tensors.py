"""For oracles that need a tensor in one piece: matrix sets, polytopes and users' own sets.

These are the only places where a sharded tensor is gathered.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...vectors.layout import Chunks, Shape
from ..flat_param import FlatParam
from ..sharding import own_shard, whole
from .chunk import CHUNK, runs

if TYPE_CHECKING:
    from .bucket import Bucket


def map_sets(bucket: "Bucket", function: Callable[..., Tensor], *xs: Chunks) -> Chunks:
    """Every rank applies `function` to every set, so that all see an error that it raises."""
    operands = [(tensor for _, tensor in _gathered(bucket, x, bucket.params)) for x in xs]
    if bucket.joint:
        joined = function(*(torch.cat([t.reshape(-1) for t in tensors]) for tensors in operands))
        results = iter(joined.split([math.prod(param.shape) for param in bucket.params]))
    else:
        results = map(function, *operands)
    shards = {p: _shard(result, p) for p, result in zip(bucket.params, results, strict=True)}
    return bucket.joined(shards).values


def map_stacks(bucket: "Bucket", function: Callable[[Tensor], Tensor], x: Chunks) -> Chunks:
    """Each rank takes some of the tensors, stacks those of one shape, and sends its results."""
    peers, owners = bucket.peers, _share_out(bucket)
    mine = {p: t for p, t in _gathered(bucket, x, bucket.params) if owners[p] == peers.place}
    for _, alike in itertools.groupby(list(mine), key=lambda param: param.shape):
        for run in runs(list(alike), lambda param: math.prod(param.shape), CHUNK // 2):
            stack = [torch.stack([*map(mine.pop, run)]) if run[1:] else mine.pop(run[0])[None]]
            # Popped, so that `function` holds the only reference and can let the memory go.
            mine.update(zip(run, function(stack.pop()), strict=True))
    shards = {}
    for param in bucket.params:
        result = mine.pop(param, None)
        if result is None:
            result = torch.empty(param.shape, dtype=bucket.dtype, device=bucket.device)
        shards[param] = _shard(peers.broadcast(result, owners[param]), param)
    return bucket.joined(shards).values


def map_rows(bucket: "Bucket", function: Callable[[Tensor, Shape], Tensor], x: Chunks) -> Chunks:
    """The lines are rows already, except in a vector, which is one row and may be sharded."""
    vectors = {param for param in bucket.params if len(param.shape) < 2}
    whole_rows = _gathered(bucket, x, vectors)
    shards = {p: _shard(function(t.reshape(1, -1), p.shape), p) for p, t in whole_rows}

    def compute(index: int) -> Tensor:
        chunk = bucket.chunks[index]
        first = chunk.pieces[0].param
        return chunk.join(shards.get) if first in vectors else function(x(index), first.shape[1:])

    return compute


def _share_out(bucket: "Bucket") -> dict[FlatParam, int]:
    """The largest tensors first, each to the rank with the least work so far."""
    work, owners = [0] * bucket.peers.count, {}
    for param in sorted(bucket.params, key=lambda param: -math.prod(param.shape)):
        owners[param] = work.index(min(work))
        work[owners[param]] += math.prod(param.shape)
    return owners


def _gathered(
    bucket: "Bucket", x: Chunks, wanted: Collection[FlatParam]
) -> Iterator[tuple[FlatParam, Tensor]]:
    """Each wanted tensor of `x` in its own shape, one at a time."""
    for index, chunk in enumerate(bucket.chunks):
        if not any(piece.param in wanted for piece in chunk.pieces):
            continue
        for piece, part in chunk.split(x(index)):
            param = piece.param
            if piece.start == 0:
                flat = part if piece.stop == param.size else part.new_empty(param.size)
            if flat is not part:
                piece.of(flat).copy_(part)
            if piece.stop == param.size and param in wanted:
                yield param, whole(flat.view(param.local.shape), param.param)


def _shard(full: Tensor, param: FlatParam) -> Tensor:
    return own_shard(full.reshape(param.shape), param.param).reshape(-1)
