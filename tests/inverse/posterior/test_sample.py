"""Draws against exact posteriors. The readings are linear in the unknowns, by a Fourier series."""

import sys

import numpy as np
import pytest
from scipy import optimize, signal, stats

import diffheat as dh
from diffheat.inverse.fit import FitOptions, fit_model
from diffheat.inverse.objective.build import build, gather
from diffheat.inverse.posterior.mode import chart_near
from diffheat.inverse.posterior.sample import density_of
from diffheat.progress import silent
from diffheat.report.plots.pairs import pairs_figure

THICKNESS = 0.01
DEPTHS = np.array([0.003, 0.006])
SENSORS = [dh.Sensor("near", DEPTHS[0]), dh.Sensor("far", DEPTHS[1])]
TIMES = np.linspace(0, 60, 31)
NOISE = 0.05
START_STD = 0.02
BODY = dh.Slab([dh.Layer(THICKNESS, dh.Material(1.0, 1000, 1000))])
DERIVED = {"total": "q + b"}


def step_response(times, depths, ramp=False):
    """In K for 1 W/m² into the front of an insulated slab; or its integral over time."""
    n = np.arange(1, 2000)[:, None, None]
    t = np.maximum(times, 0)[:, None]
    rate = (n * np.pi) ** 2 * 1e-6 / THICKNESS**2
    modes = 2 * np.cos(n * np.pi * depths / THICKNESS) / (n * np.pi) ** 2
    settled = 1 / 3 - depths / THICKNESS + (depths / THICKNESS) ** 2 / 2
    mean = 1e-6 * t / THICKNESS**2
    if ramp:
        return THICKNESS * (
            t * (mean / 2 + settled) + np.sum(modes * np.expm1(-rate * t) / rate, 0)
        )
    return THICKNESS * (mean + settled - np.sum(modes * np.exp(-rate * t), 0)) * (t > 0)


def design(times):
    """The readings for a unit of q, of b, and of the initial temperature."""
    columns = [step_response(times, at).ravel() for at in (DEPTHS, THICKNESS - DEPTHS)]
    return np.column_stack([*columns, np.ones(2 * len(times))])


def slab(start_std=START_STD):
    return dh.Problem(
        BODY,
        {"front": dh.Flux("q"), "back": dh.Flux("b")},
        dh.Uncertain(0.0, start_std),
        parameters={"q": dh.Unknown(500), "b": dh.Unknown(50, (0, np.inf))},
    )


def logged(back, times=TIMES, rho=0.0, start=0.0, seed=1):
    white = np.random.default_rng(seed).normal(0, NOISE, (len(times), 2))
    noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], white, axis=0)
    readings = (design(times) @ [1000, back, start]).reshape(-1, 2) + noise
    return dh.Log(times, {"near": readings[:, 0], "far": readings[:, 1]}), readings.ravel()


def gaussian(columns, readings, covariance):
    weighed = np.linalg.solve(covariance, columns).T
    found = np.linalg.inv(weighed @ columns + np.diag([0, 0, START_STD**-2]))
    return found @ weighed @ readings, found


def stacked(result):
    return np.column_stack([result["q"], result["b"], result["initial_temperature"]])


def assert_alike(draws, exact):
    """To about four standard errors of 1,500 independent draws."""
    for ours, theirs in zip(draws.T, exact.T, strict=True):
        assert stats.ks_2samp(ours, theirs).statistic < 0.05
    np.testing.assert_allclose(draws.std(axis=0), exact.std(axis=0), rtol=0.08)
    np.testing.assert_allclose(np.corrcoef(draws.T), np.corrcoef(exact.T), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("back", "start"),
    [(300.0, 0.06), (0.0, 0.0), (-6.0, 0.0)],
    ids=["clear, with a start that is off", "on the bound", "beyond it"],
)
def test_the_draws_are_those_of_the_exact_posterior(back, start):
    log, readings = logged(back, start=start)
    result = dh.sample(slab(), log, SENSORS, noise=NOISE, derived=DERIVED)
    mean, covariance = gaussian(design(TIMES), readings, NOISE**2 * np.eye(len(readings)))
    exact = np.random.default_rng(0).multivariate_normal(mean, covariance, 2_000_000)
    exact = exact[exact[:, 1] > 0][:50_000]
    assert len(exact) > 5000
    assert_alike(stacked(result), exact)
    assert result.converged and result.divergences == 0
    assert not any("standard error" in warning for warning in result.warnings)
    np.testing.assert_allclose(result["total"], result["q"] + result["b"])
    assert (result.parameters["b"].interval[0] == 0) == (back <= 0)


