"""Fits see each callable as it is now, and take no duration, date or mask for a bare number."""

import datetime

import numpy as np
import pytest

import diffheat as dh

TIMES = np.arange(0.0, 121, 20)
SENSORS = [dh.Sensor("a", 0.001)]
# Simulated: an insulated wall's exact temperatures under 2e4 W/m², once its start has died away.
RISE = 2e4 * (TIMES / (7850 * 490 * 0.01) + 0.01 / 135 * (1 / 3 - 0.1 + 0.1**2 / 2))
LOG = dh.Log(TIMES, {"a": np.where(TIMES > 0, RISE, 0.0)})


def wall(flux, **parameters):
    body = dh.Slab([dh.Layer(0.01, dh.Material(135, 7850, 490))])
    return dh.Problem(body, {"front": dh.Flux(flux)}, 0.0, parameters=parameters)


def of_loss(problem):
    loss = dh.Loss(problem, LOG, SENSORS)
    return 1e4 * RISE[-1] / (loss.residuals(loss.start)[-1] + RISE[-1])


POWERS = {
    "fit": lambda p: dh.fit(p, LOG, SENSORS, check=False)["q"].value,
    "fit_many": lambda p: dh.fit_many(p, [LOG] * 2, SENSORS, check=False)[1]["q"].value,
    "compare": lambda p: (
        dh.compare(p, LOG, SENSORS, laws=["fourier"]).results["fourier"]["q"].value
    ),
    "sensitivities": lambda p: (
        1e4 * RISE[-1] / dh.sensitivities(p, TIMES, SENSORS).scaled["q"][-1, 0]
    ),
    "Loss": of_loss,
}


@pytest.mark.slow
@pytest.mark.parametrize("entry", POWERS)
def test_a_changed_callable_is_seen(entry):
    share = np.ones(1)
    problem = wall(lambda q: share[0] * q, q=dh.Unknown(1e4))
    for share[0] in (1.0, 0.5):
        assert POWERS[entry](problem) == pytest.approx(2e4 / share[0], rel=1e-3)


@pytest.mark.slow
def test_a_result_and_a_loss_keep_the_callable_as_it_was():
    share = [1.0]
    problem = wall(lambda q: share[0] * q, q=dh.Unknown(1e4))
    result, loss = dh.fit(problem, LOG, SENSORS, check=False), dh.Loss(problem, LOG, SENSORS)
    share[0] = 0.5
    assert dh.solve(result.run.problem, TIMES, SENSORS)["a"][-1] == pytest.approx(RISE[-1], 1e-3)
    assert loss.residuals(loss.start)[-1] == pytest.approx(-RISE[-1] / 2, rel=1e-3)


@pytest.mark.slow
def test_a_test_is_planned_in_durations():
    planned = dh.sensitivities(wall(dh.Unknown(2e4)), (1000 * TIMES).astype("m8[ms]"), SENSORS)
    np.testing.assert_array_equal(planned.times, TIMES)
    assert planned.scaled["front.flux"][-1, 0] == pytest.approx(RISE[-1], rel=1e-3)


@pytest.mark.parametrize(
    "given", [np.timedelta64(5, "ns"), np.complex128(1j), np.ma.masked, np.True_]
)
def test_noise_and_settings_must_be_real_numbers(given):
    with pytest.raises(dh.InputError, match="noise"):
        dh.fit(wall(dh.Unknown(1e4)), LOG, SENSORS, noise=given)
    with pytest.raises(dh.InputError, match="time_step"):
        dh.methods.Weber(time_step=given)


def test_a_running_fit_takes_durations_and_masked_readings():
    running = dh.methods.Sequential(future_steps=3).start(wall(dh.UnknownHistory()), SENSORS)
    with pytest.raises(dh.InputError, match="date"):
        running.feed(datetime.datetime(2024, 1, 1), {"a": 0.0})
    with pytest.raises(dh.InputError, match="duration"):
        running.feed(0.0, {"a": np.timedelta64(1, "ns")})
    with pytest.raises(dh.InputError, match="no readings"):
        running.feed(0.0, {"a": np.ma.masked})
    running.feed(np.timedelta64(2500, "ms"), {"a": 0.0})
    with pytest.raises(dh.InputError, match=r"time 2 s is not after the last, 2\.5 s"):
        running.feed(datetime.timedelta(seconds=2), {"a": 0.0})


def test_a_logs_window_may_be_durations(tmp_path):
    (tmp_path / "log.csv").write_text("time,a\n" + "".join(f"{i},{20 + i}\n" for i in range(9)))
    log = dh.read_log(tmp_path / "log.csv", window=np.array([2e9, 5e9]).astype("m8[ns]"))
    assert log["a"].tolist() == [22, 23, 24, 25]
