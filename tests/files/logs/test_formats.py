"""One log, written by each format's own library, always reads the same."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import h5py
import nptdms
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from diffheat.cli import main
from diffheat.errors import InputError
from diffheat.files.logs import limits

TIMES = np.arange(50) / 4
WALL = 20 + np.random.default_rng(0).normal(size=50)
AIR = np.linspace(5, 6, 50)
COLUMNS = {"time": TIMES, "wall": WALL, "air": AIR}
CSV = pd.DataFrame(COLUMNS).to_csv(index=False).encode()


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(**files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return written(write)


def hdf5(arrays, attributes=None, **options):
    def write(file):
        with h5py.File(file, "w", **options) as root:
            for name, values in arrays.items():
                root[name] = values
                root[name].attrs.update((attributes or {}).get(name, {}))

    return written(write)


def matlab(arrays, **options):
    return written(lambda file: scipy.io.savemat(file, arrays, **options))


def parquet(table):
    return written(lambda file: pyarrow.parquet.write_table(table, file))


def tdms(*channels):
    def write(file):
        with nptdms.TdmsWriter(file) as writer:
            writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])

    return written(write)


def matlab_7_3():
    content = hdf5({name: [values] for name, values in COLUMNS.items()}, userblock_size=512)
    return b"MATLAB 7.3 MAT-file".ljust(512) + content[512:]


def pandas_fixed():
    """As `DataFrame.to_hdf` lays it out."""
    arrays = {
        "df/axis0": np.array([b"wall", b"air"]),
        "df/axis1": (TIMES * 1e9).astype(int) + 1_700_000_000 * 10**9,
        "df/block0_items": np.array([b"wall", b"air"]),
        "df/block0_values": np.transpose([WALL, AIR]),
    }
    return hdf5(arrays, {"df/axis1": {"kind": b"datetime64", "name": b"N."}})


FRAME = pd.DataFrame(COLUMNS)
DURATIONS = pd.to_timedelta(TIMES, unit="s")
WAVEFORM = {"wf_increment": 0.25, "wf_start_offset": 0.0}
SAME = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped(**{"run/log.csv": CSV, "__MACOSX/._log.csv": b"\0\5"}),
    "zip with a picture": lambda: zipped(picture=b"\x89PNG", readme=b"Bench 3", log=CSV),
    "zipped workbook": lambda: zipped(log=written(lambda f: FRAME.round(12).to_excel(f))),
    "HDF5": lambda: hdf5({**COLUMNS, "rate": 4.0, "note": "dry"}),
    "HDF5, gzipped": lambda: gzip.compress(hdf5(COLUMNS)),
    "HDF5 groups": lambda: hdf5({"t": TIMES, "probes/wall": WALL, "room/air": AIR}),
    "HDF5 records": lambda: hdf5({"log": FRAME.to_records(index=False)}),
    "HDF5 big-endian": lambda: hdf5({k: values.astype(">f8") for k, values in COLUMNS.items()}),
    "HDF5 matrix": lambda: hdf5({"log": FRAME.to_numpy()}, {"log": {"columns": list(COLUMNS)}}),
    "HDF5, dates as text": lambda: hdf5(
        {**COLUMNS, "time": (np.datetime64("2024-03-01") + DURATIONS).to_numpy().astype("S")}
    ),
    "HDF5 with an opaque array": lambda: hdf5({**COLUMNS, "raw": np.zeros(50, "V4")}),
    "HDF5 of pandas": pandas_fixed,
    "MATLAB": lambda: matlab({**COLUMNS, "rate": 4, "note": "dry"}, do_compression=True),
    "MATLAB structure": lambda: matlab({"run": COLUMNS}, oned_as="column"),
    "MATLAB 7.3": matlab_7_3,
    "Parquet": lambda: written(FRAME.to_parquet),
    "Parquet, indexed": lambda: written(FRAME.set_index(TIMES)[["wall", "air"]].to_parquet),
    "Parquet, durations": lambda: written(FRAME.assign(time=DURATIONS).to_parquet),
    "Parquet, dates": lambda: written(
        FRAME.assign(time=pd.Timestamp("2024-03-31 01:59:55", tz="CET") + DURATIONS).to_parquet
    ),
    "Parquet, long": lambda: written(FRAME.melt("time").to_parquet),
    "TDMS waveforms": lambda: tdms(("g", "wall", WALL, WAVEFORM), ("g", "air", AIR, WAVEFORM)),
    "TDMS with a time": lambda: tdms(
        *(("g", name, values, {"wf_increment": 1.0}) for name, values in COLUMNS.items())
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_same_log(read, name):
    log = read(SAME[name]())
    assert_array_equal(log.times, TIMES)
    assert_allclose([log["wall"], log["air"]], [WALL, AIR], rtol=1e-13 if "book" in name else 0)
    assert log.warnings == ()


@pytest.mark.parametrize("name", [name for name in SAME if "workbook" not in name])
def test_a_damaged_file_is_an_input_error_or_a_shorter_log(read, name):
    content = SAME[name]()
    try:
        log = read(content[: len(content) // 2])
    except InputError as error:
        assert "log.csv" in str(error)
    else:
        assert name.startswith("TDMS")  # Whose format is made to survive that.
        assert any(np.isin(values, [WALL, AIR]).all() for values in log.columns.values())


def test_units_and_packing_come_from_attributes(read):
    stated = {
        "time": {"units": "minutes since 2024-05-14"},
        "T": {"units": "degF", "scale_factor": 0.1, "add_offset": 32, "_FillValue": -1},
    }
    log = read(hdf5({"time": [0, 1, 2], "T": np.array([0, -1, 1800], "i2")}, stated))
    assert_allclose([log.times, log.column("T", "C")], [[0, 60, 120], [0, np.nan, 100]])
    field = pa.field("T", pa.float32(), metadata={"units": "K"})
    table = pa.table([[0, 1], [300.1, 301]], pa.schema([("t", pa.int8()), field]))
    assert read(parquet(table)).column("T", "C")[0] == pytest.approx(26.95, abs=1e-12)


def test_groups_have_their_own_clocks_and_one_can_be_chosen(read):
    content = hdf5(
        {"a/t": [0, 1, 2], "a/T": [5, 6, 7], "b/t": [0, 2], "b/T": [8, 9], "c/x": range(7)}
    )
    log = read(content)
    assert_array_equal([log["a/T"], log["b/T"]], [[5, 6, 7], [8, np.nan, 9]])
    assert "Left out 'x'" in log.warnings[0]
    assert_array_equal(read(content, sheet="b")["T"], [8, 9])


def test_tdms_waveforms_keep_their_rates_starts_and_units(read):
    began = np.datetime64("2024-05-14T10:00:00")
    fast = {"wf_increment": 0.1, "wf_start_time": began, "unit_string": "Deg F"}
    slow = {"wf_increment": 0.3, "wf_start_time": began + np.timedelta64(600, "ms")}
    log = read(tdms(("g", "fast", np.arange(10.0), fast), ("g", "slow", np.arange(2.0), slow)))
    assert_allclose(log.times, np.arange(10) / 10)
    assert_allclose(log.times[np.isfinite(log["slow"])], [0.6, 0.9])
    assert log.units == {"fast": "F"}


def test_an_index_that_pandas_keeps_as_a_range(read):
    frame = pd.DataFrame({"T": [1.5, 2.5], "blank": None}, pd.RangeIndex(0, 20, 10, name="t (ms)"))
    assert_array_equal(read(written(frame.to_parquet)).times, [0, 0.01])


def test_records_and_matrices_may_list_their_units(read):
    stated = {"log": {"columns": list(COLUMNS), "units": ["min", "F", "K"]}}
    for values in (FRAME.to_records(index=False), FRAME.to_numpy()):
        log = read(hdf5({"log": values}, stated))
        assert (log.times[1], log.units) == (15, {"wall": "F", "air": "K"})


def test_a_matrix_without_names_is_judged_as_a_table_is(read):
    log = read(matlab({"data": FRAME.to_numpy()}))
    assert_array_equal([log.times, log["data 2"]], [TIMES, WALL])
    assert "taken as the time" in log.warnings[0]


def test_an_archive_of_several_logs_names_them(read):
    content = zipped(**{"a.csv": CSV, "b.csv": b"t,T\n0,1\n1,2\n"})
    assert "'a.csv', 'b.csv'" in read(content).warnings[0]
    assert_array_equal(read(content, sheet="b.csv")["T"], [1, 2])


def tar():
    def write(file):
        with tarfile.open(fileobj=file, mode="w:gz") as archive:
            entry = tarfile.TarInfo("log.csv")
            entry.size = len(CSV)
            archive.addfile(entry, io.BytesIO(CSV))

    return written(write)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (tar, "Unpack it"),
        (lambda: zipped(inner=zipped(log=CSV)), "Unpack it"),
        (lambda: zipped(a=b"\x89PNG", b=b"%PDF"), "None of the files"),
        (lambda: hdf5({"frames": np.zeros((3, 4, 5))}), "no array of readings"),
        (lambda: hdf5({"wall": WALL, "air": WALL}), "plainly the time"),
    ],
)
def test_what_is_no_log_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content())


ZEROS = {"t": np.zeros(20_000), "T": np.zeros(20_000)}


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("FILE_BYTES", lambda: gzip.compress(b"0,0\n" * 20_000)),
        ("FILE_BYTES", lambda: zipped(log=b"0,0\n" * 20_000)),
        ("FILE_BYTES", lambda: matlab({"run": ZEROS}, do_compression=True)),
        ("ROWS", lambda: hdf5(ZEROS)),
        ("CELLS", lambda: parquet(pa.table(ZEROS))),
        ("ROWS", lambda: tdms(("g", "T", ZEROS["T"], WAVEFORM))),
        ("TEXT_BYTES", lambda: parquet(pa.table({"t": range(100), "note": ["x" * 1000] * 100}))),
    ],
)
def test_the_limits_hold_for_what_is_unpacked(read, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 10_000)
    with pytest.raises(InputError, match="the limit is 10,000"):
        read(content())


def test_a_missing_library_is_named_with_its_command(read, monkeypatch):
    content = SAME["TDMS waveforms"]()
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match=r'npTDMS.*pip install ".*\[all\]"'):
        read(content)


@pytest.mark.parametrize(
    ("name", "file"), [("HDF5", "a.h5"), ("MATLAB", "a.mat"), ("HDF5 matrix", "a.h5")]
)
def test_inspect_tells_a_log_from_frames(tmp_path, capsys, name, file):
    (tmp_path / file).write_bytes(SAME[name]())
    assert main(["inspect", str(tmp_path / file)]) == 0
    assert "50, from 0 to 12.25 s" in capsys.readouterr().out
