import base64
import json
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import pytest
from support import CASES

import diffheat
from diffheat.cli import main
from diffheat.output import vtk
from diffheat.solvers.field import Section


def arrays(content):
    found = {}
    for array in ElementTree.fromstring(content).iter("DataArray"):
        raw = base64.b64decode(array.text)
        assert int.from_bytes(raw[:4], "little") == len(raw) - 4
        values = np.frombuffer(raw[4:], array.get("type").lower())
        found[array.get("Name")] = values.reshape(-1, int(array.get("NumberOfComponents", 1)))
    return found


@pytest.mark.slow
def test_nafems_hollow_cylinder_and_its_field(tmp_path, monkeypatch):
    field_solve = mock.Mock(wraps=diffheat.solve)
    monkeypatch.setattr("diffheat.solvers.field.solve", field_solve)
    assert main(["solve", str(CASES / "nafems_hollow_cylinder.toml"), "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert result["final"]["probe"] == pytest.approx(332.970, abs=0.002)
    assert result["warnings"] == []
    # One solve serves both the plot and the file.
    assert field_solve.call_count == 1
    assert "over the cylinder" in (tmp_path / "report.html").read_text(encoding="utf-8")
    field = arrays((tmp_path / "field.vtu").read_bytes())
    r, _, z = field["position"].T
    np.testing.assert_allclose(field["temperature"][np.isclose(r, 0.1)], 273.15)
    heated = np.isclose(r, 0.02) & (np.abs(z - 0.07) < 0.02)
    np.testing.assert_allclose(field["heat_flux"][heated, 0], 5e5, rtol=1e-3)
    # The cells cover the section once.
    x, y = (at[field["connectivity"].reshape(-1, 4)] for at in (r, z))
    areas = np.sum(x * np.roll(y, -1, 1) - y * np.roll(x, -1, 1), axis=1) / 2
    assert areas.min() > 0 and areas.sum() == pytest.approx(0.08 * 0.14)


def test_a_transient_field_is_a_series_of_frames():
    line, values = np.array([0.0, 1.0]), np.arange(8.0).reshape(2, 2, 2)
    section = Section(line, line, np.array([0.0, 2.5]), values, np.zeros((2, 2, 2, 2)))
    files = vtk.field_files(section)
    last = list(ElementTree.fromstring(files["field.pvd"]).iter("DataSet"))[-1]
    assert float(last.get("timestep")) == 2.5
    np.testing.assert_array_equal(
        arrays(files[last.get("file")])["temperature"][:, 0], [4, 5, 6, 7]
    )
