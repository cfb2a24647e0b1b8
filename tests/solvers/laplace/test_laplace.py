import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special
from support import CASES

import diffheat as dh
from diffheat.files.case.load import load_case
from diffheat.model.slots import replace
from diffheat.solvers.laplace.method import Laplace
from diffheat.solvers.registry import choose_method

UNIT = dh.Material(1, 1, 1)
TIMES = np.linspace(0, 1, 21)


def slab(law, initial=0, source=None, **boundaries):
    return dh.Problem(dh.Slab([dh.Layer(1, UNIT, source=source)]), boundaries, initial, law=law)


def case_errors(name, method=None):
    case = load_case(CASES / f"{name}.toml")
    expected = np.loadtxt(CASES / f"{name}.expected.csv", delimiter=",", skiprows=1)
    solution = dh.solve(case.problem, case.output_times(), case.sensors, method=method)
    assert not solution.warnings
    return np.abs(solution.temperature - expected[:, 1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "worst", "rms"),
    [
        ("laser_sphere", 0.01, 0.001),
        ("fractional_cylinder", 1e-5, 1e-5),
        ("dual_phase_lag_cylinder", 1e-5, 1e-5),
    ],
)
def test_reference_cases(name, worst, rms):
    errors = case_errors(name)
    assert errors.max() < worst
    assert np.sqrt(np.mean(errors**2)) < rms


@pytest.mark.slow
def test_cells_are_of_fourth_order():
    coarse, fine = (case_errors("fractional_cylinder", Laplace(cells=n)).max() for n in (1, 2))
    assert coarse < 2e-3
    assert np.log2(coarse / fine) > 3.5


def telegraph_step(x, t, tau):
    """The half-space under a unit step of temperature (Baumeister and Hamill, 1969)."""
    depth, age = x / (2 * np.sqrt(tau)), t / (2 * tau)
    if age <= depth:
        return 0.0

    def wake(u):
        root = np.sqrt(u**2 - depth**2)
        return np.exp(-u) * special.i1(root) / root

    return np.exp(-depth) + depth * integrate.quad(wake, depth, age)[0]


@pytest.mark.slow
def test_cattaneo_step_is_sharp_and_in_place():
    tau, times, x = 0.5, np.array([0.1, 0.4, 1.0]), np.linspace(0, 1, 201)
    found = dh.solve(slab(dh.Cattaneo(tau), front=dh.Temperature(1)), times, x).temperature
    for t, row in zip(times, np.asarray(found), strict=True):
        exact = np.array([telegraph_step(at, t, tau) + telegraph_step(2 - at, t, tau) for at in x])
        away = np.abs(x - (1 - abs(1 - t / np.sqrt(tau)))) > 0.001
        np.testing.assert_allclose(row[away], exact[away], atol=1e-6)


def test_a_front_has_no_ripples():
    # The same shapes as above, with every position within a few blurs of the front.
    x = 0.4 / np.sqrt(0.5) + np.linspace(-0.003, 0.003, 201)
    problem = slab(dh.Cattaneo(0.5), front=dh.Temperature(1))
    row = np.asarray(dh.solve(problem, [0.1, 0.4, 1.0], x).temperature[1])
    assert np.all(np.diff(row) < 1e-7)
    assert row[-1] == pytest.approx(0, abs=1e-7)
    assert row[100] == pytest.approx(np.exp(-0.4) / 2, rel=1e-3)


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.floats(0.01, 1), st.floats(0.2, 0.7), st.floats(0.1, 100))
def test_the_centre_of_a_fractional_sphere(tau, order, biot):
    def transform(s):
        factor = 1 / (1 + (tau * s) ** order)
        k = mpmath.sqrt(s / factor)
        surface = factor * (k * mpmath.cosh(k) - mpmath.sinh(k)) + biot * mpmath.sinh(k)
        return biot / s * k / surface

    body, law = dh.Sphere([dh.Layer(1, UNIT)]), dh.Fractional(tau, order)
    problem = dh.Problem(body, {"outer": dh.Convection(biot, 1)}, 0, law=law)
    solution = dh.solve(problem, [0.5, 1.0], [0.0], method=Laplace(steps=512))
    exact = [float(mpmath.invertlaplace(transform, t, method="dehoog")) for t in (0.5, 1.0)]
    np.testing.assert_allclose(solution.temperature[:, 0], exact, atol=2e-6)
    assert np.all(solution.heat_flux == 0)


