"""Fits of tests as they are run: late logs, signals, flux sensors, and derived values."""

import numpy as np
import pytest
from scipy.special import erfc
from transforms import flash, invert, pulsed

import diffheat as dh

slow = pytest.mark.slow
K, CAPACITY = 2.0, 1.6e6
EFFUSIVITY = np.sqrt(K * CAPACITY)


def noisy(values, noise, seed=0):
    return values + noise * np.random.default_rng(seed).normal(size=len(values))


def holds(estimate, truth, deviations=3.5):
    return abs(estimate.value - truth) < deviations * estimate.std


def warned(result, words):
    return [warning for warning in result.warnings if words in warning]


def ground(flux=1e4, start=20, conductivity=None, **parameters):
    material = dh.Material("k", 2000, 800)
    parameters = {"k": dh.Unknown(1.0) if conductivity is None else conductivity, **parameters}
    body = dh.Slab(dh.Layer(np.inf, material))
    return dh.Problem(
        body, {"front": dh.Flux(flux)}, start, parameters=parameters, temperature_unit="C"
    )


def surface(times):
    return 20 + 2e4 * np.sqrt(np.maximum(times, 0) / np.pi) / EFFUSIVITY


TIMES = np.linspace(10, 60, 101)
LATE = dh.Log(TIMES, {"T": noisy(surface(TIMES), 0.05)})
GAUGE = dh.Sensor("T", 0.0)


# When the model starts


def test_the_model_starts_before_the_log():
    result = dh.fit(ground(), LATE, GAUGE, start=0)
    assert holds(result["k"], K) and result["k"].std < 0.002
    assert not result.warnings
    assert result.run.times[0] == 0 and np.isnan(result.run.measured["T"][0])


def test_a_late_clock_is_warned_of_by_its_keys():
    (warning,) = warned(dh.fit(ground(), LATE, GAUGE), "clock starts well after 0")
    assert "time.start" in warning and "fit_window" in warning
    assert not warned(dh.fit(ground(), LATE, GAUGE, start=10), "time.start")


@pytest.mark.slow
def test_a_clock_that_was_zeroed_late_is_betrayed_by_moving_readings():
    log = dh.Log(TIMES - 10, LATE.columns)
    result = dh.fit(ground(start=dh.Column("T")), log, GAUGE)
    assert warned(result, "readings of T are already moving")


@slow
def test_a_window_does_not_hide_that_the_first_readings_move():
    times = np.linspace(0, 200, 201)
    log = dh.Log(times, {"T": noisy(surface(times + 10), 0.05)})
    problem = ground(start=dh.Unknown(20))
    assert warned(dh.fit(problem, log, GAUGE, fit_window=(100, np.inf)), "T are already moving")
    result = dh.fit(problem, log, GAUGE, start=-10, fit_window=(100, np.inf))
    assert holds(result["k"], K) and not result.warnings


@slow
@pytest.mark.parametrize(("begins", "is_warned"), [(5, True), (60, False)])
def test_moving_readings_do_not_matter_once_the_start_is_forgotten(begins, is_warned):
    times = np.linspace(0, 300, 601)
    # A slug with a time constant of 8 s has long been following its fluid.
    wave = 10 * np.exp(0.1j * times)
    log = dh.Log(times, {"T": noisy(40 + (wave / (1 + 0.8j)).real, 0.02), "air": 40 + wave.real})
    slug = dh.Slab(dh.Layer(0.002, dh.Material(np.inf, 8000, 500)))
    problem = dh.Problem(slug, {"front": dh.Convection(dh.Unknown(500), dh.Column("air"))}, 55)
    result = dh.fit(problem, log, GAUGE, fit_window=(begins, np.inf))
    assert bool(warned(result, "already moving")) == is_warned
    assert is_warned or holds(result["front.convection.coefficient"], 1000)


@slow
@pytest.mark.parametrize(("gain", "offset"), [(None, 0.3), (1.015, None), (1.0, 0.0)])
def test_a_first_reading_is_no_initial_temperature_if_its_sensor_is_off(gain, offset):
    times = np.linspace(0, 50, 101)
    log = dh.Log(times, {"T": noisy((gain or 1) * surface(times) + (offset or 0), 0.05)})
    sensor = dh.Sensor("T", 0.0, gain=gain, offset=offset)
    copied = dh.fit(ground(start=dh.Column("T")), log, sensor, fit_window=(30, np.inf))
    assert bool(warned(copied, "raw first reading of T")) == (offset != 0)
    given = dh.fit(ground(), log, sensor, fit_window=(30, np.inf))
    assert holds(given["k"], K) and not given.warnings


