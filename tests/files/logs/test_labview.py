"""Files written here after National Instruments' specification of the format."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffheat.errors import InputError


def file(*segments, x_columns="One"):
    head = (
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n"
        f"X_Columns\t{x_columns}\nDate\t2024/05/14\nTime\t08:00:00.25\n***End_of_Header***\t\n"
    )
    return head + "".join(segments)


def segment(names, rows, **tags):
    lines = [["Channels", len(names)], *([tag, *values] for tag, values in tags.items())]
    lines += [["***End_of_Header***"], ["X_Value", *names, "Comment"], *rows]
    return "\t\n" + "".join("\t".join(map(str, line)) + "\n" for line in lines)


@pytest.mark.parametrize("length", [1, 2, 7, 300])
@pytest.mark.parametrize("x_columns", ["One", "No"])
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("ends", [("\t", "\n"), (",", "\r\n")])
def test_segments_of_any_length(read, length, x_columns, restarts, ends):
    segments = []
    for start in (0, 200, 1000):
        x0 = 0 if restarts else start
        times = np.arange(length) / 2
        rows = [(x0 + t if x_columns == "One" else "", start + t) for t in times]
        began = f"23:{50 + start // 60}:{start % 60:02}.125" if start < 600 else "00:06:40.125"
        day = "2024/05/14" if start < 600 else "2024/05/15"
        tags = {"Samples": [length], "Date": [day], "Time": [began], "X0": [x0], "Delta_X": [0.5]}
        segments.append(segment(["T"], rows, Y_Unit_Label=["Deg F"], **tags))
    text = file(*segments, x_columns=x_columns).replace("\t", ends[0]).replace("\n", ends[1])
    log = read(text)
    assert len(log) == 3 * length
    assert_allclose(log.times, log["T"], atol=1e-6)
    assert (log.units, log.warnings) == ({"T": "F"}, ())


@pytest.mark.parametrize("x_columns", ["One", "No", "Multi"])
def test_channels_of_different_rates(read, x_columns):
    rows = [[k if x_columns != "No" else "", 20 + k, 50 + k if k < 2 else ""] for k in range(4)]
    tags = {"Samples": [4, 2], "X0": [0, 0.5], "Delta_X": [1, 2]}
    names = ["A", "B"]
    if x_columns == "Multi":
        rows = [[*row[:2], 0.5 + 2 * k if k < 2 else "", row[2]] for k, row in enumerate(rows)]
        tags = {tag: [a, "", b] for tag, (a, b) in tags.items()}
        names.insert(1, "X_Value")
    log = read(file(segment(names, rows, **tags), x_columns=x_columns))
    assert_array_equal(log.times, [0, 0.5, 1, 2, 2.5, 3])
    assert_array_equal(log["B"], [np.nan, 50, np.nan, np.nan, 51, np.nan])
    assert log.warnings == ()


def test_an_x_column_of_clock_times(read):
    rows = [(f"10:00:{5 * k:02}", 20) for k in range(3)]
    assert_array_equal(read(file(segment("A", rows, X0=[0], Delta_X=[1]))).times, [0, 5, 10])


def test_special_blocks_and_escapes(read):
    special = "***Start_Special***\nPacket_Notes\n7\t99\n***End_Special***\n"
    first = segment(["Wall\\2C left"], [(0, 1), (1, 2)], X0=[0], Delta_X=[1])
    log = read(file(first, special, "2\t3\n3\tInf\n"))
    assert_array_equal([log.times, log["Wall, left"]], [[0, 1, 2, 3], [1, 2, 3, np.nan]])
    assert "line 22 " in log.warnings[0]


def test_segments_may_hold_other_channels(read):
    tags = {"Samples": [2], "X0": [0], "Delta_X": [1]}
    log = read(file(segment("A", [(0, 1), (1, 2)], **tags), segment("B", [(0, 5), (1, 6)], **tags)))
    assert_array_equal([log.times, log["A"], log["B"]], [[0, 1], [1, 2], [5, 6]])


def test_a_unit_that_changes_is_refused(read):
    parts = (segment("A", [(k, 1)], Y_Unit_Label=[unit]) for k, unit in enumerate(["°C", "°F"]))
    with pytest.raises(InputError, match="changes from C to F"):
        read(file(*parts))
