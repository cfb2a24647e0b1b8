"""The shipped examples recover what their logs were simulated from."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest

from diffheat import examples
from diffheat.cli import main
from diffheat.files.case.load import load_case
from experiments import example_logs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(name):
    assert main(["example", name]) == 0
    return json.loads(Path(name, "results", "result.json").read_text(encoding="utf-8"))


def misses(name, path):
    """The errors of a history, as shares of its true peak and of its own standard deviation."""
    found = pandas.read_csv(f"{name}/results/histories.csv")
    truth = pandas.read_csv(f"{name}/simulated.csv").iloc[:, -1]
    error = np.abs(found[path] - truth)
    return error / truth.max(), error / found[f"{path}.std"]


@pytest.mark.slow
def test_wall():
    run("wall")
    of_peak, of_std = misses("wall", "front.flux")
    assert np.sqrt(np.mean(of_peak**2)) < 0.02
    assert np.mean(of_std < 1.96) > 0.9
    assert "mean distance from true flux" in Path("wall/results/report.html").read_text("utf-8")


@pytest.mark.slow
def test_quench():
    result = run("quench")
    of_peak, of_std = misses("quench", "outer.convection.coefficient")
    assert np.sqrt(np.mean(of_peak**2)) < 0.01
    assert np.mean(of_std < 1.96) > 0.9
    assert result["residual_rms"]["centre"] == pytest.approx(0.3, rel=0.15)


@pytest.mark.slow
def test_fractional():
    result = run("fractional")
    for name, truth in {"tau": 0.35, "alpha": 0.8, "n": 1.0}.items():
        found = result["parameters"][name]
        assert abs(found["value"] - truth) < 3 * found["std"] < 0.02 * truth
    of_peak, of_std = misses("fractional", "outer.flux")
    assert np.median(of_peak) < 0.002
    assert np.mean(of_std < 1.96) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adam", "lbfgs", "cg"])
def test_fractional_by_gradients_alone(method):
    examples.copy("fractional", Path())
    assert main(["fit", "case.toml", "--method", method, "--out", "out"]) == 0
    found = json.loads(Path("out/result.json").read_text(encoding="utf-8"))["parameters"]
    for name, truth in {"tau": 0.35, "alpha": 0.8, "n": 1.0}.items():
        assert found[name]["value"] == pytest.approx(truth, rel=0.03)


@pytest.mark.slow
def test_laser_flash():
    found = run("laser_flash")["parameters"]
    for name, truth in {"conductivity": 23, "energy": 2e4, "loss": 180, "furnace": 600}.items():
        assert abs(found[name]["value"] - truth) < 3 * found[name]["std"] < 0.1 * truth
    assert found["conductivity"]["budget"]["thickness"] > 0.2


@pytest.mark.slow
def test_surface_gauge():
    run("surface_gauge")
    of_peak, of_std = misses("surface_gauge", "front.flux")
    assert np.sqrt(np.mean(of_peak**2)) < 0.02
    assert np.mean(of_std < 1.96) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truths"),
    [("borehole", {"conductivity": 2.4, "resistance": 0.09}), ("u_value", {"R": 0.6, "U": 1.299})],
)
def test_numbers_and_derived_values(name, truths):
    result = run(name)
    found = result["parameters"] | result["derived"]
    for path, truth in truths.items():
        assert abs(found[path]["value"] - truth) < 3 * found[path]["std"] < 0.2 * truth
    assert result["warnings"] == []


@pytest.mark.slow
def test_camera():
    result = run("camera")
    truth = example_logs.CAMERA_PLATE.truth(example_logs.centred_spot)
    with h5py.File("camera/results/frames.h5") as file:
        assert sorted(file) == ["front.flux", "front.flux.std", "time"]
        np.testing.assert_allclose(file["time"], np.arange(120) / 20)
        error, std = file["front.flux"][:] - truth, file["front.flux.std"][:]
    assert np.linalg.norm(error[:-8]) < 0.04 * np.linalg.norm(truth)
    assert np.mean((np.abs(error) < 1.96 * std)[truth > 2e4]) > 0.9
    assert result["functions"]["front.flux"]["peak"]["value"] == pytest.approx(2e5, rel=0.03)
    power = pandas.read_csv("camera/results/histories.csv").query("2 < time < 3.5")["power"]
    np.testing.assert_allclose(power, 2e5 * 2 * np.pi * 0.003**2, rtol=0.02)
    assert sorted(path.name for path in Path("camera/results").iterdir()) == sorted(
        [*result["files"], "result.json"]
    )
    (warning,) = result["warnings"]
    assert "5 of 1,792" in warning


@pytest.mark.parametrize("name", examples.descriptions())
def test_every_example_can_be_copied_and_read(name):
    assert examples.copy(name, Path(name)) == []
    case = load_case(Path(name, "case.toml"), with_camera=True)
    assert case.text.startswith(f"# {examples.descriptions()[name]}")
    assert case.data is None or len(case.read_log()) > 0


def test_a_changed_copy_is_kept(capsys):
    examples.copy("wall", Path("wall"))
    Path("wall/case.toml").write_text("mine")
    assert main(["example", "wall"]) == 2
    assert Path("wall/case.toml").read_text() == "mine"
    assert "Keeping your" in capsys.readouterr().out
    assert main(["example", "wal"]) == 2
    assert "Did you mean 'wall'" in capsys.readouterr().err
