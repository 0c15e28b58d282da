"""What goes in, what comes out, and what is said when something is wrong."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torchfw import Constraint, L1Ball, L2Ball, NuclearBall, Polytope, Simplex, minimize

TARGET = torch.tensor([2.0, -1.5, 0.1])
NEAREST = [0.75, -0.25, 0.0]
BALL = L1Ball(1.0)


def distance(x):
    return (x - TARGET.to(x)).square().sum()


def slope(x):
    return 2 * (x - TARGET)


class Own(Constraint):
    """A user's set with nothing but an oracle."""

    def __init__(self, oracle=BALL.lmo, **options):
        super().__init__(**options)
        self.oracle = oracle

    def lmo(self, d):
        return self.oracle(d)


class Rough(Own):
    approximate = True


class Checkable(Rough):
    def exact_lmo(self, d):
        return BALL.lmo(d)


@pytest.mark.parametrize(
    ("x0", "dtype"),
    [
        ([0, 0, 0], torch.float64),
        ((0.0, 0.1, 0.0), torch.float64),
        (np.zeros(6)[::-2], torch.float64),
        (np.zeros(3, dtype=np.float32), torch.float32),
        (torch.zeros(3, dtype=torch.long), torch.float64),
        (torch.zeros(3, dtype=torch.float64), torch.float64),
        (torch.nn.Parameter(torch.zeros(3)), torch.float32),
        (torch.zeros(3, dtype=torch.bfloat16), torch.bfloat16),
    ],
)
def test_the_start_decides_the_dtype_and_is_left_alone(x0, dtype):
    def fun(x):
        assert x.dtype == dtype
        return distance(x)

    result = minimize(fun, x0, BALL, variant="pairwise")
    assert (result.x.dtype, result.x.requires_grad) == (dtype, False)
    assert_allclose(result.x.double(), NEAREST, atol=max(1e-6, torch.finfo(dtype).eps))
    assert x0[0] == 0


def test_a_scalar_start(variant):
    result = minimize(lambda x: (x - 0.3) ** 2, 0, L2Ball(1.0), variant=variant)
    assert result.x.shape == ()
    assert result.x == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: distance(x).item(), slope),
        (lambda x: (distance(x), slope(x)), True),
        (lambda x: (distance(x).numpy(), slope(x).tolist()), True),
        (lambda x: x.sub_(TARGET).square().sum(), lambda x: x.sub_(TARGET).mul_(2)),
    ],
    ids=["function", "pair", "numpy", "in place"],
)
def test_a_supplied_gradient_gives_autograds_run(fun, jac):
    expected = minimize(distance, [0, 0, 0], BALL, max_iter=9)
    assert_allclose(minimize(fun, [0, 0, 0], BALL, max_iter=9, jac=jac).x, expected.x, atol=1e-12)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_autograd_works_in_any_mode_and_writes_no_grad(mode):
    weight = torch.ones(3, requires_grad=True)
    with mode():
        result = minimize(lambda x: distance(weight * x), torch.zeros(3), BALL, variant="away")
    assert_allclose(result.x, NEAREST, atol=1e-5)
    assert weight.grad is None


@pytest.mark.parametrize("max_iter", [0, 2])
def test_the_result_describes_its_x_and_max_iter_is_no_success(lasso, variant, max_iter):
    calls = []
    result = minimize(
        lambda x: calls.append(x) or lasso.fun(x),
        *lasso.problem[1:],
        variant=variant,
        max_iter=max_iter,
    )
    assert (result.success, result.nit, result.nfev) == (False, max_iter, len(calls))
    assert f"max_iter={max_iter}" in result.message
    assert result.fun == lasso.fun(result.x) == result.history["fun"][-1]
    assert result.gap == pytest.approx(lasso.gap(result.x), rel=1e-12)
    assert {len(column) for column in result.history.values()} == {max_iter + 1}


@pytest.mark.parametrize("max_iter", [3, 500])
@pytest.mark.parametrize(
    "oracle",
    [lambda d: 0.9 * BALL.lmo(d), torch.zeros_like, lambda d: -BALL.lmo(d)],
    ids=["short", "idle", "backwards"],
)
def test_an_approximate_oracle_neither_fakes_nor_stalls_the_gap(lasso, oracle, max_iter):
    result = minimize(*lasso.problem[:2], Checkable(oracle), variant="pairwise", max_iter=max_iter)
    assert result.gap == pytest.approx(lasso.gap(result.x), abs=1e-14)
    assert result.success == (max_iter == 500)


