"""The two searches, on functions of one variable whose minimisers are known."""

import math
import sys

import numpy as np
import pytest

from torchfw.line_search import Segment, backtracking, line_search

both = pytest.mark.parametrize("search", [line_search, backtracking])


def segment(f, slope, max_step=1.0, calls=None):
    def phi(step):
        assert 0 < step <= max_step
        if calls is not None:
            calls.append(step)
        return f(step), slope(step)

    return Segment(phi, f(0.0), -slope(0.0), 1.0, max_step, sys.float_info.epsilon)


@pytest.mark.parametrize("lipschitz", [0.0, 1e-3, 2.9, 1e3])
@pytest.mark.parametrize("centre", [1e-7, 0.3, 0.999, 5.0])
def test_line_search_is_exact_on_a_parabola_in_three_evaluations(centre, lipschitz):
    calls = []
    line = segment(lambda t: 1.5 * (t - centre) ** 2 + 7, lambda t: 3 * (t - centre), calls=calls)
    step, _ = line_search(line, lipschitz)
    assert step == pytest.approx(min(centre, 1.0), rel=1e-8)
    assert len(calls) <= 3


@pytest.mark.parametrize(
    ("f", "slope", "expected"),
    [
        (lambda t: math.exp(200 * t) - 400 * t, lambda t: 200 * math.exp(200 * t) - 400,
         math.log(2) / 200),
        (lambda t: math.hypot(t - 0.7, 1e-4), lambda t: (t - 0.7) / math.hypot(t - 0.7, 1e-4), 0.7),
        (lambda t: abs(t - 0.3), lambda t: math.copysign(1, t - 0.3), 0.3),
        (lambda t: -t - t * t, lambda t: -1 - 2 * t, 1.0),
        (lambda t: -t, lambda t: -1.0, 1.0),
        (lambda t: -math.log(0.1 - t) - 20 * t if t < 0.1 else math.nan,
         lambda t: 1 / (0.1 - t) - 20 if t < 0.1 else math.nan, 0.05),
    ],
    ids=["steep", "nearly kinked", "kinked", "concave", "linear", "barrier"],
)  # fmt: skip
@pytest.mark.parametrize("lipschitz", [0.0, 1e6])
def test_awkward_functions(f, slope, expected, lipschitz):
    assert line_search(segment(f, slope), lipschitz)[0] == pytest.approx(expected, rel=1e-6)
    assert f(backtracking(segment(f, slope), lipschitz)[0]) < f(0.0)


def waves(seed):
    """A sum of sines that starts downhill, its slope, and a bound on its curvature."""
    rng = np.random.default_rng(seed)
    height, rate, phase = rng.normal(size=2), rng.uniform(1, 60, 2), rng.uniform(0, 7, 2)
    height *= -np.sign(height * rate @ np.cos(phase))
    return (
        lambda t: float(height @ np.sin(rate * t + phase)),
        lambda t: float(height * rate @ np.cos(rate * t + phase)),
        float(abs(height) @ rate**2),
    )


def test_line_search_beats_the_short_steps_bound_among_many_valleys():
    for seed in range(500):
        f, slope, bound = waves(seed)
        step, _ = line_search(segment(f, slope), 0.0)
        short = min(1.0, -slope(0) / bound)
        assert f(step) <= f(0) + short * slope(0) + short**2 * bound / 2 + 1e-9, seed
        assert step == 1 or abs(slope(step)) < 1e-4, seed


def test_backtracking_decreases_enough_among_many_valleys():
    for seed in range(500):
        f, slope, bound = waves(seed)
        step, estimate = backtracking(segment(f, slope), 0.0)
        assert f(step) <= f(0) + step * slope(0) / 2 + 1e-12, seed
        assert step >= min(1.0, -slope(0) / (1.2 * bound)) * 0.9, seed
        assert estimate <= 1.2 * bound, seed


@both
@pytest.mark.parametrize("cancelled", [0.0, 1e4], ids=["large value", "terms that cancel"])
def test_progress_where_values_no_longer_differ(search, cancelled):
    x, lipschitz = 1e-7, 0.0
    for _ in range(80):
        line = segment(lambda t, x=x: (1e4 + (x - t) ** 2) - cancelled, lambda t, x=x: -2 * (x - t))
        step, lipschitz = search(line, lipschitz)
        x = abs(x - step)
    assert x < 1e-15


def test_backtracking_forgets_an_estimate_that_is_far_too_high():
    line, lipschitz = segment(lambda t: (t - 0.5) ** 2, lambda t: 2 * t - 1), 1e9
    for _ in range(12):
        _, lipschitz = backtracking(line, lipschitz)
    assert 1.8 <= lipschitz <= 4


@both
def test_no_step_uphill_or_into_nan(search):
    assert search(segment(lambda t: t, lambda t: 1.0), 2.0) == (0.0, 2.0)
    assert search(segment(lambda t: math.nan if t else 0.0, lambda t: -1.0), 2.0) == (0.0, 2.0)


@both
def test_a_tiny_largest_step_is_taken_whole_and_leaves_the_estimate_sane(search):
    line = segment(lambda t: 1.0, lambda t: -1 + (1e-15 if t else 0), max_step=1e-30)
    step, lipschitz = search(line, 2.0)
    assert step == 1e-30
    assert 1 < lipschitz <= 2
