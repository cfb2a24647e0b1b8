"""Long tables and runs side by side, and the ordinary tables that look like them."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfc

import diffheat as dh
from diffheat.errors import InputError


def own(log, name):
    """A channel's times and readings."""
    present = np.isfinite(log[name])
    return [log.times[present], log[name][present]]


def lines(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [[header], *rows])


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    ticks=st.lists(st.sets(st.integers(0, 60), min_size=3, max_size=20), min_size=2, max_size=4),
    order=st.sampled_from(["by time", "by channel", "newest first"]),
    columns=st.permutations(range(3)),
    dated=st.booleans(),
)
def test_any_long_table_gives_each_channel_its_times(read, ticks, order, columns, dated):
    rows = [(t, f"probe {k}", 20.5 + k + t / 4) for k, ts in enumerate(ticks) for t in sorted(ts)]
    rows = rows if order == "by channel" else sorted(rows, reverse=order == "newest first")
    first = min(map(min, ticks)) if dated else 0
    stamp = np.datetime64("2024-05-14T23:59:30")
    rows = [(stamp + np.timedelta64(t, "s") if dated else t, *rest) for t, *rest in rows]
    header = ",".join(["time", "sensor", "value"][k] for k in columns)
    log = read(lines(header, ([row[k] for k in columns] for row in rows)))
    for k, times in enumerate(map(np.array, map(sorted, ticks))):
        assert_array_equal(own(log, f"probe {k}"), [times - first, 20.5 + k + times / 4])
    assert log.warnings == ()


def test_a_scanner_numbers_its_channels_and_states_each_unit(read):
    rows = [
        (3 * k + j + 1, 10 * k + j / 10, 101 + j, value + k, unit)
        for k in range(6)
        for j, (value, unit) in enumerate([(68, "F"), (20.5, "C"), (3.25, "mV")])
    ]
    log = read(lines("No,Time,Channel,Reading,Unit", rows))
    assert (log.units, log.warnings) == ({"101": "F", "102": "C", "103": "mV"}, ())
    assert_array_equal(own(log, 102), [10 * np.arange(6) + 0.1, 20.5 + np.arange(6)])


def test_home_assistant_has_states_that_are_no_numbers(read):
    rows = [
        ("sensor.a", state, f"2024-05-14T09:0{k}:00Z")
        for k, state in enumerate([1, "unavailable", 3])
    ]
    rows += [
        ("switch.b", state, f"2024-05-14T09:0{k}:30Z") for k, state in enumerate(["on", "off"] * 3)
    ]
    log = read(lines("entity_id,state,last_changed", rows))
    assert_array_equal(own(log, "sensor.a"), [[0, 120], [1, 3]])
    assert "'unavailable'" in log.warnings[0]
    with pytest.raises(InputError, match=r"'on' .* not a number"):
        log["switch.b"]


def test_influxdb_names_a_channel_by_its_field_and_its_tags(read):
    header = (
        "#group,false,false,true,true,false,false,true,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,"
        "string,string\n#default,_result,,,,,,,,\n"
        ",result,table,_start,_stop,_time,_value,_field,_measurement,room"
    )
    span = "2024-05-14T00:00:00Z,2024-05-15T00:00:00Z"
    series = [(field, room) for field in ("temp", "hum") for room in ("hall", "attic")]
    text = "\n".join(
        lines(
            header,
            [
                ("", "", j, span, f"2024-05-14T09:0{k}:0{j}Z", 10 * j + k, field, "m", room)
                for k in range(5)
            ],
        )
        for j, (field, room) in enumerate(series)
    )
    log = read(text)
    assert (list(log), log.warnings) == ([" ".join(pair) for pair in series], ())
    assert_array_equal(own(log, "hum attic"), [60 * np.arange(5) + 3, 30 + np.arange(5)])


def test_a_label_may_have_several_readings(read):
    rows = [(k, name, 20 + k + j, 50 - k - j) for k in range(4) for j, name in enumerate("AB")]
    log = read(lines("Time,Device,T (°F),RH (%)", rows))
    assert_array_equal([log["B T"], log["B RH"]], [21 + np.arange(4), 49 - np.arange(4)])
    assert log.units["A T (°F)"] == "F"


def test_a_clock_without_a_date_starts_again_with_each_channel(read):
    rows = [(f"{h:02}:00:00", name, h) for name in "ab" for h in range(24)]
    log = read(lines("Time,Sensor,T", rows))
    assert_array_equal([log.times / 3600, log["a"], log["b"]], [np.arange(24)] * 3)


@pytest.mark.parametrize("names", [("north", "south"), (7, 9)])
def test_labels_under_any_heading_are_a_guess_that_can_be_settled(read, names):
    text = lines("t,Ort,T", [(k, names[k % 2], 20 + 30 * (k % 2) + k / 10) for k in range(20)])
    assert 'channel = ["Ort"]' in read(text).warnings[0]
    settled = read(text, channel="Ort")
    assert (own(settled, names[1])[0][0], settled.warnings) == (1, ())
    assert len(own(read(text, channel=False), "T")[0]) == 20


