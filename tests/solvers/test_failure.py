"""A solve that fails names what stopped it."""

import pytest

import diffheat as dh

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("conductivity", "source", "flux", "words"),
    [
        (200, None, "where(T < 60, 2e4, 0)", "front.flux switches at 60 °C"),
        ("20 - 0.2 * T", None, 2e5, "layer1.conductivity falls to 0 at 100"),
        (200, "1e6 * exp(T / 20)", 0, "runs away, as layer1.source grows"),
    ],
)
def test_the_cause_is_named(conductivity, source, flux, words):
    body = dh.Slab(dh.Layer(0.01, dh.Material(conductivity, 2700, 900), source=source))
    faces = {"front": dh.Flux(flux), "back": dh.Convection(50, 20)}
    with pytest.raises(dh.SolverError, match=words):
        dh.solve(dh.Problem(body, faces, 20, temperature_unit="C"), [100, 200], [0.0])


def test_a_thermostat_with_a_band_holds_its_face():
    heater = dh.Flux("2e4 * min(max((60 - T) / 0.1, 0), 1)")
    body = dh.Slab(dh.Layer(0.01, dh.Material(200, 2700, 900)))
    problem = dh.Problem(body, {"front": heater, "back": dh.Convection(50, 20)}, 20)
    assert dh.solve(problem, [200], [0.0]).temperature == pytest.approx(59.99, abs=1e-3)
