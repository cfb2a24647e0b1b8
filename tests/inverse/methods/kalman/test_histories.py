"""Unknown functions, from data made by exact series or by a separate finite-difference model."""

import numpy as np
import pytest
import unit_slab
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from unit_slab import TIMES, noisy

import diffheat as dh

BACK = [dh.Sensor("back", 1.0)]
JUDGED = TIMES < 1.8


def fit_flux(readings, sharp=False, times=TIMES, **options):
    problem = unit_slab.problem(dh.UnknownHistory(sharp=sharp))
    return dh.fit(problem, dh.Log(times, {"back": readings}), BACK, check=False, **options)


def rms(error):
    return np.sqrt(np.mean(error[..., JUDGED] ** 2, axis=-1))


@pytest.fixture(scope="module")
def tikhonov():
    """The gain matrix of first-order Tikhonov regularisation at each of many strengths."""
    ramps = [unit_slab.ramp(1.0, np.arange(-200, 201) * 0.01 + shift) for shift in (0.01, 0, -0.01)]
    hats = ((ramps[0] - 2 * ramps[1] + ramps[2]) / 0.01)[
        200 + np.subtract.outer(*[np.arange(201)] * 2)
    ]
    hats[:, 0] = unit_slab.step(1.0, TIMES) - hats[:, 1:].sum(axis=1)
    steps = np.diff(np.eye(201), axis=0)
    strengths = np.geomspace(1e-6, 1e2, 65)
    return np.stack(
        [np.linalg.solve(hats.T @ hats + s * steps.T @ steps, hats.T) for s in strengths]
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0005, 0.005])
@pytest.mark.parametrize("shape", [unit_slab.triangle, unit_slab.square])
def test_with_no_tuning_it_rivals_tikhonov_tuned_with_hindsight(shape, noise, tikhonov):
    flux, exact = shape(1.0)
    ratios, covered, noises = [], [], []
    for seed in range(30):
        readings = noisy(exact, noise, seed)
        result = fit_flux(readings)
        found = result["front.flux"]
        ratios.append(rms(found.value - flux) / rms(tikhonov @ readings - flux).min())
        covered.append(((found.lower <= flux) & (flux <= found.upper))[JUDGED])
        noises.append(result.noise)
    assert np.median(ratios) <= 1.2
    assert max(ratios) <= 3
    assert np.mean(covered) >= 0.9
    assert np.mean(noises) == pytest.approx(noise, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0005, 0.005])
def test_the_sharp_option_halves_the_error_on_a_square_pulse(noise):
    flux, exact = unit_slab.square(1.0)
    errors = np.array(
        [
            [
                rms(fit_flux(noisy(exact, noise, seed), sharp)["front.flux"].value - flux)
                for sharp in (False, True)
            ]
            for seed in range(8)
        ]
    )
    assert errors[:, 1].mean() <= errors[:, 0].mean() / 2


def test_the_smoother_is_the_penalised_least_squares_estimate(tikhonov):
    readings = noisy(unit_slab.triangle(1.0)[1], 0.005, 0)
    method = dh.methods.Kalman(smoothing=0.01 * 0.01, order=1)
    result = fit_flux(readings, method=method, noise=0.005)
    np.testing.assert_allclose(result["front.flux"].value, tikhonov[32] @ readings, atol=1e-5)
    assert result.settings["smoothing"] == pytest.approx(1e-4)
    assert result.noise == 0.005


@pytest.mark.slow
def test_the_form_that_is_parallel_in_time_gives_the_same():
    readings = noisy(unit_slab.triangle(1.0)[1], 0.005, 0)[:100]
    readings[40:45] = np.nan
    serial, parallel = (
        fit_flux(readings, times=TIMES[:100], solver=dh.methods.Spectral(parallel=choice))[
            "front.flux"
        ]
        for choice in (False, True)
    )
    np.testing.assert_allclose(parallel.value, serial.value, atol=1e-6)
    np.testing.assert_allclose(parallel.std, serial.std, rtol=1e-4)


