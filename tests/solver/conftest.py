from types import SimpleNamespace

import pytest
import torch

from torchfw import L1Ball


@pytest.fixture(params=["vanilla", "away", "pairwise", "fully_corrective"])
def variant(request):
    return request.param


@pytest.fixture(params=["away", "pairwise", "fully_corrective"])
def active_variant(request):
    return request.param


@pytest.fixture(params=["line_search", "backtracking"])
def search(request):
    return request.param


@pytest.fixture(params=range(3), ids="seed{}".format)
def lasso(request):
    """Strongly convex least squares on the unit ℓ1 ball, built round an optimum inside a face."""
    generator = torch.Generator().manual_seed(request.param)
    A = torch.randn(40, 12, dtype=torch.float64, generator=generator) / 40**0.5
    optimum = torch.tensor([0.4, -0.3, 0.2, -0.1] + [0.0] * 8, dtype=torch.float64)
    # The optimality conditions: the gradient is largest, and opposes x, on the support.
    slope = torch.where(optimum == 0, 0.1, -0.5 * optimum.sign())
    b = A @ (optimum - torch.linalg.solve(A.T @ A, slope))

    def fun(x):
        return (A @ x - b).square().sum() / 2

    def gradient(x):
        return A.T @ (A @ x - b)

    return SimpleNamespace(
        A=A,
        b=b,
        fun=fun,
        gradient=gradient,
        gap=lambda x: float(gradient(x) @ x + gradient(x).abs().max()),
        optimum=optimum,
        minimum=float(fun(optimum)),
        lipschitz=float(torch.linalg.matrix_norm(A, 2) ** 2),
        curvature=float(4 * A.square().sum(0).max()),
        problem=(fun, torch.zeros(12, dtype=torch.float64), L1Ball(1.0)),
    )
