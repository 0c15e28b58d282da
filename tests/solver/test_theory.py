"""The step formulas, and the guarantees that Frank-Wolfe is known to give."""

import math
from itertools import pairwise

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose

from torchfw import Constraint, L1Ball, LinfBall, NuclearBall, minimize


def iterates(fun, x0, constraint, steps, **options):
    points = [x0]
    minimize(
        fun,
        x0,
        constraint,
        tol=0,
        max_iter=steps,
        callback=lambda iterate: points.append(iterate.x),
        **options,
    )
    return points


@pytest.mark.parametrize(
    "rule", ["sublinear", "short", "demyanov_rubinov", "curvature", "line_search"]
)
def test_each_rule_takes_its_textbook_step(lasso, rule):
    constants = {"lipschitz": lasso.lipschitz, "curvature": lasso.curvature}
    points = iterates(*lasso.problem, 15, step_rule=rule, **constants)
    assert len(points) == 16
    for t, (x, following) in enumerate(pairwise(points)):
        gradient = lasso.gradient(x)
        d = L1Ball(1.0).lmo(gradient) - x
        gap, q = -gradient @ d, lasso.A @ d
        step = {
            "sublinear": 2 / (t + 2),
            "short": gap / (lasso.lipschitz * d @ d),
            "demyanov_rubinov": gap / (lasso.lipschitz * 2**2),
            "curvature": gap / lasso.curvature,
            "line_search": q @ (lasso.b - lasso.A @ x) / (q @ q),
        }[rule]
        assert_allclose(following, x + min(step, 1) * d, atol=1e-12)


def test_the_searches_are_frugal_on_a_quadratic(lasso, search):
    result = minimize(*lasso.problem, step_rule=search, max_iter=100)
    assert result.nfev <= {"line_search": 2.05, "backtracking": 1.4}[search] * result.nit


def test_the_gap_bounds_the_error_and_vanishes_only_at_the_optimum(lasso, variant):
    history = minimize(*lasso.problem, variant=variant, max_iter=50).history
    errors = np.array(history["fun"]) - lasso.minimum
    assert (errors <= np.array(history["gap"]) + 1e-14).all()
    assert min(history["gap"]) >= 0
    at_optimum = minimize(lasso.fun, lasso.optimum, L1Ball(1.0), variant=variant, tol=1e-13)
    assert (at_optimum.success, at_optimum.nit) == (True, 0)


@pytest.mark.parametrize("delta", [0, 1])
def test_sublinear_rate_with_an_oracle_that_errs_as_much_as_it_may(lasso, delta):
    misses = []

    class Careless(Constraint):
        def lmo(self, d):
            costs = torch.cat([d, -d])
            allowed = delta * 2 / (len(misses) + 2) * lasso.curvature / 2
            # Only vertices that lead downhill, or the run would end at a gap of 0.
            fits = (costs <= costs.min() + allowed) & (costs < d @ seen[-1])
            index = costs.where(fits, -math.inf).argmax()
            misses.append(costs[index] - costs.min())
            return torch.cat([torch.eye(12), -torch.eye(12)])[index]

    def fun(x):
        seen.append(x.detach())
        return lasso.fun(x)

    seen = []
    values = minimize(fun, [0] * 12, Careless(), step_rule="sublinear", max_iter=150).history["fun"]
    assert len(values) == 151
    assert (max(misses) > 0) == (delta > 0)
    for t, value in enumerate(values[1:], 1):
        assert value - lasso.minimum <= 2 * lasso.curvature * (1 + delta) / (t + 2)


@pytest.mark.parametrize("rule", ["short", "line_search"])
@pytest.mark.parametrize("seed", range(5))
def test_descent_and_the_rate_of_the_gap_without_convexity(rule, seed):
    rng = np.random.default_rng(seed)
    A, phases = torch.tensor(4 * rng.normal(size=(8, 5))), torch.tensor(rng.uniform(0, 7, 8))
    lipschitz, minimum, diameter = float(torch.linalg.matrix_norm(A, 2) ** 2), -8, 2 * 5**0.5
    history = minimize(
        lambda x: (A @ x + phases).cos().sum(),
        np.zeros(5),
        LinfBall(1.0),
        step_rule=rule,
        lipschitz=lipschitz,
        max_iter=40,
    ).history
    values, gaps, curvature = history["fun"], history["gap"], lipschitz * diameter**2
    for t, (value, following) in enumerate(pairwise(values)):
        xi = min(1, gaps[t] / curvature)  # where the bound is tightest
        assert following <= value - xi * gaps[t] + xi**2 * curvature / 2 + 1e-12
        assert min(gaps[: t + 1]) <= max(2 * (values[0] - minimum), curvature) / math.sqrt(t + 1)