@pytest.mark.slow
def test_many_logs_through_one_filter_agree_with_single_fits():
    shapes = [unit_slab.triangle(1.0)[1], unit_slab.square(1.0)[1]]
    readings = [noisy(shapes[seed % 2], 0.0005 * (1 + seed), seed) for seed in range(6)]
    logs = [dh.Log(TIMES, {"back": one}) for one in readings]
    results = dh.fit_many(unit_slab.problem(dh.UnknownHistory()), logs, BACK, check=False)
    for batched, one in zip(results, readings, strict=True):
        single = fit_flux(one)["front.flux"]
        assert np.max(np.abs(batched["front.flux"].value - single.value) / single.std) < 1e-4
        np.testing.assert_allclose(batched["front.flux"].std, single.std, rtol=1e-4)


@pytest.mark.slow
def test_uneven_times_and_missing_readings():
    times = np.append(0, np.sort(np.random.default_rng(1).uniform(0, 2, 200)))
    flux, exact = unit_slab.triangle(1.0, times)
    readings = noisy(exact, 0.0005, 1)
    readings[60:85] = readings[::7] = np.nan
    result = fit_flux(readings, times=times)
    found = result["front.flux"]
    assert np.abs(found.value - flux)[times < 1.8].max() < 0.04
    assert found.std[65] > 1.3 * found.std[130]
    surface = unit_slab.triangle(0.0, times)[1]
    np.testing.assert_allclose(
        result.run.surface_temperature["front"][times < 1.8], surface[times < 1.8], atol=0.01
    )


@pytest.mark.slow
def test_the_end_of_the_record_is_a_warning_where_the_flux_still_grows():
    for seed in range(5):
        _, warning = fit_flux(noisy(unit_slab.ramp(1.0, TIMES), 0.005, seed)).warnings
        assert "end of the record" in warning


def test_a_deep_sensor_is_a_warning_and_a_quiet_end_is_only_marked():
    result = fit_flux(noisy(unit_slab.triangle(1.0)[1], 0.005, 0))
    assert len(result.warnings) == 1
    assert "too deep" in result.warnings[0]
    assert result["front.flux"].undetermined[-10:].all()
    assert not result["front.flux"].undetermined[:160].any()


@pytest.mark.slow
def test_an_estimate_that_is_mostly_noise_says_so():
    drift = lfilter([0.002], [1, -0.8], np.random.default_rng(0).standard_normal(len(TIMES)))
    flux, exact = unit_slab.triangle(1.0)
    as_white = fit_flux(exact + drift, method=dh.methods.Kalman(whiten=False, local=False))
    assert any("mostly noise" in warning for warning in as_white.warnings)
    assert any("not white" in warning for warning in as_white.warnings)
    assert np.abs(fit_flux(exact + drift)["front.flux"].value - flux)[TIMES < 1.8].max() < 0.15


