"""Steady fits, from readings that finite elements or exact solutions gave."""

import json

import numpy as np
import pytest
from support import ROOT

import diffheat as dh
from diffheat.cli import main
from diffheat.model.plate.body import Plate

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
NAMES = ["bottom", "right", "top", "left"]


def fitted(problem, points, readings, **options):
    sensors = [dh.Sensor(f"T{index}", point) for index, point in enumerate(points)]
    data = {sensor.name: float(value) for sensor, value in zip(sensors, readings, strict=True)}
    return dh.fit(problem, data, sensors, check=False, **options)


@pytest.mark.slow
def test_the_example_finds_its_hole(tmp_path):
    case = ROOT / "diffheat" / "examples" / "hole" / "case.toml"
    assert main(["fit", str(case), "--out", str(tmp_path)]) == 0
    found = json.loads((tmp_path / "result.json").read_text())["parameters"]
    for name, truth in {"hole_x": 0.064, "hole_y": 0.027, "hole_radius": 0.009}.items():
        assert abs(found[name]["value"] - truth) < 3 * found[name]["std"] < 1e-3
    assert "The temperature over the plate" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_grading_is_found_from_a_uniform_guess():
    unknowns = {"k0": dh.Unknown(10.0, (0, np.inf)), "rate": dh.Unknown(0.0)}
    boundaries = {"top": dh.Flux(500), "bottom": dh.Temperature(0)}
    problem = dh.Problem(
        Plate(SQUARE, NAMES, "k0 * exp(rate * y)"), boundaries, parameters=unknowns
    )
    y = np.linspace(0.2, 1, 5)
    result = fitted(problem, np.c_[y, y], 500 / (5 * 1.5) * (1 - np.exp(-1.5 * y)), noise=0.01)
    assert result.parameters["k0"].value == pytest.approx(5, rel=1e-3)
    assert result.parameters["rate"].value == pytest.approx(1.5, rel=1e-3)


@pytest.mark.slow
def test_a_flux_along_an_edge_is_found():
    boundaries = {"bottom": dh.Flux(dh.UnknownFunction("position")), "top": dh.Temperature(0)}
    x = np.linspace(0, 1, 15)
    exact = 100 * 0.9 / 2 + 60 * np.cos(np.pi * x) * np.sinh(0.9 * np.pi) / np.cosh(np.pi) / (
        2 * np.pi
    )
    readings = exact + np.random.default_rng(0).normal(0, 0.01, len(x))
    problem = dh.Problem(Plate(SQUARE, NAMES, 2.0), boundaries)
    flux = fitted(problem, np.c_[x, 0.1 + 0 * x], readings, noise=0.01).functions["bottom.flux"]
    error = flux.value - (100 + 60 * np.cos(np.pi * flux.axes["position"]))
    assert np.sqrt(np.mean(error**2)) < 1.5