def test_the_nuclear_balls_gap_is_that_of_an_svd():
    target = torch.tensor(np.random.default_rng(0).normal(size=(90, 80)))
    result = minimize(
        lambda x: (x - target).square().sum() / 2, 0 * target, NuclearBall(50.0), max_iter=11
    )
    gradient = result.x - target
    expected = (gradient * result.x).sum() + 50 * torch.linalg.matrix_norm(gradient, 2)
    assert result.gap == pytest.approx(float(expected), rel=1e-11)


def test_a_users_set_is_applied_to_each_row():
    target = torch.stack([TARGET, TARGET.flip(0), 0 * TARGET])
    result = minimize(
        lambda x: (x - target).square().sum(),
        np.zeros((3, 3)),
        Own(scope="row"),
        variant="fully_corrective",
    )
    assert_allclose(result.x, [NEAREST, NEAREST[::-1], [0, 0, 0]], atol=1e-6)


def test_the_active_set_is_sparse_and_adds_up_to_x(active_variant):
    target = torch.zeros(200, 100, dtype=torch.float64)
    target[5, 7], target[150, 0], target[9, 99] = 1.0, -0.9, 0.8
    result = minimize(
        lambda x: (x - target).square().sum(), 0 * target, BALL, variant=active_variant
    )
    assert [vertex.indices().tolist() for vertex in result.vertices] == [
        [[5], [7]],
        [[150], [0]],
        [[9], [99]],
    ]
    assert_allclose(result.weights, [13 / 30, 10 / 30, 7 / 30], atol=1e-6)
    parts = zip(result.weights, result.vertices, strict=True)
    assert_allclose(sum(weight * vertex.to_dense() for weight, vertex in parts), result.x)


def test_a_vertex_is_listed_once_whatever_its_last_digits(active_variant):
    rng = np.random.default_rng(0)
    polytope = Polytope(A_ub=rng.normal(size=(15, 6)), b_ub=np.ones(15), bounds=(-2, 2))
    target = torch.tensor(rng.normal(size=6))
    result = minimize(
        lambda x: (x - target).square().sum(),
        np.zeros(6),
        polytope,
        variant=active_variant,
        tol=1e-9,
    )
    assert result.success
    assert torch.pdist(torch.stack(result.vertices)).min() > 1e-3


def test_a_long_float32_run_stays_in_the_set():
    target = torch.linspace(0, 0.1, 50)
    start = torch.full((50,), 0.02)
    result = minimize(
        lambda x: (x - target).square().sum(), start, Simplex(), step_rule="short", lipschitz=1e6
    )
    assert result.nit == 1000
    assert result.x.double().sum() == pytest.approx(1, abs=1e-7)


def stop_by_raising(iterate):
    if iterate.nit == 3:
        raise StopIteration


@pytest.mark.parametrize(
    "callback",
    [lambda it: it.nit == 3, lambda it: torch.tensor(it.nit) > 2, stop_by_raising],
    ids=["bool", "tensor", "exception"],
)
def test_a_callback_stops_the_run(lasso, callback):
    result = minimize(*lasso.problem, callback=callback)
    assert (result.nit, result.success) == (3, False)
    assert "callback" in result.message
    assert result.gap == pytest.approx(lasso.gap(result.x))


def test_a_callback_cannot_disturb_the_run_by_accident(lasso):
    result = minimize(*lasso.problem, max_iter=5, callback=lambda it: len(it.x.zero_()))
    assert torch.equal(result.x, minimize(*lasso.problem, max_iter=5).x)


def walled(x):
    return distance(x) if x[0] < 0.5 else math.nan


def test_a_formula_that_meets_nan_returns_the_last_finite_point(variant):
    result = minimize(walled, [0, 0, 0], BALL, variant=variant, step_rule="short", lipschitz=20)
    assert not result.success
    assert "non-finite" in result.message
    assert 0 < result.x[0] < 0.5
    assert result.fun == distance(result.x)