def test_a_test_that_begins_with_its_log_is_not_warned_of():
    for origin in (0.0, 1.7e9):
        log = dh.Log(origin + TIMES - 10, {"T": noisy(surface(TIMES - 10), 0.05)})
        assert not dh.fit(ground(), log, GAUGE).warnings


@slow
def test_a_first_reading_is_no_initial_temperature_for_an_earlier_start():
    result = dh.fit(ground(start=dh.Column("T")), LATE, GAUGE, start=0)
    assert warned(result, "Give initial_temperature as a number or an unknown")


@slow
def test_a_start_after_the_first_row_drops_what_came_before():
    times = np.arange(-20, 80) * 0.5 + 0.2
    result = dh.fit(ground(), dh.Log(times, {"T": noisy(surface(times), 0.05)}), GAUGE, start=0)
    assert holds(result["k"], K)
    assert result.run.times[:2] == pytest.approx([0, 0.2])


@slow
def test_an_input_column_holds_its_first_value_until_the_log():
    log = dh.Log(TIMES, {"T": LATE["T"], "q": np.full(len(TIMES), 1e4)})
    assert holds(dh.fit(ground(dh.Column("q")), log, GAUGE, start=0)["k"], K)


def test_readings_outside_the_window_count_for_nothing():
    spoilt = dh.Log(TIMES, {"T": LATE["T"] + 5 * ((TIMES < 20) | (TIMES > 50))})
    result = dh.fit(ground(), spoilt, GAUGE, start=0, fit_window=(20, 50))
    clean = dh.fit(ground(), LATE, GAUGE, start=0, fit_window=[20, 50])
    assert result["k"] == clean["k"] and holds(result["k"], K)
    assert result.residual_rms["T"] < 0.06 and result.aic == clean.aic
    assert not result.warnings
    assert np.isfinite(result.run.residuals["T"]).sum() == 61


@slow
def test_each_log_has_its_own_start():
    shifted = dh.Log(TIMES + 100, {"T": noisy(surface(TIMES), 0.05, 1)})
    result = dh.fit(
        ground(), [LATE, shifted], GAUGE, start=[0, 100], fit_window=[None, (120, np.inf)]
    )
    assert holds(result["k"], K)


@slow
def test_a_history_reaches_back_to_the_start():
    def response(t):
        return pulsed(
            lambda s: np.exp(-0.004 * np.sqrt(s * CAPACITY / K)) / (EFFUSIVITY * np.sqrt(s)), t, 25
        )

    log = dh.Log(TIMES, {"T": noisy(20 + 1e4 * response(TIMES), 0.02)})
    result = dh.fit(
        ground(dh.UnknownHistory(), conductivity=K), log, dh.Sensor("T", 0.004), start=0
    )
    flux = result["front.flux"]
    times = flux.axes["time"]
    assert times[:21] == pytest.approx(np.arange(21) * 0.5)
    assert holds(flux.integral, 25e4)
    assert flux.value[(times > 12) & (times < 20)] == pytest.approx(1e4, rel=0.05)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"start": 60}, "Start it earlier"),
        ({"start": "0"}, "start must be one number"),
        ({"start": [0, 0]}, "one of each for every log"),
        ({"fit_window": (50, 20)}, "the earlier first"),
        ({"fit_window": (100, 200)}, "runs from 10 to 60 s"),
        ({"fit_window": (20, 20.6)}, "fewer than 3 readings"),
        ({"derived": {"a": "kk / 2"}}, "Did you mean 'k'"),
        ({"derived": {"a": "k * t"}}, "must be one number"),
        ({"derived": {"k": "2"}}, "name of a parameter"),
        ({"derived": {"a": {"formula": "k", "unit": "mW/(m K)"}}}, "converts nothing"),
    ],
)
def test_bad_keywords_are_refused(keywords, words):
    with pytest.raises(dh.InputError, match=words):
        dh.fit(ground(), LATE, GAUGE, **keywords)


