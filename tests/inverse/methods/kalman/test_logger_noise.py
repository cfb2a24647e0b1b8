"""A flux from simulated logs with a logger's faults. `experiments.logger_noise` has more draws."""

import re

import numpy as np
import pytest

import diffheat as dh
from experiments import lag_beside_flux, logger
from experiments.logger import DEPTH, FLUXES, KEPT, NOISE, NOISES, TIMES, fit_flux, rms_error
from experiments.logger_noise import history_scores, second_sensor_ratio

TRIANGLE, BURST, SINE = (FLUXES[name] for name in ("triangle", "burst", "sine"))
EXACT = logger.temperature(TRIANGLE)
slow = pytest.mark.slow


def said(result, words):
    return [warning for warning in result.warnings if words in warning]


@slow
@pytest.mark.parametrize("kind", NOISES)
def test_every_noise_gives_a_flux_that_rivals_hindsight_with_an_honest_band(kind):
    scores = np.array([history_scores(TRIANGLE, kind, seed) for seed in range(5)])
    ratio, coverage, width = np.median(scores[:, :3], axis=0)
    assert ratio <= 1.2
    assert coverage >= 0.9
    assert width <= 2


@pytest.mark.parametrize(("name", "draws"), [("burst", 3), pytest.param("bell", 20, marks=slow)])
@pytest.mark.slow
def test_an_event_is_kept_sharp_and_its_peak_is_in_the_band(name, draws):
    scores = np.array([history_scores(FLUXES[name], "white", seed) for seed in range(draws)])
    assert np.median(scores[:, 0]) <= 0.6
    assert scores[:, 3:5].mean(axis=0).min() >= 0.9


def test_a_smooth_flux_keeps_its_even_smoothing():
    values = logger.readings(logger.temperature(SINE), "white", 0)
    methods = (None, dh.methods.Kalman(local=False, whiten=False))
    chosen, even = (fit_flux(values, method=one, check=False)["front.flux"] for one in methods)
    np.testing.assert_allclose(chosen.value, even.value, atol=1e-3)
    assert np.median(chosen.std) < 2 * rms_error(chosen.value, SINE)


def test_outliers_are_listed_and_left_out_while_a_burst_stays():
    clean = logger.readings(logger.temperature(BURST), "white", 0)
    rows = [40, 250, 251, 430]
    faulty = clean.copy()
    faulty[rows] += [0.1, -0.05, -0.08, 0.03]
    result = fit_flux(faulty, check=False)
    np.testing.assert_array_equal(result.sensor_noise["TC"].outliers, TIMES[rows])
    assert "4 reading(s)" in said(result, "leaves them out")[0]
    expected = fit_flux(clean, check=False)["front.flux"]
    assert rms_error(result["front.flux"].value, BURST) < 1.1 * rms_error(expected.value, BURST)
    assert result.noise == pytest.approx(NOISE, rel=0.1)


def test_hum_is_named_and_removed_unless_that_is_turned_off():
    values = logger.readings(EXACT, "hum", 0)
    result = fit_flux(values, check=False)
    assert re.search(r"hum of 0.004[23] K at 21.5 Hz", result.sensor_noise["TC"].description)
    assert said(result, "taken for hum")
    kept = fit_flux(values, method=dh.methods.Kalman(whiten=False), check=False)
    assert said(kept, "not white")
    errors = [rms_error(one["front.flux"].value, TRIANGLE) for one in (result, kept)]
    assert errors[0] < 0.002 < 0.05 < errors[1]


@slow
def test_a_filter_is_whitened_across_gaps():
    values = logger.readings(EXACT, "lag 0.8", 1)
    values[300:330] = values[::13] = np.nan
    result = fit_flux(values, check=False)
    found = result["front.flux"]
    assert "lag" in result.sensor_noise["TC"].description
    assert rms_error(found.value, TRIANGLE) < 0.01
    assert np.mean((np.abs(found.value - TRIANGLE(TIMES)) < 1.96 * found.std)[KEPT]) > 0.9
    spectrum = result.sensor_noise["TC"].spectrum
    assert np.median((spectrum.residuals / spectrum.model)[5:]) == pytest.approx(1, abs=0.3)


@slow
def test_a_noisy_second_sensor_does_no_harm():
    assert np.median([second_sensor_ratio(TRIANGLE, seed, 0.5) for seed in range(5)]) < 1.05


@slow
@pytest.mark.parametrize("kind", ["lag 0.8", "outliers"])
def test_a_nonlinear_fit_finds_the_noise_too(kind):
    """With k = ρc = 1 + T, the Kirchhoff variable T + T²/2 obeys the linear equation."""
    exact = np.sqrt(1 + 2 * EXACT) - 1
    body = dh.Slab([dh.Layer(1.0, dh.Material("1 + T", 1.0, "1 + T"))])
    problem = dh.Problem(body, {"front": dh.Flux(dh.UnknownHistory())}, 0.0, temperature_unit="C")
    log = dh.Log(TIMES, {"TC": logger.readings(exact, kind, 0)})
    result = dh.fit(problem, log, dh.Sensor("TC", DEPTH), check=False)
    found = result["front.flux"]
    assert result.converged
    assert rms_error(found.value, TRIANGLE) < 0.015
    assert np.mean((np.abs(found.value - TRIANGLE(TIMES)) < 1.96 * found.std)[KEPT]) > 0.9


@slow
@pytest.mark.parametrize("kind", ["lag 0.8", "hum", "held"])
def test_a_classical_method_warns_that_the_noise_is_not_white(kind):
    assert said(fit_flux(logger.readings(EXACT, kind, 0), method="tikhonov"), "not white")
    assert not said(fit_flux(logger.readings(EXACT, "white", 0), method="tikhonov"), "not white")


@slow
def test_the_settings_repeat_a_whitened_local_fit_and_a_given_noise_stays():
    values = logger.readings(logger.temperature(BURST), "average of 5", 0)
    first = fit_flux(values, noise=NOISE, check=False)
    again = fit_flux(values, noise=NOISE, method=dh.methods.Kalman(**first.settings), check=False)
    assert first.noise == NOISE
    assert not said(first, "times the given noise")
    for part in ("value", "std"):
        np.testing.assert_allclose(
            getattr(again["front.flux"], part), getattr(first["front.flux"], part), atol=1e-6
        )


@slow
def test_a_batch_of_unlike_noises_equals_a_loop():
    kinds = ("white", "hum", "outliers", "held", "lag 0.5")
    readings = [logger.readings(EXACT, kind, 0) for kind in kinds]
    logs = [dh.Log(TIMES, {"TC": one}) for one in readings]
    many = dh.fit_many(logger.slab(dh.UnknownHistory()), logs, dh.Sensor("TC", DEPTH), check=False)
    for result, values in zip(many, readings, strict=True):
        alone = fit_flux(values, check=False)["front.flux"]
        assert np.all(np.abs(result["front.flux"].value - alone.value) < 1e-4 * alone.std)


@slow
def test_a_relaxation_time_beside_a_flux_is_within_its_error():
    found = lag_beside_flux.fitted(0.35, seed=0)
    assert abs(found.value - 0.35) < 2.5 * found.std < 0.003
