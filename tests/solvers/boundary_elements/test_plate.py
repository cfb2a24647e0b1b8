import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from support import CASES

import diffheat as dh
from diffheat.files.case.load import load_case
from diffheat.model.boundaries import STEFAN_BOLTZMANN
from diffheat.model.plate.body import Hole, Plate
from diffheat.model.values.scope import Scope
from diffheat.solvers.boundary_elements.interior_points import has_harmonic_root
from diffheat.solvers.boundary_elements.method import BoundaryElements

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
NAMES = ["bottom", "right", "top", "left"]
GRADED = "5 * (1 + 2 * y)**2"
ENDS = {"top": dh.Temperature(100), "bottom": dh.Temperature(0)}


@pytest.mark.slow
def test_the_stepped_plate_case():
    case = load_case(CASES / "stepped_plate.toml")
    solution = dh.solve(case.problem, None, case.sensors)
    assert solution.temperature == pytest.approx([94.394, 74.460, 47.697], abs=1e-3)
    assert not solution.warnings


@pytest.mark.slow
def test_forty_linear_elements_give_the_published_table():
    outline = [[0, 1], [0, 0.5], [0.3, 0.5], [0.3, 0], [0.7, 0], [0.7, 0.5], [1, 0.5], [1, 1]]
    plate = Plate(outline, [*["side"] * 3, "bottom", *["side"] * 3, "top"], GRADED)
    points = [(0, 0.9), (0, 0.5), (0.3, 0.5), (0.3, 0.4), (0.3, 0.1)]
    solution = dh.solve(dh.Problem(plate, ENDS), None, points, method=BoundaryElements(elements=40))
    assert solution.temperature == pytest.approx([98.662, 94.325, 86.273, 74.959, 27.982], abs=1e-3)
    assert 1e-4 < abs(solution.heat_balance) < 1e-2


@pytest.mark.slow
def test_nafems_t4():
    plate = Plate(SQUARE * [0.6, 1], ["bottom", "cooled", "cooled", "left"], 52)
    problem = dh.Problem(plate, {"bottom": dh.Temperature(100), "cooled": dh.Convection(750, 0)})
    solution = dh.solve(problem, None, [(0.6, 0.2)])
    assert solution.temperature[0] == pytest.approx(18.254, abs=1e-3)
    assert abs(solution.heat_balance) < 1e-6


@pytest.mark.slow
def test_linear_elements_converge_at_second_order():
    exact = "exp(x) * cos(y) / (1 + 2 * y)"
    boundaries = {name: dh.Temperature(exact) for name in NAMES}
    boundaries["right"] = dh.Flux("5 * (1 + 2 * y) * exp(1) * cos(y)")
    problem, (x, y) = (
        dh.Problem(Plate(SQUARE, NAMES, GRADED), boundaries),
        np.array([[1, 0.5], [0.5, 0.25]]),
    )
    errors = []
    for count in (32, 64, 128):
        solution = dh.solve(problem, None, np.c_[x, y], method=BoundaryElements(elements=count))
        errors.append(abs(solution.temperature - np.exp(x) * np.cos(y) / (1 + 2 * y)).max())
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.1)
    assert errors[-1] < 1e-4


@pytest.mark.slow
def test_the_ring_keeps_its_domain_term():
    corners, names = [[0, 0.5], [0, 1], [1, 0], [0.5, 0]], ["cut", "top", "cut", "bottom"]
    ring = Plate(corners, names, "5 * (1 + 2 * sqrt(x**2 + y**2))**2", arc_degrees=[0, -90, 0, 90])
    solution = dh.solve(dh.Problem(ring, ENDS), None, [(0.75, 0), (0.45, 0.6)])
    assert solution.temperature == pytest.approx([68.026, 68.026], abs=2e-3)
    resistance = quad(lambda r: 1 / (5 * r * (1 + 2 * r) ** 2), 0.5, 1)[0]
    assert solution.net_flux["top"] == pytest.approx(100 / resistance, rel=1e-4)


@pytest.mark.slow
def test_points_on_and_next_to_edges_are_as_accurate_as_any():
    """T = 900 + 100 exp(-2x - y) in k = exp(2x + y) carries the uniform flux (200, 100)."""
    holes = [
        Hole(centre=(0.3, 0.13), radius=0.1),
        Hole("rim", outline=[[0.6, 0.4], [0.8, 0.4], [0.8, 0.6]]),
    ]
    plate = Plate(SQUARE, "rim", "exp(2 * x + y)", arc_degrees=[0, 120, -40, 0], holes=holes)
    exact = "900 + 100 * exp(-2 * x - y)"
    inflow = dh.Flux("2000 * (x - 0.3) + 1000 * (y - 0.13)") + dh.Convection(30, exact)
    problem = dh.Problem(plate, {"rim": dh.Temperature(exact), "hole": inflow})
    shape = plate.shape(Scope({}, np))
    sides, shares = shape.sides.column(), np.array([[0.01, 0.25, 0.5, 0.77]])
    inward = 1j * sides.tangent(shares) * shape.sense[:, None]
    near = [(sides.point(shares) + gap * inward).ravel() for gap in (0, 1e-9, 1e-6, 1e-3)]
    points = np.concatenate([*near, shape.sides.start, shape.lattice(8)])
    solution = dh.solve(problem, None, np.c_[points.real, points.imag])
    expected = 900 + 100 * np.exp(-2 * points.real - points.imag)
    np.testing.assert_allclose(solution.temperature, expected, atol=1e-3, rtol=0)
    np.testing.assert_allclose(solution.heat_flux - np.array([200, 100]), 0, atol=0.2)


