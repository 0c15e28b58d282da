"""The k-th largest entry of each of many sets at once, across ranks, without sorting or gathering.

Non-negative floats order as their bits do. So count the entries by their top eleven bits, add up
the counts of all ranks, and see in which bin the k-th largest must lie. That fixes its top bits.
Then count the entries of that bin by their next bits, and so on: three rounds for float32.
"""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from ...vectors.numerics import as_bits, on_host
from ..sharding import Peers

_BITS = 11
BINS = 2**_BITS

# Matrices of entries, each with a column that says which set each of its lines belongs to.
Entries = Callable[[], Iterable[tuple[Tensor, Tensor]]]


def kth_largest(
    entries: Entries, k: Tensor, dtype: torch.dtype, peers: Peers
) -> tuple[Tensor, Tensor]:
    """For each set's `k`: the k-th largest entry, and how many of the top k are equal to it."""
    sets, unknown = len(k), 8 * dtype.itemsize - 1
    # The bits of the answer that are fixed so far.
    prefix = as_bits(torch.zeros(sets, 1, dtype=dtype, device=k.device))
    first = True
    while unknown:
        bits = min(_BITS, unknown)
        unknown, prefix = unknown - bits, prefix << bits
        counts = peers.all_reduce(_histograms(entries, prefix, unknown, clamp=not first))
        # How many entries lie in each bin or a higher one. The last bin holds all above the range.
        from_here_up = counts.flip(1).cumsum(1).flip(1)
        chosen = ((from_here_up[:, 1 : 2**bits + 1] >= k).sum(1, keepdim=True) - 1).clamp(min=0)
        above = from_here_up.gather(1, chosen + 2)
        prefix = prefix + chosen.to(prefix.dtype)
        if first and on_host(prefix):  # The later rounds need only the chosen bin.
            entries, k = _within(entries, prefix, unknown), k - above
        first = False
    return prefix.view(dtype), k - above


def _histograms(entries: Entries, lowest: Tensor, shift: int, clamp: bool) -> Tensor:
    """Each set's counts of `bits >> shift`: those below `lowest`, BINS from it up, and the rest."""
    size = len(lowest) * (BINS + 2)
    counts, one = lowest.new_zeros(size, dtype=torch.int64), lowest.new_ones(1, dtype=torch.int64)
    below = torch.arange(0, size, BINS + 2, dtype=lowest.dtype, device=lowest.device)[:, None]
    # For each set: its first and last bin, and what takes an entry's bits to its bin.
    table = torch.cat([below, below + BINS + 1, below + 1 - lowest], dim=1)
    for x, owner in entries():
        first, last, offset = table[owner[:, 0]].split(1, dim=1)
        bins = (as_bits(x) >> shift).add_(offset) if shift else as_bits(x) + offset
        bins = (bins.clamp_(first, last) if clamp else bins).view(-1)
        if on_host(bins):
            counts += bins.bincount(minlength=size)  # which would wait for a device
        else:
            counts.index_add_(0, bins, one.expand(len(bins)))
    return counts.view(len(lowest), -1)


def _within(entries: Entries, prefix: Tensor, shift: int) -> Entries:
    """Only the entries whose bits begin with their set's `prefix`. NumPy finds them fastest."""
    few = []
    for x, owner in entries():
        low, bits = (prefix << shift)[owner[:, 0]].numpy(), as_bits(x).numpy()
        places = torch.from_numpy(np.flatnonzero((bits >= low) & (bits < low + 2**shift)))
        few.append((x.take(places)[:, None], owner.expand(len(x), 1)[places // x.shape[1]]))
    return lambda: few
