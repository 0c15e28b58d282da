"""N:M sparsity, such as the 2:4 pattern that some GPUs multiply faster."""

from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from ..vectors.layout import Layout
from ..vectors.numerics import nonzero
from ..vectors.vector import Vector
from .ball import Ball
from .checks import number
from .sparse import k_support_norm


@dataclass(frozen=True, repr=False, kw_only=True)
class NMSparseBall(Ball):
    """The hull of the vectors of length ≤ radius with at most n non-zeros in each m inputs.

    Blocks run along each row, with a kernel seen as (out, rest). A row's last block may be short.

    >>> NMSparseBall(radius=10).lmo(torch.tensor([[1.0, -4.0, 3.0, 2.0]])).tolist()
    [[0.0, 8.0, -6.0, 0.0]]
    """

    type_name: ClassVar[str] = "nm_sparse"
    any_order: ClassVar[bool] = False
    cheap_norm: ClassVar[bool] = False
    reads_rows: ClassVar[bool] = True

    n: int = 2
    m: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        n, m = number("n", self.n), number("m", self.m)
        if not (n.is_integer() and m.is_integer() and 1 <= n <= m):
            raise ValueError(f"n and m must be whole, with 1 ≤ n ≤ m; got n={self.n}, m={self.m}")
        self._store("n", int(n))
        self._store("m", int(m))

    def vertex(self, d: Vector) -> Vector:
        largest = d.map_rows(self._largest_in_blocks).kept()
        return -largest / nonzero(largest.norm())

    def norm(self, x: Vector) -> Tensor:
        """The Euclidean norm of the blocks' k-support norms."""
        return x.map_rows(self._norms_of_blocks).norm()

    def _blocks(self, rows: Tensor) -> Tensor:
        return F.pad(rows, (0, -rows.shape[1] % self.m)).reshape(-1, self.m)

    def _largest_in_blocks(self, rows: Tensor) -> Tensor:
        sizes = self._blocks(rows).T.contiguous().abs_()
        # How many of its block come before each entry, in order of size and then of place.
        ranks = torch.zeros_like(sizes, dtype=torch.int16)
        for place in range(self.m):
            ranks[:place] += sizes[place] > sizes[:place]
            ranks[place + 1 :] += sizes[place] >= sizes[place + 1 :]
        return rows * (ranks < self.n).T.reshape(len(rows), -1)[:, : rows.shape[1]]

    def _norms_of_blocks(self, rows: Tensor) -> Tensor:
        """Each block's norm in its first place, and zeros in the others."""
        blocks, result = self._blocks(rows), torch.zeros_like(rows)
        layout = Layout([(len(blocks), self.m)], [(self.m,)], rows.device, rows.dtype)
        norms = k_support_norm(Vector.of(layout, lambda _: blocks), self.n)
        result[:, :: self.m] = norms.view(len(rows), -1)
        return result
