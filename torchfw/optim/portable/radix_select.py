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

# After the first round most entries lie outside the bins. Lines take turns at this many spare bins
# on either side, or all of a GPU's threads would queue to add to the same two.
_SPARE = 128
_WIDTH = _SPARE + BINS + _SPARE

# Matrices of entries, each with two columns: the set that each line belongs to, and its turn.
Entries = Callable[[], Iterable[tuple[Tensor, Tensor, Tensor]]]


def turns(lines: int, device: torch.device) -> Tensor:
    return torch.arange(lines, dtype=torch.int32, device=device)[:, None] % _SPARE


def kth_largest(
    entries: Entries, size: int, k: Tensor, dtype: torch.dtype, peers: Peers
) -> tuple[Tensor, Tensor]:
    """For each set's `k`: the k-th largest entry, and how many of the top k are equal to it."""
    # The bits of the answer that are fixed so far, and how many are not.
    prefix = as_bits(torch.zeros(len(k), 1, dtype=dtype, device=k.device))
    unknown, first = 8 * dtype.itemsize - 1, True
    one = k.new_ones(1, dtype=torch.int32 if size < 2**31 else torch.int64)  # to count in
    while unknown:
        bits = min(_BITS, unknown)
        unknown, prefix = unknown - bits, prefix << bits
        counts = _histograms(entries, one, prefix, unknown, clamp=not first)
        counts = peers.all_reduce(counts.long()) if peers.groups else counts
        # How many entries lie in each bin or a higher one.
        from_here_up = counts.flip(1).cumsum(1).flip(1)[:, _SPARE:]
        chosen = (from_here_up[:, 1 : 2**bits] >= k).sum(1, keepdim=True)
        above = from_here_up[:, 1:].gather(1, chosen)
        prefix = prefix + chosen.to(prefix.dtype)
        if first and on_host(prefix):  # The later rounds need only the chosen bin.
            entries, k = _within(entries, prefix, unknown), k - above
        first = False
    return prefix.view(dtype), k - above


def _histograms(entries: Entries, one: Tensor, lowest: Tensor, shift: int, clamp: bool) -> Tensor:
    """Each set's counts of `bits >> shift`: those below `lowest`, BINS from it up, and the rest."""
    counts = one.new_zeros(len(lowest) * _WIDTH)
    starts = torch.arange(0, len(counts), _WIDTH, dtype=lowest.dtype, device=one.device)[:, None]
    # For each set: its first and last bin, and what takes an entry's bits to its bin.
    table = torch.cat([starts, starts + (_WIDTH - 1), starts + _SPARE - lowest], dim=1)
    for x, owner, turn in entries():
        first, last, offset = table[owner[:, 0]].split(1, dim=1)
        bins = (as_bits(x) >> shift).add_(offset) if shift else as_bits(x) + offset
        bins = (bins.clamp_(first + turn, last - turn) if clamp else bins).view(-1)
        if on_host(bins):
            counts += bins.bincount(minlength=len(counts))  # which would wait for a device
        else:
            counts.index_add_(0, bins, one.expand(len(bins)))
    return counts.view(len(lowest), -1)


def _within(entries: Entries, prefix: Tensor, shift: int) -> Entries:
    """Only the entries whose bits begin with their set's `prefix`. NumPy finds them fastest."""
    few = []
    for x, owner, turn in entries():
        low, bits = (prefix << shift)[owner[:, 0]].numpy(), as_bits(x).numpy()
        places = torch.from_numpy(np.flatnonzero((bits >= low) & (bits < low + 2**shift)))
        lines = places // x.shape[1]
        few.append((x.take(places)[:, None], owner.expand(len(x), 1)[lines], turn[:1]))
    return lambda: few
