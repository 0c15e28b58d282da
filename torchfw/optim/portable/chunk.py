"""Many tensors as the lines of one matrix, so that a single operation covers them all."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..flat_param import FlatParam, mended_master
from ..state import MASTER, TENSOR_KEYS

# Entries in a chunk. Every temporary tensor of a step is one chunk large.
CHUNK = 2**23
# From this size on, a CPU does better to work on a tensor where it lies than to copy it.
_ALONE_ON_CPU = 2**17


class Piece(NamedTuple):
    """The entries `start` to `stop` of a parameter, and the lines that they take."""

    param: FlatParam
    start: int
    stop: int
    lines: int

    def of(self, flat: Tensor) -> Tensor:
        return flat if self.stop - self.start == self.param.size else flat[self.start : self.stop]


class Chunk:
    """Whole tensors, each padded with zeros to the end of a line; or a stretch of a large one.

    Weights and gradients are copied in and out, unless the chunk is a view of a single tensor. The
    optimizer's own tensors, such as the momentum, lie in this layout for good.
    """

    def __init__(
        self, pieces: list[Piece], width: int, state: dict[str, Tensor], zeros: Tensor
    ) -> None:
        self.pieces, self.lines = pieces, sum(piece.lines for piece in pieces)
        self.shape = self.lines, width
        self.state = {key: flat.view(self.shape) for key, flat in state.items()}
        self._zeros = zeros
        sizes = [piece.stop - piece.start for piece in pieces]
        pads = [piece.lines * width - size for piece, size in zip(pieces, sizes, strict=True)]
        self._splits = [length for pair in zip(sizes, pads, strict=True) for length in pair]
        self._pads = [zeros.expand(pad) if pad else None for pad in pads]
        ends = itertools.accumulate(piece.lines * width for piece in pieces)
        padding = [torch.arange(end - pad, end) for end, pad in zip(ends, pads, strict=True) if pad]
        self.padding = torch.cat(padding).to(zeros.device) if padding else None
        # The weights themselves in this chunk's shape, if they can be worked on in place.
        self.view, first = None, pieces[0].param
        if pads == [0] and first.view is not None and _alike(first.view, zeros):
            self.view = pieces[0].of(first.view).view(self.shape)

    def join(self, flat_of: Callable[[FlatParam], Tensor | None]) -> Tensor:
        """The chunk of one flat tensor for each parameter; None stands for zeros."""
        parts = []
        for piece, pad in zip(self.pieces, self._pads, strict=True):
            flat, size = flat_of(piece.param), piece.stop - piece.start
            part = (
                self._zeros.expand(size) if flat is None else piece.of(flat).to(self._zeros.device)
            )
            parts += [part] if pad is None else [part, pad]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).view(self.shape).to(self._zeros)

    def split(self, lines: Tensor) -> Iterator[tuple[Piece, Tensor]]:
        return zip(self.pieces, lines.reshape(-1).split(self._splits)[::2], strict=True)

    def weights(self) -> Tensor:
        if self.view is not None:
            return self.view
        weights = self.join(FlatParam.weights)
        if MASTER not in self.state:
            return weights
        return mended_master(self.state[MASTER], weights, self.pieces[0].param.local.dtype)

    def set_weights(self, lines: Tensor) -> Tensor:
        """Store them, and return what `weights` will now give."""
        if lines is self.view:
            return lines
        if MASTER in self.state:
            self.state[MASTER].copy_(lines)
        else:  # A joint set works in the widest dtype of its tensors.
            lines = lines.to(self.pieces[0].param.dtype).to(lines.dtype)
        targets, sources = [], []
        for piece, part in self.split(lines):
            if piece.param.view is not None:
                targets.append(piece.of(piece.param.view))
                sources.append(part)
            else:
                flat = piece.param.weights().clone()
                piece.of(flat).copy_(part)
                piece.param.set_weights(flat)
        if targets:
            torch._foreach_copy_(targets, sources)
        return lines


def make_chunks(params: Sequence[FlatParam], by_rows: bool, zeros: Tensor) -> list[Chunk]:
    """Chunks for `params`, in their order, of the dtype and device of the scalar `zeros`.

    With `by_rows` a line is one row of a tensor. Otherwise lines are short, to keep sums accurate.
    """

    def kind(param: FlatParam) -> object:
        if param.size >= (_ALONE_ON_CPU if zeros.is_cpu else CHUNK // 2):
            return param
        return param.local.dtype, _state_keys(param), param.shape[1:] if by_rows else None

    chunks: list[Chunk] = []
    for _, alike in itertools.groupby(params, kind):
        for run in runs(list(alike), lambda param: param.size, CHUNK):
            width = math.prod(run[0].shape[1:]) if by_rows else _line_width(run)
            chunks += _lay_out(run, width, zeros)
    return chunks


def runs(
    params: Sequence[FlatParam], size: Callable[[FlatParam], int], limit: int
) -> list[list[FlatParam]]:
    """Consecutive parameters whose sizes add up to `limit` at most, or else a single one."""
    result: list[list[FlatParam]] = []
    total = limit
    for param in params:
        total += size(param)
        if total > limit or not result:
            result.append([])
            total = size(param)
        result[-1].append(param)
    return result


def _line_width(params: list[FlatParam]) -> int:
    total = sum(param.size for param in params)
    if len(params) == 1 and total:  # Look for a width that needs no padding, and so no copy.
        width = next(w for w in range(min(total, 4096), 0, -1) if total % w == 0)
        if width >= min(total, 64):
            return width
    return 1024 if total >= 4096 * len(params) else 128


def _lay_out(params: list[FlatParam], width: int, zeros: Tensor) -> Iterator[Chunk]:
    # An empty shard still gets a line, on which it learns what the other ranks found.
    pieces = [Piece(p, 0, p.size, max(1, math.ceil(p.size / width))) for p in params]
    starts = [0, *itertools.accumulate(piece.lines * width for piece in pieces)]
    state = {key: zeros.new_zeros(starts[-1]) for key in _state_keys(params[0])}
    for key, flat in state.items():
        for param, start in zip(params, starts, strict=False):
            param.move_state(key, flat[start : start + param.size])
    if len(params) > 1:
        yield Chunk(pieces, width, state, zeros)
        return
    stride = max(1, CHUNK // width) * width
    for start in range(0, starts[-1], stride):
        end = min(start + stride, starts[-1])
        piece = Piece(params[0], start, min(end, params[0].size), (end - start) // width)
        yield Chunk([piece], width, {key: flat[start:end] for key, flat in state.items()}, zeros)


def _state_keys(param: FlatParam) -> list[str]:
    return [key for key in TENSOR_KEYS if key in (param.state or ())]


def _alike(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device
