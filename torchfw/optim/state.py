"""What is kept for each tensor: a few numbers, and tensors of its own shape.

A group holds the numbers in one table with a row for each tensor, so that a step can read and write
them all at once. The entries of `optimizer.state` are views of that table.
"""

from typing import Any, NamedTuple

from ..step_rules import REMEMBERING

MOMENTUM, MASTER = "momentum_buffer", "master"
# The key of z. Each rule has its own, so that a change of rule starts afresh. Format 1 kept z − θ
# under these names, and a distributed checkpoint loads only into the names that it was saved with.
Z_KEYS = {rule: f"{rule}_residual" for rule in REMEMBERING}
TENSOR_KEYS = (MOMENTUM, MASTER, *Z_KEYS.values())
# z belongs to the weights that the last step left. Torch does not record a write through `.data`,
# so short of a second copy of the weights only a checksum can tell: the bits of z − θ, added up in
# 32 bits, modulo a prime that float32 holds exactly.
CHECKSUM_PRIME = 2**24 - 3
NO_CHECKSUM = -1  # z has no values yet. Lower numbers stand for format 1's checksums.
# Against the boundary z would drift off for ever, and the weights would answer late when the loss
# turns. So z − θ is scaled back once its peak passes this share of θ's.
WINDUP_LIMIT = 0.25


class Scalars(NamedTuple):
    step: Any  # steps taken, not counting skipped ones
    skipped: Any
    momentum_weight: Any  # the total weight of the gradients in the buffer; 0 while it is empty
    radius: Any
    settled: Any  # 1 once the radius is final, which is at the first step with lr > 0
    gap: Any
    step_size: Any
    checksum: Any  # only beside z


COLUMN = Scalars(*range(len(Scalars._fields)))


def weigh_gradients(weight: Any, gain: Any, momentum: float, nesterov: bool) -> tuple[Any, Any]:
    """The total weight of the gradients in the buffer and in the direction, after one more."""
    total = momentum * weight + gain
    if momentum == 0:
        return weight, total
    return total, 1 + momentum * total if nesterov else total


def gradient_gain(weight: Any, momentum: float, dampening: float) -> Any:
    """The factor on a new gradient. As in SGD, the first is not dampened."""
    return 1 - (weight > 0) * (dampening if momentum != 0 else 0.0)