@pytest.mark.parametrize("rule", ["sublinear", "line_search"])
def test_iterates_commute_with_a_change_of_coordinates(lasso, rule):
    M = torch.tensor(np.random.default_rng(0).normal(size=(12, 12)))

    class Image(Constraint):
        def lmo(self, d):
            return M @ L1Ball(1.0).lmo(M.T @ d)

    def fun(x):
        return lasso.fun(x) + (x - 0.1).exp().sum() / 10

    x0 = lasso.problem[1]
    plain = iterates(fun, x0, L1Ball(1.0), 15, step_rule=rule)
    changed = iterates(lambda y: fun(torch.linalg.solve(M, y)), x0, Image(), 15, step_rule=rule)
    assert_allclose(torch.stack(changed), torch.stack(plain) @ M.T, atol=1e-6)


def test_t_steps_give_at_most_t_entries_or_rank_t(variant):
    target = torch.tensor(np.random.default_rng(0).normal(size=(9, 8)))
    for ball, size in (
        (L1Ball(20.0), torch.count_nonzero),
        (NuclearBall(20.0), np.linalg.matrix_rank),
    ):
        points = iterates(
            lambda x: (x - target).square().sum(), 0 * target, ball, 6, variant=variant
        )
        sizes = [int(size(x)) for x in points]
        assert all(size <= t for t, size in enumerate(sizes))
        assert sizes[-1] >= 4


def test_vanilla_zigzags_where_the_others_converge_linearly(lasso, search, active_variant):
    options = {"step_rule": search, "tol": 1e-9, "max_iter": 200}
    result = minimize(*lasso.problem, variant=active_variant, **options)
    assert result.success
    assert lasso.gap(result.x) <= 1.001e-9
    assert_allclose(result.x, lasso.optimum, atol=1e-8)
    if active_variant == "away":
        assert min(minimize(*lasso.problem, **options).history["gap"]) > 1e-4


@pytest.mark.parametrize("rule", ["sublinear", "short", "demyanov_rubinov", "curvature"])
def test_every_variant_works_with_every_formula(lasso, variant, rule):
    constants = {"lipschitz": lasso.lipschitz, "curvature": lasso.curvature}
    result = minimize(*lasso.problem, variant=variant, step_rule=rule, max_iter=150, **constants)
    assert result.x.abs().sum() <= 1 + 1e-12
    assert result.fun - lasso.minimum < (result.history["fun"][0] - lasso.minimum) / 10


def test_fully_corrective_is_optimal_over_every_vertex_found():
    rng = np.random.default_rng(0)
    A, b = torch.tensor(rng.normal(size=(10, 6))), torch.tensor(rng.normal(size=10))
    found = [torch.zeros(6, dtype=torch.float64)]

    class Recorded(Constraint):
        def lmo(self, d):
            found.append(-0.3 * d.sign())
            return found[-1]

    result = minimize(
        lambda x: (A @ x - b).square().sum(), found[0], Recorded(), variant="fully_corrective"
    )
    assert result.nit >= 4
    for t, value in enumerate(result.history["fun"]):
        columns = (A @ torch.stack(found[: t + 1]).T).numpy()
        # A heavy row of ones makes the non-negative weights sum to 1.
        _, residual = scipy.optimize.nnls(np.vstack([columns, [1e6] * (t + 1)]), np.append(b, 1e6))
        assert value == pytest.approx(residual**2, abs=1e-7)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda f: f + 1e9,
        lambda f: (f + 1e6) - 1e6,
        lambda f: f - f.detach() + f.detach().round(decimals=9),
    ],
    ids=["large value", "terms that cancel", "few digits"],
)
def test_progress_goes_on_below_the_rounding_of_f(lasso, search, active_variant, disguise):
    result = minimize(
        lambda x: disguise(lasso.fun(x) - lasso.minimum),
        *lasso.problem[1:],
        variant=active_variant,
        step_rule=search,
        tol=1e-12,
    )
    assert result.success
    assert_allclose(result.x, lasso.optimum, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_units_of_f_do_not_matter(lasso, active_variant, unit):
    result = minimize(
        lambda x: unit * lasso.fun(x), *lasso.problem[1:], variant=active_variant, tol=1e-9 * unit
    )
    assert result.success
    assert_allclose(result.x, lasso.optimum, atol=1e-8)


def test_short_corrections_stay_cheap_where_f_cancels_to_nothing(search):
    A = torch.tensor(np.random.default_rng(0).normal(size=(30, 12)))
    result = minimize(
        lambda x: ((A @ x).cosh() - 1).sum(),
        np.ones(12),
        LinfBall(1.0),
        variant="fully_corrective",
        step_rule=search,
        tol=1e-10,
    )
    assert result.success
    assert result.nfev < 1000
