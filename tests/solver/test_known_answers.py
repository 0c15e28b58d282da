"""Problems whose answers are worked out, or come from scikit-learn or SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

import torchfw
from torchfw import Box, L1Ball, L2Ball, Polytope, Simplex, minimize


def test_nearest_point_of_a_polygon(active_variant, search):
    polygon = Polytope(A_ub=[[2, 1], [-4, 5], [1, -2]], b_ub=[20, 10, 2])
    result = minimize(
        lambda x: ((x[0] - 6) ** 2 + (x[1] - 1) ** 2) / 2,
        [2, 2],
        polygon,
        variant=active_variant,
        step_rule=search,
    )
    assert result.success
    assert_allclose(result.x, [5.6, 1.8], atol=1e-5)
    assert result.fun == pytest.approx(0.4, abs=1e-6)


def quartic(x):
    return x[0] ** 4 - 16 * x[0] + x[1] ** 2 - 10 * x[1]


def test_quartic_on_a_polygon(active_variant, search):
    polygon = Polytope(A_ub=[[1, -1], [2, 1]], b_ub=[1, 5])
    result = minimize(quartic, [0, 0], polygon, variant=active_variant, step_rule=search)
    assert result.success
    assert_allclose(result.x, [1.179509, 2.640982], atol=2e-6)
    assert result.fun == pytest.approx(-36.371625, abs=2e-6)


def test_the_quartics_first_vertex():
    polygon = Polytope(A_ub=[[1, -1], [2, 1]], b_ub=[1, 5])
    assert_allclose(minimize(quartic, [0, 0], polygon, step_rule="sublinear", max_iter=1).x, [0, 5])


def test_an_empty_polygon_says_so():
    empty = {"type": "polytope", "A_ub": [[1, -1], [2, 1], [3, 0]], "b_ub": [1, 5, -2]}
    with pytest.raises(ValueError, match="empty"):
        minimize(quartic, [0, 0], empty)


@pytest.mark.parametrize(("routes", "minutes"), [(2, 65), (3, 80)])
def test_braess_network(routes, minutes, variant):
    # The roads of each route, among S→A, B→T, A→T, S→B and A→B.
    uses = torch.tensor([[1.0, 0, 1, 0, 0], [0, 1, 0, 1, 0], [1, 1, 0, 0, 1]]).double()[:routes]

    def potential(trips):
        flow = trips @ uses
        return flow[:2].square().sum() / 200 + 45 * flow[2:4].sum()

    result = minimize(potential, [4000] + [0] * (routes - 1), Simplex(4000), variant=variant)
    flow = result.x @ uses
    assert result.success
    assert (flow[:2].square().sum() / 100 + 45 * flow[2:4].sum()) / 4000 == pytest.approx(minutes)


@pytest.mark.parametrize("alpha", [0.02, 0.2])
def test_scikit_learns_lasso_on_diabetes(active_variant, alpha):
    A, b = (torch.tensor(scale(part)) for part in load_diabetes(return_X_y=True))
    expected = Lasso(alpha, fit_intercept=False, tol=1e-14).fit(A, b).coef_
    result = minimize(
        lambda x: (A @ x - b).square().mean(),
        np.zeros(10),
        L1Ball(np.abs(expected).sum()),
        variant=active_variant,
        tol=1e-10,
    )
    assert result.success
    assert_allclose(result.x, expected, atol=1e-8)
    assert (result.x.numpy() != 0).tolist() == (expected != 0).tolist()


@pytest.mark.parametrize(
    ("constraint", "variant", "limits"),
    [
        (Box(-0.2, 0.2), "fully_corrective", {"bounds": [(-0.2, 0.2)] * 30}),
        (L2Ball(1.0), "vanilla", {"constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}),
    ],
    ids=["box", "l2"],
)
def test_scipys_logistic_regression_on_breast_cancer(constraint, variant, limits):
    features, labels = load_breast_cancer(return_X_y=True)
    signed = scale(features) * (1 - 2 * labels)[:, None]
    expected = scipy.optimize.minimize(
        lambda x: np.logaddexp(0, signed @ x).mean(),
        np.zeros(30),
        method="SLSQP",
        tol=1e-13,
        **limits,
    )
    result = minimize(
        lambda x: (torch.tensor(signed) @ x).exp().log1p().mean(),
        np.zeros(30),
        constraint,
        variant=variant,
        tol=1e-9,
    )
    assert result.success
    assert result.fun == pytest.approx(expected.fun, abs=1e-8)
    assert_allclose(result.x, expected.x, atol=1e-3)


SETS = [
    torchfw.L1Ball(1.0),
    torchfw.L1Ball(1.0, scope="row"),
    torchfw.L2Ball(1.0),
    torchfw.LinfBall(0.5),
    torchfw.KSparsePolytope(0.5, k=3),
    torchfw.Simplex(2.0),
    torchfw.Simplex(scope="row"),
    torchfw.Box(-0.2, 0.7),
]


@pytest.mark.parametrize("constraint", SETS, ids=repr)
def test_the_nearest_point_is_the_projection(constraint, active_variant):
    target = torch.randn(3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    start = constraint.lmo(torch.ones_like(target))
    result = minimize(
        lambda x: (x - target).square().sum(), start, constraint, variant=active_variant, tol=1e-9
    )
    assert result.success
    assert_allclose(result.x, constraint.project(target), atol=1e-4)


@pytest.mark.parametrize(
    ("ball", "singular_values"),
    [(torchfw.NuclearBall(2.0), [1.5, 0.5, 0]), (torchfw.SpectralBall(1.0), [1, 1, 0.5])],
    ids=["nuclear", "spectral"],
)
def test_matrix_balls_shrink_the_singular_values(ball, singular_values):
    noise = torch.randn(5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    u, _, vh = torch.linalg.svd(noise, full_matrices=False)
    target = u * torch.tensor([3, 2, 0.5]) @ vh
    result = minimize(
        lambda x: (x - target).square().sum(), 0 * target, ball, variant="fully_corrective"
    )
    assert result.success
    assert_allclose(result.x, u * torch.tensor(singular_values) @ vh, atol=1e-3)


def test_entropy_whose_gradient_is_not_finite_on_the_boundary(variant, search):
    scores = torch.tensor([1.0, 2.0, 0.5, -1.0], dtype=torch.float64)
    result = minimize(
        lambda p: p @ (p.log() - scores), [0.25] * 4, Simplex(), variant=variant, step_rule=search
    )
    assert result.success
    assert_allclose(result.x, scores.softmax(0), atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "loss",
    [torch.sum, lambda z: z.logsumexp(0), lambda z: z.cos().sum(), lambda z: -z.square().sum()],
    ids=["linear", "nearly flat", "wavy", "concave"],
)
def test_corrections_survive_a_hessian_that_is_singular_or_indefinite(loss, dtype, search):
    for seed, constraint in enumerate(SETS):
        A = torch.tensor(3 * np.random.default_rng(seed).normal(size=(5, 12)), dtype=dtype)
        result = minimize(
            lambda x, A=A: loss(A @ x.flatten()),
            constraint.lmo(torch.ones(3, 4, dtype=dtype)),
            constraint,
            variant="fully_corrective",
            step_rule=search,
            tol=1e-3,
        )
        assert result.success, constraint
        assert constraint.contains(result.x)
        assert np.diff(result.history["fun"]).max(initial=0) < 1e-5


def test_a_polytopes_certificate_holds_on_a_steep_objective():
    target = torch.tensor([0.4, 0.3, 0.25, 0.2, 0.45, 0.35], dtype=torch.float64)
    corner = Polytope(np.ones((1, 6)), [1.0])
    result = minimize(
        lambda x: 1e6 * (x - target).square().sum(), np.zeros(6), corner, variant="pairwise"
    )
    gradient = 2e6 * (result.x - target)
    assert result.success
    assert gradient @ result.x - gradient.min() <= result.gap + 1e-8