@pytest.mark.slow
def test_a_noise_that_is_not_given_makes_students_t():
    log, readings = logged(300.0)
    result = dh.sample(slab(0.0), log, SENSORS, fit_window=(52, 60), draws=2000)
    columns = design(TIMES)[-10:, :2]
    best, (squares,), *_ = np.linalg.lstsq(columns, readings[-10:])
    scale = np.sqrt(squares / 8 * np.linalg.inv(columns.T @ columns)[0, 0])
    assert result.fit.widening == 1
    scores = (result["q"] - best[0]) / scale
    assert stats.kstest(scores, stats.t(8).cdf).statistic < 0.035
    assert np.mean(np.abs(scores) > 1.96) == pytest.approx(2 * stats.t(8).sf(1.96), abs=0.02)


@pytest.mark.slow
def test_an_understated_noise_widens_the_draws_as_it_does_the_fits_errors():
    log, _ = logged(300.0)
    result = dh.sample(slab(0.0), log, SENSORS, noise=NOISE / 4)
    assert result.fit.widening > 3
    assert result.parameters["q"].std == pytest.approx(result.fit["q"].std, rel=0.08)
    assert set(result.fit.warnings) & set(result.warnings)


@pytest.mark.slow
def test_filtered_noise_is_whitened():
    """By the curvature at the mode, over several logs, since each finds its own filter."""
    times = np.linspace(0, 60, 601)
    lags = np.abs(np.subtract.outer(np.arange(601), np.arange(601)))
    _, exact = gaussian(design(times), np.zeros(1202), NOISE**2 * np.kron(0.8**lags, np.eye(2)))
    errors = []
    for seed in range(1, 9):
        inputs = gather(slab(), logged(300.0, times, rho=0.8, seed=seed)[0], SENSORS)
        model, fit = fit_model(inputs, *build(inputs), FitOptions(None, NOISE, None, False, silent))
        chart = chart_near(density_of(model, fit), np.append(model.outcome.x, 0))
        errors.append(500 * np.linalg.norm(chart.root[1]))
    # White noise would give a third of it.
    assert np.mean(errors) == pytest.approx(np.sqrt(exact[0, 0]), rel=0.1)


@pytest.mark.slow
def test_short_runs_repeat_and_warn_and_are_shown():
    log, _ = logged(300.0, start=0.2)
    shares = []
    settings = {"noise": NOISE, "derived": DERIVED, "draws": 60, "warmup": 50}
    result = dh.sample(slab(), log, SENSORS, **settings, progress=lambda _, at: shares.append(at))
    assert result["q"].shape == (240,) and 0.5 < max(filter(None, shares)) < 1
    np.testing.assert_array_equal(result["q"], dh.sample(slab(), log, SENSORS, **settings)["q"])
    assert result["q"][0] != dh.sample(slab(), log, SENSORS, **settings, seed=1)["q"][0]
    assert not result.converged
    text = " ".join(str(result).split())
    for words in ("NOT CONVERGED", "Ask for more draws", "pull initial_temperature", "total"):
        assert words in text
    assert len(pairs_figure(result).figure.axes) == 6
    with pytest.raises(dh.InputError, match="Did you mean 'total'"):
        result["totl"]


@pytest.mark.slow
def test_a_time_limit_stops_the_chains():
    result = dh.sample(slab(), logged(300.0)[0], SENSORS, noise=NOISE, time_limit=1e-9)
    assert not result.converged and len(result["q"]) < 4000
    assert "stopped by the time limit" in result.warnings[0]


@pytest.mark.slow
def test_the_public_log_density_is_the_exact_one():
    log, readings = logged(300.0)
    loss = dh.Loss(slab(), log, SENSORS, noise=NOISE)
    assert loss.tolerances == ("initial_temperature",)
    mean, covariance = gaussian(design(TIMES), readings, NOISE**2 * np.eye(len(readings)))
    exact = stats.multivariate_normal(mean, covariance)
    differences = []
    for q, b, start in exact.rvs(8, random_state=0):
        x = np.array([np.log(b), q / 500])
        assert loss.values(x)["b"] == pytest.approx(b)
        found = loss.log_density(x, np.array([start / START_STD]))
        differences.append(found - np.log(b) - exact.logpdf([q, b, start]))
    assert np.ptp(differences) < 0.01
    with pytest.raises(dh.InputError, match="tolerances: initial_temperature"):
        loss.log_density(loss.start)


