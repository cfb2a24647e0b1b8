"""What every classical method must do alike."""

import numpy as np
import pytest
import unit_slab
from support import CASES, SHARED, needs_measurements
from unit_slab import TIMES, noisy, triangle

import diffheat as dh
from diffheat.files.case.load import load_case

METHODS = ["cg", "tikhonov", "sequential", "weber", "lbfgs", "adam"]
BACK = [dh.Sensor("back", 1.0)]
KEPT = slice(0, 170)


def fitted(readings, method, problem=None, sensors=BACK, times=TIMES, **options):
    problem = problem or unit_slab.problem(dh.UnknownHistory())
    log = dh.Log(times, {"back": readings})
    return dh.fit(problem, log, sensors, method=method, **{"check": False, **options})


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("method", METHODS)
def test_the_triangle_is_found_with_no_tuning(method):
    flux, exact = triangle(1.0)
    result = fitted(noisy(exact, 5e-4, 0), method)
    estimate = result["front.flux"]
    assert result.converged
    assert result.method == method
    assert rms((estimate.value - flux)[KEPT]) < 0.02 * flux.max()
    assert result.noise == pytest.approx(5e-4, rel=0.2)
    assert estimate.undetermined[-5:].all()
    assert not estimate.undetermined[KEPT].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_uneven_times_and_missing_readings(method):
    generator = np.random.default_rng(1)
    times = TIMES + np.append(0, generator.uniform(-0.004, 0.004, 200))
    flux, exact = triangle(1.0, times)
    readings = noisy(exact, 5e-4, 1)
    readings[[30, 31, 32, 33, 90, 140, 141]] = np.nan
    estimate = fitted(readings, method, times=times)["front.flux"]
    assert rms((estimate.value - flux)[KEPT]) < 0.03 * flux.max()


