import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffheat as dh
from diffheat.model.checks import check
from diffheat.model.plate.body import Hole, Plate
from diffheat.model.slots import slots
from diffheat.model.values.scope import Scope

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
NAMES = ["bottom", "side", "top", "side"]
HOST = Scope({}, np)


def checked(outline=SQUARE, conductivity=1.0, sensor=(0, 0), boundaries=None, **options):
    plate = Plate(outline, "rim", conductivity, **options)
    problem = dh.Problem(plate, boundaries or {"rim": dh.Temperature(1.0)})
    check(problem, None, [dh.Sensor("A", sensor)])


def circle(x, y, radius):
    return Hole(centre=(x, y), radius=radius)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outline": [[0, 0], [1, 1], [1, 0], [0, 1]]}, r"crosses or touches itself at \(0.5, 0.5"),
        ({"outline": [[0, 0], [1, 0], [2, 0]]}, "crosses or touches itself"),
        ({"outline": [[0, 0], [2, 0], [2, 1], [1, 0], [0, 1]]}, r"touches itself at \(1, 0"),
        ({"outline": [*SQUARE, [0, 0]]}, "twice in a row"),
        ({"outline": [[0, 0], [1, 0]]}, "at least three"),
        ({"outline": [[0, 0], [1, 0], [1]]}, "a pair"),
        ({"arc_degrees": [-170, 0, -190, 0]}, "crosses or touches itself"),
        ({"arc_degrees": [360, 0, 0, 0]}, "within 360"),
        ({"arc_degrees": [90]}, "4 corners but 1 entries"),
        ({"holes": [circle(2, 2, 0.1)]}, "Hole 1 lies outside the outline"),
        ({"holes": [circle(0.5, 0.5, 3)]}, "Hole 1 lies outside the outline"),
        ({"holes": [circle(0.95, 0.3, 0.1)]}, "Hole 1 crosses or touches the outline"),
        ({"holes": [circle(0.3, 0.1, 0.1)]}, r"touches the outline at \(0.3, 0\)"),
        ({"holes": [circle(0.4, 0.5, 0.1), circle(0.5, 0.6, 0.1)]}, "Hole 2 crosses .* hole 1"),
        ({"holes": [circle(0.5, 0.5, 0.3), circle(0.5, 0.6, 0.1)]}, "Hole 2 lies inside hole 1"),
        ({"holes": [circle(0.5, 0.5, -0.1)]}, "radius is -0.1"),
        ({"holes": [circle(0.5, 0.5, 0.1)], "sensor": (0.5, 0.55)}, "'A' is at .* in hole 1"),
        ({"sensor": (1.01, 0.5)}, r"outside the plate. The nearest point of an edge is \(1, 0.5"),
        ({"conductivity": -1}, "must be positive"),
        ({"conductivity": "1 - 2 * y"}, "must be positive"),
        ({"conductivity": "y"}, "must be positive"),
        ({"conductivity": "(1 - 2.9 * y)**2"}, r"reaches 0 at \(.*, 0.3448"),
        ({"conductivity": "where((x - 0.5)**2 + y**2 < 0.1, 1, 2)"}, "jump or a kink"),
        ({"conductivity": "1 + abs(x - 0.37)"}, r"jump or a kink at \(0.37"),
        ({"conductivity": dh.Table(position=[0, 1], value=[1, 2])}, "Give it in x and y"),
        ({"boundaries": {"rim": dh.Flux(0.0)}}, "no temperature level"),
    ],
)
def test_an_impossible_plate_is_refused(options, message):
    with pytest.raises(dh.InputError, match=message):
        checked(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"conductivity": "6 + 5 * tanh((y - 0.5) / 0.01)"},
        {"conductivity": "1 + y**1.5"},
        {
            "outline": np.array(SQUARE) / 100 + 1000,
            "conductivity": "exp(200 * (y - 1000))",
            "sensor": (1000, 1000),
        },
        {"conductivity": "1 + sqrt((x - 0.5)**2 + (y - 0.5)**2)", "holes": [circle(0.5, 0.5, 0.1)]},
        {"holes": [circle(0.3, 0.10001, 0.1)]},
        {"arc_degrees": [90, 90, 90, 90], "sensor": (1.2071, 0.5)},
        {"outline": [[0, 0], [2, 0], [2, 1], [0, 1]], "arc_degrees": [0, 180, 0, 180]},
    ],
)
def test_a_possible_plate_passes(options):
    assert checked(**options) is None


def test_a_hole_is_a_circle_or_an_outline():
    with pytest.raises(dh.InputError, match="either a centre and a radius, or an outline"):
        Hole(centre=(0, 0), radius=1, outline=SQUARE)


def test_position_runs_along_the_edges_of_one_name():
    scope = Plate([[0, 0], [1, 0], [1, 2], [0, 2]], NAMES, 1.0).samples(HOST, "side")
    assert scope.extent["position"] == (0, 4)
    expected = np.where(scope["x"] > 0.5, scope["y"], 4 - scope["y"])
    np.testing.assert_allclose(scope["position"], expected)


def test_every_number_of_the_shape_has_a_path():
    plate = Plate(SQUARE, NAMES, 1.0, holes=[circle(0.5, 0.5, 0.1)])
    paths = {slot.path for slot in slots(dh.Problem(plate))}
    assert {"outline3.2", "conductivity", "hole1.centre1", "hole1.radius"} <= paths


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(0, 1), st.floats(0, 1), st.floats(0.01, 0.6), st.booleans())
def test_a_round_hole_fits_a_disc_exactly_when_geometry_says_so(x, y, radius, backward):
    turn = -180 if backward else 180
    disc = Plate(
        [[0.6, 0.8], [-0.6, -0.8]],
        "rim",
        1.0,
        arc_degrees=[turn, turn],
        holes=[circle(x, y, radius)],
    )
    shape, gap = disc.shape(HOST), 1 - np.hypot(x, y) - radius
    assert abs(gap) < 1e-8 or shape.is_possible() == (gap > 0)
    np.testing.assert_allclose(abs(shape.areas), [np.pi, np.pi * radius**2])
