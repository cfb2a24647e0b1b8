"""One stack, saved in every way, reads as the same numbers."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import diffheat as dh
from diffheat.cli import main
from diffheat.files.case.load import load_case
from diffheat.files.frames.reader import read_mask
from diffheat.files.frames.times import read_times

STACK = np.random.default_rng(0).uniform(15, 90, (12, 5, 6)).round(2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(path, expected=STACK, **options):
    frames = dh.read_frames(path, **options)
    assert frames.shape == expected.shape
    np.testing.assert_array_equal(frames.values[3:7], expected[3:7])
    np.testing.assert_array_equal(frames.values[:], expected)
    return frames


def text(table, delimiter=",", end="\n"):
    return "".join(delimiter.join(f"{one:.2f}" for one in row) + end for row in table)


def test_binary_files():
    np.save("a.npy", STACK)
    np.savez("a.npz", time=np.arange(12), frames=STACK)
    tifffile.imwrite("a.tif", STACK, photometric="minisblack")
    scipy.io.savemat("a.mat", {"run": {"T": STACK.transpose(1, 2, 0), "rate": 50}})
    with h5py.File("a.h5", "w") as file:
        file["run/frames"], file["run/background"] = STACK, STACK[0]
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["T"] = STACK.transpose(1, 2, 0).T
    for name in ("a.npy", "a.npz", "a.tif", "a.h5"):
        assert assert_reads(name).warnings == ()
    for name in ("a.mat", "new.mat"):
        assert assert_reads(name, time_axis=2).warnings == ()
        assert "time_axis = 2" in dh.read_frames(name).warnings[0]


def test_a_dataset_is_named_and_states_its_calibration():
    with h5py.File("a.h5", "w") as file:
        file["raw"], file["other"] = STACK.astype(int), STACK
        file["raw"].attrs.update(scale_factor=0.01, add_offset=250, units="degK")
    with pytest.raises(dh.InputError, match=r"other .*raw .*Set dataset"):
        dh.read_frames("a.h5")
    frames = assert_reads("a.h5", STACK.astype(int), dataset="/raw")
    assert (frames.scale, frames.offset, frames.unit) == (0.01, 250, "K")


EXPORTS = {
    "plain": text,
    "preamble": lambda t: "Filename = run 7\nSize = 6,5\n6,5\nTime = 12:00:01.5\n\n" + text(t),
    "label": lambda t: "File: a.seq\n\nFrame 1," + text(t).replace("\n", "\n,")[:-1],
    "german": lambda t: (
        "[Settings]\r\nTempUnit=°C\r\n[Data]\r\n" + text(t, ";", ";\r\n").replace(".", ",")
    ),
    "tabs": lambda t: text(t, "\t").replace(".", ",") + "\nEnd of data\n",
    "spaces": lambda t: text(t, "  "),
    "padded": lambda t: "Size,6,5,,,\n" + text(t),
    "rulers": lambda t: ",1,2,3,4,5,6\n" + text(np.c_[np.arange(len(t)), t]),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_a_folder_in_natural_order(name):
    Path("run").mkdir()
    for number, frame in enumerate(STACK):
        Path(f"run/rec-07_{number}.csv").write_bytes(EXPORTS[name](frame).encode("cp1252"))
    frames = assert_reads("run")
    assert (frames.numbers, frames.warnings) == (None, ())
    assert frames.unit == ("C" if name == "german" else None)


def test_missing_files_are_dropped_frames_and_a_short_one_is_named():
    Path("run").mkdir()
    numbers = [0, 1, 2, 3, 5, 6, 7, 10, 11, 12, 13, 14]
    for number, frame in zip(numbers, STACK, strict=True):
        Path(f"run/f{number + 8}.csv").write_text(text(frame))
    assert assert_reads("run").numbers.tolist() == numbers
    Path("run/f9.csv").write_text(text(STACK[1, :3]))
    with pytest.raises(dh.InputError, match=r"f9.csv holds \(3, 6\)"):
        dh.read_frames("run").values[:]


def test_a_line_scan_with_its_times():
    scan = STACK[:, 0]
    Path("scan.csv").write_text("time (ms),a,b,c,d,e,f\n" + text(np.c_[20 * np.arange(12), scan]))
    assert "first column" in assert_reads("scan.csv", scan).warnings[0]
    Path("times.txt").write_text("Time [ms]\n" + text(20 * np.arange(12)[:, None]))
    for name in ("scan.csv", "times.txt"):
        np.testing.assert_allclose(read_times(Path(name)), 0.02 * np.arange(12))
    Path("scan.csv").write_text(text(scan[:6]) + "1,2\n" + text(scan[6:]))
    with pytest.raises(dh.InputError, match="Line 7"):
        dh.read_frames("scan.csv")


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.mat", "a.tif", "a.npz", "a.csv"])
def test_a_damaged_file_is_named(name):
    Path(name).write_bytes(b"nothing of use")
    with pytest.raises(dh.InputError, match=name):
        dh.read_frames(name)


def test_a_tiff_without_its_library_or_in_colour(monkeypatch):
    tifffile.imwrite("a.tif", np.zeros((9, 5, 6, 3), np.uint8), photometric="rgb")
    with pytest.raises(dh.InputError, match="radiometric"):
        dh.read_frames("a.tif")
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(dh.InputError, match=r'pip install "diffheat\[all\]"'):
        dh.read_frames("a.tif")


def test_inspect_writes_a_case_that_loads(capsys):
    np.save("a.npy", (100 * STACK).astype(np.uint16))
    assert main(["inspect", "a.npy", "--case", "case.toml"]) == 0
    assert "12 frames of 5 rows by 6 columns" in capsys.readouterr().out
    case = load_case("case.toml", with_camera=True)
    frames, camera = case.camera.read()
    assert (frames.shape, camera.rest_frames) == (STACK.shape, 1)
    assert all(key in case.warnings[0] for key in ("face", "frame_rate", "pixel_size", "scale"))
    assert main(["solve", "case.toml", "--out", "out"]) == 2
    assert "diffheat fit" in capsys.readouterr().err


CLOCK = np.delete(np.arange(13) / 30, 5)


@pytest.mark.parametrize("margin", [[CLOCK], [np.arange(12), CLOCK]])
def test_uneven_times_and_a_footer_are_no_pixels(margin):
    scan = (20 + STACK[:, 0] / 50).round(2)
    table = np.column_stack([*margin, scan])
    Path("scan.csv").write_text(text(table) + "Mean," + text(table[:1, 1:]))
    assert "left out" in assert_reads("scan.csv", scan).warnings[0]
    np.testing.assert_allclose(read_times(Path("scan.csv")), CLOCK, atol=0.005)


@pytest.mark.parametrize("between", ["\n", "Frame 2\n"])
def test_frames_in_one_table_are_no_line_scan(between):
    Path("all.csv").write_text(between.join(map(text, STACK)))
    with pytest.raises(dh.InputError, match="one frame, or one line scan"):
        dh.read_frames("all.csv")


@pytest.mark.parametrize(
    "content",
    [
        "Integration time: 2 ms\nTime (s)\n0\n0.02\n0.04\n0.08\n",
        "1,0\n2,0.02\n3,0.04\n4,0.08\n",
        "0,000\n0,020\n0,040\n0,080\n",
        "23:59:59.960\n23:59:59.980\n00:00:00.000\n00:00:00.040\n",
        "frame,time (ms),shutter\n1,0,1\n2,20,1\n3,40,1\n4,80,1\n",
        "0 0.02 0.04 0.08\n",
    ],
)
def test_files_of_times(content):
    Path("times.csv").write_text(content)
    np.testing.assert_allclose(read_times(Path("times.csv")), [0, 0.02, 0.04, 0.08], atol=1e-9)


@pytest.mark.parametrize(
    "names",
    [
        [f"IR_{123059900 + 20 * n + 40000 * (n > 4)}.csv" for n in range(12)],
        [f"shot12.{n + 1}.csv" for n in range(12)],
        [f"t_{n - 3}.csv" for n in range(12)],
    ],
)
def test_names_that_hide_their_order(names):
    Path("run").mkdir()
    for name, frame in zip(names, STACK, strict=True):
        Path("run", name).write_text(text(frame))
    assert assert_reads("run").warnings == ()


def test_a_channel_a_thumbnail_a_fill_and_a_mask():
    with h5py.File("a.h5", "w") as file:
        file["frames"], file["background"] = STACK[..., None], STACK[0]
        file["frames"].attrs["_FillValue"] = STACK[0, 0, 0]
    assert np.isnan(assert_reads("a.h5").read(slice(1))[0, 0])
    tifffile.imwrite("a.tif", STACK, photometric="minisblack")
    tifffile.imwrite("a.tif", STACK[0, :2, :2], append=True)
    assert_reads("a.tif")
    tifffile.imwrite("b.tif", STACK.astype(np.float32), imagej=True, truncate=True)
    assert_reads("b.tif", STACK.astype(np.float32))
    np.save("mask.npy", STACK[0] > 50)
    np.testing.assert_array_equal(read_mask(Path("mask.npy")), STACK[0] > 50)


def test_a_users_own_frames_file_is_not_replaced(capsys):
    np.save("a.npy", STACK)
    Path("frames.h5").write_text("mine")
    assert main(["inspect", "a.npy", "--case", "case.toml"]) == 0
    assert main(["fit", "case.toml", "--out", "."]) == 2
    assert "would be replaced" in capsys.readouterr().err
    assert Path("frames.h5").read_text() == "mine"


KEPT = np.delete(np.arange(16), [3, 7, 8, 9])
MILLISECONDS = np.round(59_800 + KEPT * 1000 / 30).astype(int)


def folder_of(names):
    Path("run").mkdir()
    for name, frame in zip(names, STACK, strict=True):
        Path("run", name).write_text(text(frame))
    return assert_reads("run")


@pytest.mark.parametrize(
    "names",
    [
        [f"t_{ms}.csv" for ms in MILLISECONDS],
        [f"t_{ms / 1000:.3f}.csv" for ms in MILLISECONDS],
        [f"IR_12{30 + ms // 60_000}{ms % 60_000:05}.csv" for ms in MILLISECONDS],
        [
            f"2024-05-01_12-{30 + ms // 60_000}-{ms % 60_000 // 1000:02}-{ms % 1000:03}.csv"
            for ms in MILLISECONDS
        ],
        [f"f{n}_{ms}ms.csv" for n, ms in enumerate(MILLISECONDS)],
    ],
)
def test_a_rounded_clock_in_the_names_shows_dropped_frames(names):
    np.testing.assert_array_equal(folder_of(names).numbers, KEPT)


def test_names_that_rise_unevenly_are_named():
    assert "unevenly" in folder_of([f"t_{n**2}.csv" for n in range(12)]).warnings[0]


@pytest.mark.parametrize("corner", ["time", "", "0"])
def test_uneven_positions_over_a_line_scan_are_no_frame(corner):
    scan = (20 + STACK[:, 0] / 500).round(2)
    heading = f"{corner},0.310,0.316,0.323,0.329,0.337,0.346\n"
    Path("scan.csv").write_text(heading + text(np.c_[CLOCK, scan]))
    assert_reads("scan.csv", scan)


@pytest.mark.parametrize(
    ("preamble", "unit", "words"),
    [
        ("Temperature (°F)", "F", None),
        ("Temperatures in K", "K", None),
        ("Temperature scale: Fahrenheit", "F", None),
        ("Units = Temperature (C)\nAmbient: 68 °F", "C", None),
        ("Units = Counts", None, None),
        ("Units = Radiance (W/sr/cm2)", None, "Radiance"),
        ("Reflected temperature: 68 °F", None, "mentions °F"),
    ],
)
def test_a_preambles_unit_is_read_or_doubted(preamble, unit, words):
    Path("scan.csv").write_text(f"{preamble}\n{text(STACK[:, 0])}", encoding="utf-8")
    frames = assert_reads("scan.csv", STACK[:, 0])
    assert frames.unit == unit
    assert [words in one for one in frames.warnings] == [True] * bool(words)


@pytest.mark.parametrize(
    ("attributes", "unit", "warnings"),
    [({"Units": "degF"}, "F", 0), ({"units": np.array([b"K"])}, "K", 0), ({"unit": "mK"}, None, 1)],
)
def test_an_arrays_unit_is_read_or_doubted(attributes, unit, warnings):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("frames", data=STACK).attrs.update(attributes)
    frames = assert_reads("a.h5")
    assert (frames.unit, len(frames.warnings)) == (unit, warnings)


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [("Time [h]", 3600), ("days since 2024", 86_400), ("time_ms_rel", 1e-3), ("t (s)", 1)],
)
def test_the_unit_of_times(heading, seconds):
    Path("times.txt").write_text(f"{heading}\n0\n0.5\n1\n")
    np.testing.assert_allclose(read_times(Path("times.txt")), seconds * np.array([0, 0.5, 1]))
