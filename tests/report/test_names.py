"""Paths in words, and units with prefixes."""

import math

import pytest

import diffheat as dh
from diffheat.report.names import distinct_names, figure_name, name_of
from diffheat.report.prefixes import amount, shown_unit

LAYERS = [dh.Layer(0.01, dh.Material("k")), dh.Layer(0.02, dh.Material("2 * K2"))]
FACES = {"front": dh.Convection("h", "air") + dh.Flux("q"), "back": dh.Convection("h", 20)}
PARAMETERS = dict.fromkeys(["k", "K2", "h", "air", "q"], 1.0)
WALL = dh.Problem(dh.Slab(LAYERS), FACES, "air", parameters=PARAMETERS)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("front.flux", "Heat flux into the front face"),
        ("log2.front.flux2", "Heat flux into the front face, log 2"),
        ("back.convection.coefficient", "Heat transfer coefficient at the back face"),
        ("front.flux.rise_time", "Rise time of the heat flux into the front face"),
        ("layer2.conductivity.exponent", "Exponent of the conductivity of layer 2"),
        ("law.order", "Fractional order"),
        ("TC1.time_constant", "Time constant of TC1"),
        ("log1.gain", "Gain of log1"),
        ("k", "Conductivity of layer 1"),
        ("h", "Heat transfer coefficient"),
        ("K2", "K2"),
        ("air", "air"),
        ("input_delay", "input_delay"),
    ],
)
def test_a_path_in_words(path, name):
    assert name_of(path, WALL) == name


def test_the_figures_of_a_history():
    assert figure_name("integral", "q", WALL) == "Energy into the front face"
    assert figure_name("peak", "h", WALL) == "Peak heat transfer coefficient"
    assert figure_name("peak", "K2", WALL) == "Peak of K2"


def test_a_legend_tells_two_of_one_name_apart():
    assert len(set(distinct_names(["front.flux", "front.flux2"], WALL).values())) == 2


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (-2.5e6, "W/m²", "-2.5 MW/m²"),
        (0.2, "W/m²", "0.2 W/m²"),
        (4028, "W/(m² K)", "4.03 kW/(m² K)"),
        (4660, "J/(kg K)", "4660 J/(kg K)"),
        (0.00445, "m", "4.45 mm"),
        (3.9e-6, "m²/s", "3.9 mm²/s"),
        (2e-12, "s", "2 ps"),
        (1e-30, "s", "1e-30 s"),
        (0.09, "m K/W", "0.09 m K/W"),
        (1200, "T", "1200 K"),
        (0, "m", "0 m"),
        (math.nan, "m", "- m"),
    ],
)
def test_a_prefix_suits_the_size_and_the_unit(value, unit, text):
    assert amount(value, unit) == text


def test_a_value_and_its_error_end_at_the_same_digit():
    unit = shown_unit("J/m²", 572_631)
    assert unit.with_error(572_631, 2003) == "572.6 ± 2.0"
    assert unit.with_error(572_631, 123_456) == "570 ± 120"
