"""Units follow from places and formulas where they can, and are left blank where they cannot."""

import numpy as np
import pytest

import diffheat as dh
from diffheat.model.dimensional_analysis import units_by_path
from diffheat.model.units import per, powers_of, times, written


def units(flux, conductivity=1.0, start=20, **given):
    names = dict.fromkeys(["a", "b", "c"], 1.0) | given
    body = dh.Slab(dh.Layer(0.01, dh.Material(conductivity, 1, 1)))
    problem = dh.Problem(
        body, {"front": dh.Flux(flux)}, start, parameters=names, temperature_unit="C"
    )
    return units_by_path(problem, [])


@pytest.mark.parametrize(
    ("flux", "expected"),
    [
        ("a", {"a": "W/m²"}),
        ("a * exp(-t / b) + c * t", {"a": "W/m²", "b": "s", "c": "W/(m² s)"}),
        ("a * sin(2 * pi * b * t) * (t < c)", {"a": "W/m²", "b": "1/s", "c": "s"}),
        ("a * (1 + b * T)", {"a": "W/m²", "b": "1/K"}),
        ("1000 * a", {}),
        ("a / b", {}),
        (dh.pulses.Rectangular("b", energy="a"), {"a": "J/m²", "b": "s"}),
    ],
)
def test_a_parameter_takes_the_unit_that_its_use_implies(flux, expected):
    assert {name: unit for name, unit in units(flux).items() if name in "abc"} == expected


def test_a_pulse_has_the_energy_of_its_place_even_under_a_name():
    found = units("laser", laser=dh.pulses.Rectangular(1.0, energy="a"))
    assert found["laser.energy"] == found["a"] == "J/m²"


def test_a_kelvin_that_may_be_celsius_has_no_label():
    assert "b" not in units(1.0, start="b + c * x")
    assert units(1.0, start="b")["b"] == "T"


def test_a_stated_unit_carries_on_but_never_converts():
    assert units("a / b", b=dh.Uncertain(2, 0.1, unit="m2"))["a"] == "W"
    assert units("a", a=dh.Unknown(1, unit="W m-2"))["a"] == "W/m²"
    with pytest.raises(dh.InputError, match="converts nothing"):
        units("a", a=dh.Unknown(1, unit="kW/m²"))


def test_units_survive_being_written_and_read():
    generator = np.random.default_rng(0)
    symbols = ["W/(m² K)", "J/(kg K)", "kg/m³", "m²/s", "mV", "1/m", "s"]
    for one, other, third in generator.choice(symbols, (200, 3)).tolist():
        assert powers_of(per(times(times(one, other), third), other)) == powers_of(
            times(one, third)
        )
    assert [written(powers_of(one)) for one in symbols] == symbols


@pytest.mark.parametrize(
    ("label", "meant"),
    [("W/mK", "W/(m K)"), ("mK/W", "m K/W"), ("J/kgK", "J/(kg K)"), ("mV/mK", "mV/mK")],
)
def test_units_that_are_run_together_are_told_apart(label, meant):
    assert written(powers_of(label)) == meant