@pytest.mark.slow
def test_outputs_over_eight_decades():
    times = np.geomspace(1e-10, 1e-2, 33)
    solution = dh.solve(slab(dh.Cattaneo(1e-6), front=dh.Flux(1)), times, [0.0])
    age = times / 2e-6
    exact = 1e-3 * ((1 + 2 * age) * special.i0e(age) + 2 * age * special.i1e(age))
    np.testing.assert_allclose(solution.temperature[:, 0], exact, rtol=2e-4)


@pytest.mark.slow
def test_an_output_on_a_jump_reads_the_earlier_side():
    pulse = dh.pulses.Rectangular(0.3, start=0.2, peak=1)
    solution = dh.solve(slab(dh.Cattaneo(1.0), front=dh.Flux(pulse)), TIMES, [0.0])

    def step(t):
        age = np.maximum(t, 0) / 2
        return (t > 1e-9) * ((1 + 2 * age) * special.i0e(age) + 2 * age * special.i1e(age))

    exact = step(TIMES - 0.2) - step(TIMES - 0.5)
    np.testing.assert_allclose(solution.temperature[:, 0], exact, atol=1e-6)
    assert not solution.warnings


def test_outputs_too_soon_after_a_late_pulse_are_doubted():
    problem = slab(dh.Cattaneo(1.0), front=dh.Flux(dh.pulses.Rectangular(1e-8, start=0.5, peak=1)))
    solver = Laplace().prepare(problem, np.array([0, 0.5 + 1e-7, 1]))
    assert "sudden change" in solver.warnings[0]


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=5)
@given(st.floats(1e-9, 0.1), st.floats(0, 5), st.floats(-1, 2))
def test_a_graded_cylinder_keeps_the_energy_of_any_pulse(duration, start, rate):
    material = dh.Material("2 + r", dh.gradings.Exponential(1, rate=rate), 1)
    flux = dh.Flux(dh.pulses.Rectangular(duration, start=start, energy=3))
    body, law = dh.Cylinder([dh.Layer(1, material)]), dh.Cattaneo(0.1)
    problem = dh.Problem(body, {"outer": flux}, 0, law=law)
    found = dh.solve(problem, [30.0], [0, 1], method=Laplace(steps=512, cells=8)).temperature
    capacity = integrate.quad(lambda r: r * np.exp(rate * r), 0, 1)[0]
    np.testing.assert_allclose(found, 3 / capacity, rtol=1e-5)


@pytest.mark.slow
def test_everything_at_once_agrees_with_the_time_stepper():
    mixture = dh.Mixture(UNIT, dh.Material(8, 2, 1), dh.gradings.PowerFraction(2), "hatta_taya")
    plane = dh.PlaneSource(0.5, "2 * t - T")
    core = dh.Layer(0.3, mixture, source="9 * r * sin(4 * t) - 2 * T", contact_conductance=7)
    shell = dh.Layer(0.5, dh.Material(2, 1, 2), source=2, plane_sources=[plane])
    boundaries = {
        "inner": dh.Radiation(0.9, 80) + dh.Flux(1),
        "outer": dh.Convection("3 + 2 * t + T / 100", ambient=101),
    }
    body, law = dh.Sphere([core, shell], inner_radius=0.1), dh.DualPhaseLag(0.1, 0.05)
    problem = dh.Problem(body, boundaries, "100 + r**2", law=law)
    sensors = [dh.Sensor(f"at {r}", r, time_constant=r / 9) for r in (0.1, 0.4, 0.45, 0.9)]
    found = dh.solve(problem, TIMES, sensors, method=Laplace(steps=2048, cells=12))
    stepped = dh.solve(problem, TIMES, sensors, method=dh.methods.Spectral(degree=8, elements=1))
    for name in ("temperature", "heat_flux", "surface_temperature", "net_flux"):
        pairs = zip(*(jax.tree.leaves(getattr(one, name)) for one in (found, stepped)), strict=True)
        for ours, theirs in pairs:
            np.testing.assert_allclose(ours[1:], theirs[1:], atol=1e-3 * np.ptp(theirs))
    np.testing.assert_allclose(found.ranges["outer"], stepped.ranges["outer"], atol=0.01)


