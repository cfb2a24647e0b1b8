"""Linear problems against series and transforms that share no code with the solver."""

import jax
import mpmath
import numpy as np
import pytest
import unit_slab
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import diffheat as dh

UNIT = dh.Material(1.0, 1.0, 1.0)


def test_unit_slab_has_its_published_values():
    solution = dh.solve(unit_slab.problem(1.0), [0.05, 0.1, 0.5], [0.0, 1.0])
    expected = [[0.252313, 0.000269], [0.356826, 0.007885], [0.831876, 0.334791]]
    np.testing.assert_allclose(solution.temperature, expected, atol=6e-7)
    np.testing.assert_allclose(solution.heat_flux, [[1, 0]] * 3, atol=1e-6)
    np.testing.assert_allclose(solution.net_flux["front"], 1)
    np.testing.assert_allclose(solution.surface_temperature["back"], solution.temperature[:, 1])


def test_becks_triangle_has_its_published_values():
    flux = dh.Table(time=[0, 0.6, 1.2], value=[0, 0.6, 0])
    solution = dh.solve(unit_slab.problem(flux), [0.3, 0.6, 1.2], [1.0])
    np.testing.assert_allclose(
        solution.temperature[:, 0], [0.013381, 0.099389, 0.340665], atol=6e-7
    )


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 2**31))
def test_any_table_on_uneven_times(seed):
    generator = np.random.default_rng(seed)
    times, knots = np.sort(generator.uniform(0, 2, 30)), np.sort(generator.uniform(0, 2, 4))
    values, x = np.append(0, generator.uniform(-1, 1, 3)), generator.uniform(0, 1)
    bends = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0)
    exact = sum(bend * unit_slab.ramp(x, times - at) for bend, at in zip(bends, knots, strict=True))
    problem = unit_slab.problem(dh.Table(time=knots, value=values))
    solution = dh.solve(problem, times, [x], method=dh.methods.Spectral(elements=4))
    np.testing.assert_allclose(solution.temperature[:, 0], exact, atol=1e-6)


def test_a_boundary_step_does_not_ring():
    problem = dh.Problem(dh.Slab([dh.Layer(1.0, UNIT)]), {"front": dh.Temperature(1.0)}, 0.0)
    times, x = np.array([0, 1e-6, 1e-4, 1e-2]), np.append(0, np.geomspace(1e-5, 1, 200))
    solution = dh.solve(problem, times, x)
    exact = special.erfc(x / np.sqrt(4 * times[1:, None]))
    assert np.all(solution.temperature[0] == 0)
    np.testing.assert_allclose(solution.temperature[1:], exact, atol=1e-4)
    np.testing.assert_allclose(
        solution.net_flux["front"][1:], 1 / np.sqrt(np.pi * times[1:]), rtol=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "flux",
    [
        dh.Table(time=[0.4321, 0.4321, 0.4322, 0.4322], value=[0, 1e4, 1e4, 0]),
        "where(0.4321 < t < 0.4322, 1e4, 0)",
        "exp(-((t - 0.4321) / 1e-6)**2) / (1e-6 * sqrt(pi))",
        lambda t: t / 1e-10 * jax.numpy.exp(-t / 1e-5),
    ],
)
def test_a_pulse_shorter_than_the_output_step_keeps_its_energy(flux):
    solution = dh.solve(unit_slab.problem(flux), [1.0, 2.0, 5.0], [0.5])
    assert solution.temperature[-1, 0] == pytest.approx(1, abs=1e-6)


def _bessel(curvature, z):
    """Two solutions of T'' + (curvature / z) T' = T and their slopes, the first regular at 0."""
    if curvature == 0:
        return mpmath.cosh(z), mpmath.exp(-z), mpmath.sinh(z), -mpmath.exp(-z)
    if curvature == 2:
        grow, fall = mpmath.sinh(z) / z, mpmath.exp(-z) / z
        return grow, fall, (mpmath.cosh(z) - grow) / z, -fall * (1 + 1 / z)
    z = complex(z)
    return special.iv(0, z), special.kv(0, z), special.iv(1, z), -special.kv(1, z)


