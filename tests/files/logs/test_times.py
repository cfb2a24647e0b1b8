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


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Time", "%H:%M:%S %d/%b/%Y"),
        ("Time", "%I:%M:%S %p %m/%d/%Y"),
        ("Time", "%H:%M %Y-%m-%d"),
        ("Year,Month,Day,Hour,Minute,Second", "%Y,%m,%d,%H,%M,%S"),
        ("#YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"),
        ("Tag,Monat,Jahr,Uhrzeit", "%d,%m,%Y,%H:%M:%S"),
        ("Y,M,D,h,m,s", "%Y,%m,%d,%H,%M,%S"),
        ("Date,Hour,Min", "%Y-%m-%d,%H,%M"),
        ("Month,Day,Hour,Minute", "%m,%d,%H,%M"),
        ("Year,DOY,HHMM", "%Y,%j,%H%M"),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H%M"),
        ("Date,Time", "%Y%m%d,%H%M%S"),
        ("Date,Time", "%Y%m%d,%H:%M"),
        ("Timestamp", "%Y%m%d%H%M%S"),
    ],
)
@pytest.mark.parametrize("start", [datetime(2023, 12, 31, 22, 10), datetime(2024, 2, 28, 22, 10)])
def test_dates_in_any_order_or_spread_over_columns(read, header, form, start):
    minutes = np.array([0, 20, 40, 60, 80, 100, 120, 140, 3000, 3020])
    if header.startswith("Month") and start.month == 2:
        minutes = minutes[:-2]
    stamps = [(start + timedelta(minutes=int(k))).strftime(form) for k in minutes]
    log = read(table(*stamps, header=header))
    assert_array_equal(log.times, 60 * minutes)
    assert (list(log), log.warnings) == (["T"], ())


def test_fields_of_a_date_without_a_header_are_a_guess(read):
    text = "".join(f"2024,5,14,{9 + k // 3},{20 * (k % 3)},{21 + k},7.5\n" for k in range(8))
    log = read(text)
    assert_array_equal([log.times, log[6]], [1200 * np.arange(8), 21 + np.arange(8)])
    assert "Set time = 1" in log.warnings[0]
    assert read(text, time=1).warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        "Year,Month,Day,Time (s),T\n" + "".join(f"2024,5,14,{k},20\n" for k in range(9)),
        "Time,h,m,T\n" + "".join(f"{k},12,3,20\n" for k in range(9)),
        "Seconds,Minutes,Hours,T\n" + "".join(f"{k},{k / 60},{k / 3600},20\n" for k in range(9)),
        "Sample time,Time,T\n" + "".join(f"1,{k},20\n" for k in range(9)),
        "Start,Stamp,T\n"
        + "".join(f"2024-05-14 08:00:00,2024-05-14 09:00:0{k},20\n" for k in range(9)),
    ],
)
def test_the_column_that_keeps_the_time_wins(read, text):
    assert_array_equal(read(text).times, np.arange(9))


@pytest.mark.parametrize("header", ["", "k,x,T\n"])
@pytest.mark.parametrize(("start", "step"), [(0, 0.25), (1_700_000_000, 2), (45_000.25, 0.5)])
@pytest.mark.parametrize("first", [0, 1])
def test_a_counter_loses_to_a_clock_with_a_warning(read, header, start, step, first):
    log = read(header + "".join(f"{k + first},{start + k * step},20\n" for k in range(9)))
    assert_array_equal(log.times, start + step * np.arange(9))
    assert "Set time to confirm" in log.warnings[0]


def test_whole_seconds_do_not_lose_to_a_steady_rise(read):
    assert_array_equal(read("".join(f"{k},{20 + k / 2},5\n" for k in range(9))).times, range(9))


@pytest.mark.parametrize(("start", "step"), [(0.4, 10 / 86_400), (45_000.25, 0.5)])
def test_numbers_that_may_be_days_are_named(read, start, step):
    text = table(*(start + step * np.arange(9)))
    assert 'time_unit = "s"' in read(text).warnings[0]
    assert read(text, time_unit="d").warnings == ()


@pytest.mark.parametrize(
    ("stamps", "days", "order"),
    [
        (("03.06.23 10:00", "03.06.23 11:00", "03.08.23 10:00"), 2, "mdy"),
        (("01.01.2024", "01.02.2024", "01.03.2024"), 60, "dmy"),
    ],
)
def test_dots_do_not_settle_a_gap_of_a_month_in_silence(read, stamps, days, order):
    log = read(table(*stamps))
    assert log.times[-1] == days * 86_400
    assert f'date_order = "{order}"' in log.warnings[0]


@pytest.mark.parametrize("hours", [1 / 6, 1, 2, 3, 6])
@pytest.mark.parametrize(
    "day", [datetime(2024, 3, 31), datetime(2024, 3, 27), datetime(2024, 7, 7)]
)
@pytest.mark.parametrize("jump", [0, 1])
def test_summer_time_is_an_extra_hour_in_a_night_of_spring(read, hours, day, jump):
    moments = [day + timedelta(hours=hours * k) for k in range(-20, 20)]
    stamps = [one + timedelta(hours=jump * (one >= day.replace(hour=2))) for one in moments]
    assert len(read(table(*stamps)).warnings) == (jump and day.day == 31)


@pytest.mark.filterwarnings("error")
def test_a_time_that_overflows_is_left_out(read):
    assert_array_equal(read(table(0, 1, "1e999", 3)).times, [0, 1, 3])