@pytest.mark.parametrize(
    ("heading", "label"),
    [
        ("Phase", lambda k: ["heat", "hold", "cool"][k // 10]),
        ("Name", lambda k: ["warm-up", "test"][k // 15]),
        ("Heater", lambda k: ["on", "off"][k % 2]),
        ("Relay", lambda k: k % 2),
        ("Sensor", lambda k: ["OK", "FAIL"][k % 7 == 3]),
        ("Sensor", lambda k: 500 + k // 4),
        ("Regime", lambda k: ["film", "nucleate"][k // 3 % 2]),
        ("Event", lambda k: "door" if k in (4, 9) else ""),
        ("Channel", lambda k: "A"),
    ],
)
@pytest.mark.parametrize("rows_a_tick", [1, 3])
def test_a_column_that_describes_the_rows_names_no_channels(read, heading, label, rows_a_tick):
    values = 20 + np.arange(30) / 4
    log = read(
        lines(f"t,{heading},T", [(k // rows_a_tick, label(k), values[k]) for k in range(30)])
    )
    assert_array_equal(log["T"], values)


@pytest.mark.parametrize(
    "header",
    [
        "Time,A,Time,B",
        "Time (s) Run #1,A,Time (s) Run #2,B",
        "Run 1: Time (s),A,Run 2: Time (s),B",
        "time1,A,time2,B",
        "t1,A,t2,B",
        "Time,A,Time.1,B",
        "time_A,A,time_B,B",
        "A,Time A,B,Time B",
    ],
)
def test_runs_side_by_side_keep_their_times_and_lengths(read, header):
    rows = [[k / 2, 20 + k, *([2 * k, 50 - k] if k < 6 else ["", ""])] for k in range(9)]
    if header.startswith("A"):
        rows = [[row[k] for k in (1, 0, 3, 2)] for row in rows]
    log = read(lines(header, rows))
    assert_array_equal(own(log, "A"), [np.arange(9) / 2, 20 + np.arange(9)])
    assert_array_equal(own(log, "B"), [2 * np.arange(6), 50 - np.arange(6)])
    assert log.warnings == ()


def test_dates_side_by_side_count_from_the_earliest(read):
    rows = [(k, f"14.05.2024,00:0{k}:10", k, f"13.05.2024,23:5{k + 4}:00", 9 - k) for k in range(5)]
    log = read(lines("Scan,Date,Time,A,Date,Time,B", rows))
    assert_array_equal(own(log, "A")[0], 370 + 60 * np.arange(5))
    assert_array_equal(own(log, "B")[0], 60 * np.arange(5))


def test_a_given_time_puts_all_on_one_clock_but_not_in_silence(read):
    log = read(lines("Time,A,Time,B", [(k, 1, 2 * k, 2) for k in range(5)]), time=3)
    assert_array_equal(log.times, 2 * np.arange(5))
    assert "'A'" in log.warnings[0]


@pytest.mark.parametrize(
    ("header", "other"),
    [
        ("Time,A,Time,B", lambda k: k),
        ("Time (s),A,Time (min),B", lambda k: round(k / 60, 3)),
        ("Time,A,Heating time,B", lambda k: max(0, k - 4)),
        ("Time,A,Sample time,B", lambda k: 1),
    ],
)
def test_a_second_time_column_need_not_be_a_second_clock(read, header, other):
    log = read(lines(header, [(k, 20.5, other(k), 30.5) for k in range(10)]))
    assert_array_equal([log.times, log["B"]], [np.arange(10), np.full(10, 30.5)])
    assert log.warnings == ()


def test_time_columns_that_differ_and_own_no_readings_are_named(read):
    text = lines("Time 1,Time 2,A,B", [(k, 3 * k, 1, 2) for k in range(10)])
    assert "time = 2" in " ".join(read(text).warnings)


@pytest.mark.slow
def test_a_fit_takes_each_sensor_at_its_own_times_and_says_what_it_read(read):
    # A half space of unit properties, whose face is raised by 50 K.
    rows = sorted(
        (t, name, 1.8 * (20 + 50 * erfc(depth / (2 * np.sqrt(t + 1e-300)))) + 32)
        for name, depth, times in (
            ("a", 0.5, np.arange(40) / 40),
            ("b", 1.0, np.arange(1, 30) / 31),
        )
        for t in times
    )
    log = read(lines("Time (s),Sensor,Value (°F)", rows))
    material = dh.Material(conductivity=dh.Unknown(2), density=1, specific_heat=1)
    body = dh.Slab([dh.Layer(np.inf, material)])
    problem = dh.Problem(body, {"front": dh.Temperature(70)}, 20, temperature_unit="C")
    result = dh.fit(problem, log, [dh.Sensor("a", 0.5), dh.Sensor("b", 1.0)], check=False)
    assert_allclose(result["layer1.conductivity"].value, 1, rtol=1e-4)
    said = "time from column 'Time (s)' in s, each channel on its own clock, step 0.025 s; "
    assert said + "'a', 'b' in °F" in str(result)
