"""Whatever the problem, the result agrees with an independent solution, or warns, or is refused.

`DIFFHEAT_TRIALS=300 pytest -m slow tests/solvers/test_random_problems.py` tries many more.
"""

import os

import pytest
from random_problems import outcome, trial

TOLERANCE = 1e-3


@pytest.mark.parametrize("seed", [2, 4])
def test_plain_ones_are_solved_without_a_doubt(seed):
    verdict, error = outcome(trial(seed), check=False)
    assert verdict == "solved"
    assert error < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("DIFFHEAT_TRIALS", "10"))))
def test_no_wrong_number_comes_without_a_warning(seed):
    given = trial(seed)
    for check in (False, True):
        verdict, found = outcome(given, check)
        assert verdict != "solved" or found < TOLERANCE, given.kind
