"""What is real must not pass for noise, nor a glitch for an event. The readings are simulated."""

import numpy as np
import pytest

import diffheat as dh
from experiments import logger
from experiments.logger import DEPTH, FLUXES, KEPT, NOISE, TIMES, fit_flux, rms_error

TRIANGLE = FLUXES["triangle"]
EXACT = logger.temperature(TRIANGLE)
FLUCTUATING = {
    "sweep": lambda t: 3 * np.sin(2 * np.pi * (6 * t + t**2)),
    "periodic": lambda t: 3 * (1 - np.cos(2 * np.pi * t / 0.1)),
    "on and off": lambda t: np.clip(40 * np.sin(2 * np.pi * t / 0.3), 0, 2),
}


def said(result, words):
    return [warning for warning in result.warnings if words in warning]


def coverage(found, flux):
    return np.mean((np.abs(found.value - flux(TIMES)) < 1.96 * found.std)[KEPT])


@pytest.mark.slow
@pytest.mark.parametrize("name", FLUCTUATING)
def test_a_fluctuating_flux_is_neither_a_filter_nor_hum(name):
    flux = FLUCTUATING[name]
    values = logger.readings(logger.temperature(flux), "white", 0, NOISE / 3)
    result = fit_flux(values, check=False)
    assert result.sensor_noise["TC"].description == "white"
    assert result.noise == pytest.approx(NOISE / 3, rel=0.2)
    assert rms_error(result["front.flux"].value, flux) < 0.25 * np.std(flux(TIMES))
    assert coverage(result["front.flux"], flux) > 0.9


def step(t):
    return np.interp(t, [0.5, 0.5005, 1.5, 1.5005], [0, 5, 5, 0])


@pytest.mark.slow
@pytest.mark.parametrize("depth", [0.0, 0.1])
def test_a_step_has_no_outliers_and_its_overshoot_is_in_the_error(depth):
    log = dh.Log(TIMES, {"TC": logger.readings(logger.temperature(step, depth), "white", 0, 1e-3)})
    result = dh.fit(logger.slab(dh.UnknownHistory()), log, dh.Sensor("TC", depth), check=False)
    assert not len(result.sensor_noise["TC"].outliers)
    low, high = result["front.flux"].peak.interval
    assert low < 5 < high


def test_a_few_levels_of_rounding_are_noise_and_are_warned_of():
    result = fit_flux(0.5 * np.round(EXACT / 0.5), check=False)
    assert result.noise == pytest.approx(0.5 / np.sqrt(12))
    assert abs(result["front.flux"].peak.value) < 2
    assert said(result, "only 2 step(s)")


def test_held_readings_on_a_steady_rise_are_not_taken_as_rounded():
    values = logger.readings(logger.temperature(lambda t: np.minimum(1e3 * t, 20)), "held", 0)
    assert fit_flux(values, check=False).noise < 2 * NOISE


def test_a_noise_that_is_given_too_small_is_warned_of():
    values = logger.readings(EXACT, "white", 0)
    assert said(fit_flux(values, noise=NOISE / 10, check=False), "given noise")
    assert not said(fit_flux(values, noise=NOISE, check=False), "given noise")


@pytest.mark.slow
def test_a_sparse_noisy_sensor_does_no_harm():
    good = logger.readings(EXACT, "white", 0)
    sparse = logger.readings(logger.temperature(TRIANGLE, 0.5), "white", 1, 30 * NOISE)
    sparse[np.arange(len(TIMES)) % 40 > 0] = np.nan
    log = dh.Log(TIMES, {"TC": good, "sparse": sparse})
    sensors = [dh.Sensor("TC", DEPTH), dh.Sensor("sparse", 0.5)]
    both = dh.fit(logger.slab(dh.UnknownHistory()), log, sensors, check=False)
    errors = [rms_error(one["front.flux"].value, TRIANGLE) for one in (both, fit_flux(good))]
    assert errors[0] < 1.05 * errors[1]
    assert both.sensor_noise["TC"].level == pytest.approx(NOISE, rel=0.1)


@pytest.mark.slow
def test_a_faulty_first_reading_is_no_start():
    values = logger.readings(EXACT, "white", 0)
    values[0] += 0.05
    body = logger.slab(1.0).body
    problem = dh.Problem(
        body, {"front": dh.Flux(dh.UnknownHistory())}, dh.Column("TC"), temperature_unit="C"
    )
    result = dh.fit(problem, dh.Log(TIMES, {"TC": values}), dh.Sensor("TC", DEPTH), check=False)
    assert said(result, "starts from the first reading")
