import pytest

import diffheat as dh
from diffheat.logs.binding import bind_columns

LOG = dh.Log(
    [0, 1],
    {
        "q (W/m2)": [500, 600],
        "q/kWm-2": [0.5, 0.6],
        "Signal (mV)": [1, 2],
        "Air (°F)": [68, 86],
        "Air (front)": [20, 30],
    },
)


def bound(front, start=20.0, **parameters):
    body = dh.Slab([dh.Layer(0.01, dh.Material(1.0, 1.0, 1.0))])
    problem = dh.Problem(
        body=body,
        boundaries={"front": front, "back": dh.Flux(0.0)},
        initial_temperature=start,
        temperature_unit="C",
        parameters=parameters,
    )
    return bind_columns(problem, problem, LOG)


@pytest.mark.parametrize("name", ["q (W/m2)", "Signal (mV)"])
def test_a_temperature_takes_no_column_in_another_unit(name):
    column = dh.Column(name)
    with pytest.raises(dh.InputError, match=r"convection.ambient .* a temperature .*units = "):
        bound(dh.Convection(5.0, ambient=column))
    with pytest.raises(dh.InputError, match=r"initial_temperature .* a temperature"):
        bound(dh.Flux(0.0), start=column)
    with pytest.raises(dh.InputError, match="a temperature"):
        bound(dh.Temperature("held"), held=column)


@pytest.mark.parametrize(
    ("name", "message"),
    [("Air (°F)", "°F, but W/m² is needed"), ("Signal (mV)", "mV, but W/m²"), ("q/kWm-2", "SI")],
)
def test_a_flux_takes_no_column_in_another_unit(name, message):
    with pytest.raises(dh.InputError, match=message):
        bound(dh.Flux(dh.Column(name)))


def test_columns_in_the_right_unit_are_bound():
    problem = bound(dh.Flux(dh.Column("q (W/m2)")), start=dh.Column("Air (°F)"))
    assert problem.initial_temperature == pytest.approx(20)
    assert list(problem.boundaries["front"][0].value.value) == [500, 600]
    assert bound(dh.Flux(0.0), start=dh.Column("Air (front)")).initial_temperature == 20


def test_a_formula_may_calibrate_a_signal():
    problem = bound(dh.Flux("400 * signal"), signal=dh.Column("Signal (mV)"))
    assert list(problem.parameters["signal"].value) == [1, 2]
