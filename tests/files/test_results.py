"""Result folders open again. Those in released/results were written by the release, from simulated
readings of a unit slab: under a flux of 1 in "one", and of 2 in "two"."""

import json
import shutil

import numpy as np
import pytest
import unit_slab
from numpy.testing import assert_allclose
from support import ROOT

import diffheat as dh

RELEASED = ROOT / "tests" / "released" / "results"


def test_a_joint_fit_has_its_numbers_and_each_logs_history():
    saved = dh.load_result(RELEASED / "joint")
    number = saved["layer1.conductivity"]
    assert number.interval[0] < 1 < number.interval[1]
    assert (number.unit, saved.converged, len(saved.warnings)) == ("W/(m K)", True, 2)
    for flux in (1, 2):
        history = saved[f"log{flux}.front.flux"]
        assert_allclose(history.axes["time"], np.linspace(0, 1, 11))
        assert_allclose(history.value, flux, rtol=0.01)
        assert history.to_frame()["std"].between(0, 0.1).all()
    assert "layer1.conductivity" in saved._repr_html_()


def test_a_function_of_position():
    curve = dh.load_result(RELEASED / "curve")["layer1.conductivity"]
    assert_allclose(curve.axes["position"], np.arange(5) / 4)
    assert_allclose(curve.value, [0.97411, 0.988589, 1.003284, 1.018197, 1.033332], rtol=1e-5)


@pytest.mark.parametrize(
    ("folder", "fluxes"), [("many", {"one": 1, "two": 2}), ("compared", {"levenberg_marquardt": 1})]
)
def test_folders_of_several_fits(folder, fluxes):
    saved = dh.load_result(RELEASED / folder)
    found = {name: one["front.flux"].value for name, one in saved.results.items()}
    assert found == pytest.approx(fluxes, rel=0.01)
    with pytest.raises(dh.InputError, match="in its results"):
        saved["front.flux"]


def test_the_tables_of_a_solve():
    saved = dh.load_result(RELEASED / "solved" / "result.json")
    table = saved.table("temperatures")
    assert_allclose(table["far"], unit_slab.step(1, table["time"]), atol=1e-6)
    with pytest.raises(dh.InputError, match="Did you mean 'fluxes'"):
        saved.table("flux")


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("result.json", None, "Give a folder that diffheat wrote"),
        ("result.json", "{", "damaged"),
        ("result.json", json.dumps({"format": 2}), "Upgrade"),
        ("functions.csv", None, "functions.csv"),
        ("functions.csv", "position;k\n0,5;1\n", "edited"),
    ],
)
def test_what_cannot_be_opened_is_named(tmp_path, file, content, message):
    folder = shutil.copytree(RELEASED / "curve", tmp_path / "curve")
    (folder / file).unlink() if content is None else (folder / file).write_text(content)
    with pytest.raises(dh.InputError, match=message):
        dh.load_result(folder)
