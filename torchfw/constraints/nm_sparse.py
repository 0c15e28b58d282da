"""N:M sparsity, such as the 2:4 pattern that some GPUs multiply faster."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, Self, get_args

import torch
import torch.nn.functional as F
from torch import Tensor

from ..vectors.layout import Layout, Shape
from ..vectors.numerics import nonzero
from ..vectors.vector import Vector
from .builtin import TopK
from .checks import number, one_of
from .sparse import k_support_norm
from .sparsity import Sparse

Along = Literal["rows", "channels"]


@dataclass(frozen=True, repr=False, kw_only=True)
class NMSparseBall(Sparse):
    """The hull of the vectors of length ≤ radius with at most n non-zeros in each m inputs.

    Blocks run along each row, with a kernel seen as (out, rest). With `along="channels"` they run
    along a kernel's input channels, at each of its positions. The last block of a run may be short.

    >>> NMSparseBall(radius=10).lmo(torch.tensor([[1.0, -4.0, 3.0, 2.0]])).tolist()
    [[0.0, 8.0, -6.0, 0.0]]
    """

    type_name: ClassVar[str] = "nm_sparse"
    any_order: ClassVar[bool] = False
    cheap_norm: ClassVar[bool] = False
    reads_rows: ClassVar[bool] = True

    n: int = 2
    m: int = 4
    along: Along = "rows"

    def __post_init__(self) -> None:
        super().__post_init__()
        n, m = number("n", self.n), number("m", self.m)
        if not (n.is_integer() and m.is_integer() and 1 <= n <= m):
            raise ValueError(f"n and m must be whole, with 1 ≤ n ≤ m; got n={self.n}, m={self.m}")
        self._store("n", int(n))
        self._store("m", int(m))
        one_of("along", self.along, get_args(Along))
        if (self.along, self.scope) == ("channels", "column"):
            raise ValueError("along='channels' needs all of a filter's inputs; use another scope")

    def vertex(self, d: Vector) -> Vector:
        largest = d.map_rows(partial(self._by_blocks, self._largest)) if self.n < self.m else d
        return -largest / nonzero(largest.norm())

    def norm(self, x: Vector) -> Tensor:
        """The Euclidean norm of the blocks' k-support norms."""
        return x.map_rows(partial(self._by_blocks, self._norms)).norm()

    def as_top_k(self, size: int) -> TopK | None:
        return TopK(size, signs=False) if self.n == self.m else None

    def norm_bound(self, x: Vector) -> Tensor:
        return x.norm() * math.sqrt(self.m / self.n)

    def slice_power(self, enclose: bool) -> float:
        return 2

    @property
    def density_option(self) -> str:
        return "n"

    def density_of(self, masks: Sequence[Tensor]) -> float:
        def fullest(mask: Tensor) -> int:
            row = tuple(mask.shape[1:] or mask.shape)
            rows = mask.reshape(-1, math.prod(row)).int()
            return int(self._by_blocks(lambda b: b.sum(1, True).expand_as(b), rows, row).max())

        # Where rows are shorter than a block, no zeros still means n = m.
        return (
            self.m if all(map(Tensor.all, masks)) else max(map(fullest, map(self.as_rows, masks)))
        )

    def without_zeros(self) -> Self:
        return replace(self, n=self.m)

    def _by_blocks(self, function: Callable[[Tensor], Tensor], rows: Tensor, row: Shape) -> Tensor:
        """Apply `function` to a matrix of all the blocks in these rows, of shape `row`."""
        run = row[0] if row and self.along == "channels" else rows.shape[1]
        runs = rows.reshape(len(rows), run, -1).mT
        runs = F.pad(runs, (0, -run % self.m)) if run % self.m else runs
        return (
            function(runs.reshape(-1, self.m)).reshape(runs.shape)[..., :run].mT.reshape(rows.shape)
        )

    def _largest(self, blocks: Tensor) -> Tensor:
        sizes = blocks.T.clone(memory_format=torch.contiguous_format).abs_()
        # How many of its block come before each entry, in order of size and then of place.
        ranks = torch.zeros_like(sizes, dtype=torch.int16)
        for place in range(self.m):
            ranks[:place] += sizes[place] > sizes[:place]
            ranks[place + 1 :] += sizes[place] >= sizes[place + 1 :]
        return blocks * (ranks < self.n).T.contiguous()

    def _norms(self, blocks: Tensor) -> Tensor:
        """Each block's norm in its first place, and zeros in the others."""
        layout = Layout([(len(blocks), self.m)], [(self.m,)], blocks.device, blocks.dtype)
        norms = k_support_norm(Vector.of(layout, lambda _: blocks), self.n)
        return F.pad(norms.to(blocks.dtype), (0, self.m - 1))
