"""h(T) and k(T), from logs that are simulated by other finite volumes."""

import numpy as np
import pytest

import diffheat as dh
from experiments import example_logs

pytestmark = pytest.mark.slow


def test_a_boiling_curve_from_a_constant_guess():
    columns = {name: values for name, (values, _) in example_logs.quench().items()}
    probe = dh.Cylinder(dh.Layer(0.00625, dh.Material("14 + 0.016 * T", 8400, "445 + 0.22 * T")))
    cooling = dh.Convection(dh.UnknownFunction("temperature"), 60)
    problem = dh.Problem(probe, {"outer": cooling}, 850, temperature_unit="C")
    log = dh.Log(columns["time (s)"], {"T": columns["near surface (C)"]})
    result = dh.fit(problem, log, dh.Sensor("T", 0.00525), check=False)
    h = result["outer.convection.coefficient"]
    found = np.interp(result.run.surface_temperature["outer"], h.axes["temperature"], h.value)
    assert result.converged
    assert np.sqrt(np.mean((found / columns["true h (W/m2K)"] - 1) ** 2)) < 0.03


@pytest.mark.parametrize("seed", [1, 2])
def test_the_band_holds_a_boiling_curve_with_corners(seed):
    def h(surface):
        return np.interp(surface, [40, 300, 450, 600, 720, 850], [300, 500, 3e3, 5e3, 400, 300])

    def inflows(_, temperature):
        return 0, h(temperature[-1]) * (40 - temperature[-1])

    times = np.linspace(0, 60, 301)
    field = example_logs.simulate(0.00625, 1, lambda _: 20, lambda _: 4e6, inflows, 850, times, 0.1)
    log = dh.Log(times, {"T": np.random.default_rng(seed).normal(field[:, 160], 0.5)})
    probe = dh.Cylinder(dh.Layer(0.00625, dh.Material(20, 8000, 500)))
    cooling = {"outer": dh.Convection(dh.UnknownFunction("temperature"), 40)}
    result = dh.fit(dh.Problem(probe, cooling, 850), log, dh.Sensor("T", 0.005), check=False)
    found = result["outer.convection.coefficient"]
    scores = np.abs(found.value - h(found.axes["temperature"])) / found.std
    assert result.converged
    assert np.mean(scores < 2) > 0.85
    assert scores.max() < 5


@pytest.mark.parametrize(
    ("loss", "spike"), [(0, 0), (15, 0), (0, 9999)], ids=["right", "a loss left out", "a spike"]
)
def test_a_conductivity_stays_smooth_and_its_band_holds_the_truth(loss, spike):
    def conductivity(temperature):
        return 1 + temperature / 200

    def inflows(_, temperature):
        return 2e4, loss * (20 - temperature[-1]) / 20

    times = np.linspace(0, 600, 601)
    field = example_logs.simulate(0.02, 0, conductivity, lambda _: 2e6, inflows, 20, times, 1)
    readings = np.random.default_rng(0).normal(field[:, [20, 100, 180]], 0.02)
    readings[300, 0] += spike
    sensors = [dh.Sensor(name, at) for name, at in {"a": 0.002, "b": 0.01, "c": 0.018}.items()]
    body = dh.Slab(dh.Layer(0.02, dh.Material(dh.UnknownFunction("temperature"), 2000, 1000)))
    problem = dh.Problem(body, {"front": dh.Flux(2e4)}, 20, temperature_unit="C")
    log = dh.Log(times, dict(zip("abc", readings.T, strict=True)))
    result = dh.fit(problem, log, sensors, check=False)
    k = result["layer1.conductivity"]
    error = k.value - conductivity(k.axes["temperature"])
    assert result.converged
    assert np.all(np.diff(k.value) > 0)
    assert np.median(np.abs(error / k.value)) < (0.02 if loss else 0.002)
    assert np.mean(np.abs(error) < 2.5 * k.std) > 0.8
    assert any("not noise" in warning for warning in result.warnings) == bool(loss)
