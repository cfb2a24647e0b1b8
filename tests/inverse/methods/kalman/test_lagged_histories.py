"""A flux history under a law with lag. The readings are simulated by other finite volumes."""

import numpy as np
import pytest

import diffheat as dh
from experiments.lag_beside_flux import NOISE, SENSORS, flux, temperatures

pytestmark = pytest.mark.slow


def fitted(samples, order, kept=slice(None)):
    times = np.linspace(0, 3, samples)
    generator = np.random.default_rng(0)
    exact = temperatures(0.35, samples, order)
    log = dh.Log(
        times[kept], {name: generator.normal(one, NOISE)[kept] for name, one in exact.items()}
    )
    problem = dh.Problem(
        dh.Cylinder([dh.Layer(0.4, dh.Material("r", "r", 1.0))], inner_radius=0.6),
        {"inner": dh.Temperature(0.0), "outer": dh.Flux(dh.UnknownHistory())},
        0.0,
        law=dh.Fractional(0.35, order) if order < 1 else dh.Cattaneo(0.35),
    )
    result = dh.fit(problem, log, SENSORS, check=False)
    found = result["outer.flux"]
    error = (found.value - flux(log.times))[~found.undetermined]
    assert result.converged
    assert np.sqrt(np.mean(error**2)) < 5e-3  # of a peak of 1
    assert np.mean(np.abs(error) < 2 * found.std[~found.undetermined]) > 0.8
    return any("found at 400 times" in warning for warning in result.warnings)


def test_a_long_history_is_found_at_every_sample():
    assert not fitted(1001, 0.8)


def test_an_undamped_wave_has_too_many_states_and_says_so():
    assert fitted(1001, 1.0)


def test_uneven_samples_are_thinned_and_say_so():
    assert fitted(451, 0.8, np.arange(451) % 50 != 7)