def test_the_noise_is_never_taken_for_less_than_the_rounding_of_the_readings():
    result = fit_flux(np.round(unit_slab.triangle(1.0)[1], 1))
    assert result.noise >= 0.1 / np.sqrt(12) * (1 - 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("count", [6, 201])
def test_a_start_from_the_first_reading_carries_its_noise_into_the_band(count):
    problem = dh.Problem(
        unit_slab.problem(0.0).body, {"front": dh.Flux(dh.UnknownHistory())}, dh.Column("tc")
    )
    logs = [
        dh.Log(5 * TIMES[:count], {"tc": noisy(np.full(count, 20.0), 0.05, seed)})
        for seed in range(12)
    ]
    sensors = [dh.Sensor("tc", 0.4)]
    results = dh.fit_many(problem, logs, sensors, check=False)
    np.testing.assert_allclose(
        results[5]["front.flux"].std,
        dh.fit(problem, logs[5], sensors, check=False)["front.flux"].std,
        rtol=0.05,
    )
    for result in results:
        found = result["front.flux"]
        warned = any("follows nearly every reading" in warning for warning in result.warnings)
        assert np.all(np.abs(found.value) < 4.5 * found.std) or (warned and count == 6)
        assert found.budget["initial_temperature"] > 0


@pytest.mark.slow
def test_a_record_too_short_to_reach_the_sensor_is_refused():
    with pytest.raises(dh.InputError, match="do not feel"):
        fit_flux(noisy(0 * TIMES, 0.01, 0), times=1e-4 * TIMES)


def test_missing_readings_at_the_end_bring_the_undetermined_stretch_forward():
    readings = noisy(unit_slab.triangle(1.0)[1], 0.001, 0)
    readings[-40:] = np.nan
    assert fit_flux(readings)["front.flux"].undetermined[-48:].all()


def two_sided(position):
    """The triangle into the front, and a ramp into the back."""
    return unit_slab.triangle(position)[1] + 0.2 * unit_slab.ramp(1 - position, TIMES)


@pytest.mark.slow
def test_a_surface_temperature_and_a_flux_at_once():
    faces = {"front": dh.Temperature(dh.UnknownHistory()), "back": dh.Flux(dh.UnknownHistory())}
    problem = dh.Problem(unit_slab.problem(0.0).body, faces, 0.0)
    places = {"a": 0.15, "b": 0.8}
    log = dh.Log(
        TIMES, {name: noisy(two_sided(x), 5e-4, i) for i, (name, x) in enumerate(places.items())}
    )
    result = dh.fit(problem, log, [dh.Sensor(name, x) for name, x in places.items()])
    assert rms(result["front.temperature"].value - two_sided(0.0)) < 1e-3
    assert rms(result["back.flux"].value - 0.2 * TIMES) < 2e-3
    assert not any("too deep" in warning or "not noise" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_wrong_model_leaves_residuals_that_are_not_noise():
    places = {"a": 0.15, "b": 0.8}
    log = dh.Log(
        TIMES, {name: noisy(two_sided(x), 5e-4, i) for i, (name, x) in enumerate(places.items())}
    )
    problem = unit_slab.problem(dh.UnknownHistory())
    result = dh.fit(problem, log, [dh.Sensor(name, x) for name, x in places.items()], check=False)
    assert any("not noise" in warning for warning in result.warnings)
    assert result.widening > 2


@pytest.mark.slow
def test_a_number_beside_a_history_needs_a_second_sensor():
    problem = unit_slab.problem(dh.UnknownHistory(), conductivity=dh.Unknown(0.6))
    places = {"near": 0.2, "back": 1.0}
    log = dh.Log(
        TIMES,
        {
            name: noisy(unit_slab.triangle(x)[1], 1e-3, i)
            for i, (name, x) in enumerate(places.items())
        },
    )
    both = dh.fit(problem, log, [dh.Sensor("near", 0.2), dh.Sensor("back", 1.0)], check=False)
    found = both["layer1.conductivity"]
    assert both.converged
    assert abs(found.value - 1) < 3 * found.std < 0.02
    one = dh.fit(
        problem, log, [dh.Sensor("near", 0.2), dh.Sensor("back", 1.0, fit=False)], check=False
    )
    assert np.isnan(one["layer1.conductivity"].std)
    assert any(
        "cannot separate it from the unknown function" in warning for warning in one.warnings
    )


@pytest.mark.slow
def test_a_tolerance_widens_the_band_by_the_change_that_it_would_cause():
    readings = unit_slab.triangle(0.5)[1]
    method = dh.methods.Kalman(smoothing=1e-7, order=1)

    def fitted(position):
        problem, log = unit_slab.problem(dh.UnknownHistory()), dh.Log(TIMES, {"mid": readings})
        return dh.fit(
            problem, log, [dh.Sensor("mid", position)], method=method, noise=1e-4, check=False
        )["front.flux"]

    plain, moved, unsure = fitted(0.5), fitted(0.501), fitted(dh.Uncertain(0.5, 0.02))
    added = np.sqrt(unsure.std**2 - plain.std**2)
    np.testing.assert_allclose(
        added[JUDGED], 20 * np.abs(moved.value - plain.value)[JUDGED], atol=0.05 * added.max()
    )
    told = ~unsure.undetermined
    share = np.sum(added[told] ** 2) / np.sum(unsure.std[told] ** 2)
    assert unsure.budget["mid.position"] == pytest.approx(share)


@pytest.mark.slow
def test_an_initial_profile():
    places = {"a": 0.1, "b": 0.5, "c": 0.85}
    decay = np.exp(-(np.pi**2) * TIMES / 5)
    log = dh.Log(
        TIMES / 5,
        {
            n: noisy(2 + np.cos(np.pi * x) * decay, 1e-3, i)
            for i, (n, x) in enumerate(places.items())
        },
    )
    problem = dh.Problem(unit_slab.problem(0.0).body, {}, dh.UnknownFunction("position"))
    found = dh.fit(problem, log, [dh.Sensor(n, x) for n, x in places.items()], check=False)[
        "initial_temperature"
    ]
    error = np.abs(found.value - 2 - np.cos(np.pi * found.axes["position"]))
    assert error.max() < 0.03
    assert np.mean(error < 2 * found.std) > 0.8


def finite_volumes(inflow, conductivity, start, positions, times):
    """A unit slab of unit heat capacity, with `inflow(t, T)` at the front."""
    x = np.linspace(0, 1, 161)
    widths = np.gradient(x) * np.where((x == 0) | (x == 1), 0.5, 1)

    def rate(t, u):
        flux = -conductivity((u[1:] + u[:-1]) / 2) * np.diff(u) / x[1]
        return -np.diff(np.concatenate([[inflow(t, u[0])], flux, [0]])) / widths

    options = {
        "t_eval": times,
        "rtol": 1e-8,
        "atol": 1e-9,
        "lband": 1,
        "uband": 1,
        "max_step": 0.01,
    }
    field = solve_ivp(rate, times[[0, -1]], np.full(len(x), start), "LSODA", **options).y
    return [field[round(160 * position)] for position in positions]


@pytest.mark.slow
def test_a_convection_coefficient_stays_positive_and_is_flagged_at_the_fluids_temperature():
    times = np.linspace(0, 5, 151)

    def coefficient(t):
        return 2 + 6 * np.exp(-(((t - 0.6) / 0.25) ** 2))

    (exact,) = finite_volumes(
        lambda t, u: -coefficient(t) * u, lambda u: 1 + 0.002 * u, 100.0, [0.1], times
    )
    body = dh.Slab([dh.Layer(1.0, dh.Material("1 + 0.002 * T", 1.0, 1.0))])
    problem = dh.Problem(body, {"front": dh.Convection(dh.UnknownHistory(), 0.0)}, 100.0)
    result = dh.fit(
        problem, dh.Log(times, {"tc": noisy(exact, 0.02, 0)}), [dh.Sensor("tc", 0.1)], check=False
    )
    found = result["front.convection.coefficient"]
    assert result.converged
    np.testing.assert_allclose(found.value[3:45], coefficient(times[3:45]), rtol=0.05)
    assert found.lower.min() > 0
    assert found.undetermined[-20:].all()
    assert not found.undetermined[:45].any()
    assert any("fluid's temperature" in warning for warning in result.warnings)


@pytest.mark.slow
def test_conductivity_and_a_convection_coefficient_as_functions_of_temperature():
    times, places = np.linspace(0, 1, 101), {"a": 0.05, "b": 0.5, "c": 1.0}

    def coefficient(u):
        return 2 + 3 * np.exp(-(((u - 60) / 20) ** 2))

    exact = finite_volumes(
        lambda t, u: -coefficient(u) * u, lambda u: 1 + 0.01 * u, 100.0, places.values(), times
    )
    log = dh.Log(times, {name: noisy(exact[i], 0.02, i) for i, name in enumerate(places)})
    body = dh.Slab(
        [
            dh.Layer(
                1.0, dh.Material(dh.UnknownFunction("temperature", guess=1.0, points=7), 1.0, 1.0)
            )
        ]
    )
    faces = {"front": dh.Convection(dh.UnknownFunction("temperature", guess=3.0), 0.0)}
    sensors = [dh.Sensor(name, x) for name, x in places.items()]
    result = dh.fit(dh.Problem(body, faces, 100.0), log, sensors, check=False)
    k, h = result["layer1.conductivity"], result["front.convection.coefficient"]
    assert result.converged
    np.testing.assert_allclose(k.value, 1 + 0.01 * k.axes["temperature"], rtol=0.03)
    inside = h.axes["temperature"] < 75
    np.testing.assert_allclose(
        h.value[inside], coefficient(h.axes["temperature"][inside]), rtol=0.04
    )
    assert not any("covers" in warning for warning in result.warnings)
