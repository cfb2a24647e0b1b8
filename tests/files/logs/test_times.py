from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffheat.errors import InputError


def table(*times, header="Time"):
    return f"{header},T\n" + "".join(f"{time},{20 + k}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("Time", 1), ("t (ms)", 1e-3), ("time_min", 60), ("Zeit [h]", 3600), ("Elapsed/s", 1)],
)
def test_numeric_times_are_converted_but_not_shifted(read, header, seconds):
    log = read(table(2, 3.5, header=header))
    assert_allclose(log.times, [2 * seconds, 3.5 * seconds], rtol=1e-15)
    assert log.warnings == ()


def test_time_units_come_from_a_row_or_an_option(read):
    assert_array_equal(read("Time,T\nmin,C\n1,20\n2,21\n").times, [60, 120])
    assert_array_equal(read("# Time in minutes\n" + table(1, 2)).times, [60, 120])
    assert_array_equal(read(table(1, 2), time_unit="hours").times, [3600, 7200])
    assert_array_equal(read(table(1, 2, header="Scan"), time="scan", time_unit=0.5).times, [0.5, 1])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d,%H:%M:%S",
        "%H:%M:%S,%d.%m.%Y",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%m/%d/%Y %H:%M:%S:000",
        "%y/%m/%d %H:%M:%S",
        "%d-%b-%Y %H:%M:%S",
        '"%B %d, %Y %I:%M %p"',
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d_%H%M%S",
        "%Y-%m-%d %H:%M",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%H:%M",
    ],
)
def test_dates_and_clocks_count_from_the_first_row_across_midnight(read, form):
    start = datetime(2024, 2, 29, 23, 58)
    stamps = [(start + timedelta(minutes=k)).strftime(form) for k in range(4)]
    header = "Date,Time" if "," in form and '"' not in form else "Time"
    log = read(table(*stamps, header=header), time="Time")
    assert_array_equal(log.times, [0, 60, 120, 180])
    assert list(log.columns) == ["T"]


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        (("12:59:59", "01:00:00", "01:00:01"), (0, 1, 2)),
        (("59:59.5", "00:00.0", "00:00.5"), (0, 0.5, 1)),
        (("59:59", "1:00:00", "1:00:01"), (0, 1, 2)),
        (("23:00:00", "25:00:00", "100:00:00"), (0, 7200, 277200)),
        (("0 days 23:00:00", "1 days 01:00:00"), (0, 7200)),
        (("2024-10-27T02:59:00+02:00", "2024-10-27T02:00:00+01:00"), (0, 60)),
        (("2024-03-01", "2024-03-03"), (0, 172800)),
        (("01/02/2024 10:00", "01/02/2024 10:01"), (0, 60)),
        (("01.02.2024", "02.02.2024"), (0, 86400)),
        (("00:00:01", "00:00:00", "23:59:59", "23:59:58"), (0, 1, 2, 3)),
    ],
)
def test_other_clocks(read, stamps, seconds):
    log = read(table(*stamps))
    assert_array_equal(log.times, seconds)
    assert log.warnings == ()


@pytest.mark.parametrize("header", ["Timestamp T", "Date Time T"])
def test_a_date_and_a_clock_between_spaces(read, header):
    log = read(f"{header}\n2024-03-01 11:59:59 PM 20\n2024-03-02 12:00:01 AM 21\n")
    assert_array_equal([log.times, log["T"]], [[0, 2], [20, 21]])


@pytest.mark.parametrize("time", [None, "Date", "Time", ["Date", "Time"], 1])
def test_date_clock_and_milliseconds_are_joined(read, time):
    text = "Date;Time;ms;T\n2024/03/01;10:00:00;500;20\n2024/03/03;10:00:00;0;21\n"
    assert_array_equal(read(text, time=time).times, [0, 172799.5])


def test_an_ambiguous_date_names_the_key_that_settles_it(read):
    text = table("01/02/2024 10:00", "01/03/2024 12:00")
    with pytest.raises(InputError, match=r"line 3 .* date_order"):
        read(text)
    assert read(text, date_order="mdy").times[1] == 26 * 3600
    assert read(text, date_order="dmy").times[1] == (29 * 24 + 2) * 3600


