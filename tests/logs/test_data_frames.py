"""The same readings in each library's table give the same log."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from diffheat.errors import InputError
from diffheat.logs.data_frames import as_log
from diffheat.logs.log import Log

TIMES = np.array([0, 60, 120, 240.0])
WALL = np.array([20, np.nan, 22, 23])
DURATIONS = (1000 * TIMES).astype("m8[ms]")
DATES = np.datetime64("2024-03-31T00:59") + DURATIONS
BOTH = pd.DataFrame({"time": TIMES, "wall": WALL, "air": 5.0})
POLARS = pl.DataFrame({"when": DATES, "wall": [20, None, 22, 23], "note": list("abcd")})

SAME = {
    "series": pd.Series(WALL, TIMES, name="wall"),
    "series by dates": pd.Series(WALL, DATES, name="wall").tz_localize("UTC").tz_convert("CET"),
    "series by minutes": pd.Series(WALL, pd.Index([0, 1, 2, 4], name="t (min)"), name="wall"),
    "long frame": BOTH.melt("time"),
    "series by two levels": BOTH.melt("time").set_index(["variable", "time"])["value"],
    "series by periods": pd.Series(WALL, pd.PeriodIndex(DATES, freq="min"), name="wall"),
    "frame with a date that stands still": BOTH.set_index("time").assign(began=DATES[0]),
    "dataset along another dimension": xr.Dataset(
        {"wall": ("obs", WALL)}, {"time": ("obs", TIMES), "obs": range(4)}
    ),
    "polars": POLARS,
    "polars, lazy": POLARS.lazy(),
    "polars with a zone": POLARS.with_columns(pl.col("when").dt.convert_time_zone("CET")),
    "polars, durations": pl.DataFrame({"t": DURATIONS, "wall": WALL}),
    "arrow": pa.table({"when": DATES, "wall": [20, None, 22, 23]}),
    "records": BOTH.to_records(index=False),
    "data array": xr.DataArray(WALL, {"time": DATES}, name="wall"),
    "data array in minutes": xr.DataArray(
        WALL, {"t": ("t", TIMES / 60, {"units": "minutes"})}, "t", name="wall"
    ),
    "data array of sensors": xr.DataArray(
        [WALL, 0 * WALL], [("probe", ["wall", "air"]), ("time", TIMES)]
    ),
    "dataset": xr.Dataset({"wall": ("time", WALL), "depth": 0.1}, {"time": DURATIONS}),
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_same_log(name):
    log = as_log(SAME[name])
    assert_array_equal([log.times, log["wall"]], [TIMES, WALL])
    assert log.warnings == ()


def test_xarray_states_units_in_its_attributes():
    array = xr.DataArray([32, 212], {"time": [0, 1]}, name="T", attrs={"units": "degF"})
    assert_array_equal(as_log(array).column("T", "C"), [0, 100])


def test_a_long_frame_states_units_in_a_column():
    frame = BOTH.melt("time").assign(unit=["°F"] * 4 + ["K"] * 4)
    assert as_log(frame).units == {"wall": "F", "air": "K"}


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (BOTH.assign(time=1.7e12 + 1000 * TIMES), "too large"),
        (BOTH.assign(**{"time.1": 2 * TIMES}), "'time.1' differs"),
    ],
)
def test_a_doubtful_time_is_named(frame, words):
    assert words in as_log(frame).warnings[0]


def test_values_by_name_are_steady_readings():
    for data in (pd.Series({"a": 20, "b": 30}), xr.DataArray([20, 30], {"probe": ["a", "b"]})):
        log = as_log(data)
        assert (log.times, log["b"]) == (None, [30])


def test_a_log_takes_the_columns_of_polars():
    assert_array_equal(Log(POLARS["when"], POLARS.select("wall"))["wall"], WALL)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.Series(WALL, name="wall"), "index"),
        (pl.Series("wall", WALL), "with their times"),
        (xr.DataArray(WALL, dims="time"), "coordinate"),
        (xr.DataArray(np.ones((2, 2, 2)), {"time": [0, 1]}, ("time", "y", "x")), "fit_frames"),
    ],
)
def test_readings_without_times_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        as_log(data)
