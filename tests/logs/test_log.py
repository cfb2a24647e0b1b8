import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffheat.errors import InputError
from diffheat.logs.data_frames import as_log
from diffheat.logs.log import Log


@pytest.mark.parametrize("name", ["TC 1 (°F)", " tc 1 ", "TC1", "TC_1", "TC 1 [degF]"])
def test_a_column_is_found_however_it_is_typed(name):
    assert Log([0], {"TC 1 (°F)": [1], "TC 10": [2]})[name] == [1]


def test_an_exact_name_wins():
    log = Log([0], {"t1": [1], "T1": [2], "T1 (K)": [3]})
    assert [log[name][0] for name in ("t1", "T1", "t1 (k)")] == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "message"),
    [("Wal", "found are 'Wall', 'T \\(C\\)', 'T \\(F\\)'. Did you mean 'Wall'"), ("T", "several")],
)
def test_a_missing_or_ambiguous_column_lists_those_found(name, message):
    with pytest.raises(InputError, match=message):
        Log([0], {"Wall": [1], "T (C)": [2], "T (F)": [3]})[name]


def test_only_stated_temperatures_are_converted():
    columns = {"c": [100], "k": [373.15], "f": [212], "q": [7], "none": [7]}
    log = Log([0], columns, units={"c": "°C", "k": "K", "f": "F", "q": "W/m2"})
    assert_allclose([log.column(name, "C")[0] for name in log], [100, 100, 100, 7, 7])
    assert_allclose([log.column(name, "K")[0] for name in log], [373.15] * 3 + [7, 7])


@pytest.mark.parametrize(
    ("names", "units"),
    [(["T_A", "T_B", "T_C"], []), (["T_F"], []), (["Temp_F"], ["F"]), (["a_K", "b_K"], ["K", "K"])],
)
def test_a_last_letter_is_a_unit_only_where_the_names_show_it(names, units):
    assert list(Log(None, dict.fromkeys(names, 1.0)).units.values()) == units


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1, 1], [1, 2, 3], "row 3 .* must increase"),
        ([0, np.nan], [1, 2], "row 2 "),
        ([], [], "no samples"),
        ([0, 1], [1], "has 1 values"),
        ([0, 1], [[1, 2]], "one-dimensional"),
        ([0, 1], ["a", "b"], "real numbers"),
        (None, [1, 2], "one number a column"),
    ],
)
def test_bad_arrays_are_refused(times, values, message):
    with pytest.raises(InputError, match=message):
        Log(times, {"T": values})


STAMPS = pd.to_datetime(["2024-03-01 23:59:00", "2024-03-02 00:00:00"])


@pytest.mark.parametrize(
    "data",
    [
        {"time": [0, 60], "T": [1, np.nan]},
        {"T": np.ma.masked_equal([1, 9], 9), "t (min)": [0, 1]},
        pd.DataFrame({"Time": [0, 60], "T": [1, np.inf], "note": ["a", "b"]}),
        pd.DataFrame({"when": STAMPS, "T": pd.array([1, None], "Int64")}),
        pd.DataFrame({"time": STAMPS.astype(str), "T": [1, None]}),
        pd.DataFrame({"T": [1, None]}, index=STAMPS),
        pd.DataFrame({"T": [1, None]}, index=STAMPS.tz_localize("UTC")),
        pd.DataFrame({"T": [1, None]}, index=STAMPS - STAMPS[0]),
        pd.DataFrame({"T": [1, None]}, index=[0.0, 60.0]),
        pd.DataFrame({"T": [1, None]}, index=pd.Index([0, 60], name="time")),
    ],
)
def test_frames_and_mappings_become_logs(data):
    log = as_log(data)
    assert_array_equal([log.times, log["T"]], [[0, 60], [1, np.nan]])
    assert as_log(log) is log


def test_row_numbers_are_not_taken_for_time():
    frame = pd.DataFrame({"x": [5, 6], "T": [1, 2]})
    with pytest.raises(InputError, match="plainly the time"):
        as_log(frame)
    assert_array_equal(as_log(frame, time="x").times, [5, 6])


@pytest.mark.parametrize("data", [{"a": 1, "b": 2.5}, pd.DataFrame({"a": [1], "b": [2.5]})])
def test_single_numbers_are_steady_readings(data):
    log = as_log(data)
    assert log.times is None
    assert_array_equal(log["b"], np.array([2.5]), strict=True)


@pytest.mark.parametrize(
    "name", ["TempF", "Temp_F_Avg", "TC degF mean", "T °F avg", "TemperatureFahrenheit", "Temp..F."]
)
def test_a_scale_is_found_among_the_words_of_a_name(name):
    assert Log([0], {name: [212.0]}).column(name, "C") == pytest.approx([100])


def test_letters_that_count_probes_or_name_a_type_are_no_scale():
    assert Log([0], {name: [1.0] for name in ("TempE", "TempF", "TempK")}).units == {}
    assert Log([0], {"TempK": [1.0]}).units == {}


def test_a_time_in_an_unknown_unit_is_warned_of():
    assert "'years' is no known unit" in as_log({"Time (years)": [0, 1], "a": [1, 2]}).warnings[0]
    assert as_log({"Time (min)": [0, 1], "a": [1, 2]}).warnings == ()
