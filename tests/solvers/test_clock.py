"""A result does not depend on where the clock's zero is."""

import json

import jax
import numpy as np
import pytest
from support import CASES

import diffheat as dh
from diffheat.cli import main

UNIX = 1_700_000_000.0
# Multiples of 1/64 s are exact at any of the origins.
TIMES = np.arange(1, 9) / 64
INPUTS = {
    "table": lambda start: dh.Table(time=start + np.array([0, 4, 4]) / 64, value=[0, 1e6, 0]),
    "nanosecond pulse": lambda start: dh.pulses.QSwitched(1e-9, energy=3e4, start=start),
    "formula": lambda start: "where(t <= t0 + 0.0625, 1e6, 0)",
}


def foil(flux, start, conductivity=15.0, law=None):
    return dh.Problem(
        dh.Slab([dh.Layer(1e-3, dh.Material(conductivity, 8000, 500))]),
        {"front": dh.Flux(flux)},
        20.0,
        law=law or dh.Fourier(),
        parameters={"t0": start},
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("table", {}),
        ("nanosecond pulse", {}),
        ("formula", {}),
        ("table", {"conductivity": "15 + 0.1 * T"}),
        pytest.param("table", {"law": dh.DualPhaseLag(0.01, 0.005)}, marks=pytest.mark.slow),
    ],
)
def test_solves_agree(kind, options):
    def solved(start):
        problem = foil(INPUTS[kind](start), start, **options)
        return dh.solve(problem, start + TIMES, [0.0, 1e-3], start=start)

    expected = solved(0.0)
    assert expected.temperature[-1, 1] > 22
    for start in (UNIX, -3600.0):
        found = solved(start)
        np.testing.assert_array_equal(found.times, start + TIMES)
        # Only a formula has to read the coarse clock itself.
        tolerance = 1e-3 if kind == "formula" else 1e-9
        np.testing.assert_allclose(found.temperature, expected.temperature, rtol=0, atol=tolerance)
        np.testing.assert_allclose(found.net_flux["front"], expected.net_flux["front"], atol=1e-3)


@pytest.mark.slow
def test_the_derivative_by_the_start_is_that_of_a_shorter_heating():
    def mean(start):
        return dh.solve(foil(1e6, 0.0), [UNIX + 4.0], [5e-4], start=start).temperature[0, 0]

    assert jax.jacfwd(mean)(UNIX) == pytest.approx(-1e6 / (4e6 * 1e-3), rel=1e-6)


@pytest.mark.slow
def test_a_quench_logged_in_unix_seconds(tmp_path):
    assert main(["fit", str(CASES / "faults" / "unix_time.toml"), "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    found = result["parameters"]["outer.convection.coefficient"]["value"]
    assert found == pytest.approx(3000, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "conductivity"),
    [("kalman", "15 + 0.1 * T"), ("sequential", "15 + 0.1 * T"), ("weber", 15.0)],
)
def test_histories_agree(method, conductivity):
    times, sensors = np.arange(40) / 64, [dh.Sensor("a", 2e-4)]
    readings = 20 + 30 * times**1.5 + np.random.default_rng(0).normal(0, 0.01, 40)

    def fitted(start):
        problem = foil(dh.UnknownHistory(), start, conductivity)
        log = dh.Log(start + times, {"a": readings})
        return dh.fit(problem, log, sensors, method=method, check=False)["front.flux"]

    expected, found = fitted(0.0), fitted(UNIX)
    np.testing.assert_array_equal(found.axes["time"], UNIX + times)
    np.testing.assert_allclose(found.value, expected.value, atol=1e-4 * expected.value.max())
