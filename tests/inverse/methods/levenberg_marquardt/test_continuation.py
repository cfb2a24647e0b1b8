import numpy as np
import pytest

import diffheat as dh

TIMES, SENSORS = np.linspace(0, 2, 51), [dh.Sensor("TC", 0.43)]


def wall(tau):
    body = dh.Slab([dh.Layer(1, dh.Material(1, 1, 1))])
    return dh.Problem(body, {"front": dh.Temperature(1)}, 0, law=dh.Cattaneo(tau))


def step_response(tau):
    """By the sine series, whose terms are weighted to converge between the fronts."""
    waves = np.pi * (np.arange(2000)[:, None] + 0.5)
    rate, t = np.sqrt(waves**2 / tau - 0.25 / tau**2 + 0j), TIMES[None]
    modes = np.exp(-t / (2 * tau)) * (np.cos(rate * t) + np.sin(rate * t) / (2 * tau * rate)).real
    weights = 2 / waves * np.sin(0.43 * waves) * np.exp(-((3 * waves / waves[-1]) ** 2))
    return 1 - weights[:, 0] @ modes


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "guess"), [(0.37, 0.05), (0.37, 0.8), (1.3, 0.2)])
def test_a_fit_finds_a_front_that_passes_between_samples(tau, guess):
    noise = np.random.default_rng(0).normal(0, 0.005, len(TIMES))
    log, solver = dh.Log(TIMES, {"TC": step_response(tau) + noise}), dh.methods.Laplace(steps=4096)
    result = dh.fit(wall(dh.Unknown(guess)), log, SENSORS, solver=solver, check=False)
    assert result["law.relaxation_time"].value == pytest.approx(tau, rel=0.03)
    assert abs(result["law.relaxation_time"].value - tau) < 4 * result["law.relaxation_time"].std
    assert result.residual_rms["TC"] < 0.006