@pytest.mark.parametrize("method", ["sequential", "weber"])
def test_marching_methods_refuse_a_gap_at_the_start(method):
    with pytest.raises(dh.InputError, match="leaves a gap"):
        dh.fit(ground(dh.UnknownHistory(), conductivity=K), LATE, GAUGE, start=0, method=method)


# What a sensor reads


@pytest.mark.slow
def test_a_flash_in_millivolts_with_drift_whose_log_starts_during_the_pulse():
    times = 0.002 + np.arange(600) * 0.001
    signal = 35 + 4 * times + 12 * flash(times, 5e-6, 0.002, 0.005, biot=0.1)
    log = dh.Log(times, {"detector (mV)": noisy(signal, 0.03)})
    material = dh.Material(diffusivity="alpha", density=4000, specific_heat=800)
    loss = dh.Convection("h", 0)
    pulse = dh.Flux(dh.pulses.Rectangular(0.005, energy=4000 * 800 * 0.002))
    parameters = {"alpha": dh.Unknown(1e-5), "h": dh.Unknown(100)}
    body = dh.Slab(dh.Layer(0.002, material))
    problem = dh.Problem(body, {"front": pulse + loss, "back": loss}, 0, parameters=parameters)
    unknown = {"gain": dh.Unknown(1), "offset": dh.Unknown(30), "drift": dh.Unknown(0)}
    result = dh.fit(problem, log, dh.Sensor("detector", 0.002, **unknown), start=0)
    truths = {
        "alpha": 5e-6,
        "h": 800,
        "detector.gain": 12,
        "detector.offset": 35,
        "detector.drift": 4,
    }
    assert all(holds(result[path], truth) for path, truth in truths.items())
    assert result["alpha"].std < 0.005 * 5e-6
    assert [result[path].unit for path in truths] == ["m²/s", "W/(m² K)", "mV/K", "mV", "mV/s"]
    assert (result.noise, result.noise_unit) == (pytest.approx(0.03, rel=0.1), "mV")
    assert not result.warnings


@slow
def test_a_detector_that_saw_nothing_is_named():
    log = dh.Log(TIMES, {"T": noisy(3 + 0.01 * TIMES, 0.05)})
    unknown = {"gain": dh.Unknown(1), "offset": dh.Unknown(1), "drift": dh.Unknown(0)}
    sensor = dh.Sensor("T", 0.0, **unknown)
    assert warned(dh.fit(ground(conductivity=K), log, sensor, start=0), "no signal")
    assert not warned(dh.fit(ground(conductivity=K), LATE, sensor, start=0), "no signal")


@slow
@pytest.mark.parametrize(("begins", "is_warned"), [(0, True), (2e5, False)])
def test_a_steady_start_in_the_weather_must_be_forgotten_first(begins, is_warned):
    times = np.linspace(0, 3e5, 301)
    log = dh.Log(times, {"air": 5 * np.sin(times / 1e4), "T": noisy(10 + 0 * times, 0.05)})
    faces = {"front": dh.Temperature(20), "back": dh.Temperature(dh.Column("air"))}
    wall = dh.Slab(dh.Layer(0.3, dh.Material(1.0, 2000, 800)))
    sensor = dh.Sensor("T", 0.15, offset=dh.Unknown(0.1))
    result = dh.fit(dh.Problem(wall, faces, "steady"), log, sensor, fit_window=(begins, np.inf))
    assert bool(warned(result, "taken to start steady")) == is_warned


def test_the_mean_of_columns_is_missing_where_one_is():
    warm = np.where(np.arange(len(TIMES)) == 40, np.nan, LATE["T"] + 3)
    log = dh.Log(TIMES, {"in": warm, "out (K)": LATE["T"] - 3 + 273.15})
    result = dh.fit(ground(), log, dh.Sensor("mean", 0.0, column=["in", "out"]), start=0)
    assert holds(result["k"], K) and not result.warnings
    assert np.isnan(result.run.measured["mean"][41])


@slow
def test_an_offset_follows_a_column():
    current = 1 + np.sin(TIMES)
    log = dh.Log(TIMES, {"T": LATE["T"] + 0.7 * current, "I": current})
    problem = ground(b=dh.Unknown(0.1, unit="K/A"), current=dh.Column("I"))
    result = dh.fit(problem, log, dh.Sensor("T", 0.0, offset="b * current"), start=0)
    assert holds(result["k"], K) and holds(result["b"], 0.7)
    assert result["b"].unit == "K/A"