@pytest.mark.slow
def test_a_historys_draws_are_those_of_the_exact_posterior():
    # Each point's hat function is a second difference of ramps, and the first is a step too.
    ramps = np.column_stack([step_response(TIMES - at, DEPTHS, True).ravel() for at in TIMES[:-1]])
    slopes = np.diff(np.eye(31), axis=0) / 2
    columns = ramps @ np.diff(slopes, axis=0, prepend=0)
    columns[:, 0] += step_response(TIMES, DEPTHS).ravel()
    readings = columns @ (1000 * np.sin(TIMES / 20) ** 2)
    readings += np.random.default_rng(2).normal(0, NOISE, 62)
    log = dh.Log(TIMES, {"near": readings[::2], "far": readings[1::2]})
    problem = dh.Problem(BODY, {"front": dh.Flux(dh.UnknownHistory())}, dh.Uncertain(0.0, 0.1))
    method = dh.methods.Kalman(order=1, local=False, whiten=False)
    smoothing = dh.fit(problem, log, SENSORS, noise=NOISE, method=method).settings["smoothing"]
    method = dh.methods.Kalman(order=1, smoothing=0.3 * smoothing)
    result = dh.sample(problem, log, SENSORS, noise=NOISE, method=method)

    def gain(log_weight):
        inverse = np.linalg.inv(columns.T @ columns + np.exp(log_weight) * slopes.T @ slopes)
        return inverse @ columns.T, inverse

    # The weight in this test's own units is the one that gives the fit's estimate.
    estimate = result.fit["front.flux"].value
    weight = optimize.minimize_scalar(
        lambda one: np.sum((gain(one)[0] @ readings - estimate) ** 2), bounds=(-25, 0)
    ).x
    matrix, inverse = gain(weight)
    by_start = 0.1 * matrix.sum(axis=1)
    covariance = result.fit.widening**2 * NOISE**2 * inverse + np.outer(by_start, by_start)
    exact = np.random.default_rng(0).multivariate_normal(matrix @ readings, covariance, 50_000)

    def figures(draws):
        energy = np.trapezoid(draws, TIMES)
        return np.column_stack([draws[:, [0, 14, 15, 30]], energy, draws.max(axis=1)])

    assert_alike(figures(result["front.flux"]), figures(exact))
    assert np.corrcoef(result["initial_temperature"], result["front.flux"][:, 0])[0, 1] < -0.3
    assert "4,000 independent draws" in str(result)
    assert len(pairs_figure(result).figure.axes) == 1


def steady(**parameters):
    """Its front is warmer than the air by q (0.01 + 1 / h)."""
    boundaries = {"front": dh.Flux("q * gain"), "back": dh.Convection("h", 0.0)}
    return dh.Problem(BODY, boundaries, parameters={"gain": 1.0, "q": 1000.0} | parameters)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameters", "front", "named"),
    [
        ({"h": dh.Unknown(1e3)}, 10.0, "h"),
        ({"h": dh.Unknown(1e3)}, 10.1, "h"),
        ({"h": 1e9, "q": dh.Unknown(1e3), "gain": dh.Unknown(1.0)}, 10.0, "gain and q"),
    ],
    ids=["runs off", "has a plateau", "inseparable"],
)
def test_an_improper_posterior_is_refused(parameters, front, named):
    log = {"near": front - 3, "far": front - 6}
    with pytest.raises(dh.InputError, match=f"no limit to {named},"):
        dh.sample(steady(**parameters), log, SENSORS, noise=NOISE, check=False)


def test_what_is_unsupported_is_refused_before_any_work(monkeypatch):
    log, _ = logged(0.0)
    history = dh.Problem(BODY, {"front": dh.Flux(dh.UnknownHistory())}, 0.0)
    with pytest.raises(dh.InputError, match=r"'kalman' gives draws of front\.flux"):
        dh.sample(history, log, SENSORS, method="tikhonov")
    with pytest.raises(dh.InputError, match="too much memory"):
        dh.sample(history, log, SENSORS, chains=1000, draws=1_000_000)
    for name, value in {"chains": 0, "draws": 10, "warmup": 2.5, "seed": -1}.items():
        with pytest.raises(dh.InputError, match=f"{name} must be a whole number"):
            dh.sample(slab(), log, SENSORS, **{name: value})
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(dh.InputError, match=r"needs blackjax.*diffheat\[all\]"):
        dh.sample(slab(), log, SENSORS)


@pytest.mark.slow
def test_the_default_smoother_draws_its_own_band_for_logs_that_start_from_a_reading():
    problem = dh.Problem(BODY, {"front": dh.Flux(dh.UnknownHistory())}, dh.Column("far"))
    logs = [logged(0.0, start=20.0, seed=seed)[0] for seed in (1, 2)]
    result = dh.sample(problem, logs, SENSORS, noise=NOISE, check=False)
    estimate = result.fit["log2.front.flux"]
    spread = np.sqrt(np.mean((result["log2.front.flux"] - estimate.value) ** 2, axis=0))
    np.testing.assert_allclose(spread, estimate.std, rtol=0.1)
    start = result.tolerances["log2.initial_temperature"]
    assert start.median == pytest.approx(logs[1]["far"][0], abs=0.1 * start.std)
