"""Errors of peaks, integrals and surfaces, and the effect of inputs that have no tolerance."""

import pickle

import numpy as np
import pytest

import diffheat as dh
from experiments import logger
from experiments.logger import DEPTH, FLUXES, KEPT, TIMES, fit_flux

TRIANGLE = FLUXES["triangle"]
EXACT = logger.temperature(TRIANGLE)
READINGS = logger.readings(EXACT, "white", 0)
LOG = dh.Log(TIMES, {"TC": READINGS})
EVEN = dh.methods.Kalman(smoothing=1e-3, order=1)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kalman", "tikhonov", "cg", "sequential", "weber"])
def test_the_peak_the_energy_and_the_surface_have_errors_of_the_right_size(method):
    results = [
        fit_flux(logger.readings(EXACT, "white", seed), method=method, check=False)
        for seed in range(8)
    ]
    found = [one["front.flux"] for one in results]
    assert {one.integral.unit for one in found} == {"J/m²"}
    # Most of that error is for the end of the record, where this flux happens to do nothing.
    assert rms([(one.integral.value - 0.9) / one.integral.std for one in found]) < 1.6
    assert max(one.integral.std for one in found) < 0.05 * 0.9
    assert np.median([one.peak.value for one in found]) == pytest.approx(1, abs=0.04)
    surface = logger.temperature(TRIANGLE, 0.0)
    scores = [
        (run.surface_temperature["front"] - surface) / run.surface_temperature_std["front"]
        for run in (one.run for one in results)
    ]
    # The median, since the classical bands leave out the bias at the kinks. It is 0.67 if normal.
    assert 0.3 < np.median(np.abs(scores)[:, 1:][:, KEPT]) < 1.2


@pytest.mark.slow
def test_a_tolerance_reaches_the_energy_and_the_surface():
    """The energy is the heat that the slab holds at the end, so it goes with the capacity."""
    body = dh.Slab([dh.Layer(1.0, dh.Material(1.0, dh.Uncertain(1.0, 0.02), 1.0))])
    problem = dh.Problem(body, {"front": dh.Flux(dh.UnknownHistory())}, 0.0)
    result = dh.fit(problem, LOG, dh.Sensor("TC", DEPTH), check=False)
    energy = result["front.flux"].integral
    assert energy.std == pytest.approx(0.02 * 0.9, rel=0.02)
    assert energy.budget["layer1.density"] > 0.98
    flux_std = result.run.net_flux_std["front"]
    assert np.median(flux_std[KEPT] / result["front.flux"].std[KEPT]) == pytest.approx(1, abs=0.15)
    assert "layer1.density +1%" not in result.what_if
    assert result.what_if["layer1.specific_heat +1%"]["front.flux.integral"] == pytest.approx(
        0.009, rel=0.02
    )


@pytest.mark.parametrize(
    "conductivity",
    [
        lambda k: k,
        pytest.param(lambda k: dh.Table(position=[0, 1], value=[k, k]), marks=pytest.mark.slow),
        pytest.param(lambda k: dh.gradings.Exponential(k, k), marks=pytest.mark.slow),
        pytest.param(lambda k: f"{k} + 0 * x", marks=pytest.mark.slow),
    ],
)
def test_what_if_foretells_a_second_fit(conductivity):
    def fit(k=1.0, depth=DEPTH):
        problem = logger.slab(dh.UnknownHistory(), conductivity(k))
        return dh.fit(problem, LOG, dh.Sensor("TC", depth), method=EVEN, check=False)

    result = fit()
    first = result["front.flux"]
    for label, other in (
        ("layer1.conductivity +1%", fit(k=1.01)),
        ("TC.position +0.1 mm", fit(depth=DEPTH + 1e-4)),
    ):
        change = (other["front.flux"].value - first.value)[~first.undetermined]
        assert result.what_if[label]["front.flux.rms"] == pytest.approx(rms(change), rel=0.1)


@pytest.mark.slow
def test_what_if_serves_numbers_and_a_result_can_be_pickled():
    def fit(depth):
        problem = logger.slab(dh.Table(time=[0.3, 1.2, 2.1], value=[0, 1, 0]), dh.Unknown(1.2))
        return dh.fit(problem, LOG, dh.Sensor("TC", depth), check=False)

    result, path = pickle.loads(pickle.dumps(fit(DEPTH))), "layer1.conductivity"
    change = (fit(DEPTH + 1e-3)[path].value - result[path].value) / 10
    assert result.what_if["TC.position +0.1 mm"][path] == pytest.approx(change, rel=0.03)
    assert f"{path} +1%" not in result.what_if
    assert "TC.position +0.1 mm" in repr(result)


@pytest.mark.slow
def test_a_sensor_on_a_joint_is_moved_within_its_own_layer():
    def effect(depth):
        unit = dh.Material(1.0, 1.0, 1.0)
        body = dh.Slab([dh.Layer(DEPTH, unit, contact_conductance=2.0), dh.Layer(0.8, unit)])
        problem = dh.Problem(body, {"front": dh.Flux(dh.Unknown(0.3))}, 0.0)
        result = dh.fit(problem, LOG, dh.Sensor("TC", depth), check=False)
        return result.what_if["TC.position +0.1 mm"]["front.flux"]

    assert effect(DEPTH) == pytest.approx(effect(DEPTH - 0.005), rel=0.1)


@pytest.mark.slow
def test_a_peak_at_a_bound_is_still_the_peak():
    def plateau(t):
        return np.interp(t, [0.3, 0.6, 1.5, 1.8], [0, 1, 1, 0])

    log = dh.Log(TIMES, {"TC": logger.readings(logger.temperature(plateau), "white", 0)})
    problem = logger.slab(dh.UnknownHistory(guess=0.3, bounds=(-0.5, 1.005)))
    peak = dh.fit(problem, log, dh.Sensor("TC", DEPTH), check=False)["front.flux"].peak
    assert peak.interval[0] < 1 < peak.interval[1] <= 1.005
