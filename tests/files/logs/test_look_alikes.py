"""Ordinary logs that look like something else, and odd ones that look ordinary."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffheat.errors import InputError

ROWS = np.arange(30)
READINGS = np.round(20 + 15 * (1 - np.exp(-ROWS / 9)), 2)
START = datetime(2024, 3, 14, 9, 56)


def text(header, row, separator=","):
    """`row` gives the cells before the readings, from the row's number."""
    rows = (separator.join(map(str, [*row(k), READINGS[k]])) for k in ROWS)
    return "\n".join([header, *rows, ""])


def at(seconds, form="%Y-%m-%d %H:%M:%S"):
    return (START + timedelta(seconds=float(seconds))).strftime(form)


def check(log, step, unit=None):
    name = list(log)[-1]
    assert_allclose(log.times - log.times[0], step * ROWS, atol=1e-3)
    assert_array_equal(log[name], READINGS)
    assert log.units.get(name) == unit


@pytest.mark.parametrize(
    ("header", "row", "step"),
    [
        ("Time,A,Timestamp,T", lambda k: (10 * k, 5.5, 1_700_000_000 + 10 * k), 10),
        ("Time (s),A,Run time (s),T", lambda k: (10 * k, 5.5, 5000 + 10 * k), 10),
        ("Time,A,Heater time,Heater power,T", lambda k: (k, 5.5, max(0, k - 9), 2.5), 1),
        ("Time,A,Step time,Step,T", lambda k: (k, 5.5, k % 10, k // 10), 1),
        ("Time (s),A,Time (h),T", lambda k: (10 * k, 5.5, round(k / 360, 2)), 10),
        ("time,t_amb,t1,T", lambda k: (60 * k, 5.5, 20 + 5 * k), 60),
        ("time,t1,h1,t2,h2", lambda k: (10 * k, 45.5, 3.5, 48 + k / 8), 10),
        ("Date,Logger,Time,T", lambda k: (at(0, "%d/%m/%Y"), 7, at(k, "%X")), 1),
        ("Hours,Min,Max,T", lambda k: (k, 20, 25), 3600),
        ("time,h,T", lambda k: (k, '"1,200"'), 1),
        ("time,Tag,T", lambda k: (k, "heat" if k < 9 else "cool"), 1),
        ("time,Sensor,T", lambda k: (k, "Warning" if k == 9 else "OK"), 1),
        ("# Units: mm\ntime,back", lambda k: (k,), 1),
        ("Timestamp,Elapsed (h),T", lambda k: (at(60 * k), round(k / 60, 2)), 60),
        ("Year,DOY,Time,T", lambda k: at(3600 * k, "%Y %j %X").split(), 3600),
        ("Day,Hour,T", lambda k: divmod(8 * k, 24), 28_800),
        ("Bench 3,north,wall\nHour,Minute,Second,T", lambda k: at(10 * k, "%H %M %S").split(), 10),
        ("Year,Month,Day,Time (s),T", lambda k: (2024, 3, 1 + k // 4, 21_600 * (k % 4)), 21_600),
        ("ID,MESS_DATUM,T", lambda k: (433, at(3600 * k, "%Y%m%d%H")), 3600),
        ("Time,T", lambda k: (at(10 * k, "%y%m%d%H%M%S"),), 10),
        ("Time,T", lambda k: (at(10 * k, "%d.%m.%Y %H.%M.%S"),), 10),
        ("Time,T", lambda k: (at(10 * k, "%a %b %d %Y %X GMT+0100 (CET)"),), 10),
        ("Time,T", lambda k: (f"{k // 4}.{6 * (k % 4):02}:00:00",), 21_600),
        ("Time,T", lambda k: (f"{k // 4:02}:{6 * (k % 4):02}:00:00:000",), 21_600),
        ("Time,T", lambda k: (f"0h {k}m 0s",), 60),
        ("Date,Time,AM/PM,T", lambda k: at(3600 * k, "%m/%d/%Y %I:%M:%S %p").split(), 3600),
        ("Time,Fractional Seconds,T", lambda k: (at(k // 4), k % 4 / 4), 0.25),
        ("Time,T", lambda k: (at(600 * k + 3600 * (k > 9)) + (" CEST" if k > 9 else " CET"),), 600),
        ("Time_min_,T", lambda k: (k,), 60),
        ("Time..min.,T", lambda k: (k,), 60),
    ],
)
def test_is_read_rightly_with_no_warning(read, header, row, step):
    log = read(text(header, row))
    check(log, step)
    assert log.warnings == ()


@pytest.mark.parametrize(
    ("header", "row", "step", "key"),
    [
        ("Timestamp,Run time (h),T", lambda k: (at(600 * k), 1200 + k / 20), 600, "time"),
        ("Time,T", lambda k: (at(600 * k, "%H%M"),), 600, "time_unit"),
        ("Time,T", lambda k: (at(600 * k, "%H.%M"),), 600, "time_unit"),
        ("Date,Time,T", lambda k: (20240301, 1400 + k), 60, "time_unit"),
        ("Time,T", lambda k: (739_325 + k / 48,), 1800, "time_unit"),
        ("Time,T", lambda k: (638_460_054 * 10**9 + 10**8 * int(k),), 10, "time_unit"),
        ('("Time Step","A","flow-time","T")', lambda k: (k, 5.5, k / 20), 0.05, "time"),
        ("Time exp (s),A,Time model (s),T", lambda k: (k, 5.5, 4 * k), 1, "time = 3"),
        ("Time,A,Zweiter Lauf,T", lambda k: (k, 5.5, 4 * k), 1, "time = 3"),
        ("time,Name,T", lambda k: (k, "aab"[k % 3]), 1, "channel"),
    ],
)
def test_an_unsure_choice_names_its_key(read, header, row, step, key):
    log = read(text(header, row))
    check(log, step)
    assert [key in warning for warning in log.warnings] == [True]


@pytest.mark.parametrize(
    ("header", "row", "separator"),
    [
        ("min,F,F\nTime,A,T", lambda k: (k, 5.5), ","),
        ("# Units: min, degF, degF\nTime,A,T", lambda k: (k, 5.5), ","),
        ("# time in minutes, temperatures in degF\ntime,A,B", lambda k: (k, 5.5), ","),
        ("Time,Temperature (°F),\n(min),front,back", lambda k: (k, 5.5), ","),
        (",Temperature (°F),\nTime (min),front,back", lambda k: (k, 5.5), ","),
        ("Time_min_,A_C_,B_F_", lambda k: (k, 5.5), ","),
        ("Index  t  A  T\n [min] [°C] [°F]", lambda k: (k, k, 5.5), " "),
        (
            "% Time (min)   Temp (degF), Point: 1 Temp (degF), Point: 2",
            lambda k: (f"{k:<14}", f"{5.5:<21}"),
            " ",
        ),
    ],
)
def test_units_are_found_wherever_they_stand(read, header, row, separator):
    log = read(text(header, row, separator))
    check(log, 60, "F")
    assert log.warnings == ()


@pytest.mark.parametrize("heading", ["sensor_id", "SerialNumber"])
def test_numbered_channels_need_not_come_in_turn(read, heading):
    is_first = np.random.default_rng(0).random(30) < 0.5
    rows = (f"{k},{17 if is_first[k] else 203},{k / 8 + 30 * is_first[k]}\n" for k in ROWS)
    log = read(f"time,{heading},T\n" + "".join(rows))
    assert_array_equal(log.times[np.isfinite(log[17])], ROWS[is_first])


@pytest.mark.parametrize("cell", [lambda k: 500 + 7 * k % 11, lambda k: ["ON", "OFF"][k % 2]])
def test_a_coarse_clock_makes_no_channels(read, cell):
    assert_array_equal(read(text("time,adc,T", lambda k: (k // 2, cell(k))))["T"], READINGS)


def test_each_column_of_a_long_table_has_its_own_units(read):
    rows = (f"{k},{'AB'[k % 2]},{68 + k},°F,{400 + k},W/m2\n" for k in ROWS)
    log = read("time,sensor,temp,unit,flux,flux unit\n" + "".join(rows))
    assert (log.units["A temp"], log.units["B flux"]) == ("F", "W/m2")


def test_runs_may_be_paired_by_their_names_alone(read):
    log = read(text("T2,time1,time2,T1", lambda k: (5.5, k, 2 * k)))
    assert_array_equal(log.times[np.isfinite(log["T2"])], 2 * ROWS)


def test_a_serial_monitor_loses_no_reading_in_silence(read):
    lines = [f"09:30:0{k}.000 -> T: {20 + k} C, T: {30 + k} C\n" for k in range(9)]
    lines[3] = lines[3].replace("23 C", "ERR")
    lines[5] = lines[5].replace("25 C", "no answer")
    log = read("".join(lines))
    assert_array_equal([log["T"][3], log["T 2"][3], len(log)], [np.nan, 33, 8])
    assert ["line 6" in log.warnings[0], "'ERR'" in log.warnings[1]] == [True, True]


@pytest.mark.parametrize(
    ("stamp", "words"),
    [
        (lambda k: datetime(2024, 10, 26) + timedelta(hours=2 * k - (k > 13)), "back from summer"),
        (lambda k: datetime(2024, 4 + k // 12, 3, 2 * (k % 12)), "swapped day and month"),
    ],
)
def test_a_clock_that_slips_is_named(read, stamp, words):
    assert words in read(text("Time,T", lambda k: (stamp(int(k)),))).warnings[0]


def test_hundredths_after_a_colon_are_not_taken_for_seconds(read):
    with pytest.raises(InputError, match="Make that colon a point"):
        read(text("Time (mm:ss:cc),T", lambda k: (f"00:{k:02}:50",)))
