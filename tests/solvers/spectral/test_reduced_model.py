import numpy as np
import pytest

import diffheat as dh
from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.build import build, gather, with_solvers


@pytest.mark.slow
def test_the_reduced_response_is_the_derivative_of_the_full_model():
    times = np.linspace(0, 0.6, 31) ** 1.2
    boundaries = {
        "outer": dh.Convection(dh.UnknownFunction(["time", "position"], points=2, guess=3), 0),
        "bottom": dh.Temperature(dh.UnknownHistory(guess=1)),
        "top": dh.Flux(dh.Table(time=[0.111, 0.333], value=[0, 2])),
    }
    body = dh.Cylinder([dh.Layer(1, dh.Material("1 + T", 1, "2 - T / 2"))], height=1.5)
    sensors = [dh.Sensor("a", (0.9, 1.2), time_constant=0.05), dh.Sensor("b", (0.8, 0.1))]
    data = {"time": times, "a": 1 - times, "b": 1 - times}
    misfit, x = build(gather(dh.Problem(body, boundaries, 1.0), data, sensors))
    misfit = with_solvers(misfit, x, None)
    changes = [np.sin(9 * times[:, None] + 1 + np.arange(b.size // 31)) for b in misfit.blocks]
    response = state_space.linearise(misfit, x, np.hstack(changes)[:, :, None], run=0)[1][:, :, 0]
    step = 0.01 * np.concatenate([change.ravel() for change in changes])
    above, below = (np.asarray(misfit.solutions(x + s)[0].temperature) for s in (step, -step))
    difference = (above - below) / 0.02
    assert np.all(np.abs(response - difference).max(0) < 0.01 * np.abs(difference).max(0))
