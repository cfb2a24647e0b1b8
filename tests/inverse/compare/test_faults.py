"""A lag is declared only if it beats Fourier's law with the ordinary faults of a test."""

import numpy as np
import pytest
from transforms import flash

import diffheat as dh

pytestmark = pytest.mark.slow
FAULTS = "fourier_with_faults"
LAWS = ["fourier", "cattaneo"]


def test_no_lag_is_declared_in_twenty_flashes_with_a_late_start_or_a_slow_sensor():
    times = np.arange(301) * 2e-3
    material = dh.Material(diffusivity=dh.Unknown(4e-6), density=2000, specific_heat=1000)
    pulse = dh.Flux(dh.pulses.Rectangular(5e-3, energy=dh.Unknown(3000)))
    faces = {"front": pulse + dh.Convection("h", 0), "back": dh.Convection("h", 0)}
    disc = dh.Problem(
        dh.Slab(dh.Layer(2e-3, material)), faces, 0, parameters={"h": dh.Unknown(300)}
    )
    fooled = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        fault = np.exp(random.uniform(np.log(1e-3), np.log(2e-2)))
        late, lag = (fault, 0) if seed % 2 else (0, fault)
        rise = flash(times - late, 5e-6, 2e-3, 5e-3, lag=lag, biot=0.1)
        log = dh.Log(times, {"rear": rise + random.normal(0, 0.003, len(times))})
        comparison = dh.compare(disc, log, dh.Sensor("rear", 2e-3), laws=LAWS)
        best, result = next(iter(comparison.results.items()))
        assert best != "cattaneo"
        assert result["layer1.diffusivity"].value == pytest.approx(5e-6, rel=0.03)
        fooled += comparison.scores["fourier"] - comparison.scores["cattaneo"] > 6
    assert fooled >= 10  # what the two laws alone would have said


TIMES = np.linspace(0, 2, 201)


def readings(depth, *, tau=0.0, lag=0.0, rate=2.0, seed=0):
    """A unit slab with an insulated back, under the flux t exp(-rate t), by a Fourier series."""
    count, damping = 2**16, 1.25
    period = 8 * TIMES[-1]
    s = damping + 2j * np.pi * np.fft.rfftfreq(count, period / count)
    q = np.sqrt(s * (1 + tau * s))
    shape = (np.exp(-q * depth) + np.exp(-q * (2 - depth))) / (1 - np.exp(-2 * q))
    transform = 5 / (s + rate) ** 2 * q / s * shape / (1 + lag * s)
    grid = np.arange(count) * period / count
    exact = np.interp(
        TIMES, grid, np.fft.irfft(transform) * count / period * np.exp(damping * grid)
    )
    return exact + np.random.default_rng(seed).normal(0, 0.002, len(TIMES))


def slab(flux, k=1.0):
    body = dh.Slab(dh.Layer(1, dh.Material("k", 1, 1)))
    return dh.Problem(body, {"front": dh.Flux(flux)}, 0, parameters={"k": k})


def two_sensors(**faults):
    lag = faults.pop("lag", 0.0)
    near, far = readings(0.1, **faults), readings(0.6, lag=lag, seed=1, **faults)
    return dh.Log(TIMES, {"near": near, "far": far})


SENSORS = [dh.Sensor("near", 0.1), dh.Sensor("far", 0.6)]
TRUTHS = [({}, "fourier"), ({"lag": 0.04}, FAULTS), ({"tau": 0.1}, "cattaneo")]


@pytest.mark.parametrize(("truth", "winner"), TRUTHS)
def test_laws_are_compared_beside_an_unknown_history(truth, winner):
    comparison = dh.compare(slab(dh.UnknownHistory()), two_sensors(**truth), SENSORS, laws=LAWS)
    assert not comparison.failures
    assert next(iter(comparison.results)) == winner


def test_one_sensor_and_a_history_rank_nothing():
    comparison = dh.compare(slab(dh.UnknownHistory()), two_sensors(), SENSORS[1:], laws=LAWS)
    assert comparison.scores == {"fourier": 0, "cattaneo": 0}
    assert "cannot tell one law from another" in comparison.warnings[0]


@pytest.mark.parametrize(("truth", "winner"), TRUTHS)
def test_laws_are_compared_on_several_logs(truth, winner):
    rates = (2, 5)
    problems = [slab(f"5 * t * exp(-{rate} * t)", dh.Unknown(0.7)) for rate in rates]
    logs = [two_sensors(rate=rate, **truth) for rate in rates]
    comparison = dh.compare(problems, logs, SENSORS, laws=LAWS)
    assert not comparison.failures
    best, result = next(iter(comparison.results.items()))
    assert best == winner
    assert abs(result["k"].value - 1) < 4 * result["k"].std < 0.02