def _layered(curvature, inner, s, at):
    """The transform at `at` in the first layer: insulated inside, h = 3 to an ambient of 1."""

    def matrix(r, k, capacity):
        wave = mpmath.sqrt(s * capacity / k)
        one, other, slope, other_slope = _bessel(curvature, wave * r)
        return mpmath.matrix([[one, other], [-k * wave * slope, -k * wave * other_slope]])

    first = mpmath.matrix([1, 0])
    if inner:
        first = matrix(inner, 2, 3) ** -1 * first
    joint = mpmath.matrix([[1, -1 / 5], [0, 1]]) * matrix(inner + 0.6, 2, 3) * first
    temperature, flux = matrix(inner + 1, 0.5, 1) * matrix(inner + 0.6, 0.5, 1) ** -1 * joint
    return (matrix(at, 2, 3) * first)[0] * 3 / s / (3 * temperature - flux)


def _talbot(transform, t, terms=20):
    angles, radius = np.arange(1, terms) * np.pi / terms, 2 * terms / (5 * t)
    cot = 1 / np.tan(angles)
    points, turns = radius * angles * (cot + 1j), 1 + 1j * (angles + (angles * cot - 1) * cot)
    total = sum(
        np.exp(t * s) * complex(transform(s)) * w for s, w in zip(points, turns, strict=True)
    )
    return radius / terms * (total + np.exp(radius * t) * complex(transform(radius)) / 2).real


@pytest.mark.parametrize(
    ("shape", "inner"),
    [(dh.Slab, 0), (dh.Cylinder, 0), (dh.Cylinder, 0.3), (dh.Sphere, 0), (dh.Sphere, 0.3)],
)
def test_two_layers_with_contact_and_a_lagging_sensor(shape, inner):
    layers = [
        dh.Layer(0.6, dh.Material(2.0, 1.5, 2.0), contact_conductance=5.0),
        dh.Layer(0.4, dh.Material(0.5, 1.0, 1.0)),
    ]
    body = shape(layers, inner_radius=inner) if inner else shape(layers)
    problem = dh.Problem(body, {body.faces[-1]: dh.Convection(3.0, 1.0)}, 0.0)
    at = inner + 0.2
    sensors = [dh.Sensor("bare", at), dh.Sensor("slow", at, time_constant=0.3, offset=2.0)]
    solution = dh.solve(problem, [0.3, 1.0], sensors)
    with mpmath.workdps(30):
        for row, t in enumerate([0.3, 1.0]):
            bare = _talbot(lambda s: _layered(body.curvature, inner, s, at), t)
            slow = _talbot(lambda s: _layered(body.curvature, inner, s, at) / (1 + 0.3 * s), t)
            np.testing.assert_allclose(solution.temperature[row], [bare, slow + 2], atol=1e-7)


@pytest.mark.slow
def test_a_plane_source_is_two_slabs_back_to_back():
    layer = dh.Layer(2.0, UNIT, plane_sources=[dh.PlaneSource(1.0, "2 * t")])
    problem, times = dh.Problem(dh.Slab([layer]), {}, 0.0), np.linspace(0, 1, 11)
    exact = np.stack([unit_slab.ramp(x, times) for x in (0.0, 0.3, 1.0)], axis=1)
    for solve in (dh.solve, jax.jit(dh.solve)):
        np.testing.assert_allclose(
            solve(problem, times, [1.0, 0.7, 2.0]).temperature, exact, atol=1e-7
        )


def test_fields_that_vary_with_position():
    """T = exp(-t) r² in a sphere with k = 1 + r and ρc = 2 + r² needs this source."""
    source = "-exp(-t) * ((2 + r**2) * r**2 + 6 + 8 * r)"
    layer = dh.Layer(1.0, dh.Material("1 + r", lambda r: 2 + r**2, 1.0), source=source)
    problem = dh.Problem(dh.Sphere([layer]), {"outer": dh.Temperature("exp(-t)")}, "r**2")
    solution = dh.solve(problem, [0, 0.5, 1.0])
    r, decay = solution.positions, np.exp(-solution.times)[:, None]
    np.testing.assert_allclose(solution.temperature, decay * r**2, atol=1e-5)
    np.testing.assert_allclose(solution.heat_flux, -2 * decay * r * (1 + r), atol=1e-4)


