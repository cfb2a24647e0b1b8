"""The statistics of draws, the chart and the likelihood, on arrays whose answers are known."""

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import diffheat as dh
from diffheat.inverse.objective.build import build, gather
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.posterior import checks
from diffheat.inverse.posterior.chart import Chart
from diffheat.inverse.posterior.density import Likelihood
from diffheat.inverse.posterior.diagnostics import effective_size, r_hat, shortest_interval
from diffheat.inverse.posterior.marginals import marginal

WHITE = np.random.default_rng(0).standard_normal((4, 5000))
EVEN = (np.arange(10_000) + 0.5) / 10_000


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_the_effective_size_of_an_autoregression(rho):
    chains = signal.lfilter([1], [1, -rho], WHITE)
    assert effective_size(chains) == pytest.approx(WHITE.size * (1 - rho) / (1 + rho), rel=0.15)
    assert r_hat(chains) < 1.005


@pytest.mark.parametrize(
    "chains",
    [
        WHITE + np.array([[0], [0], [0], [0.6]]),
        WHITE * np.array([[1], [1], [1], [2]]),
        WHITE + np.linspace(0, 1.5, 5000),
        np.arange(4.0)[:, None] + 0 * WHITE,
    ],
    ids=["apart", "wider", "drifting", "stuck"],
)
def test_chains_that_disagree_are_named(chains):
    found = {"k": marginal(chains.ravel(), "", 4), "h": marginal(WHITE.ravel(), "", 4)}
    warnings = checks.mixing_warnings(found, np.zeros((5000, 4), bool))
    assert warnings[0].startswith("The chains disagree on k: R-hat")


def test_a_divergence_is_told():
    (warning,) = checks.mixing_warnings({}, np.eye(100, 2, dtype=bool))
    assert warning.startswith("2 of 200 transitions diverged")


def test_the_shortest_interval_ends_on_a_bound_only_if_the_draws_lean_on_it():
    half = stats.halfnorm.ppf(EVEN)
    assert shortest_interval(half, (0, np.inf)) == (0, pytest.approx(1.96, abs=0.005))
    assert shortest_interval(1 - half, (-9, 1)) == (pytest.approx(-0.96, abs=0.005), 1)
    clear = stats.norm.ppf(EVEN, 5)
    assert shortest_interval(clear, (0, np.inf)) == pytest.approx((3.04, 6.96), abs=0.005)


def test_one_undefined_draw_leaves_no_figure():
    draws = np.append(WHITE[0], np.nan)
    found = marginal(draws, "", None)
    assert np.isnan([found.median, found.std, *found.interval, found.effective_size]).all()
    assert "undefined for 1 of" in checks.undefined_warnings({"ratio": draws})[0]


def test_the_charts_jacobian_is_that_of_its_map():
    root = np.array([[0.7, 0, 0], [0.3, 0.1, 0], [-0.2, 0.1, 0.5]])
    chart = Chart.around(np.array([1.0, 2, 3]), root @ root.T, np.array([1.0, 0, -1]))
    slopes, stated = jax.jit(jax.vmap(jax.jacfwd(chart.place, has_aux=True)))(2 * WHITE[:3, :9].T)
    assert np.ptp(np.asarray(stated)) > 1
    assert np.ptp(np.linalg.slogdet(slopes)[1] - np.asarray(stated)) < 1e-9


def test_the_likelihood_whitens_as_the_fit_does():
    times = np.arange(600.0)
    readings = {
        "slow": signal.lfilter([0.1], [1, -0.8], WHITE[0, :600]),
        "hum": 0.05 * WHITE[1, :600] + 0.1 * np.sin(2.1 * times) + times / 100,
    }
    readings["slow"][[7, 300]] = np.nan
    body = dh.Slab([dh.Layer(0.01, dh.Material(1, 1e3, 1e3))])
    problem = dh.Problem(body, {"front": dh.Flux(dh.Unknown(1.0))}, 0.0)
    sensors = [dh.Sensor("slow", 0.0), dh.Sensor("hum", 0.01)]
    misfit, _ = build(gather(problem, dh.Log(times, readings), sensors))
    residuals = misfit.compare(np.zeros(1200))
    noise = NoiseModel(misfit.records).found(residuals)
    whitening = noise.whitening
    assert whitening.chains and whitening.hum.any()
    found = Likelihood.of(noise).whitened(residuals, np)
    np.testing.assert_allclose(found, whitening.residuals(residuals) / whitening.unit, atol=1e-12)


@pytest.mark.parametrize("truth", [0.0, 1.5])
def test_intervals_from_few_draws_still_cover_beside_a_bound(truth):
    """A reading of unit noise and a flat prior above zero give a truncated normal posterior."""
    generator = np.random.default_rng(0)
    covered = []
    for reading in truth + special.ndtri(EVEN[10::20]):
        draws = reading - special.ndtri(special.ndtr(reading) * generator.random(400))
        low, high = shortest_interval(draws, (0, np.inf), 400)
        covered.append(low <= truth <= high)
    assert 0.92 <= np.mean(covered) <= 0.98
