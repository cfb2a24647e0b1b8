"""Convolution with settled gains gives what the filter gives sample by sample."""

import jax
import numpy as np
import pytest

from diffheat.inverse.methods.kalman import filter as exact
from diffheat.inverse.methods.kalman import settled_filter
from diffheat.numerics.state_space import StateSpace, Steps

ROWS = 33_333


def long_problem(deviation, taps=(1.0,)):
    """Two modes, one of which integrates, read by two sensors and by one that is not fitted."""

    def every(row):
        return np.tile(row, (ROWS, *[1] * np.ndim(row)))

    drive = every([[0.05], [0.2]])
    steps = Steps(np.ones(ROWS), every([1.0, 0.7]), drive, drive, every([[0.0], [0.1], [0.0]]))
    observed = every([True, True, False])
    model = StateSpace(steps, np.array([[1.0, 1.0], [1.0, -0.5], [1.0, 0.0]]), observed)
    slope = np.full((ROWS, 1), deviation)
    slope[:2, 0] = 0, 100 * deviation
    generator = np.random.default_rng(0)
    data = generator.normal(size=(ROWS, 3, 2)) + 1e3 * np.sin(np.arange(ROWS) / 300)[:, None, None]
    walk = exact.Walk(0 * slope, slope, np.eye(1))
    return exact.FilterProblem(model, walk, observed[:, :, None] * np.array(taps), data)


@pytest.mark.slow
@pytest.mark.parametrize("taps", [(1.0,), (1.5, -0.9)])
def test_every_result_is_the_same(taps):
    problem = long_problem(1e-2, taps)
    known = np.random.default_rng(1).normal(size=(ROWS, 1, 2))
    assert settled_filter.is_even(problem.model, problem.taps)
    found = settled_filter.smooth(problem), settled_filter.smooth_from(problem, known)
    expected = exact.smooth(problem), exact.smooth_from(problem, known)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("deviation", [1e-9, 1e-20])
def test_gains_that_have_not_settled_are_left_to_the_filter(deviation):
    assert settled_filter.whiten(long_problem(deviation)) is None


def test_one_missing_reading_is_not_even():
    problem = long_problem(1e-2)
    problem.taps[20_000, 0] = 0
    assert not settled_filter.is_even(problem.model, problem.taps)
