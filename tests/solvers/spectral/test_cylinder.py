import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import j0, jn_zeros

import diffheat as dh
from diffheat.solvers.spectral.method import Spectral
from diffheat.solvers.spectral.transient import IterativeStepper, Modal, SeparatedModal
from experiments.cylinder_series import finite_cylinder

UNIT = dh.Layer(1, dh.Material(1, 1, 1))
FACES = ("outer", "bottom", "top")
TIMES = np.linspace(0.02, 0.5, 25)
PLACES = np.array([[0, 1], [0.5, 0.3], [0.95, 1.9], [1, 1], [0, 2], [1, 0]])


def cooled(condition, layer=UNIT, **options):
    body = dh.Cylinder([layer], height=2)
    return dh.Problem(body, dict.fromkeys(FACES, condition), 1.0, **options)


def solver_for(problem, times=TIMES, **settings):
    return Spectral(**settings).prepare(problem, np.append(0, times))


def test_nafems_solid_cylinder():
    heated = dh.Table(position=[0, 0.03, 0.03, 0.05], value=[0, 0, 5e5, 5e5])
    body = dh.Cylinder([dh.Layer(0.1, dh.Material(52))], height=0.05)
    problem = dh.Problem(body, {"outer": dh.Flux(heated), "bottom": dh.Temperature(0)})
    solution = dh.solve(problem, None, [[0.1, 0.03]])
    assert solution.temperature[0] == pytest.approx(213.62, abs=0.02)
    assert solution.net_flux["bottom"] * 0.1 / 2 == pytest.approx(-5e5 * 0.02, rel=1e-5)


@pytest.mark.parametrize("biot", [5.0, np.inf])
def test_product_solution(biot):
    problem = cooled(dh.Convection(biot, 0) if np.isfinite(biot) else dh.Temperature(0))
    assert isinstance(solver_for(problem), SeparatedModal)
    found = dh.solve(problem, TIMES, PLACES).temperature
    np.testing.assert_allclose(found, finite_cylinder(PLACES, TIMES, biot), atol=1e-5)


@pytest.mark.slow
def test_periodic_ends_and_a_face_that_varies_in_time_and_height():
    exact = "-0.05 * r**2 - 0.2 * t + exp(-t) * sin(z) + 900"
    body = dh.Cylinder([dh.Layer(30, UNIT.material)], height=2 * np.pi, periodic=True)
    problem = dh.Problem(body, {"outer": dh.Temperature(exact)}, exact.replace("t", "0"))
    t = np.array([[0.5], [2], [70]])
    solution = dh.solve(problem, t[:, 0])
    r, z = solution.positions.T
    wanted = -0.05 * r**2 - 0.2 * t + np.exp(-t) * np.sin(z) + 900
    np.testing.assert_allclose(solution.temperature, wanted, atol=1e-4)


@pytest.mark.slow
def test_discs_with_a_joint_and_a_plane_source_against_resistances():
    plane = dh.PlaneSource(0.5, 4.0)
    layers = [
        dh.Layer(0.3, dh.Material(2), contact_conductance=5),
        dh.Layer(0.4, dh.Material(0.5), plane_sources=[plane]),
    ]
    body = dh.Cylinder(layers, radius=1, inner_radius=0.2)
    problem = dh.Problem(body, {"bottom": dh.Convection(10, 1), "top": dh.Flux(3)})
    solution = dh.solve(problem, None, [[0.2, 0.3], [0.7, 0.7]])
    joint = 1 + 7 * (1 / 10 + 0.3 / 2)
    np.testing.assert_allclose(solution.temperature, [joint, joint + 7 * (0.2 + 0.4) + 3 * 0.4])
    np.testing.assert_allclose(solution.heat_flux, [[0, -7], [0, -3]], atol=1e-8)


@pytest.mark.slow
def test_a_grading_along_both_axes():
    # T = exp(-t) (r² + z²) with k = ρc = exp(z) (1 + r²), and the source that it needs.
    k = "exp(z) * (1 + r**2)"
    source = f"-exp(-t) * ({k} * (r**2 + z**2 + 6 + 2 * z) + 4 * r**2 * exp(z))"
    body = dh.Cylinder([dh.Layer(1, dh.Material(k, k, 1), source=source)], height=2)
    boundaries = {
        "outer": dh.Convection(f"2 * {k}", "exp(-t) * (2 + z**2)"),
        "top": dh.Temperature("exp(-t) * (position**2 + 4)"),
    }
    problem, method = dh.Problem(body, boundaries, "r**2 + z**2"), Spectral(degree=5, elements=1)
    assert type(solver_for(problem)) is Modal
    found = dh.solve(problem, TIMES, PLACES, method=method).temperature
    np.testing.assert_allclose(found, np.outer(np.exp(-TIMES), np.sum(PLACES**2, 1)), atol=2e-5)


