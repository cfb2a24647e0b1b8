from pathlib import Path

import numpy as np
import pytest

import diffheat as dh
from diffheat import examples
from diffheat.files.case.load import load_case
from diffheat.model.slots import replace


@pytest.mark.slow
def test_a_furnace_programme_within_bounds_gives_the_wanted_curve():
    case = load_case(Path(examples.__file__).parent / "furnace" / "case.toml")
    # The example's own programme falls to 543 °C, so this bound binds.
    problem = replace(case.problem, parameters={"furnace": dh.UnknownHistory(bounds=(550, 950))})
    small = dh.methods.Spectral(degree=4, elements=1)
    result = dh.fit(problem, case.read_log(), case.sensors, noise=0.5, solver=small, check=False)
    furnace, run = result["furnace"].value, result.run
    assert result.converged and 550 <= furnace.min() < 552 and furnace.max() <= 950
    other = dh.methods.Compact(intervals=10)
    core = dh.solve(run.problem, run.times, run.sensors, method=other)["core"]
    np.testing.assert_allclose(core, run.modelled["core"], atol=0.05)
    miss = np.asarray(core) - run.measured["core"]
    assert np.sqrt(np.mean(miss[run.times < 5000] ** 2)) < 0.5
    assert 0 < miss[run.times == 8040] < 3  # the furnace cannot get cold enough for this part
