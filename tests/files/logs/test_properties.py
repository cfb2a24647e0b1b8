"""Seeded property-based tests, against Python's own `csv`, `float` and `datetime`."""

import csv
import io
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from diffheat.errors import InputError
from diffheat.files.logs.table import text as table_text

seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # Shrinking a failure here takes minutes, and the examples are small.
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
readings = st.integers(-5000, 99000).map(lambda hundredths: hundredths / 100)


@seeded
@given(
    rows=st.lists(st.tuples(readings, readings | st.none()), min_size=2, max_size=12),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,", "|."]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    preamble=st.lists(st.sampled_from([[], ["Prüfung 7"], ["Rate", 10], ["# a", "b"]]), max_size=4),
    footer=st.sampled_from([[], ["End"], ["Mean", 1, 2, 3]]),
    order=st.permutations(range(4)),
    remark=st.text('ab ,;"\n', max_size=6),
)
def test_any_way_of_saving_gives_the_same_log(
    read, rows, dialect, quoting, line_end, encoding, preamble, footer, order, remark
):
    def written(value):
        return "" if value is None else f"{value:.2f}".replace(".", dialect[1])

    rows, remark = [*rows, (1, 2)], remark.replace("\n", line_end)
    lines = [["Time (min)", "A (°C)", "B", "Note"]]
    lines += [[written(k / 4), *map(written, row), "x" + remark] for k, row in enumerate(rows)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=dialect[0], quoting=quoting, lineterminator=line_end)
    writer.writerows([*preamble, *([line[k] for k in order] for line in lines), footer])
    log = read(text.getvalue().encode(encoding))
    assert_array_equal(log.times, 15 * np.arange(len(rows)))
    assert_array_equal(np.transpose([log["A"], log["B"]]), np.array(rows, float))
    assert log.units == {"A (°C)": "C"}


@seeded
@given(
    values=st.lists(st.floats(-1e20, 1e20), min_size=1, max_size=8),
    form=st.sampled_from(["{!r}", "{:.18e}", "{:+.6E}", "{:g}", "{:.3f}", "{:14.5f}", "{:.25f}"]),
    decimal=st.sampled_from(".,"),
)
def test_numbers_are_those_that_python_reads(read, values, form, decimal):
    cells = [form.format(value) for value in [*values, 0.5]]
    cells = [cell.replace(".", decimal) for cell in cells]
    log = read("t;T\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells)), decimal=decimal)
    if not log.warnings:  # A draw can be an instrument's code for a fault.
        assert_array_equal(log["T"], [float(cell.replace(",", ".")) for cell in cells])


@seeded
@given(
    start=st.datetimes(datetime(1975, 1, 1), datetime(2060, 1, 1)),
    steps=st.lists(st.integers(1, 40_000) | st.integers(1, 10**7), min_size=1, max_size=6),
    form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y"]),
    clock=st.sampled_from([" %H:%M:%S", " %I:%M:%S %p", "T%H:%M:%S.%f"]),
)
def test_dates_are_read_rightly_or_called_ambiguous(read, start, steps, form, clock):
    seconds = np.cumsum([0, *steps])
    stamps = [(start + timedelta(seconds=int(s))).strftime(form + clock) for s in seconds]
    text = "Time,T\n" + "".join(f"{stamp},20\n" for stamp in stamps)
    try:
        log = read(text)
        doubt = " ".join(log.warnings)
    except InputError as error:
        doubt = str(error)
        assert "date_order" in doubt
    if "date_order" in doubt:
        log = read(text, date_order="dmy" if form.startswith("%d") else "mdy")
    assert_array_equal(log.times, seconds)


PARTS = [
    *'0123,,,;\t .\n\n\n\r"#:-/e',
    "Time",
    "NaN",
    "°C",
    "10:00:00",
    "2024-03-01",
    "1e999",
    "\0",
]


@settings(seeded, max_examples=300)
@given(
    content=st.lists(st.sampled_from(PARTS), max_size=40).map("".join) | st.binary(max_size=40),
    header=st.sampled_from([b"", b"t,a\n0,1\n", b"Date;Time;T\n"]),
    steady=st.booleans(),
)
@pytest.mark.filterwarnings("error")
def test_any_bytes_give_a_log_or_an_input_error(read, content, header, steady):
    content = content.encode() if isinstance(content, str) else content
    try:
        log = read(header + content, steady=steady)
    except InputError as error:
        assert "log.csv" in str(error)
    else:
        assert log.columns
        assert steady or (np.diff(log.times) > 0).all()


@pytest.mark.parametrize("separator", ", ")
def test_a_long_file_is_the_same_in_pieces(read, monkeypatch, separator):
    monkeypatch.setattr(table_text, "PIECE_BYTES", 500)
    values = np.random.default_rng(0).normal(0, 100, 1000).round(4)
    rows = (f'{k},"a\nb",{value}\r\n' for k, value in enumerate(values))
    log = read(("t,note,T\n" + "".join(rows)).replace(",", separator))
    assert_array_equal([log.times, log["T"]], [np.arange(1000), values])
