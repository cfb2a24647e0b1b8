import numpy as np
import pytest
from scipy.signal import lfilter

import diffheat as dh
from diffheat.inverse.compare.ranking import compare, criterion

TIMES, SENSORS = np.linspace(0, 1, 101), [dh.Sensor("TC", 0.4)]
# One resolution, so that the tests share their compilations.
SOLVER = dh.methods.Laplace(steps=512)


def wall(conductivity, **options):
    body = dh.Slab([dh.Layer(1, dh.Material(conductivity, 1, 1))])
    return dh.Problem(body, {"front": dh.Flux("2 * t")}, 0, **options)


def simulated(tau, noise):
    """The wall with k = 0.5 by its cosine series, each mode from τ a'' + a' + λ a = q + τ q'."""
    waves = np.pi * np.arange(1, 3000)[:, None]
    rates, t = 0.5 * waves**2, TIMES[None]
    level = 2 * (tau - 1 / rates) / rates
    transient = np.exp(-rates * t)
    if tau:
        root = np.sqrt(1 - 4 * tau * rates + 0j)
        one, other = (-1 + root) / (2 * tau), (-1 - root) / (2 * tau)
        share = (2 / (rates * level) - other) / (one - other)
        transient = (share * np.exp(one * t) + (1 - share) * np.exp(other * t)).real
    modes = 2 * t / rates + level * (1 - transient)
    return dh.Log(TIMES, {"TC": TIMES**2 + 2 * np.cos(0.4 * waves[:, 0]) @ modes + noise})


def drifting(seed, size, memory=0.9, count=101):
    white = np.random.default_rng(seed).normal(0, size * np.sqrt(1 - memory**2), count + 100)
    return lfilter([1], [1, -memory], white)[100:]


def ranked(log):
    problem = wall(dh.Unknown(1.0), law=dh.Cattaneo("tau"), parameters={"tau": dh.Unknown(9.0)})
    return compare(problem, log, SENSORS, laws=["cattaneo", "fourier"], solver=SOLVER)


@pytest.mark.slow
def test_a_lag_is_found():
    comparison = ranked(simulated(0.08, drifting(0, 0.003, memory=0)))
    assert list(comparison.results) == ["cattaneo", "fourier_with_faults", "fourier"]
    assert comparison.scores["fourier_with_faults"] > 6
    assert comparison.scores["fourier"] > 50
    lag = comparison.results["cattaneo"]["law.relaxation_time"]
    assert abs(lag.value - 0.08) < 3 * lag.std < 0.01
    assert not comparison.warnings
    assert "cattaneo" in repr(comparison)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "memory"), [(0, 0), (0.003, 0), (0.003, 0.9)])
def test_no_lag_is_found_in_fourier_data(size, memory):
    for seed in range(3 if size else 1):
        comparison = ranked(simulated(0, drifting(seed, size, memory)))
        assert next(iter(comparison.results)) == "fourier"
        assert any("drift" in warning for warning in comparison.warnings) == (memory > 0)


def test_drifting_noise_fools_the_plain_criterion_and_not_ours():
    x, fooled, plain = np.linspace(0, 1, 400), 0, 0
    for seed in range(200):
        y = drifting(seed, 1.0, count=400)
        left = {str(n): [y - np.polyval(np.polyfit(x, y, n), x)] for n in (0, 1)}
        fooled += criterion(left, {"0": 1, "1": 2}, {"0": 0, "1": 1}, 1e-9)[0]["0"] > 0
        plain += 400 * np.log(np.var(left["0"]) / np.var(left["1"])) > np.log(400)
    assert fooled <= 6
    assert plain > 80


@pytest.mark.slow
def test_laws_that_leave_nothing_unknown():
    laws = [dh.Cattaneo(0.01), dh.Cattaneo(0.08)]
    comparison = compare(wall(0.5), simulated(0.08, 0), SENSORS, laws=laws, solver=SOLVER)
    assert list(comparison.results) == ["cattaneo2", "fourier_with_faults", "cattaneo"]
    assert comparison.results["cattaneo2"].residual_rms["TC"] < 1e-4
    assert "TC" in repr(comparison.results["cattaneo"])


@pytest.mark.slow
def test_methods_that_refuse_are_listed():
    methods = ["levenberg_marquardt", "kalman"]
    found = compare(wall(dh.Unknown(1.0)), simulated(0, 0), SENSORS, methods=methods, solver=SOLVER)
    assert found.results["levenberg_marquardt"]["layer1.conductivity"].value == pytest.approx(
        0.5, 1e-4
    )
    assert "cannot be used" in found.failures["kalman"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"laws": ["catanneo"]}, "Did you mean 'cattaneo'"),
        ({"laws": []}, "no laws"),
        ({"methods": ["kalmann"]}, "Did you mean"),
        ({"methods": ["kalman"]}, "cannot be used"),
        ({"laws": ["fourier"], "methods": ["cg"]}, "not both"),
        ({"data": dh.Log(None, {"TC": [1.0]})}, "steady"),
        ({"data": dh.Log(TIMES, {"other": TIMES})}, "TC"),
    ],
)
def test_bad_input(options, message):
    options = {"data": dh.Log(TIMES, {"TC": TIMES}), **options}
    with pytest.raises(dh.InputError, match=message):
        compare(wall(dh.Unknown(1.0)), sensors=SENSORS, **options)
