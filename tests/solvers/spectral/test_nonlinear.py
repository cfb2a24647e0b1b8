"""The time stepper against exact solutions, conservation and its order."""

import jax
import numpy as np
import pytest
import unit_slab
from scipy.integrate import solve_ivp
from support import CASES

import diffheat as dh
from diffheat.solvers.sensors import Probes
from diffheat.solvers.spectral.weak_form import System
from diffheat.solvers.time_grid import TimeGrid


def _kirchhoff(flux):
    """With k = ρc = 1 + T, the potential U = T + T²/2 obeys the unit slab's equation."""
    return unit_slab.problem(flux, "1 + T", 1.0, "1 + T")


@pytest.mark.slow
def test_kirchhoffs_transform_gives_the_exact_solution():
    flux = dh.Table(time=[0.505, 0.505, 1.205, 1.205], value=[0, 6, 6, 0])
    solution = dh.solve(_kirchhoff(flux), unit_slab.TIMES, [0.0, 1.0])
    for column, x in enumerate((0.0, 1.0)):
        exact = np.sqrt(1 + 20 * unit_slab.square(x)[1]) - 1
        np.testing.assert_allclose(solution.temperature[:, column], exact, atol=1e-4)


@pytest.mark.slow
def test_the_scheme_is_of_third_order():
    start = "sqrt(1 + 2 * (1 + cos(pi * x))) - 1"
    problem = dh.Problem(_kirchhoff(0.0).body, {}, start)
    solver = dh.methods.Spectral(elements=3, tolerance=1e-9).prepare(problem, np.array([0, 0.2]))

    @jax.jit
    def end(count):
        system = System(solver.mesh.build(problem), problem, Probes(jax.numpy.zeros((1, 1))))
        scheme = solver.scheme(system, TimeGrid.of_outputs(jax.numpy.array([0, 0.2])))
        step = 0.2 / count
        state = jax.lax.fori_loop(
            0,
            count,
            lambda i, s: scheme.step(s, i * step, step, scheme.first_memo())[0],
            scheme.initial(),
        )
        return state.temperature[0]

    exact = np.sqrt(3 + 2 * np.exp(-0.2 * np.pi**2)) - 1
    errors = np.array([abs(end(count) - exact) for count in (16, 32, 64)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 3, atol=0.1)
    assert errors[-1] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spectral", "finite_volume"])
def test_energy_is_conserved_through_a_narrow_peak_of_latent_heat(method):
    heat = dh.Table(temperature=[0, 1, 1.05, 1.1, 9], value=[1, 1, 41, 1, 1])
    layer = dh.Layer(1.0, dh.Material(20.0, 1.0, heat))
    flux = dh.Table(time=[1, 1], value=[2, 0])
    solution = dh.solve(
        dh.Problem(dh.Sphere([layer]), {"outer": dh.Flux(flux)}, 0.0),
        [3.0, 6.0],
        [0.0],
        method=method,
    )
    # 6 J/m³ came in, of which the peak took 2.
    assert solution.temperature[-1, 0] == pytest.approx(4, abs=1e-6)


@pytest.mark.slow
def test_a_thin_body_radiates_and_boils_as_its_lumped_equation_says():
    coefficient = "20 + t + 200 * exp(-((T - 500) / 100)**2)"
    faces = {"outer": dh.Radiation(0.8, 20.0) + dh.Convection(coefficient, 20.0)}
    body = dh.Cylinder([dh.Layer(0.002, dh.Material(1e6, 8000.0, 500.0))])
    times = np.linspace(0, 60, 7)
    sensors = [dh.Sensor("bare", 0.0), dh.Sensor("slow", 0.0, time_constant=3.0)]
    solution = dh.solve(dh.Problem(body, faces, 900.0, temperature_unit="C"), times, sensors)

    def rate(t, y):
        h = 20 + t + 200 * np.exp(-(((y[0] - 500) / 100) ** 2))
        loss = h * (y[0] - 20) + 0.8 * 5.670374419e-8 * ((y[0] + 273.15) ** 4 - 293.15**4)
        return [-loss / 4000, (y[0] - y[1]) / 3]

    exact = solve_ivp(rate, (0, 60), [900, 900], t_eval=times, rtol=1e-10).y.T
    np.testing.assert_allclose(solution.temperature, exact, atol=0.05)


@pytest.mark.slow
def test_a_steady_problem_with_conductivity_that_depends_on_temperature():
    faces = {"front": dh.Temperature(10.0), "back": dh.Temperature(0.0)}
    solution = dh.solve(dh.Problem(_kirchhoff(0.0).body, faces), None, [0.5], check=True)
    assert solution.temperature[0] == pytest.approx(np.sqrt(61) - 1, abs=1e-4)
    assert solution.net_flux["front"] == pytest.approx(60, rel=1e-4)


def test_radiation_to_absolute_zero_finds_its_steady_state():
    faces = {"front": dh.Flux(1e6), "back": dh.Radiation(1.0, 0.0)}
    solution = dh.solve(
        dh.Problem(dh.Slab([dh.Layer(0.01, dh.Material(50.0))]), faces), None, [0.01]
    )
    assert solution.temperature[0] == pytest.approx((1e6 / 5.670374419e-8) ** 0.25, rel=1e-9)


@pytest.mark.slow
def test_a_failed_step_is_reported_and_never_returned():
    layer = dh.Layer(1.0, dh.Material(1.0, 1.0, 1.0), source="T**2")
    problem, times = dh.Problem(dh.Slab([layer]), {}, 1.0), np.array([0.5, 2.0])
    with pytest.raises(dh.SolverError, match="runs away"):
        dh.solve(problem, times, [0.5])
    traced = jax.jit(lambda scale: dh.solve(problem, scale * times, [0.5]))
    assert not traced(1.0).ok
    assert np.isnan(traced(1.0).temperature).all()
    assert traced(0.25).temperature[1, 0] == pytest.approx(2, rel=1e-4)


@pytest.mark.slow
def test_a_table_used_outside_its_range_is_named():
    def warnings(high):
        table = dh.Table(temperature=[0, high], value=[1, 2])
        return dh.solve(unit_slab.problem(1.0, table), [1.0], [0.0]).warnings

    assert "layer1.conductivity covers 0 to 0.5" in warnings(0.5)[0]
    assert warnings(5.0) == ()


@pytest.mark.slow
def test_the_sum_of_exponentials_gives_the_fractional_cylinder():
    expected = np.loadtxt(CASES / "fractional_cylinder.expected.csv", delimiter=",", skiprows=1)
    body = dh.Cylinder([dh.Layer(0.4, dh.Material("r", "r", "r"))], inner_radius=0.6)
    faces = {"inner": dh.Temperature(0.0), "outer": dh.Temperature(1.0)}
    problem = dh.Problem(body, faces, 0.0, law=dh.Fractional(0.35, 0.8))
    solution = dh.solve(problem, expected[:, 0], [0.8], method="spectral")
    # A polynomial mesh rings for a few samples after the step. The default solver does not.
    np.testing.assert_allclose(solution.temperature[5:, 0], expected[5:, 1], atol=1e-4)