def two_quantities(noise, seed=0):
    flux = 1e4 * erfc(0.005 / (2 * np.sqrt(K / CAPACITY * TIMES)))
    columns = {"T": noisy(surface(TIMES), 0.5, seed), "q (W/m2)": noisy(flux, noise, seed + 1000)}
    return dh.Log(TIMES, columns), [GAUGE, dh.Sensor("q", 0.005, quantity="heat_flux")]


@pytest.mark.parametrize("noise", [0.5, 2000.0])
@pytest.mark.slow
def test_a_flux_sensor_counts_by_its_own_noise(noise):
    log, sensors = two_quantities(noise)
    both = dh.fit(ground(), log, sensors, start=0)
    # Each sensor's information is the square of its exact sensitivity over its noise.
    u = 0.005 / (2 * np.sqrt(K / CAPACITY * TIMES))
    by_flux = 1e4 * u * np.exp(-(u**2)) / np.sqrt(np.pi) / K / noise
    by_temperature = (surface(TIMES) - 20) / (2 * K) / 0.5
    assert both["k"].std == pytest.approx(np.sum(by_flux**2 + by_temperature**2) ** -0.5, rel=0.2)
    assert holds(both["k"], K) and not both.warnings
    assert both.sensor_noise["q"].level == pytest.approx(noise, rel=0.2)
    assert both.residual_rms["q"] == pytest.approx(noise, rel=0.2)
    assert both.run.units == {"T": "°C", "q": "W/m²"}
    again = dh.solve(both.run.problem, TIMES, both.run.sensors)
    assert again["q"] == pytest.approx(both.run.modelled["q"][1:], rel=1e-4)


def test_a_common_noise_is_that_of_the_thermometers():
    result = dh.fit(ground(), *two_quantities(100.0), start=0, noise=0.5)
    assert result.sensor_noise["q"].level == pytest.approx(100, rel=0.2)
    assert not result.warnings


def test_a_column_in_the_wrong_unit_names_the_gain():
    log = dh.Log(TIMES, {"q (mV)": LATE["T"]})
    with pytest.raises(dh.InputError, match="give the sensor a gain"):
        dh.fit(ground(), log, dh.Sensor("q", 0.005, quantity="heat_flux"))


def ramped(times, transfer):
    """The response to a flux that rises to 1e4 at 20 s and falls to 0 at 40 s."""
    each = [invert(lambda s: transfer(s) / s**2, times - delay) for delay in (0, 20, 40)]
    return 500 * (each[0] - 2 * each[1] + each[2])


@slow
@pytest.mark.parametrize("method", ["kalman", "tikhonov", "cg", "sequential", "weber"])
@pytest.mark.parametrize("conductivity", [K, f"{K} + 1e-9 * T"])
@pytest.mark.parametrize("quantity", ["temperature", "heat_flux"])
def test_a_history_from_a_drifting_signal(method, conductivity, quantity):
    times = np.linspace(0, 60, 121)
    gain = -0.04 if quantity == "temperature" else -1e-4

    def transfer(s):
        decay = np.exp(-0.001 * np.sqrt(s * CAPACITY / K))
        return decay / (EFFUSIVITY * np.sqrt(s)) if quantity == "temperature" else decay

    log = dh.Log(times, {"V (mV)": noisy(gain * ramped(times, transfer) + 3 + 0.01 * times, 1e-3)})
    sensor = dh.Sensor("V", 0.001, quantity=quantity, gain=gain, offset=3, drift=0.01)
    problem = ground(dh.UnknownHistory(), 0, conductivity)
    if (method, quantity) == ("weber", "heat_flux"):
        with pytest.raises(dh.InputError, match="needs thermometers"):
            dh.fit(problem, log, sensor, method=method)
        return
    result = dh.fit(problem, log, sensor, method=method)
    error = result["front.flux"].value - np.interp(times, [0, 20, 40], [0, 1e4, 0])
    assert result.converged and np.sqrt(np.mean(error[:-8] ** 2)) < 100


