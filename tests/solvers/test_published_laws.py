"""The Riemann sum and the implicit finite differences, against the default and the papers."""

import jax
import numpy as np
import pytest
from scipy.linalg import solve_banded
from scipy.special import gamma
from support import CASES

import diffheat as dh
from diffheat.files.case.load import load_case
from diffheat.model.slots import replace
from diffheat.solvers.finite_difference import FiniteDifference
from diffheat.solvers.laplace.riemann import Riemann

UNIT = dh.Material(1, 1, 1)
CYLINDER = load_case(CASES / "fractional_cylinder.toml").problem
TIMES, EXPECTED = np.loadtxt(
    CASES / "fractional_cylinder.expected.csv", delimiter=",", skiprows=1
).T


def with_derivative(method, times):
    def middle(order):
        problem = replace(CYLINDER, law=dh.Fractional(0.35, order))
        return dh.solve(problem, times, [0.8], method=method).temperature[:, 0]

    return jax.jit(lambda order: jax.jvp(middle, (order,), (1.0,)))


def assert_slope(both, order):
    expected = (both(order + 1e-5)[0] - both(order - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(order)[1], expected, atol=1e-5 * np.abs(expected).max())


def test_the_riemann_sum_has_the_error_that_its_damping_predicts():
    found = dh.solve(CYLINDER, TIMES[:34], [0.8], method="riemann").temperature[:, 0]
    np.testing.assert_allclose(found, EXPECTED[:34] + np.exp(-9.4) * EXPECTED[::3], atol=1e-5)


@pytest.mark.slow
def test_the_riemann_sum_is_differentiable():
    both = with_derivative(Riemann(terms=1024, damping=9, cells=4), TIMES[10::30])
    np.testing.assert_allclose(both(0.8)[0], EXPECTED[10::30], atol=2e-4)
    assert_slope(both, 0.8)


@pytest.mark.slow
def test_linearised_radiation_is_the_tangent_and_says_so():
    def sphere(loss):
        body, flux = dh.Sphere([dh.Layer(1, UNIT)]), dh.Flux(f"1 - {loss}")
        return dh.Problem(body, {"outer": flux}, 0, law=dh.DualPhaseLag(0.1, 0.05))

    found = dh.solve(sphere("T**4"), [0.5, 1], [1.0], method=Riemann(about=0.5, damping=9))
    tangent = dh.solve(sphere("(0.5 * T - 0.1875)"), [0.5, 1], [1.0])
    np.testing.assert_allclose(found.temperature, tangent.temperature, atol=1e-4)
    np.testing.assert_allclose(found.net_flux["outer"], tangent.net_flux["outer"], atol=1e-4)
    assert "linearised" in found.warnings[0]
    assert not Riemann(linearise=False).prepare(sphere("T**4"), np.array([0, 1.0])).warnings


@pytest.mark.slow
def test_finite_differences_are_the_papers_scheme():
    steps, intervals, tau, order, step = 30, 10, 0.2, 0.7, 0.01
    levels, scale = (
        [np.zeros(intervals - 1)] * 2,
        tau**order / gamma(2 - order) / step ** (1 + order),
    )
    for n in range(1, steps + 1):
        j = np.arange(2, n + 1)
        weights = j ** (1 - order) - (j - 1) ** (1 - order)
        older = weights @ np.diff(levels, 2, axis=0)[::-1]
        three = np.array([1.5, 2, -0.5] if n > 1 else [1, 1, 0]) / step
        right = (
            (three[1] + 2 * scale) * levels[-1] + (three[2] - scale) * levels[-2] - scale * older
        )
        right[0] += intervals**2
        bands = np.outer([-1, 2, -1], np.full(intervals - 1, intervals**2.0))
        bands[1] += three[0] + scale
        levels.append(solve_banded((1, 1), bands, right))
    boundaries = {"front": dh.Temperature(1), "back": dh.Temperature(0)}
    problem = dh.Problem(dh.Slab([dh.Layer(1, UNIT)]), boundaries, 0, law=dh.Fractional(tau, order))
    method, x = FiniteDifference(intervals=intervals, steps=steps), np.arange(1, 10) / 10
    found = dh.solve(problem, step * np.arange(1, steps + 1), x, method=method).temperature
    np.testing.assert_allclose(found, levels[2:], atol=1e-10)


@pytest.mark.slow
def test_finite_differences_approach_the_default_and_are_differentiable():
    both = with_derivative(FiniteDifference(intervals=30, steps=1000), TIMES[30:51])
    np.testing.assert_allclose(both(0.8)[0], EXPECTED[30:51], atol=4e-3)
    assert_slope(both, 0.8)


@pytest.mark.slow
def test_finite_differences_without_lag_are_of_second_order():
    # T = r² + 6t in a unit sphere, plus its slowest mode.
    root = 4.493409457909064
    start = f"r**2 + sin({root} * (r + 1e-9)) / ({root} * (r + 1e-9))"
    problem = dh.Problem(dh.Sphere([dh.Layer(1, UNIT)]), {"outer": dh.Flux(2)}, start)
    r = np.array([0, 0.5, 1])
    exact = r**2 + 0.6 + np.sinc(root * r / np.pi) * np.exp(-0.1 * root**2)
    methods = [FiniteDifference(intervals=20, steps=40, refinement=k) for k in (0, 1)]
    errors = [
        np.abs(dh.solve(problem, 0.1, r, method=m).temperature - exact).max() for m in methods
    ]
    assert errors[0] < 5e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_finite_differences_say_when_they_miss_a_pulse():
    def warnings(width):
        flux = dh.Flux(dh.pulses.Rectangular(width, start=0.3, peak=1))
        problem = dh.Problem(dh.Slab([dh.Layer(1, UNIT)]), {"front": flux}, 0)
        return FiniteDifference().prepare(problem, np.array([0, 1.0])).warnings

    assert "miss" in warnings(1e-4)[0]
    assert not warnings(0.1)


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        (Riemann, {"terms": 3}),
        (Riemann, {"damping": "4"}),
        (Riemann, {"damping": 13}),
        (Riemann, {"linearise": 1}),
        (Riemann, {"about": 10**400}),
        (Riemann, {"about": float("nan")}),
        (Riemann, {"about": 1.0, "linearise": False}),
        (FiniteDifference, {"steps": 0}),
        (FiniteDifference, {"intervals": 2.5}),
    ],
)
def test_bad_settings(method, setting):
    with pytest.raises(dh.InputError, match=next(iter(setting))):
        method(**setting)
