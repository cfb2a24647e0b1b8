"""Numbers from simulated readings whose noise is unequal, filtered or faulty."""

import numpy as np
import pytest

import diffheat as dh
from experiments import logger
from experiments.logger import NOISE, TIMES
from experiments.logger_noise import conductivity_fit

DEPTHS = {"good": 0.2, "poor": 0.5}
UNIT = {name: logger.temperature(logger.FLUXES["triangle"], at) for name, at in DEPTHS.items()}
SHAPE = dh.Table(time=[0.3, 1.2, 2.1], value=[0, 1, 0])
PROBLEM = dh.Problem(
    dh.Slab([dh.Layer(1.0, dh.Material(1.0, 1.0, 1.0))]),
    {"front": dh.Flux("peak * shape")},
    0.0,
    parameters={"peak": dh.Unknown(0.5), "shape": SHAPE},
)


def sensors(**noises):
    return [dh.Sensor(name, at, noise=noises.get(name)) for name, at in DEPTHS.items()]


def unequal(seed, kind="white"):
    return {
        "good": logger.readings(UNIT["good"], kind, seed),
        "poor": logger.readings(UNIT["poor"], "white", 100 + seed, 30 * NOISE),
    }


def fit(columns, thermometers=None, **options):
    return dh.fit(
        PROBLEM, dh.Log(TIMES, columns), thermometers or sensors(), check=False, **options
    )


def weighted_least_squares(columns, noises):
    information = sum(UNIT[name] @ UNIT[name] / noises[name] ** 2 for name in UNIT)
    value = sum(UNIT[name] @ columns[name] / noises[name] ** 2 for name in UNIT) / information
    return value, information**-0.5


@pytest.mark.slow
def test_each_sensor_counts_by_its_own_noise_as_found_or_as_given():
    columns, noises = unequal(0), {"good": NOISE, "poor": 30 * NOISE}
    value, std = weighted_least_squares(columns, noises)
    found = fit(columns)
    assert found["peak"].value == pytest.approx(value, abs=0.1 * std)
    assert found["peak"].std == pytest.approx(std, rel=0.1)
    levels = {name: one.level for name, one in found.sensor_noise.items()}
    assert levels == pytest.approx(noises, rel=0.1)
    assert found.warnings == ()
    # A sensor's own noise wins over that of the fit, which serves the others.
    given = fit(columns, sensors(poor=noises["poor"]), noise=NOISE)
    assert given["peak"].value == pytest.approx(value, abs=0.05 * std)
    assert given["peak"].std == pytest.approx(std, rel=1e-3)
    plan = dh.sensitivities(PROBLEM, TIMES, sensors(**noises))
    assert plan.parameters["peak"].std == pytest.approx(std, rel=1e-3)


def test_one_given_noise_weighs_all_sensors_alike():
    columns = unequal(0)
    value, std = weighted_least_squares(columns, dict.fromkeys(UNIT, 0.1))
    result = fit(columns, noise=0.1)
    assert result.noise == 0.1
    assert result["peak"].value == pytest.approx(value, abs=0.01 * std)
    assert result["peak"].std == pytest.approx(result.widening * std, rel=1e-3)


def test_outliers_do_not_move_a_number():
    columns = unequal(0)
    clean = fit(columns)["peak"]
    columns["good"][[300, 400, 500]] += 1
    result = fit(columns)
    assert result["peak"].value == pytest.approx(clean.value, abs=0.2 * clean.std)
    assert result["peak"].std == pytest.approx(clean.std, rel=0.05)
    np.testing.assert_array_equal(result.sensor_noise["good"].outliers, TIMES[[300, 400, 500]])


def test_a_drift_is_no_noise_and_its_warning_grows_with_it():
    def warning(size):
        columns = unequal(0)
        columns["good"] += size * np.sqrt(2) * np.sin(4 * np.pi * TIMES / 3)
        result = fit(columns)
        assert result.sensor_noise["good"].level == pytest.approx(NOISE, rel=0.15)
        (text,) = (one for one in result.warnings if "not noise" in one)
        figures = (text.split(words)[1].split()[0] for words in (", by ", "move peak by "))
        return list(map(float, figures))

    small, large = warning(0.005), warning(0.05)
    assert [small[0], large[0]] == pytest.approx([0.005, 0.05], rel=0.15)
    assert large[1] > 4 * small[1]


def test_a_sensors_noise_must_be_a_positive_number():
    for noise in (0, -1.0, np.nan, "0.1"):
        with pytest.raises(dh.InputError, match="positive number in K"):
            dh.Sensor("TC", 0.0, noise=noise)


@pytest.mark.slow
def test_another_optimiser_weighs_them_alike_and_says_so():
    columns = unequal(0)
    result = fit(columns, method="lbfgs")
    assert any("weighs them alike" in warning for warning in result.warnings)
    gains = {name: UNIT[name] / sum(one @ one for one in UNIT.values()) for name in UNIT}
    std = NOISE * np.hypot(np.linalg.norm(gains["good"]), 30 * np.linalg.norm(gains["poor"]))
    assert result["peak"].std == pytest.approx(std, rel=0.1)


@pytest.mark.slow
def test_a_batch_is_weighed_like_a_loop():
    columns = [
        unequal(seed, kind) for seed, kind in enumerate(("white", "hum", "outliers", "held"))
    ]
    many = dh.fit_many(PROBLEM, [dh.Log(TIMES, one) for one in columns], sensors(), check=False)
    for result, own in zip(many, columns, strict=True):
        alone = fit(own)["peak"]
        assert (result["peak"].value, result["peak"].std) == pytest.approx((alone.value, alone.std))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lag 0.8", "average of 5"])
def test_errors_are_honest_under_filtered_noise(kind):
    found = [conductivity_fit(kind, seed, beside_history=False) for seed in range(40)]
    scores = np.array([(one.value - 1) / one.std for one in found])
    # Over 40 draws the rms of a unit normal number is within these, 19 times in 20.
    assert 0.78 < np.sqrt(np.mean(scores**2)) < 1.22


def test_one_sensors_noise_that_is_given_too_small_widens_the_errors():
    result = fit(unequal(0), sensors(poor=NOISE))
    assert any("times the given noise of 0.003 K" in warning for warning in result.warnings)
    assert abs(result["peak"].value - 1) < 3 * result["peak"].std


@pytest.mark.slow
def test_a_short_log_reports_its_noise_and_heeds_one_that_is_given():
    columns = {name: values[::50] for name, values in unequal(0).items()}
    log = dh.Log(TIMES[::50], columns)
    plain = dh.fit(PROBLEM, log, sensors(), check=False)
    assert plain.sensor_noise["good"].level == pytest.approx(plain.noise)
    given = dh.fit(PROBLEM, log, sensors(good=NOISE), check=False)
    assert given["peak"].std == pytest.approx(NOISE / np.linalg.norm(UNIT["good"][::50]), rel=0.05)
