import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import CASES, SHARED, needs_measurements

from diffheat.errors import InputError
from diffheat.files.logs import limits, read_log

CLEAN = "t,a,b\n0,1,2\n1,3,4\n"
LABVIEW = (
    "LabVIEW Measurement\t\nDecimal_Separator\t,\nX_Columns\tNo\n***End_of_Header***\t\n\t\n"
    "Channels\t1\t\nSamples\t2\t\nY_Unit_Label\tDeg F\t\nX0\t{}\t\nDelta_X\t0,250\t\n"
    "***End_of_Header***\t\t\nX_Value\tWall\tComment\n\t32,000\n\t212,000\n"
)


@pytest.mark.parametrize(
    "text",
    [
        "A,B\n20.5,30\n",
        "A;B\n20;29\n21;31\n",
        "Time,A,B\n10:00:00,20,29\n10:00:01,21,31\nMean,20.5,30\n",
        "A,20.5\nB,30\n",
        "A 20.5\nB 30\n",
        "Sensor,x,Temperature\nA,0.1,20.5\nB,0.2,30\n",
        "name;value;unit\nA;20,5;°C\nB;86;°F\n",
    ],
)
def test_steady_readings(read, text):
    log = read(text, steady=True)
    assert log.times is None
    assert_array_equal([log.column("A", "C"), log.column("B", "C")], [[20.5], [30]])


def test_steady_readings_can_be_one_column_or_a_window(read):
    assert read("A\n20.5\n", steady=True)["A"] == [20.5]
    assert read("t,A\n0,5\n1,20\n2,21\n", steady=True, window=[1, 2])["A"] == [20.5]


def test_spikes_stay_unless_they_are_to_be_dropped(read):
    text = "t,a,b\n" + "".join(f"{k},{k + 90 * (k == 9)},{k + 90 * (k == 5)}\n" for k in range(30))
    assert read(text)["a"][9] == 99
    log = read(text, drop_spikes=True)
    assert [np.flatnonzero(np.isnan(log[name])).tolist() for name in "ab"] == [[9], [5]]
    assert "line 11 " in log.warnings[0]
    assert read(text, drop_spikes=["a"])["b"][5] == 95


def test_labview_times_come_from_the_preamble(read):
    log = read(LABVIEW.format("1,0"))
    assert_array_equal([log.times, log.column("Wall", "C")], [[1, 1.25], [0, 100]])
    assert log.warnings == ()


@pytest.mark.parametrize(("second", "times"), [("10,0", [10, 10.25]), ("0,0", [0.5, 0.75])])
def test_labview_segments_start_at_their_own_time_or_else_follow_on(read, second, times):
    log = read(LABVIEW.format("0,0") + LABVIEW.format(second).partition("\t\n\t\n")[2])
    assert_array_equal([log.times, log["Wall"]], [[0, 0.25, *times], [32, 212] * 2])
    assert len(log.warnings) == (second == "0,0")


def test_campbell_header(read):
    log = read(
        '"TOA5","site","CR300","7"\n"TIMESTAMP","RECORD","Wall"\n"TS","RN","Deg C"\n"","","Avg"\n'
        '"2024-03-01 23:59:59.5",0,20\n"2024-03-01 24:00:00",1,"NAN"\n'
    )
    assert_array_equal([log.times, log.column("Wall", "K")], [[0, 0.5], [293.15, np.nan]])


@pytest.mark.parametrize(
    "option",
    [
        {"time": 1.5},
        {"time": ["a", "b", "c"]},
        {"time_unit": "weeks"},
        {"time_unit": -1},
        {"units": "C"},
        {"decimal": ";"},
        {"separator": "::"},
        {"encoding": "zip"},
        {"encoding": 8},
        {"date_order": ["d"]},
        {"sheet": True},
        {"missing": [[1]]},
        {"lines": 3},
        {"window": [2, 1]},
        {"window": [0, float("nan")]},
        {"drop_spikes": 0.5},
        {"steady": "yes"},
    ],
)
def test_a_bad_option_is_named(read, option):
    with pytest.raises(InputError, match=f"option {next(iter(option))} must be"):
        read(CLEAN, **option)


def test_a_wrong_path_is_named(tmp_path):
    (tmp_path / "run1.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"does not exist. Did you mean 'run1.csv'"):
        read_log(tmp_path / "run_1.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_log(tmp_path)


@pytest.mark.parametrize(
    ("limit", "value", "what"),
    [
        ("FILE_BYTES", 17, "bytes"),
        ("LINE_BYTES", 4, "one line"),
        ("ROWS", 2, "lines"),
        ("COLUMNS", 2, "columns"),
        ("CELLS", 8, "cells"),
    ],
)
def test_limits(read, monkeypatch, limit, value, what):
    monkeypatch.setattr(limits, limit, value + 1)
    assert len(read(CLEAN)) == 2
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=f"{what}; the limit is {value}"):
        read(CLEAN)


def test_a_text_file_needs_no_heavy_import():
    script = (
        "import sys; from diffheat.files.logs import read_log; read_log(sys.argv[1]);"
        "print(*{'jax', 'pandas', 'charset_normalizer', 'python_calamine'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, CASES / "iron_sphere.expected.csv"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == ""


@needs_measurements
@pytest.mark.parametrize(
    ("file", "name", "unit", "step", "peer"),
    [
        ("steel-wall/DATA.csv", "T_amb", None, 1.062, {"skiprows": 1, "usecols": 3}),
        ("brass-bar/data.csv", "temp q", None, 1, {"skiprows": 4, "usecols": 3}),
        ("copper-disc/*.csv", "Temperature", "K", 1, {"skiprows": 2, "usecols": 1}),
        ("quench/*.txt", "t2", None, 0.5, {"skiprows": 5, "usecols": 2, "delimiter": "\t"}),
        ("logger-files/camp*", "Temp_Int", "C", 300, {"skiprows": 4, "usecols": 4}),
        ("logger-files/hobo*", "Temp", "F", 3600, {"skiprows": 2, "usecols": 2}),
        (
            "logger-files/sol*",
            "Temperature",
            "C",
            900,
            {"skiprows": 12, "usecols": 4, "delimiter": ";"},
        ),
        (
            "logger-files/*comma.lvm",
            "Response",
            "m/s^2",
            3.90625e-5,
            {"skiprows": 23, "usecols": 2, "delimiter": "\t"},
        ),
        (
            "logger-files/*comments.lvm",
            "Temperatura",
            "C",
            0.898,
            {"skiprows": 23, "usecols": 2, "delimiter": "\t"},
        ),
    ],
)
def test_measured_files_agree_with_a_reader_that_is_told_their_layout(file, name, unit, step, peer):
    (path,) = (SHARED / "data").glob(file)
    log = read_log(path)
    peer = {"delimiter": ",", "encoding": "latin-1", "comments": None, **peer}
    expected = np.loadtxt(path, converters=lambda cell: float(cell.replace(",", ".")), **peer)
    assert_array_equal(log[name], expected)
    assert_allclose(np.median(np.diff(log.times)), step, rtol=1e-3)
    assert (log.units.get(log.find(name)), log.warnings) == (unit, ())
