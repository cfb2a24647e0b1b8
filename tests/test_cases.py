"""The reference cases of one-dimensional Fourier conduction, run through the command."""

import json
import shutil

import h5py
import numpy as np
import pandas
import pytest
from support import CASES, SHARED, needs_measurements

from diffheat.cli import main
from experiments import measured


def run(command, case, out):
    assert main([command, str(case), "--out", str(out)]) == 0
    return json.loads((out / "result.json").read_text(encoding="utf-8"))


def columns(path):
    names = path.read_text(encoding="utf-8").partition("\n")[0].split(",")
    return dict(zip(names, np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T, strict=True))


@pytest.mark.slow
def test_iron_sphere(tmp_path):
    result = run("solve", CASES / "iron_sphere.toml", tmp_path)
    found, expected = (
        columns(tmp_path / "temperatures.csv"),
        columns(CASES / "iron_sphere.expected.csv"),
    )
    assert list(found) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-6 * values.max())
    assert result["discretisation_error"] < 1e-4
    assert result["warnings"] == []
    # The flux that was prescribed comes back at the face, and at the sensor on it.
    pulse = np.interp(found["time"], [10, 30, 50], [0, 1e5, 0])
    np.testing.assert_allclose(columns(tmp_path / "histories.csv")["outer.net_flux"], pulse, atol=1)
    np.testing.assert_allclose(columns(tmp_path / "fluxes.csv")["surface"], -pulse, atol=10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "sensor", "expected", "tolerance"),
    [
        ("nafems_t3", "probe", 36.6031, 0.002),
        ("heated_cable", "centre", 138.26884, 1e-4),
        ("nafems_t2", "end", 927.008, 0.005),
    ],
)
def test_published_temperatures(tmp_path, case, sensor, expected, tolerance):
    result = run("solve", CASES / f"{case}.toml", tmp_path)
    assert result["final"][sensor] == pytest.approx(expected, abs=tolerance)
    assert columns(tmp_path / "temperatures.csv")[sensor][-1] == pytest.approx(
        expected, abs=tolerance
    )
    assert result["warnings"] == []


@pytest.mark.slow
@needs_measurements
def test_steel_wall(tmp_path):
    run("fit", SHARED / "cases" / "steel_wall.toml", tmp_path)
    log = pandas.read_csv(SHARED / "data" / "steel-wall" / "DATA.csv")
    found = columns(tmp_path / "histories.csv")
    np.testing.assert_allclose(found["time"], log["Time"])
    assert np.mean(np.abs(found["front.flux"] - log["HeatFlux"])) < 70


@pytest.mark.slow
@needs_measurements
def test_quench(tmp_path):
    result = run("fit", SHARED / "cases" / "quench.toml", tmp_path)
    found = columns(tmp_path / "histories.csv")
    coefficient = found["outer.convection.coefficient"]
    assert result["residual_rms"]["t3"] < 4.2
    assert 10_000 < coefficient.max() < 16_000
    assert 25 <= found["time"][coefficient.argmax()] <= 30


@pytest.mark.slow
@needs_measurements
def test_copper_disc(tmp_path):
    result = run("fit", SHARED / "cases" / "copper_disc.toml", tmp_path)
    assert result["parameters"]["incident"]["value"] == pytest.approx(48_330, rel=0.005)


@needs_measurements
@pytest.mark.slow
def test_brass_bar(tmp_path):
    result = run("fit", SHARED / "cases" / "brass_bar.toml", tmp_path)
    assert result["parameters"]["k"]["value"] == pytest.approx(101.2, abs=1)
    assert result["residual_rms"]["Temp P"] == pytest.approx(0.064, abs=0.005)


@pytest.mark.slow
@needs_measurements
def test_borehole(tmp_path):
    result = run("fit", SHARED / "cases" / "borehole.toml", tmp_path)
    k, diffusivity = result["parameters"]["k"], result["derived"]["diffusivity"]
    assert k["value"] == pytest.approx(2.242, rel=0.002)
    assert result["parameters"]["resistance"]["value"] == pytest.approx(0.0801, rel=0.003)
    assert diffusivity["std"] == pytest.approx(k["std"] / 2.26e6)


@pytest.mark.slow
def test_late_log(tmp_path):
    case = CASES / "faults" / "late_log.toml"
    assert any("time.start" in text for text in run("fit", case, tmp_path / "a")["warnings"])
    shutil.copy(case.with_suffix(".csv"), tmp_path)
    (tmp_path / "case.toml").write_text(case.read_text() + "[time]\nstart = 0\n")
    result = run("fit", tmp_path / "case.toml", tmp_path / "b")
    for name, truth in {"conductivity": 10, "specific_heat": 1000}.items():
        assert result["parameters"][f"layer1.{name}"]["value"] == pytest.approx(truth, rel=0.002)
    assert result["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "expected"), [("melting_held_face", 51.02), ("melting_by_convection", 47.75)]
)
def test_melting(tmp_path, case, expected):
    result = run("solve", CASES / "faults" / f"{case}.toml", tmp_path)
    assert result["final"]["x5"] == pytest.approx(expected, abs=0.01)
    assert result["warnings"] == []


@pytest.mark.slow
def test_thermostat(tmp_path, capsys):
    assert main(["solve", str(CASES / "faults" / "thermostat.toml"), "--out", str(tmp_path)]) == 1
    assert "front.flux switches at 60" in capsys.readouterr().err


@pytest.mark.slow
@needs_measurements
def test_oil_quench(tmp_path):
    assert run("fit", SHARED / "cases" / "oil_quench.toml", tmp_path)["residual_rms"]["TC_3"] < 7


@pytest.mark.slow
@needs_measurements
def test_insulation(tmp_path):
    run("fit", SHARED / "cases" / "insulation.toml", tmp_path)
    found = columns(tmp_path / "functions.csv")
    assert np.all(np.diff(found["k"]) > 0)
    for temperature, datasheet in {260: 0.0576, 538: 0.085}.items():
        k, std = (
            np.interp(temperature, found["temperature"], found[one]) for one in ("k", "k.std")
        )
        assert abs(k - datasheet) < 1.96 * std < 0.3 * datasheet


@pytest.mark.slow
@needs_measurements
def test_a_pixel_of_the_divertor():
    run, log = measured.divertor_pixel(SHARED / "data")
    result = run()
    flux = result["front.flux"]
    assert result.converged
    assert flux.peak.value == pytest.approx(25.9e6, rel=0.08)
    assert log.times[np.argmax(flux.value)] == pytest.approx(0.4528, abs=1e-4)


@pytest.mark.slow
@needs_measurements
def test_divertor(tmp_path):
    result = run("fit", SHARED / "cases" / "divertor.toml", tmp_path)
    peak = result["functions"]["front.flux"]["peak"]
    assert peak["value"] == pytest.approx(25.9e6, rel=0.08)
    assert (peak["pixel"], round(peak["time"], 4)) == ([16], 0.4528)
    reference = 1e6 * np.loadtxt(SHARED / "data" / "divertor" / "q_132406.csv", delimiter=",")
    with h5py.File(tmp_path / "frames.h5") as file:
        assert np.linalg.norm(file["front.flux"] - reference) < 0.15 * np.linalg.norm(reference)
