import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffheat as dh
from diffheat.model import checks
from diffheat.model.materials import RULES
from diffheat.model.slots import slots
from diffheat.model.values import gradings
from diffheat.model.values.scope import Scope

X = np.linspace(0.5, 2, 7)
S = (X - 0.5) / 1.5


def across(value, x=X, xp=np):
    return Scope({}, xp, {"position": x}, {"position": (0.5, 2.0)})(value)


def wall(conductivity, **options):
    layer = dh.Layer(1, dh.Material(conductivity, 1, 1), **options)
    return dh.Problem(dh.Slab([layer]), {"front": dh.Temperature(0), "back": dh.Flux(1)}, 0)


@pytest.mark.parametrize(
    ("grading", "expected"),
    [
        (gradings.Power(3, exponent=-1.5), 3 * (2 * X) ** -1.5),
        (gradings.Power(3, 48), 12 * X**2),
        (gradings.Power(3, 5, exponent=2), 3 + 2 * S**2),
        (gradings.Exponential(3, rate=2), 3 * np.exp(3 * S)),
        (gradings.Exponential(3, 24), 3 * 8**S),
        (gradings.Quadratic(5, rate=2), 5 * (1 + 3 * S) ** 2),
        (gradings.Quadratic(5, 45), 5 * (1 + 2 * S) ** 2),
        (gradings.PowerFraction(0.5), np.sqrt(S)),
        (gradings.PowerFraction(2, start=0.9, end=0.1), 0.9 - 0.8 * S**2),
        (gradings.SigmoidFraction(3), np.where(S > 0.5, 1 - 4 * (1 - S) ** 3, 4 * S**3)),
    ],
)
def test_profiles(grading, expected):
    np.testing.assert_allclose(across(grading), expected, atol=1e-14)


def test_derivatives_are_finite_at_the_ends_of_a_layer():
    def total(p):
        shapes = gradings.PowerFraction(p), gradings.SigmoidFraction(p), gradings.Power(1, p)
        return sum(across(shape, xp=jnp).sum() for shape in shapes)

    both = jax.jit(jax.value_and_grad(total))
    np.testing.assert_allclose(both(0.5)[1], (both(0.500001)[0] - both(0.499999)[0]) / 2e-6, 1e-6)


def test_a_grading_along_the_height_of_a_cylinder():
    grading = gradings.Exponential(1, 4, along="z")
    body = dh.Cylinder([dh.Layer(1, dh.Material(grading))], height=3)
    scope = body.samples(Scope({}, np), "layer1")
    np.testing.assert_allclose(scope(grading), 4 ** (scope["z"] / 3))


def test_parts_take_the_unit_and_range_of_their_place():
    found = {slot.path: slot.quantity for slot in slots(wall(gradings.Exponential(1, rate=2)))}
    assert found["layer1.conductivity.start"].unit == "W/(m K)"
    assert found["layer1.conductivity.start"].positive
    assert found["layer1.conductivity.rate"].unit == "1/m"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gradings.Exponential(1), "either"),
        (lambda: gradings.Quadratic(1, 2, rate=3), "either"),
        (lambda: gradings.Power(1), "either"),
        (lambda: gradings.Power(1, 2, along="q"), "cannot run along"),
        (lambda: gradings.Power(1, 2, along="z"), "this body has x"),
        (lambda: gradings.Power(1, 2), "starts at 0"),
        (lambda: gradings.Quadratic(1, rate=-2), "must be positive"),
        (lambda: gradings.Exponential(1, -2), "must be positive"),
    ],
)
def test_bad_gradings(make, message):
    with pytest.raises(dh.InputError, match=message):
        checks.check(wall(make()), None, ())


def conductivity(rule, first, second, share):
    mixture = dh.Mixture(dh.Material(first), dh.Material(second), share, rule)
    return float(mixture.conductivity_at(Scope({}, np)))


def test_a_quarter_of_zirconium_in_nickel():
    assert conductivity("series", 90.7, 22.6, 0.25) == pytest.approx(51.73, abs=0.005)
    assert conductivity("hatta_taya", 90.7, 22.6, 0.25) == pytest.approx(69.74, abs=0.005)
    assert conductivity("linear", 90.7, 22.6, 0.25) == pytest.approx(73.675)


@settings(derandomize=True, deadline=None)
@given(st.floats(0.1, 400), st.floats(0.1, 400), st.floats(0, 1))
def test_every_rule_lies_between_the_series_and_linear_means(first, second, share):
    low, high = (conductivity(rule, first, second, share) for rule in ("series", "linear"))
    for rule in RULES:
        assert low * (1 - 1e-9) <= conductivity(rule, first, second, share) <= high * (1 + 1e-9)
        assert conductivity(rule, first, second, 0.0) == pytest.approx(first)
        assert conductivity(rule, first, second, 1.0) == pytest.approx(second)
    # A cube of the second in a unit cube of the first, cut into columns along the flow.
    side = share ** (1 / 3)
    columns = (1 - side**2) * first + side**2 / ((1 - side) / first + side / second)
    assert conductivity("one_third_power", first, second, share) == pytest.approx(columns)


def test_cutting_into_layers_is_of_second_order():
    def error(count):
        layers = gradings.cut_into_layers(wall(gradings.Quadratic(1, rate=2)), count).body.layers
        return abs(sum(one.thickness / one.material.conductivity for one in layers) - 1 / 3)

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.02)


def test_cutting_keeps_the_rest_of_the_body():
    table = dh.Table(position=[0, 1], value=[0, 1])
    mixture = dh.Mixture(dh.Material(1, 2, 3), dh.Material(2, 4, 5), table)
    plane, plain = dh.PlaneSource(0.6, 9), dh.Layer(2, dh.Material(7, 1, 1))
    graded = dh.Layer(1, mixture, source="x * t", contact_conductance=5, plane_sources=[plane])
    *pieces, last = gradings.cut_into_layers(dh.Problem(dh.Slab([graded, plain])), 4).body.layers
    assert last is plain
    assert [len(one.plane_sources) for one in pieces] == [0, 0, 1, 0]
    assert [one.contact_conductance for one in pieces] == [None, None, None, 5]
    assert all(one.source is graded.source for one in pieces)
    capacities = [one.material.density * one.material.specific_heat for one in pieces]
    assert np.mean(capacities) == pytest.approx(13)


@pytest.mark.parametrize(
    ("problem", "count", "message"),
    [
        (wall("1 + x"), 0, "whole number"),
        (wall("1 + x"), 500, "smaller count"),
        (wall("1 + x + T"), 2, "varies with T"),
        (wall("1 + x", source=gradings.Exponential(1, 2)), 2, "formula"),
        (wall(gradings.Exponential(dh.Unknown(1), 2)), 2, "not a known value"),
    ],
)
def test_what_cannot_be_cut(problem, count, message):
    with pytest.raises(dh.InputError, match=message):
        gradings.cut_into_layers(problem, count)
