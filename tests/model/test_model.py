"""Tables, paths, and the refusal of problems that make no sense. Nothing here is solved."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffheat as dh
from diffheat.logs.binding import bind_columns
from diffheat.model import checks
from diffheat.model.linearity import is_linear
from diffheat.model.slots import slots
from diffheat.model.values.fields import as_value
from diffheat.model.values.scope import Scope

STEEL = dh.Material(13.5, 7850, 490)
HOST = Scope({}, np)


def wall(front=None, material=STEEL, thickness=0.01, start=300.0, **options):
    faces = {"front": front or dh.Flux(1e3)}
    return dh.Problem(dh.Slab([dh.Layer(thickness, material)]), faces, start, **options)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**31), st.integers(1, 60))
def test_a_table_is_straight_between_its_points_and_flat_past_them(seed, count):
    generator = np.random.default_rng(seed)
    points, values = np.sort(generator.random(count)), generator.random(count)
    t = generator.uniform(-1, 2, 50)
    found = HOST.at(t=t)(dh.Table(time=points, value=values))
    np.testing.assert_allclose(found, np.interp(t, points, values), atol=1e-12)


def test_a_repeated_point_is_a_jump_and_two_axes_are_bilinear():
    jump = dh.Table(time=[0, 1, 1, 2], value=[0, 1, 5, 5])
    np.testing.assert_allclose(HOST.at(t=[1, 1 + 1e-12])(jump), [1, 5])
    plane = dh.Table(time=[0, 2], position=[0, 1], value=[[0, 1], [4, 7]])
    assert HOST.at(t=0.5, position=0.5)(plane) == pytest.approx(0.75 * 0.5 + 0.25 * 5.5)


def test_every_value_has_a_path():
    layer = dh.Layer(0.01, STEEL, plane_sources=[dh.PlaneSource(0.005, 1.0)])
    faces = {"outer": dh.Flux(1.0) + dh.Convection(2.0, 3.0) + dh.Flux(4.0)}
    problem = dh.Problem(dh.Sphere([layer]), faces, 0.0, law=dh.Cattaneo(5.0), parameters={"a": 6})
    found = {slot.path: slot.value for slot in slots((problem, (dh.Sensor("TC", 7.0),)))}
    expected = {
        "outer.flux": 1,
        "outer.convection.coefficient": 2,
        "outer.convection.ambient": 3,
        "outer.flux3": 4,
        "law.relaxation_time": 5,
        "a": 6,
        "TC.position": 7,
        "layer1.density": 7850,
        "layer1.plane_source1.position": 0.005,
    }
    assert expected.items() <= found.items()


@pytest.mark.parametrize(
    ("flux", "linear"),
    [
        ("a * (sin(t) - T) / 2", True),
        ("b", True),
        ("t * T", False),
        ("T * T", False),
        ("1 / T", False),
        ("b * T", False),
        ("max(T, 0)", False),
        (lambda T: T, False),
    ],
)
def test_only_a_problem_that_is_linear_is_taken_for_one(flux, linear):
    assert is_linear(wall(dh.Flux(flux), parameters={"a": 2, "b": "a * T + t"})) is linear


def test_a_comparison_with_time_is_a_breakpoint():
    scope = Scope({"off": 1e9 + 0.25}, np)
    formula = as_value("where(2 * t < 3, 1, 0) * (t - off > 0) + (t**2 > 4)")
    np.testing.assert_array_equal(np.sort(scope.breakpoints({"t"}, formula)), [1.5, 1e9 + 0.25])


def test_columns_become_tables_or_first_readings_in_the_problems_unit():
    log = dh.Log([0, 1, 2], {"air (°C)": [10, np.nan, 30], "q (kW/m2)": [1, 2, 3]})
    problem = wall(dh.Convection(5.0, dh.Column("air")), start=dh.Column("air"))
    bound = bind_columns(problem, problem, log)
    assert bound.initial_temperature == pytest.approx(283.15)
    np.testing.assert_allclose(bound.boundaries["front"][0].ambient.value, [283.15, 293.15, 303.15])
    with pytest.raises(dh.InputError, match="Convert it to SI"):
        bind_columns(problem := wall(dh.Flux(dh.Column("q"))), problem, log)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: wall(material=dh.Material(-1, 1, 1)),
            "layer1.conductivity is -1, but must be pos",
        ),
        (lambda: wall(material=dh.Material("1 - 200 * x", 1, 1)), "conductivity reaches -"),
        (lambda: wall(material=dh.Material(1.0)), "needs a density"),
        (lambda: wall(thickness=0), "thickness is 0"),
        (lambda: wall(dh.Flux(np.nan)), "NaN"),
        (lambda: wall(dh.Flux("9**9**9")), "infinity"),
        (lambda: wall(dh.Flux("powr"), parameters={"power": 1}), "Did you mean 'power'"),
        (lambda: wall(dh.Flux("r")), "this body has x"),
        (lambda: wall(dh.Flux("a"), parameters={"a": "b", "b": "a"}), "through itself"),
        (lambda: wall(dh.Flux(dh.Unknown(1))), "front.flux is unknown"),
        (lambda: wall(dh.Flux(dh.Column("q"))), "no log"),
        (lambda: wall(dh.Flux([1, 2])), "Table"),
        (lambda: wall(dh.Flux(1) + dh.Temperature(2)), "conflict"),
        (lambda: wall(dh.Temperature("T")), "cannot vary with T"),
        (lambda: wall(dh.Radiation(0.9, -20)), "below absolute zero"),
        (lambda: wall(dh.Radiation(90, 300)), "at most 1"),
        (lambda: wall(start=None), "needs an initial_temperature"),
        (lambda: wall(thickness=0.001), "outside the body"),
        (lambda: wall(temperature_unit="F"), '"C" or "K"'),
        (lambda: wall(law=dh.Fractional(1, 1.5)), "law.order is 1.5"),
        (lambda: wall(dh.Flux(dh.Table(time=[1, 0], value=[0, 1]))), "rising order"),
        (lambda: wall(dh.Flux(dh.Table(time=[0, 1], value=[0]))), "one value for each"),
        (lambda: wall(dh.Flux(lambda t: np.sin(t))), "jax.numpy"),
        (lambda: dh.Problem(wall().body, {"frnt": dh.Flux(1)}), "Did you mean 'front'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(dh.InputError, match=message):
        dh.solve(make(), [1.0, 2.0], [0.005])


@pytest.mark.parametrize(
    ("times", "message"),
    [([2, 1], "go back"), ([-1, 1], "start"), ([1, np.nan], "NaN"), (None, "no temperature level")],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(dh.InputError, match=message):
        dh.solve(wall(), times, [0.0])


@pytest.mark.parametrize(
    ("problem", "doubt"),
    [
        (wall(thickness=10), "metres"),
        (wall(material=dh.Material(13.5, 7.85, 490)), "g/cm³"),
        (wall(material=dh.Material(13.5, 7850, 0.49)), "kJ"),
        (wall(dh.Radiation(0.9, 20)), "°C"),
    ],
)
def test_a_slip_of_units_is_doubted(problem, doubt):
    (warning,) = checks.unit_warnings(problem, [0, 60])
    assert doubt in warning
    assert not checks.unit_warnings(wall(), [0, 60])