def test_a_search_that_is_walled_in_by_nan_says_so(search):
    result = minimize(walled, [0, 0, 0], BALL, step_rule=search)
    assert not result.success
    assert "non-finite" in result.message
    assert result.nfev < 1500


def test_a_wrong_gradient_is_suspected(search):
    result = minimize(distance, [0, 0, 0], BALL, jac=lambda x: -slope(x), step_rule=search)
    assert not result.success
    assert "gradient" in result.message
    assert result.nit <= 20


def test_a_tolerance_below_rounding_ends_early(search):
    rng = np.random.default_rng(0)
    A, b = (torch.tensor(rng.normal(size=shape)).float() for shape in ((30, 8), 30))
    result = minimize(
        lambda x: 1e4 * (A @ x - b).square().sum(),
        torch.zeros(8),
        L1Ball(50.0),
        variant="fully_corrective",
        step_rule=search,
    )
    assert not result.success
    assert result.nit < 1000
    assert "float64" in result.message
    assert_allclose(result.x, torch.linalg.lstsq(A, b).solution, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [2, 0, 0]}, r"x0 is infeasible.*L1Ball.*project"),
        ({"x0": [3, -3, 0], "constraint": Own(), "fun": lambda x: x[1] - x[0]}, "outside the set"),
        ({"x0": [math.nan, 0, 0]}, "x0 holds NaN"),
        ({"x0": []}, "not empty"),
        ({"x0": [1j, 0, 0]}, "must be real"),
        ({"x0": torch.nn.Linear(2, 2).parameters()}, "use SFW"),
        ({"x0": list(torch.nn.Linear(2, 2).parameters())}, "use SFW"),
        ({"fun": 3.0}, "fun must be a function"),
        ({"fun": lambda x: x.sum() / 0}, r"not finite.*fun\(x0\) = nan"),
        ({"fun": lambda x: x.sqrt().sum()}, "NaN or inf gradient"),
        ({"fun": lambda x: x}, r"shape \(3,\).*\.sum"),
        ({"fun": lambda x: None}, "one number, got None"),
        ({"fun": lambda x: distance(x).item()}, "jac="),
        ({"fun": lambda x: (distance(x), slope(x))}, "pass jac=True"),
        ({"jac": True}, r"must return \(value, gradient\)"),
        ({"jac": "2-point"}, "jac must be"),
        ({"jac": lambda x: x[:2]}, r"gradient has shape \(2,\)"),
        ({"constraint": None}, "needs a bounded set"),
        ({"constraint": L1Ball()}, "give radius="),
        ({"constraint": Rough()}, "define exact_lmo"),
        ({"constraint": Own(lambda d: d[:1])}, r"Own.lmo has shape \(1,\)"),
        ({"constraint": Own(lambda d: d / 0)}, "must be bounded"),
        ({"constraint": Own(lambda d: -BALL.lmo(d))}, "minimises"),
        ({"variant": "pair-wise"}, "did you mean 'pairwise'"),
        ({"step_rule": "linesearch"}, "did you mean 'line_search'"),
        ({"step_rule": "short"}, "needs lipschitz="),
        ({"step_rule": "demyanov_rubinov"}, "needs lipschitz="),
        ({"step_rule": "demyanov_rubinov", "lipschitz": 2, "constraint": Own()}, "diameter"),
        ({"step_rule": "curvature", "lipschitz": 2}, "needs curvature="),
        ({"lipschitz": 0}, "lipschitz must be positive"),
        ({"curvature": math.inf}, "curvature must be positive and finite"),
        ({"tol": -1}, "tol must be"),
        ({"tol": math.nan}, "tol must be"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"callback": True}, "callback must be a function"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"fun": distance, "x0": [0, 0, 0], "constraint": BALL, **change})


def test_an_error_inside_fun_is_told_the_dtype_of_x():
    with pytest.raises(RuntimeError, match=r"calls fun with a torch\.float64 tensor"):
        minimize(lambda x: torch.ones(3) @ x, [0, 0, 0], BALL)


def test_a_float32_vertex_is_recognised_as_optimal():
    result = minimize(lambda x: 1e6 * x @ TARGET, torch.zeros(3), L1Ball(0.7))
    assert (result.success, result.gap, result.nit) == (True, 0, 1)