@pytest.mark.slow
def test_a_narrow_beam_is_found_and_keeps_its_energy():
    problem = dh.Problem(
        dh.Cylinder([UNIT], height=0.5), {"top": dh.Flux("exp(-(r / 0.01)**2) * (t < 1)")}, 0.0
    )
    found = dh.solve(problem, [0.001, 6.0], [[0, 0.5]]).temperature[:, 0]
    on_a_half_space = 0.01 / np.sqrt(np.pi) * np.arctan(2 * np.sqrt(0.001) / 0.01)
    np.testing.assert_allclose(found, [on_a_half_space, 0.01**2 / 0.5], rtol=1e-4)


@pytest.mark.slow
def test_properties_that_depend_on_temperature_by_kirchhoffs_transform():
    # With k = ρc = 1 + T, the sum T + T²/2 obeys the linear equation.
    problem = cooled(dh.Temperature(0), dh.Layer(1, dh.Material("1 + T", "1 + T", 1)))
    assert isinstance(solver_for(problem), IterativeStepper)
    wanted = np.sqrt(1 + 3 * finite_cylinder(PLACES, TIMES, np.inf)) - 1
    np.testing.assert_allclose(dh.solve(problem, TIMES, PLACES).temperature, wanted, atol=3e-4)


@pytest.mark.slow
def test_a_single_mode_under_dual_phase_lag():
    root, tau, delta = jn_zeros(0, 1)[0], 0.3, 0.02
    rate = root**2 + (np.pi / 2) ** 2
    series = np.polynomial.Polynomial.fit(r := np.linspace(0, 1, 50), j0(root * r), 12).convert()
    start = lambda r, z: jax.numpy.polyval(series.coef[::-1], r) * jax.numpy.sin(np.pi * z / 2)  # noqa: E731
    body, held = dh.Cylinder([UNIT], height=2), dict.fromkeys(FACES, dh.Temperature(0))
    problem = dh.Problem(body, held, start, law=dh.DualPhaseLag(tau, delta))
    # The transform of the amplitude is (1 + τs) / (τs² + (1 + λδ) s + λ).
    poles = np.roots([tau, 1 + rate * delta, rate])
    residues = (1 + tau * poles) / (2 * tau * poles + 1 + rate * delta)
    found = dh.solve(problem, TIMES, [[0, 1]], method=Spectral(nodes=900)).temperature[:, 0]
    np.testing.assert_allclose(found, (np.exp(np.outer(TIMES, poles)) @ residues).real, atol=2e-4)


@pytest.mark.slow
def test_no_ripple_runs_far_ahead_of_a_front():
    body, step = dh.Cylinder([UNIT], height=2), {"outer": dh.Temperature(1)}
    problem = dh.Problem(body, step, 0.0, law=dh.Cattaneo(0.3))
    # The front reaches the axis at 0.55 s.
    assert np.abs(dh.solve(problem, TIMES[:16], [[0, 1]]).temperature).max() < 1e-3


@pytest.mark.slow
def test_derivatives_where_modes_repeat():
    def readings(numbers):
        k, height, coefficient, r = numbers
        layers = [dh.Layer(0.6, dh.Material(k, 1, 1)), dh.Layer(0.4, UNIT.material)]
        body = dh.Cylinder(layers, height=height, periodic=True)
        problem = dh.Problem(body, {"outer": dh.Convection(coefficient, "cos(3 * z)")}, 0.0)
        method = Spectral(degree=4, elements=2)
        return dh.solve(problem, [0.2], [[r, 0.4]], method=method).temperature.sum()

    at, both = np.array([2.0, 1.5, 4.0, 0.5]), jax.jit(jax.value_and_grad(readings))
    differences = [(both(at + h)[0] - both(at - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-4)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-3, 1), st.floats(-2, 2), st.floats(0.02, 0.98), st.floats(-6, 1))
def test_every_mesh_fills_the_body_and_has_an_edge_at_a_jump(size, aspect, share, fourier):
    radius, height = 10**size, 10 ** (size + aspect)
    flux = dh.Flux(dh.Table(position=[share * height] * 2, value=[0, 1]))
    body = dh.Cylinder([dh.Layer(radius, UNIT.material)], height=height)
    problem = dh.Problem(body, {"outer": flux, "top": dh.Temperature(0)}, 0.0)
    mesh = solver_for(problem, [10**fourier * radius**2]).mesh
    r, z = (axis.edges(problem, np)[0] for axis in mesh.axes)
    assert mesh.nodes <= 4000 and np.diff(r).min() > 0 and np.diff(z).min() > 0
    np.testing.assert_allclose([r[0], r[-1], z[0], z[-1]], [0, radius, 0, height])
    assert np.abs(z / height - share).min() < 1e-12


def test_settings_are_honoured_and_a_huge_mesh_is_refused():
    problem = cooled(dh.Convection(5, 0))
    assert solver_for(problem, degree=4, elements=3).mesh.nodes == 13 * 13
    assert solver_for(problem, nodes=200).mesh.nodes <= 200
    assert solver_for(problem, refinement=1).mesh.nodes > 1.5 * solver_for(problem).mesh.nodes
    with pytest.raises(dh.InputError, match="nodes, and the limit"):
        dh.solve(problem, TIMES, method=Spectral(elements=100))
