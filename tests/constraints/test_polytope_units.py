"""A polytope's answers are the same in any units."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from torchfw import Polytope
from torchfw.constraints.linear_program import LinearProgram

DIAMOND = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])


def transport(rng, n=5):
    sums = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    totals = np.concatenate([x / x.sum() for x in rng.random((2, n))])
    return None, None, sums, totals, np.tile([0, np.inf], (n * n, 1))


def free(rng):
    """No entry has a bound of its own."""
    a = rng.normal(size=(8, 4))
    return np.vstack([a, -a]), rng.random(16) + 0.1, None, None, np.tile([-np.inf, np.inf], (4, 1))


def boxed(rng):
    a, c = rng.normal(size=(5, 6)), rng.normal(size=(1, 6))
    return a, rng.random(5), c, np.zeros(1), np.tile([-1.0, 2.0], (6, 1))


def chain(rng, n=14):
    """Flow along a path: only the first row has a right-hand side."""
    return None, None, np.eye(n) - np.eye(n, k=-1), np.eye(n)[0], np.tile([0, np.inf], (n, 1))


def converted(problem, units, rng):
    """The same set with entry j multiplied by units[j], and each row in a unit of its own."""
    a, b, c, d, bounds = problem
    parts = []
    for matrix, limits in ((a, b), (c, d)):
        if matrix is None:
            parts += [None, None]
        else:
            rows = 10 ** rng.uniform(-9, 9, len(matrix))
            parts += [rows[:, None] * matrix / units, rows * limits]
    return LinearProgram(*parts, bounds * units[:, None])


@pytest.mark.parametrize("make", [transport, free, boxed, chain])
@pytest.mark.parametrize("unit", [1e-25, 1e-9, 1e6, 1e12, 1e25, "mixed"])
def test_optimum_membership_and_nearest_point(make, unit):
    rng = np.random.default_rng(0)
    for _ in range(3):
        problem = make(rng)
        n = len(problem[-1])
        units = 10 ** rng.uniform(-12, 12, n) if unit == "mixed" else np.full(n, unit)
        plain, scaled = LinearProgram(*problem), converted(problem, units, rng)
        cost, far = rng.normal(size=(2, n)) * 3
        best = linprog(cost, *problem).x
        np.testing.assert_allclose(scaled.minimise(cost / units) / units, best, atol=1e-9)
        assert scaled.violation((best + 1e-13 * far) * units) < 1e-8
        assert scaled.violation((best - 1e-3 * cost) * units) > 1e-5  # It would beat the optimum.
        near = scaled.nearest(far * units) / units
        assert plain.violation(near) < 1e-9
        if unit != "mixed":  # Units that differ by entry make another ℓ1 norm.
            assert abs(near - far).sum() == pytest.approx(abs(plain.nearest(far) - far).sum())


def test_transport_of_a_million_is_never_called_empty():
    rng = np.random.default_rng(0)
    for _ in range(20):
        _, _, sums, totals, _ = transport(rng, 6)
        polytope = Polytope(A_eq=sums, b_eq=1e6 * totals)
        vertex = polytope.lmo(torch.tensor(rng.normal(size=36)))
        np.testing.assert_allclose(sums @ vertex.numpy(), 1e6 * totals, rtol=1e-9)
        assert polytope.contains(vertex)
        assert polytope.contains(vertex.float())


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_empty_and_unbounded_sets_are_refused_in_any_unit(unit):
    for bounds in ((0, None), (-1e12 * unit, 1e12 * unit)):
        with pytest.raises(ValueError, match="empty"):
            Polytope([[1, 1], [-1, -1]], [unit, -1.001 * unit], bounds=bounds)
    with pytest.raises(ValueError, match="empty"):
        Polytope([[0, 0]], [-unit], bounds=(0, 1))
    with pytest.raises(ValueError, match="unbounded"):
        Polytope([[1, -unit]], [1])


@pytest.mark.parametrize(
    ("arguments", "cost", "vertex"),
    [
        ((DIAMOND, [1] * 4, None, None, (-1e12, 1e12)), [1, 2], [0, -1]),
        ((None, None, [[1, 1]], [1], (0, 1e30)), [1, 2], [1, 0]),
        (([[1, 6e-17], [0, 1]], [1, 1]), [-1, -1], [1, 1]),
        (([[1, -1, 0], [1, 1, 1]], [1e-17, 1]), [-3, 0, -1], [0.5, 0.5, 0]),
        (([[1, 1]], [2e9 + 1], None, None, (1e9, None)), [-1, -2], [1e9, 1e9 + 1]),
        ((None, None, None, None, (-1e25, 1e25)), [1, -1], [-1e25, 1e25]),
        (([[-2, 1]], [0], None, None, [(0, 1e10), (0, 1)]), [1, -1], [0.5, 1]),
        (([[0, 1, 1]], [1], None, None, [(0, 1e15), (0, 1), (0, 1)]), [1, -1.01, -1], [0, 1, 0]),
    ],
    ids=["idle", "1e30 as none", "cos 90°", "nearly 0", "far from 0", "huge", "wide", "wider"],
)
def test_a_stray_magnitude_does_not_set_the_unit(arguments, cost, vertex):
    found = Polytope(*arguments).lmo(torch.tensor(cost, dtype=torch.float64))
    assert found.tolist() == pytest.approx(vertex, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_fixed_entries_far_points_and_the_diagonal(unit):
    program = LinearProgram([[1, 2]], [4 * unit], None, None, None)
    fixed = np.array([np.nan, unit])
    np.testing.assert_allclose(program.minimise(np.array([-1.0, 0]), fixed), [2 * unit, unit])
    np.testing.assert_allclose(program.nearest(np.array([1e30, 1e30])), [4 * unit, 0])
    assert program.diagonal(2) / unit == pytest.approx(20**0.5)


@pytest.mark.parametrize("bounds", [(1, 0), (2e-20, 1e-20), (0, -1e20)])
def test_crossed_bounds_are_empty(bounds):
    with pytest.raises(ValueError, match="empty"):
        Polytope(bounds=bounds)


def test_a_wide_entry_does_not_excuse_a_narrow_one_in_its_row():
    assert not Polytope([[-2, 1]], [0], bounds=[(0, 1e9), (0, 1)]).contains(torch.tensor([0.0, 1]))