@pytest.mark.slow
def test_a_source_that_runs_away():
    solution = dh.solve(slab(dh.Cattaneo(0.01), source="1 + 15 * T"), TIMES, [0.5])
    np.testing.assert_allclose(solution.temperature[:, 0], np.expm1(15 * TIMES) / 15, rtol=1e-4)


def assert_derivative(function, at, index, found, side=1.0, tolerance=1e-4):
    """Against one-sided differences of second order, which stay inside a parameter's range."""
    step = side * 1e-6 * np.eye(len(at))[index]
    near, far = (function(at + k * step)[0] - function(at)[0] for k in (1, 2))
    expected = (4 * near - far) / (2e-6 * side)
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max() + 1e-6)


@pytest.mark.slow
def test_derivatives_where_each_law_meets_a_simpler_one():
    def temperatures(x):
        laws = dh.DualPhaseLag(x[0], x[1]), dh.Fractional(x[0], x[2])
        problems = [slab(law, front=dh.Flux(1)) for law in laws]
        method = Laplace(steps=512)
        return jnp.stack(
            [dh.solve(p, [0.5, 1], [0.3], method=method).temperature for p in problems]
        )

    both = jax.jit(lambda x: (temperatures(x), jax.jacfwd(temperatures)(x)))
    for at in ([0.0, 0.0, 1.0], [0.02, 0.0, 1.0], [0.05, 0.02, 0.6]):
        values, jacobian = both(np.array(at))
        if at[1] == 0:
            np.testing.assert_allclose(values[0], values[1], atol=1e-9)
        for index, side in enumerate((1, 1, -1)):
            assert_derivative(both, np.array(at), index, jacobian[..., index], side, 1e-3)
    assert np.all(np.isfinite(both(np.array([0.0, 0.0, 0.5]))[1]))


@pytest.mark.slow
def test_reverse_derivatives_through_radiation_a_grading_and_a_jump():
    def reading(x):
        layer = dh.Layer(x[0], dh.Material(dh.gradings.Exponential(1, rate=x[1]), 1, 1))
        pulse = dh.pulses.Rectangular(x[2], start=0.125, peak=300)
        front = dh.Flux(pulse) + dh.Radiation(x[3], 300)
        problem = dh.Problem(dh.Slab([layer]), {"front": front}, 300, law=dh.Fractional(0.1, x[4]))
        # The one cell of each stretch does not move with the grading, as several would.
        method = Laplace(steps=1024, cells=1)
        return dh.solve(problem, [0.8, 1.0], [x[5]], method=method).temperature.sum()

    both, at = jax.jit(jax.value_and_grad(reading)), np.array([1.0, 0.4, 0.375, 0.8, 0.7, 0.2])
    for index, found in enumerate(both(at)[1]):
        assert_derivative(both, at, index, found, tolerance=1e-3)


def test_other_problems_go_to_the_time_stepper():
    problem = slab(dh.Cattaneo(0.1), front=dh.Flux(1))
    nonlinear = replace(problem, body=dh.Slab([dh.Layer(1, dh.Material("1 + T", 1, 1))]))
    assert choose_method(problem, False).name == "laplace"
    assert choose_method(nonlinear, False).name == "spectral"
    with pytest.raises(dh.InputError, match="spectral"):
        dh.solve(nonlinear, TIMES, method="laplace")
    with pytest.raises(dh.InputError, match="power of two"):
        Laplace(steps=1000)
