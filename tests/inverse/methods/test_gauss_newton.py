"""The line search and the stopping rules, on costs whose answers are known."""

import numpy as np
import pytest

from diffheat.inverse.methods.gauss_newton import Advance, LineSearch, Prediction, minimise


def parabola(length):
    """From 0.09 at a length of 0, with a slope of -0.6, back to 0.09 at 0.6."""
    return (length - 0.3) ** 2, length


def test_the_longest_step_that_helps_is_taken():
    assert LineSearch(0.5, 10).backtrack(parabola, 0.09) == (pytest.approx(0.04), 0.5)
    assert LineSearch(0.9, 3).backtrack(parabola, 0.09) is None


def test_a_slope_asks_for_a_sufficient_decrease():
    barely = 0.6 - 1e-6
    assert LineSearch(barely, 5).backtrack(parabola, 0.09).point == barely
    assert LineSearch(barely, 5).backtrack(parabola, 0.09, slope=-0.6).point == barely**2


@pytest.mark.parametrize("cost", [np.nan, np.inf])
def test_a_failed_solve_is_never_accepted(cost):
    assert LineSearch(0.5, 4).backtrack(lambda length: (cost, length), 1.0) is None


class Scripted:
    """Predicts the given reductions in turn, and gains a fixed fraction of each."""

    def __init__(self, reductions, gain=1.0, capped=0):
        self.reductions, self.gain, self.capped = reductions, gain, capped

    def predict(self, index):
        self.predicted = self.reductions[index]
        return Prediction(self.predicted, 1.0, index < self.capped)

    def advance(self, limit):
        return Advance(self.gain * self.predicted, 1)


@pytest.mark.parametrize(
    ("search", "limit", "test_last_point", "expected"),
    [
        (Scripted([100, 10, 0.01]), 9, False, (True, 2)),
        (Scripted([100, 10, 0.01]), 2, False, (False, 2)),
        (Scripted([100, 10, 0.01]), 2, True, (True, 2)),
        (Scripted([100, 10, 0.01]), 1, True, (False, 1)),
        (Scripted([0.01, 0.01, 0.01], capped=2), 9, False, (True, 2)),
        (Scripted([100], gain=0.0), 9, False, (False, 1)),
        (Scripted([1], gain=0.0), 9, False, (True, 1)),
    ],
)
def test_the_status(search, limit, test_last_point, expected):
    assert minimise(search, 100, limit, test_last_point=test_last_point) == expected
