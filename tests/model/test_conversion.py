"""Every argument that takes numbers, given every kind of thing that only looks like numbers."""

import dataclasses
import datetime
import zoneinfo

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import diffheat as dh
from diffheat.logs.data_frames import as_log
from diffheat.model.slots import Node
from diffheat.solvers.request import request

STEEL = dh.Material(13.5, 7850, 490)
WALL = dh.Problem(dh.Slab([dh.Layer(9.0, STEEL)]), {"front": dh.Flux(1.0)}, 0.0)
TRIANGLE = [(0, 0), (9, 0), (0, 9)]
ONE, MANY = 2.0, [1.0, 2.0, 3.0]


class Unit:
    def __init__(self, name):
        self.name = name


class Quantity:
    """A stand-in for pint's, in thousandths of a unit. Like it, it lets NumPy strip the unit."""

    def __init__(self, magnitude, name, scale=1e-3):
        self.magnitude, self.units, self.scale = magnitude, Unit(name), scale

    def to(self, name):
        if name != self.units.name:
            raise TypeError("another dimension")
        return Quantity(self.magnitude * self.scale, name, 1.0)

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.magnitude, dtype)

    def __float__(self):
        return float(self.magnitude)

    def __iter__(self):
        return (Quantity(one, self.units.name, self.scale) for one in self.magnitude)

    def __len__(self):
        return len(self.magnitude)

    @property
    def ndim(self):
        return np.ndim(self.magnitude)


def asked(times=MANY, sensors=(0.0,), start=0.0):
    found = request(WALL, times, sensors, start, None)
    return found.times, found.sensors


def logged(log):
    return log.times, log["a"]


# Each argument: the unit that converts there, its plain numbers, and what is made of them.
ARGUMENTS = {
    "times": ("s", MANY, lambda x: asked(times=x)),
    "start": ("s", ONE, lambda x: asked([5.0], start=x)),
    "positions": ("m", MANY, lambda x: asked(sensors=x)),
    "sensor": ("m", ONE, lambda x: dh.Sensor("a", x)),
    "sensor in a plane": ("m", MANY[:2], lambda x: dh.Sensor("a", x)),
    "time constant": ("s", ONE, lambda x: dh.Sensor("a", 0, time_constant=x)),
    "offset": (None, ONE, lambda x: dh.Sensor("a", 0, offset=x)),
    "table time": ("s", MANY, lambda x: dh.Table(time=x, value=MANY)),
    "table position": ("m", MANY, lambda x: dh.Table(position=x, value=MANY)),
    "table temperature": (None, MANY, lambda x: dh.Table(temperature=x, value=MANY)),
    "table value": (None, MANY, lambda x: dh.Table(time=MANY, value=x)),
    "table rows": (None, MANY, lambda x: dh.Table(time=[0], position=MANY, value=[x])),
    "thickness": ("m", ONE, lambda x: dh.Layer(x, STEEL)),
    "source": ("W/m**3", ONE, lambda x: dh.Layer(1, STEEL, source=x)),
    "bore": ("m", ONE, lambda x: dh.Sphere(WALL.body.layers, inner_radius=x)),
    "conductivity": ("W/(m*K)", ONE, dh.Material),
    "density": ("kg/m**3", ONE, lambda x: dh.Material(1, x, 1)),
    "specific heat": ("J/(kg*K)", ONE, lambda x: dh.Material(1, 1, x)),
    "flux": ("W/m**2", ONE, dh.Flux),
    "coefficient": ("W/(m**2*K)", ONE, lambda x: dh.Convection(x, 0)),
    "temperature": (None, ONE, dh.Temperature),
    "initial temperature": (None, ONE, lambda x: dh.Problem(WALL.body, {}, x)),
    "parameter": (None, ONE, lambda x: dh.Problem(WALL.body, parameters={"a": x})),
    "relaxation time": ("s", ONE, dh.Cattaneo),
    "pulse duration": ("s", ONE, lambda x: dh.pulses.Rectangular(x, peak=1)),
    "pulse peak": (None, ONE, lambda x: dh.pulses.Rectangular(1, peak=x)),
    "grading rate": ("1/m", ONE, lambda x: dh.gradings.Exponential(1, rate=x)),
    "guess": (None, ONE, dh.Unknown),
    "bounds": (None, MANY[:2], lambda x: dh.Unknown(1.5, x).bounds),
    "uncertain value": (None, ONE, lambda x: dh.Uncertain(x, 1)),
    "std": (None, ONE, lambda x: dh.Uncertain(1, x)),
    "history guess": (None, ONE, lambda x: dh.UnknownHistory(guess=x)),
    "points": ("m", MANY, lambda x: dh.UnknownFunction("position", points=x).points),
    "degrees": (None, MANY, lambda x: dh.UnknownFunction("temperature", points=x).points),
    "corner": ("m", MANY[:2], lambda x: dh.Plate([*TRIANGLE, x], "edge", 1)),
    "arcs": ("degree", MANY, lambda x: dh.Plate(TRIANGLE, "edge", 1, arc_degrees=x)),
    "hole centre": ("m", MANY[:2], lambda x: dh.Hole(centre=x, radius=1)),
    "hole radius": ("m", ONE, lambda x: dh.Hole(centre=(0, 0), radius=x)),
    "log times": ("s", MANY, lambda x: logged(dh.Log(x, {"a": MANY}))),
    "log column": (None, MANY, lambda x: logged(dh.Log(MANY, {"a": x}))),
    "mapping times": ("s", MANY, lambda x: logged(as_log({"time": x, "a": MANY}))),
    "mapping column": (None, MANY, lambda x: logged(as_log({"time": MANY, "a": x}))),
}
# Where a kind has a meaning of its own, which the tests below the table check.
SWITCHES = {"table value", "table rows", "log column", "mapping column"}
GAPS = {"log column", "mapping column"}
DATES = {"log times", "mapping times"}


