"""Simulated files in the layouts of real instruments, each with its right reading."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import CASES

from diffheat.files.logs import read_log

FOLDER = CASES / "faults" / "logs"


@pytest.mark.parametrize(
    ("file", "start", "step", "rows", "firsts", "warning"),
    [
        ("status_ok.csv", 0, 1, 4, {"TC1": 20}, ""),
        ("dotted_month_first.csv", 0, 900, 24, {"Temp": 21}, 'date_order = "mdy"'),
        ("unit_in_preamble.dat", 0, 0.05, 40, {"Area 1": 21, "Area 2": 21}, ""),
        ("unit_after_colon.csv", 0, 14_400, 12, {"#1": 21, "#2:oC": 21}, ""),
        ("counter_and_day_numbers.csv", 0, 43_200, 20, {"Temperature": 20}, "time_unit"),
        ("unnamed_counter.asc", 150, 0.5, 30, {"Temperature": 900}, ""),
        ("names_in_preamble.txt", 0, 0.6, 30, {"Temperature": 21}, ""),
        ("three_header_rows.csv", 0, 900, 20, {"Temperature (C)": 21}, ""),
        ("clock_before_date.csv", 0, 1800, 12, {"Temperature": 21}, ""),
        ("short_segments.lvm", 0, 1, 60, {"TC0": 20, "TC1": 20}, ""),
        ("steep_start.csv", 0, 0.5, 120, {"TC": 850.04}, ""),
    ],
)
def test_even_logs_in_celsius(file, start, step, rows, firsts, warning):
    log = read_log(FOLDER / file, drop_spikes=True)
    assert_allclose(log.times, start + step * np.arange(rows), atol=1e-9)
    for name, first in firsts.items():
        assert log.column(name, "K")[0] == pytest.approx(first + 273.15)
        assert np.isfinite(log[name]).all()
    assert [warning in one for one in log.warnings] == [True] * bool(warning)


@pytest.mark.parametrize("file", ["long_interleaved.csv", "long_in_blocks.csv"])
def test_long_tables(file):
    log = read_log(FOLDER / file)
    assert (list(log), log.warnings) == (["sensor.wall_in", "sensor.wall_out"], ())
    k = np.arange(30)
    for name, start, first in (("sensor.wall_in", 0, 21), ("sensor.wall_out", 17, 5)):
        own = np.isfinite(log[name])
        assert_allclose(log.times[own], start + 60 * k + (start + 37 * k) % 1000 / 1000, atol=1e-9)
        assert log[name][own][0] == first


def test_two_clocks():
    log = read_log(FOLDER / "two_clocks.csv")
    for run, step in ((1, 0.5), (2, 2)):
        own = np.isfinite(log[f"Run #{run} Temperature"])
        assert_array_equal(log.times[own], step * np.arange(30))
    assert log.warnings == ()


def test_day_numbers_when_their_column_is_given():
    assert read_log(FOLDER / "counter_and_day_numbers.csv", time=2).times[1] == 43_200


def test_a_serial_monitor():
    log = read_log(FOLDER / "serial_monitor.txt")
    assert_allclose(log.times, 1.007 * np.arange(30), atol=1e-9)
    assert [values[-1] for values in log.columns.values()] == [41.6, 34.2]


def test_workbooks():
    assert_array_equal(read_log(FOLDER / "clock_past_24_hours.xlsx").times, 21_600 * np.arange(9))
    log = read_log(FOLDER / "error_cell.xlsx")
    assert np.isnan(log["T"][3])
    assert "'#DIV/0!' in column 'T', line 5" in log.warnings[0]


def test_two_hour_steps_are_no_summer_time():
    assert read_log(FOLDER / "two_hour_steps.csv").warnings == ()