@slow
@pytest.mark.parametrize("conductivity", [K, f"{K} + 1e-9 * T"])
@pytest.mark.parametrize("method", ["kalman", "tikhonov"])
def test_a_history_from_a_steady_start(conductivity, method):
    times = np.linspace(0, 60, 121)

    def transfer(s):
        q = np.sqrt(s * CAPACITY / K)
        return (np.exp(-0.002 * q) - np.exp(-0.018 * q)) / (K * q * (1 + np.exp(-0.02 * q)))

    log = dh.Log(times, {"T": noisy(20 + 5e3 * 0.008 / K + ramped(times, transfer), 0.02)})
    faces = {"front": dh.Flux(dh.UnknownHistory()), "back": dh.Temperature(20)}
    problem = dh.Problem(
        dh.Slab(dh.Layer(0.01, dh.Material(conductivity, 2000, 800))), faces, "steady"
    )
    flux = dh.fit(problem, log, dh.Sensor("T", 0.002), method=method)["front.flux"]
    error = flux.value - 5e3 - np.interp(times, [0, 20, 40], [0, 1e4, 0])
    assert np.sqrt(np.mean(error[:-10] ** 2)) < 100
    assert abs(error[0]) < 4 * flux.std[0] < 200


# What is reported


def test_a_derived_value_has_the_errors_of_its_parts():
    problem = ground(depth=dh.Uncertain(0.3, 0.003, unit="m"))
    derived = {"R": "depth / k", "U": "1 / R", "twice": lambda k: 2 * k}
    result = dh.fit(problem, LATE, GAUGE, start=0, derived=derived)
    k, resistance = result["k"], result.derived["R"]
    assert resistance.value == pytest.approx(0.3 / k.value)
    assert resistance.std / resistance.value == pytest.approx(np.hypot(0.01, k.std / k.value))
    assert result["U"].std == pytest.approx(resistance.std / resistance.value**2)
    assert result["twice"].interval == pytest.approx(2 * np.array(k.interval))
    assert [one.unit for one in result.derived.values()] == ["m² K/W", "W/(m² K)", ""]
    assert resistance.budget["depth"] > 0.99


@slow
def test_a_product_is_known_where_its_factors_are_not():
    body = dh.Slab(dh.Layer(np.inf, dh.Material("k", 2000, "c")))
    parameters = {"k": dh.Unknown(1.0), "c": dh.Unknown(500)}
    problem = dh.Problem(body, {"front": dh.Flux(1e4)}, 20, parameters=parameters)
    derived = {"effusivity": "sqrt(k * 2000 * c)", "alpha": "k / (2000 * c)"}
    result = dh.fit(problem, LATE, GAUGE, start=0, derived=derived)
    alone = dh.fit(ground(), LATE, GAUGE, start=0)["k"]
    assert holds(result["effusivity"], EFFUSIVITY)
    assert result["effusivity"].std / EFFUSIVITY == pytest.approx(alone.std / K / 2, rel=0.02)
    assert np.isnan(result["alpha"].std) and warned(result, "alpha has no standard error")


@slow
def test_a_planned_test_gives_the_error_of_a_derived_value():
    sensors = [GAUGE, dh.Sensor("q", 0.005, quantity="heat_flux", noise=3)]
    plan = dh.sensitivities(
        ground(conductivity=dh.Unknown(K)), TIMES, sensors, noise=0.5, derived={"half": "k / 2"}
    )
    fitted = dh.fit(ground(), *two_quantities(3.0), start=0)
    assert plan.derived["half"].std == pytest.approx(fitted["k"].std / 2, rel=0.2)


@pytest.mark.parametrize(
    ("stated", "is_warned"), [(40.5, True), (40.0, False), (dh.Uncertain(40.5, 0.5), False)]
)
def test_readings_beyond_the_fluid_are_warned_of(stated, is_warned):
    times = np.linspace(0, 100, 301)
    log = dh.Log(times, {"T": noisy(40 + 800 * np.exp(-times / 8), 0.1)})
    slug = dh.Slab(dh.Layer(0.002, dh.Material(np.inf, 8000, 500)))
    problem = dh.Problem(
        slug, {"front": dh.Convection(dh.Unknown(500), stated)}, 840, temperature_unit="C"
    )
    found = warned(
        dh.fit(problem, log, GAUGE), "below the fluid's temperature (front.convection.ambient"
    )
    assert bool(found) == is_warned
