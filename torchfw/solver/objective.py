"""The user's function: its value and gradient at a point, checked and counted."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .space import Array, Space


class Point(NamedTuple):
    x: Array
    value: float
    gradient: Array
    finite: bool


class Objective:
    def __init__(self, fun: Callable[[Tensor], Any], jac: Any, space: Space) -> None:
        if not callable(fun):
            raise ValueError(f"fun must be a function of x, got {fun!r:.80}")
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            raise ValueError(
                "jac must be a function of x, True if fun returns (value, gradient), "
                f"or None for autograd; got {jac!r:.80}"
            )
        self._fun, self._jac, self._space = fun, jac, space
        self.dtype = space.dtype  # the coarser of x's and the value's
        self.calls = 0
        self.non_finite_calls = 0

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    def start(self, x: Array) -> Point:
        try:
            point = self(x)
        except Exception as error:
            error.add_note(
                f"minimize calls fun with {self._space}, like x0; x.numpy() gives an array."
            )
            raise
        if not point.finite:
            what = "has a NaN or inf gradient" if math.isfinite(point.value) else f"= {point.value}"
            raise ValueError(
                f"the objective is not finite at the start: fun(x0) {what}; check its data, "
                "or start from a point of the set where it is differentiable"
            )
        return point

    def __call__(self, x: Array) -> Point:
        value, gradient = self._supplied(x) if self._jac else self._by_autograd(x)
        gradient = self._space.array(gradient, "the gradient")
        finite = math.isfinite(value) and bool(np.isfinite(gradient).all())
        self.calls += 1
        self.non_finite_calls += not finite
        return Point(x, value, gradient, finite)

    def _supplied(self, x: Array) -> tuple[float, Any]:
        output = self._fun(self._space.tensor(x))
        if callable(self._jac):
            return self._number(output), self._jac(self._space.tensor(x))
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise ValueError(
                f"with jac=True, fun must return (value, gradient), got {type(output).__name__}"
            )
        return self._number(output[0]), output[1]

    def _by_autograd(self, x: Array) -> tuple[float, Any]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = self._space.tensor(x).requires_grad_()
            output = self._fun(leaf)
            value, gradient = self._number(output), None
            if not math.isfinite(value):
                # A bare `return math.inf` outside the domain has nothing to differentiate.
                return value, torch.zeros_like(leaf)
            if isinstance(output, Tensor) and output.requires_grad:
                (gradient,) = torch.autograd.grad(output, leaf, allow_unused=True)
        if gradient is None:
            raise ValueError(
                "autograd cannot trace fun's value back to x; compute it from x with torch "
                "operations (no .item(), .detach() or NumPy), or supply the gradient with jac="
            )
        return value, gradient

    def _number(self, value: Any) -> float:
        if isinstance(value, float):
            return float(value)
        if isinstance(value, tuple | list):
            raise ValueError(
                f"fun must return one number, got a {type(value).__name__}; "
                "if that is (value, gradient), pass jac=True"
            )
        try:
            tensor = torch.as_tensor(value).detach()
        except (TypeError, RuntimeError):
            raise ValueError(f"fun must return one number, got {value!r:.80}") from None
        if tensor.numel() != 1 or tensor.is_complex():
            raise ValueError(
                f"fun must return one real number, got {tensor.dtype} of shape "
                f"{tuple(tensor.shape)}; reduce it, say with .sum()"
            )
        if tensor.is_floating_point() and torch.finfo(tensor.dtype).eps > self.eps:
            self.dtype = tensor.dtype
        return float(tensor)