@pytest.mark.slow
def test_no_size_is_degenerate_and_each_corner_has_two_fluxes():
    """The plain logarithmic kernel is singular on a square of side 1.6944."""

    def centre(side):
        boundaries = {name: dh.Temperature(100.0 * (name == "top")) for name in NAMES}
        problem = dh.Problem(Plate(side * jnp.asarray(SQUARE), NAMES, 3.0), boundaries)
        solution = dh.solve(problem, None, side * jnp.full((1, 2), 0.5))
        return solution.temperature[0], solution.net_flux["bottom"] * side

    temperature, flow = jax.jit(jax.vmap(centre))(np.array([1e-5, 1.0, 1.694426, 1e4]))
    np.testing.assert_allclose(temperature, 25, atol=1e-5)
    np.testing.assert_allclose(flow, -3 * 100 * np.log(2) / np.pi, rtol=1e-5)


@pytest.mark.slow
def test_radiation_with_no_held_edge():
    cooling = dh.Convection(2, 20) + dh.Radiation(0.8, 20)
    boundaries = {"top": dh.Flux(5000), "bottom": cooling}
    problem = dh.Problem(Plate(SQUARE, NAMES, GRADED), boundaries, temperature_unit="C")
    solution = dh.solve(problem, None, [(0.3, 0), (0.6, 1)])

    def excess(at):
        return 2 * (at - 20) + 0.8 * STEFAN_BOLTZMANN * ((at + 273.15) ** 4 - 293.15**4) - 5000

    bottom = brentq(excess, 20, 1000)
    assert solution.temperature == pytest.approx([bottom, bottom + 5000 / 15], abs=1e-3)
    assert solution.ranges["bottom"] == pytest.approx([bottom, bottom], abs=1e-3)


@pytest.mark.slow
def test_a_heater_strip_matches_its_series_and_so_does_its_derivative():
    def reading(width):
        boundaries = {"top": dh.Flux("where(x < width, 100, 0)"), "bottom": dh.Temperature(0)}
        problem = dh.Problem(Plate(SQUARE, NAMES, 2.0), boundaries, parameters={"width": width})
        return dh.solve(problem, None, [(0.5, 0.9)]).temperature[0]

    wave = np.pi * np.arange(1, 200)
    modes = 100 * np.cos(wave / 2) * np.sinh(0.9 * wave) / np.cosh(wave) / wave
    value, slope = jax.jit(lambda width: jax.jvp(reading, (width,), (1.0,)))(0.37)
    assert value == pytest.approx(45 * 0.37 + modes @ (np.sin(0.37 * wave) / wave), rel=1e-5)
    assert slope == pytest.approx(45 + modes @ np.cos(0.37 * wave), rel=1e-4)


@pytest.mark.slow
def test_gradients_match_differences_and_an_impossible_shape_is_nan():
    def loss(numbers):
        rate, h, x, radius, corner, angle = numbers
        outline, holes = (
            [[0, 0], [1, 0], [1, 1], [corner, 1]],
            [Hole(centre=(x, 0.5), radius=radius)],
        )
        plate = Plate(outline, NAMES, "exp(rate * y)", arc_degrees=[0, angle, 0, 0], holes=holes)
        boundaries = {"top": dh.Temperature(100), "bottom": dh.Convection(h, 0)}
        problem = dh.Problem(plate, boundaries, parameters={"rate": rate})
        points = [(0.3, 0), (0.7, 0.8), (x + 0.6 * radius, 0.5 - 0.8 * radius)]
        return dh.solve(
            problem, None, points, method=BoundaryElements(elements=18, degree=3)
        ).temperature.sum()

    at, compiled = np.array([0.0, 5.0, 0.4, 0.15, 0.1, 20.0]), jax.jit(jax.value_and_grad(loss))
    differences = [
        (compiled(at + step)[0] - compiled(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(6)
    ]
    np.testing.assert_allclose(compiled(at)[1], differences, rtol=1e-4)
    assert np.isnan(compiled(at + np.eye(6)[2] * -0.3)[0])


@pytest.mark.parametrize(
    ("formula", "harmonic"),
    [
        ("a * (1 + b * y)**2 / 3", True),
        ("(1 + x * y - x)**2", True),
        ("(1 + y)**b", False),
        ("exp(a * y)", False),
        ("(1 + y * y)**2", False),
        ("(1 + x)**2 * y", False),
    ],
)
def test_the_domain_term_is_dropped_only_where_it_vanishes_for_all_parameters(formula, harmonic):
    scope = Scope({"a": 0.0, "b": 2.0}, np)
    assert has_harmonic_root(scope, Plate(SQUARE, NAMES, formula).conductivity) == harmonic


@pytest.mark.slow
def test_an_outline_of_many_corners_stays_within_the_limit():
    turns = 2 * np.pi * np.arange(60) / 60
    star = np.c_[np.cos(turns), np.sin(turns)] * (1 + 0.2 * (np.arange(60) % 2))[:, None]
    problem = dh.Problem(Plate(star, "rim", 1.0), {"rim": dh.Convection(1, "x")})
    meshes = [BoundaryElements(refinement=step).prepare(problem, None).mesh for step in (0, 1)]
    assert meshes[0].degree == meshes[1].degree < 5


def test_what_it_cannot_solve_is_refused():
    with pytest.raises(dh.InputError, match="only a steady state"):
        dh.solve(dh.Problem(Plate(SQUARE, NAMES, 1.0), ENDS, 0.0), [1.0])
    with pytest.raises(dh.InputError, match="not with temperature"):
        dh.solve(dh.Problem(Plate(SQUARE, NAMES, "1 + T"), ENDS))