def test_an_initial_jump_evens_out_to_the_mean_heat_content():
    start = dh.Table(position=[0.3, 0.3], value=[1.0, 0.0])
    problem = dh.Problem(dh.Slab([dh.Layer(1.0, dh.Material(1.0, "1 + x", 1.0))]), {}, start)
    solution = dh.solve(problem, [1e-4, 50.0], [0.29, 0.9])
    assert solution.temperature[0, 0] == pytest.approx(
        0.5 + special.erf(0.01 / 0.02 * 1.3**0.5) / 2, abs=2e-3
    )
    np.testing.assert_allclose(solution.temperature[1], 0.345 / 1.5, atol=1e-8)


@pytest.mark.parametrize(
    ("body", "exact"),
    [
        (dh.Slab([dh.Layer(1.0, dh.Material("0.001 + x"))]), np.log(101) / np.log(1001)),
        (dh.Slab([dh.Layer(1.0, dh.Material("exp(20 * x)"))]), np.expm1(-2) / np.expm1(-20)),
        (dh.Cylinder([dh.Layer(0.9999, UNIT)], inner_radius=1e-4), 0.75),
    ],
)
def test_steep_steady_profiles_are_resolved_without_being_asked(body, exact):
    ends = dict(zip(body.faces, (dh.Temperature(0.0), dh.Temperature(1.0)), strict=True))
    assert dh.solve(dh.Problem(body, ends), None, [0.1]).temperature[0] == pytest.approx(
        exact, abs=1e-5
    )


def test_a_source_that_runs_away_grows_at_its_rate():
    problem = dh.Problem(dh.Slab([dh.Layer(1.0, UNIT, source="5 * T")]), {}, 1.0)
    assert dh.solve(problem, [1.0], [0.5]).temperature[0, 0] == pytest.approx(np.exp(5), rel=1e-8)


@pytest.mark.slow
def test_the_error_falls_at_the_order_of_the_elements():
    errors = []
    for refinement in (1, 2, 3):
        method = dh.methods.Spectral(degree=2, elements=1, refinement=refinement + 1)
        found = dh.solve(unit_slab.problem(1.0), [0.1], [1.0], method=method).temperature
        errors.append(abs(found[0, 0] - unit_slab.step(1.0, [0.1])[0]))
    assert np.log2(errors[1] / errors[2]) == pytest.approx(4, abs=0.1)
    assert errors[2] < 1e-6


@pytest.mark.slow
def test_a_long_record_in_pieces_and_in_parallel():
    times = np.linspace(0, 2, 20_001)
    exact = unit_slab.triangle(0.5, times[::500])[1]
    problem = unit_slab.problem(dh.Table(time=[0.24, 0.84, 1.44], value=[0, 0.6, 0]))
    serial, parallel = (
        dh.solve(problem, times, [0.5], method=dh.methods.Spectral(parallel=choice)).temperature
        for choice in (False, True)
    )
    np.testing.assert_allclose(serial[::500, 0], exact, atol=1e-8)
    np.testing.assert_allclose(parallel, serial, atol=1e-12)


@pytest.mark.slow
def test_the_check_refines_or_warns():
    problem, exact = unit_slab.problem(1.0), unit_slab.step(0.0, [0.01])[0]
    checked = dh.solve(problem, [0.01], [0.0], check=True)
    assert abs(checked.temperature[0, 0] - exact) < 1e-7
    assert checked.discretisation_error < 1e-5
    assert not checked.warnings
    coarse = dh.solve(problem, [0.01], [0.0], check=True, method=dh.methods.Spectral(degree=2))
    error = abs(coarse.temperature[0, 0] - exact)
    assert 0.5 * error < coarse.discretisation_error < 2 * error
    assert "Two resolutions differ" in coarse.warnings[0]