@pytest.mark.parametrize(
    "method",
    [
        dh.methods.Sequential(future_steps=14),
        dh.methods.Sequential(future_steps=16, shape="linear", penalties=(0, 1e-6, 0)),
        dh.methods.Weber(time_step=0.05),
        dh.methods.Tikhonov(order=0, strength=0.03),
        dh.methods.ConjugateGradient(basis="cosine", terms=8, iterations=8),
    ],
    ids=lambda method: method.name,
)
@pytest.mark.slow
def test_the_band_is_the_scatter_over_noise_draws(method):
    results = [
        fitted(noisy(triangle(1.0)[1], 5e-3, seed), method, noise=5e-3) for seed in range(24)
    ]
    inside = slice(20, 160)
    scatter = np.std([one["front.flux"].value[inside] for one in results], axis=0, ddof=1)
    stated = results[0]["front.flux"].std[inside] / results[0].widening
    assert rms(stated) == pytest.approx(rms(scatter), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cg", "tikhonov", "sequential", "weber"])
def test_a_tolerance_reaches_the_band(method):
    problem = unit_slab.problem(dh.UnknownHistory(), dh.Uncertain(1, 0.1))
    exact = triangle(1.0)[1]
    estimate = fitted(noisy(exact, 1e-4, 2), method, problem)["front.flux"]
    # The lag, L²/(6α), moves by a tenth of itself, and the flux has the slope 1.
    assert estimate.budget["layer1.conductivity"] > 0.1
    noise_only = fitted(noisy(exact, 1e-4, 2), method)["front.flux"]
    added = np.sqrt(np.mean(estimate.std[45:70] ** 2 - noise_only.std[45:70] ** 2))
    assert added == pytest.approx(0.1 / 6, rel=0.15)


@pytest.mark.parametrize(
    ("method", "settings", "named"),
    [
        ("Tikhonov", {"order": 3}, "order"),
        ("Tikhonov", {"strength": True}, "strength"),
        ("Tikhonov", {"rule": "lcurve"}, "l_curve"),
        ("ConjugateGradient", {"formula": 1}, "formula"),
        ("ConjugateGradient", {"basis": [1, 2]}, "basis"),
        ("ConjugateGradient", {"terms": 4}, "basis"),
        ("Sequential", {"future_steps": 0}, "future_steps"),
        ("Sequential", {"shape": "cubic"}, "shape"),
        ("Sequential", {"penalties": (1, -1, 0)}, "penalties"),
        ("Sequential", {"centred": "no"}, "centred"),
        ("Weber", {"time_step": float("nan")}, "time_step"),
        ("Adam", {"learning_rate": None}, "learning_rate"),
        ("LBFGS", {"max_iterations": None}, "max_iterations"),
    ],
)
def test_bad_settings_are_named(method, settings, named):
    with pytest.raises(dh.InputError, match=named):
        getattr(dh.methods, method)(**settings)


@pytest.mark.parametrize(
    ("method", "flux", "options", "instead"),
    [
        ("tikhonov", dh.Unknown(1.0), {}, "levenberg_marquardt"),
        ("sequential", dh.Unknown(1.0), {}, "levenberg_marquardt"),
        ("sequential", dh.UnknownHistory(), {"conductivity": dh.Unknown(1.0)}, "kalman"),
        ("sequential", dh.UnknownHistory(), {"law": dh.Cattaneo(0.1)}, "kalman"),
        ("weber", dh.UnknownHistory(), {"law": dh.Cattaneo(0.1)}, "kalman"),
        ("weber", dh.UnknownHistory(), {"conductivity": "1 + x"}, "kalman"),
    ],
)
def test_a_method_that_cannot_serve_names_one_that_can(method, flux, options, instead):
    with pytest.raises(dh.InputError, match=f"cannot be used.*{instead}"):
        fitted(triangle(1.0)[1], method, unit_slab.problem(flux, **options))


@pytest.mark.slow
@needs_measurements
@pytest.mark.parametrize("method", ["cg", "tikhonov", "sequential", "weber"])
def test_the_steel_wall_is_near_its_flux_sensor(method):
    case = load_case(CASES / "steel_wall.toml")
    log = case.read_log(SHARED / "data" / "steel-wall" / "DATA.csv")
    result = dh.fit(case.problem, log, case.sensors, method=method, check=False)
    assert result.converged
    assert np.abs(result["front.flux"].value - log["HeatFlux"]).mean() < 80


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tikhonov", "sequential", "weber"])
def test_a_nonlinear_slab_against_kirchhoffs_transform(method):
    """With k = ρc = 1 + T, the linear slab's temperature is that of T + T²/2."""
    times = 0.025 * np.arange(81)
    flux, linear = triangle(1.0, times)
    readings = noisy(np.sqrt(1 + 2 * linear) - 1, 2e-4, 3)
    problem = unit_slab.problem(dh.UnknownHistory(), "1 + T", "1 + T")
    solver = dh.methods.Spectral(degree=6, elements=1, max_steps=200)
    result = fitted(readings, method, problem, times=times, solver=solver)
    assert result.converged
    assert rms((result["front.flux"].value - flux)[:68]) < 0.02 * flux.max()


@pytest.mark.slow
def test_a_conductivity_beside_a_flux_needs_a_second_sensor():
    problem = unit_slab.problem(dh.UnknownHistory(), dh.Unknown(1.3))
    columns = {f"{x}": noisy(triangle(x)[1], 1e-3, seed) for seed, x in enumerate((0.3, 1.0))}
    for method in ("tikhonov", "cg"):
        for both in (True, False):
            sensors = [dh.Sensor("0.3", 0.3), dh.Sensor("1.0", 1.0)]
            own = {**columns, "0.3": np.where(both | (TIMES == 0), columns["0.3"], np.nan)}
            result = dh.fit(problem, dh.Log(TIMES, own), sensors, method=method, check=False)
            found = result["layer1.conductivity"]
            assert abs(found.value - 1) < 3 * found.std < 0.02 if both else "separate" in found.note