def test_an_ambiguous_clock_names_the_key_that_settles_it(read):
    with pytest.raises(InputError, match="time_unit"):
        read(table("10:15", "10:16"))
    assert read(table("10:15", "10:16"), time_unit="min").times[1] == 60
    assert read(table("10:15", "10:16"), time_unit="s").times[1] == 1
    assert read(table("10:15", "10:16", header="Time (mm:ss)")).times[1] == 1


@pytest.mark.parametrize(
    ("text", "seconds", "warning"),
    [
        (table("01/02/2024 23:59", "02/02/2024 00:00"), (0, 60), 'date_order = "dmy"'),
        (table(45352.5, 45352.50011574074), (0, 10), "spreadsheet"),
        (table(1709287200000, 1709287200250), (0, 0.25), "ms since 1970"),
        (table(0, 5, header="Time (ticks)"), (0, 5), "time_unit"),
        (table(0, 5, header="x"), (0, 5), "taken as the time"),
        ("1,0,20\n2,0.1,21\n", (1, 2), "taken as the time"),
        (
            table(*(f"2024-03-31 {t}" for t in ("01:58", "01:59", "03:00", "03:01"))),
            (0, 60, 3720, 3780),
            "summer",
        ),
        (table(0, 1, 3, 2, 4), (0, 1, 2, 3, 4), "Sorted line 5"),
        (table(5, 6, 0, 8), (5, 6, 8), "Left out line 4"),
        (table(5, 6, 700, 8, 9), (5, 6, 8, 9), "Left out line 4"),
        (table(0, 1, 1, 2, 3), (0, 1, 2, 3), "repeats on line 4"),
        (table(0, 1, 1, 2, 2, 3), (0.5, 1, 1.5, 2, 2.5, 3), "spread evenly"),
        ("t,T\n0,5\n1,6\n2,7\n1,6\n2,7\n3,8\n", (0, 1, 2, 3), "lines 5 and 6"),
    ],
)
def test_guesses_and_repairs_are_reported(read, text, seconds, warning):
    log = read(text)
    assert_array_equal(log.times, seconds)
    assert len(log.warnings) == 1
    assert warning in log.warnings[0]


def test_seconds_since_midnight_are_not_a_spreadsheets_days(read):
    assert_array_equal(read(table(45352.01, 45352.02)).times, [45352.01, 45352.02])


def test_a_stopwatch_refines_a_coarse_clock(read):
    log = read("Time,Elapsed,T\n10:00:00,0,20\n10:00:00,0.6,21\n10:00:01,1.2,22\n")
    assert_array_equal(log.times, [0, 0.6, 1.2])


def test_readings_at_one_time_are_averaged(read):
    log = read("t,a,b\n0,1,1\n1,2,\n1,4,5\n2,6,6\n")
    assert_array_equal([log["a"], log["b"]], [[1, 3, 6], [1, 5, 6]])


def test_a_restarted_clock_is_named_by_line_and_either_part_can_be_read(read):
    text = table(0, 1, 2, 0, 1, 2)
    with pytest.raises(InputError, match=r"from 2 s to 0 s at line 5 .* lines = \[5, inf\]"):
        read(text)
    assert_array_equal(read(text, lines=[1, 4])["T"], [20, 21, 22])
    assert_array_equal(read(text, lines=[5, np.inf])["T"], [23, 24, 25])


def test_a_window_keeps_the_logs_own_times(read):
    log = read(table(0, 1, 2, 3), window=[1, 2])
    assert_array_equal([log.times, log["T"]], [[1, 2], [21, 22]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table(0, 1), {"window": [5, 6]}, "runs from 0 to 1 s"),
        (table(0, 1), {"time": "Tiem"}, "columns found are 'Time', 'T'. Did you mean 'Time'"),
        (table(1, 2, header="Sample"), {}, "also set time_unit"),
        (table(1, 1, 1), {}, "never changes"),
        (table("2024-02-30", "2024-03-01"), {}, "line 2 .* not a date"),
        (table("13/01/2024", "14/01/2024"), {"date_order": "mdy"}, "month first"),
        ("Time,a,b\nnoon,1,2\nlater,2,3\n", {}, "'noon' .* not a time"),
        ("Time,a,b\n2024-W09-5T10,1,2\n2024-W09-5T11,2,3\n", {}, "not a time"),
    ],
)
def test_times_that_cannot_be_used_are_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