def each(make):
    return lambda x, unit: [make(one, unit) for one in x] if x.ndim else make(x[()], unit)


def quantity(x, unit):
    return Quantity(1000 * x, unit or "K")


def in_pandas(make):
    return lambda x, unit: pd.Series(make(x, unit)) if x.ndim else make(x, unit)


DURATIONS = {
    "timedelta64": lambda x, _: (1000 * x).astype("m8[ms]"),
    "timedelta": each(lambda x, _: datetime.timedelta(seconds=x)),
    "pandas durations": in_pandas(each(lambda x, _: pd.Timedelta(seconds=x))),
}
QUANTITIES = {
    "quantity": quantity,
    "list of quantities": each(quantity),
    "quantities in pandas": in_pandas(each(quantity)),
}
HARMLESS = {
    "nothing masked": lambda x, _: np.ma.masked_array(x, False),
    "single precision": lambda x, _: x.astype(np.float32)[()],
}
REFUSED = {
    "another dimension": lambda x, _: Quantity(x, "A"),
    "months": lambda x, _: x.astype("m8[M]"),
    "complex": lambda x, _: x + 1j,
    "complex in JAX": lambda x, _: jnp.asarray(x + 1j),
    "time of day": each(lambda x, _: datetime.time(second=int(x))),
    "masked": lambda x, _: np.ma.masked_equal(x, 2),
    "masked in a list": each(lambda x, _: np.ma.masked if x == 2 else x),
    "bool array": lambda x, _: x > 1,
    "bool in a list": each(lambda x, _: True if x == x // 2 * 2 else float(x)),
    "datetime64": lambda x, _: x.astype("M8[s]"),
    "datetime": each(lambda x, _: datetime.datetime.fromtimestamp(x, datetime.UTC)),
}
OWN_MEANING = {"masked": GAPS, "bool": SWITCHES, "datetime": DATES}
KINDS = DURATIONS | QUANTITIES | HARMLESS | REFUSED


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_every_kind_is_converted_or_refused(argument, kinds=KINDS):
    unit, plain, make = ARGUMENTS[argument]
    expected = jax.tree.leaves(make(plain))
    for kind, dress in kinds.items():
        if any(kind.startswith(word) and argument in own for word, own in OWN_MEANING.items()):
            continue
        converts = unit == "s" if kind in DURATIONS else unit if kind in QUANTITIES else None
        try:
            found = jax.tree.leaves(make(dress(np.array(plain), unit)))
        except dh.InputError:
            assert not converts and kind not in HARMLESS, kind
            continue
        assert converts or kind in HARMLESS, kind
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-15, err_msg=kind)


def kinds_of(base):
    return [kind for child in base.__subclasses__() for kind in (child, *kinds_of(child))]


def test_every_slot_in_seconds_takes_a_duration_and_no_other_does():
    assert dh.pulses.Gaussian in kinds_of(Node)
    for kind in kinds_of(Node):
        for field in dataclasses.fields(kind):
            if place := field.metadata.get("quantity"):
                convert = field.metadata["converter"]
                if place.unit == "s":
                    assert convert(np.timedelta64(2, "ms")) == 0.002
                elif field.name != "parameters":
                    with pytest.raises(dh.InputError):
                        convert(np.timedelta64(2, "ms"))


@pytest.mark.parametrize("argument", sorted(GAPS))
@pytest.mark.parametrize("kind", ["masked", "masked in a list"])
def test_a_masked_reading_is_missing(argument, kind):
    readings = ARGUMENTS[argument][2](KINDS[kind](np.array(MANY), None))[1]
    np.testing.assert_array_equal(readings, [1, np.nan, 3])


def test_a_switch_is_one_or_zero():
    assert dh.Log([0, 1], {"on": [True, False]})["on"].tolist() == [1, 0]
    assert dh.Table(time=[0, 1], value=np.array([True, False])).value.tolist() == [1, 0]


@pytest.mark.parametrize("argument", sorted(DATES))
@pytest.mark.parametrize("day", [(2024, 3, 31), (2024, 10, 27)])
@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.DatetimeIndex])
def test_summer_time_neither_adds_nor_drops_an_hour(argument, day, form):
    start, zone = datetime.datetime(*day, tzinfo=datetime.UTC), zoneinfo.ZoneInfo("Europe/Berlin")
    stamps = [(start + datetime.timedelta(minutes=45 * i)).astimezone(zone) for i in range(3)]
    assert ARGUMENTS[argument][2](form(stamps))[0].tolist() == [0, 2700, 5400]
    texts = [stamp.isoformat() for stamp in stamps]
    assert as_log({"time": texts, "a": MANY}).times.tolist() == [0, 2700, 5400]


def test_dates_with_and_without_a_zone_are_refused():
    stamps = [datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 2, tzinfo=datetime.UTC)]
    with pytest.raises(dh.InputError, match="time zone"):
        dh.Log(stamps, {"a": [1, 2]})


@pytest.mark.parametrize("kind", [*DURATIONS, *QUANTITIES])
def test_a_unit_in_the_name_of_the_time_is_not_applied_twice(kind):
    assert (
        as_log({"time (min)": KINDS[kind](np.array(MANY), "s"), "a": MANY}).times.tolist() == MANY
    )


def test_nanoseconds_are_kept():
    assert dh.Cattaneo(pd.Timedelta(nanoseconds=1500)).relaxation_time == 1.5e-6
