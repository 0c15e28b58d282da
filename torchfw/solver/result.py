"""What `minimize` hands back."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Iterate:
    """What a callback receives after each iteration.

    Attributes:
        x: the point, in the shape, dtype and device of `x0`.
        fun: the objective at `x`.
        gap: the Frank-Wolfe gap at `x`. While a run lasts, an approximate oracle may understate it.
        nit: the number of iterations made.
    """

    x: Tensor
    fun: float
    gap: float
    nit: int


@dataclass(frozen=True, kw_only=True, eq=False)
class MinimizeResult:
    """The outcome of `minimize`.

    Attributes:
        success: whether `gap` is at most `tol`.
        message: why the run ended.
        fun: the objective at `x`.
        gap: the Frank-Wolfe gap at `x`, from an exact oracle. For a convex objective the minimum
            lies between `fun - gap` and `fun`.
        nit: the number of iterations.
        nfev: the number of evaluations of the objective with its gradient.
        x: the last point, in the shape, dtype and device of `x0`.
        history: lists named `fun`, `gap`, `step_size` and `seconds`, with an entry for the start
            and one for each iteration.
        vertices: the active set, heaviest first, each a sparse COO tensor if that is smaller.
            `x0` is among them for as long as it has weight. None for the vanilla variant.
        weights: positive and summing to 1, such that x = Σ weights[i]·vertices[i].
    """

    success: bool
    message: str
    fun: float
    gap: float
    nit: int
    nfev: int
    x: Tensor
    history: dict[str, list[float]] = field(repr=False)
    vertices: list[Tensor] | None = field(repr=False)
    weights: Tensor | None = field(repr=False)
