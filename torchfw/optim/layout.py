"""Several flat tensors as the lines of one matrix, so that one operation covers them all."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor


def line_width(sizes: Sequence[int]) -> int:
    """Short lines keep float32 sums accurate; a lone tensor gets a width that needs no padding."""
    if len(sizes) == 1 and sizes[0]:
        width = next(w for w in range(min(sizes[0], 4096), 0, -1) if sizes[0] % w == 0)
        if width >= min(sizes[0], 64):
            return width
    return 1024 if sum(sizes) >= 4096 * len(sizes) else 128


class Layout:
    """Each tensor starts a new line and is padded with zeros to the end of its last."""

    def __init__(
        self,
        sizes: Sequence[int],
        device: torch.device,
        dtype: torch.dtype,
        row_width: int | None = None,
    ) -> None:
        self.sizes, self.device, self.dtype = sizes, device, dtype
        self.width = width = row_width or line_width(sizes)
        # An empty shard still gets a line, on which it learns what the other ranks found.
        self.lines = [max(-(-size // width), 0 if row_width else 1) for size in sizes]
        pads = [lines * width - size for lines, size in zip(self.lines, sizes, strict=True)]
        self._splits = [length for pair in zip(sizes, pads, strict=True) for length in pair]
        zeros = torch.zeros(width, device=device, dtype=dtype)
        self._pads = [zeros[:pad] if pad else None for pad in pads]
        self.is_view = pads == [0]
        self.owner = self.per_line(range(len(sizes)))

    def per_line(self, values: Sequence[float]) -> Tensor:
        """One value for each tensor, repeated for each of its lines."""
        counts = torch.tensor(self.lines)
        repeated = torch.tensor(values).repeat_interleave(counts, output_size=sum(self.lines))
        return repeated.to(self.device)

    @functools.cached_property
    def first_line(self) -> Tensor:
        """For each line, the first line of its tensor."""
        lines = torch.tensor(self.lines, device=self.device)
        return (lines.cumsum(0) - lines)[self.owner]

    @functools.cached_property
    def _filled(self) -> Tensor:
        before = torch.arange(len(self.owner), device=self.device) - self.first_line
        return (self.per_line(self.sizes) - before * self.width)[:, None]

    def is_entry(self) -> Tensor:
        """False on the padding."""
        return torch.arange(self.width, device=self.device) < self._filled

    def join(self, flats: Sequence[Tensor]) -> Tensor:
        if self.is_view:
            return flats[0].view(-1, self.width)
        pieces = []
        for flat, pad in zip(flats, self._pads, strict=True):
            pieces.append(flat if flat.device == self.device else flat.to(self.device))
            if pad is not None:
                pieces.append(pad)
        return torch.cat(pieces).view(-1, self.width)

    def split(self, lines: Tensor) -> Sequence[Tensor]:
        return lines.reshape(-1).split(self._splits)[::2]
