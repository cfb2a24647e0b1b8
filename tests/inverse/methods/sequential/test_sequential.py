import numpy as np
import pytest
import unit_slab
from unit_slab import TIMES, noisy, ramp, step, triangle

import diffheat as dh

Sequential = dh.methods.Sequential
# Beck's example: the flux 75,000 t on a steel slab, and his method's answers for r = 2.
BECK = dh.Problem(
    dh.Slab([dh.Layer(0.1, dh.Material(40, 4000, 1000))]),
    {"front": dh.Flux(dh.UnknownHistory())},
    30,
    temperature_unit="C",
)
SENSORS = [dh.Sensor("TC", 0.01)]
LOG = dh.Log(5.0 * np.arange(6), {"TC": [30, 35.7057, 62.4191, 109.7405, 175.3867, 257.5697]})
CHECK = [296_917, 603_298, 961_392, 1_331_235]


def fitted(readings, method, position=1.0, times=TIMES):
    problem, log = unit_slab.problem(dh.UnknownHistory()), dh.Log(times, {"back": readings})
    return dh.fit(problem, log, [dh.Sensor("back", position)], method=method, check=False)


@pytest.mark.slow
def test_becks_values():
    method = Sequential(future_steps=2, centred=False)
    result = dh.fit(BECK, LOG, SENSORS, method=method, check=False)
    np.testing.assert_allclose(result["front.flux"].value[1:5], CHECK, rtol=1e-4)


def test_becks_values_sample_by_sample():
    running = Sequential(future_steps=2).start(BECK, SENSORS)
    found = [running.feed(t, {"TC": y}) for t, y in zip(LOG.times, LOG["TC"], strict=True)]
    assert found[:2] == [None, None]
    assert [(one.start, one.end) for one in found[2:4]] == [(0, 5), (5, 10)]
    np.testing.assert_allclose([one.values["front.flux"] for one in found[2:]], CHECK, rtol=1e-4)


def test_a_bad_sample_is_refused_and_leaves_the_running_fit_as_it_was():
    running = Sequential(future_steps=2).start(BECK, SENSORS)
    with pytest.raises(dh.InputError, match="TC"):
        running.feed(0, {"other": 30})
    running.feed(0, {"TC": 30})
    for time, readings in [(0, {"TC": 31}), (5, {"TC": "hot"}), (5, {"other": 1}), (5, [31])]:
        with pytest.raises(dh.InputError):
            running.feed(time, readings)
    running.feed(5, {"TC": 35.7057})
    found = running.feed(10, {"TC": 62.4191})
    assert found.values["front.flux"] == pytest.approx(CHECK[0], rel=1e-4)


@pytest.mark.slow
def test_stolzs_method_is_exact_matching():
    times = 60 * TIMES
    flux = 1 + np.sin(np.arange(200))
    rises = step(1.0, times[1:])
    readings = np.append(0, np.convolve(np.diff(flux, prepend=0), rises)[:200])
    result = fitted(readings, Sequential(future_steps=1, centred=False), times=times)
    np.testing.assert_allclose(result["front.flux"].value[1:], flux, atol=1e-4)


def test_an_unstable_window_is_refused_or_warned_of():
    readings = noisy(triangle(1.0)[1], 5e-3, 0)
    with pytest.raises(dh.InputError, match="unstable"):
        fitted(readings, Sequential(future_steps=1))
    assert any("unstable" in one for one in fitted(readings, Sequential(future_steps=8)).warnings)


@pytest.mark.parametrize("penalties", [(3e-3, 0, 0), (0, 1e-6, 0), (0, 0, 1e-11)])
def test_the_first_estimate_has_each_penalty_in_its_denominator(penalties):
    rises = step(1.0, TIMES[1:21])
    method = Sequential(future_steps=20, penalties=penalties, centred=False)
    found = fitted(step(1.0, TIMES), method)["front.flux"].value[1]
    # From rest, a constant flux has 20 values, one first difference and two second ones.
    penalty = np.dot(penalties, [20, 1 / 0.01**2, 2 / 0.01**4])
    assert found == pytest.approx(rises @ rises / (rises @ rises + penalty), rel=1e-4)


def test_a_linear_future_follows_a_ramp_that_a_constant_one_runs_ahead_of():
    def lead(shape):
        result = fitted(ramp(1.0, TIMES), Sequential(future_steps=30, shape=shape))
        return -result.run.residuals["back"][150]

    assert abs(lead("linear")) < 1e-4
    assert lead("constant") > 1e-3


@pytest.mark.slow
def test_two_fluxes_from_two_sensors_alike_in_a_log_and_sample_by_sample():
    times, body = 0.02 * np.arange(60), unit_slab.problem(0.0).body
    both = {face: dh.Flux(dh.UnknownHistory()) for face in ("front", "back")}
    problem, sensors = dh.Problem(body, both, 0.0), [dh.Sensor("a", 0.2), dh.Sensor("b", 0.9)]
    columns = {s.name: ramp(s.position, times) - 2 * step(1 - s.position, times) for s in sensors}
    columns["a"][20] = np.nan
    method = Sequential(
        future_steps=3, shape="parabolic", penalties=(0, 1e-9, 1e-12), centred=False
    )
    result = dh.fit(problem, dh.Log(times, columns), sensors, method=method, check=False)
    np.testing.assert_allclose(result["front.flux"].value[30:55], times[30:55] - 0.01, atol=0.01)
    np.testing.assert_allclose(result["back.flux"].value[30:55], -2, atol=0.01)
    running = method.start(problem, sensors)
    found = [running.feed(t, {k: v[i] for k, v in columns.items()}) for i, t in enumerate(times)]
    for path, estimate in result.functions.items():
        fed = [one.values[path] for one in found[3:]]
        np.testing.assert_allclose(fed, estimate.value[1:-2], atol=2e-3)
    with pytest.raises(dh.InputError, match="as many sensors"):
        dh.fit(problem, dh.Log(times, columns), sensors[:1], method="sequential")
