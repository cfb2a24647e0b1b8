import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

from diffheat.errors import InputError
from diffheat.files.logs import limits

TABLE = [["Time", "T (°C)"], [0, 20.125], [1, "21,5"]]
SHEET = "xl/worksheets/sheet1.xml"
FAR_ROW = b'<row r="1000000">' + b"<c/>" * 90 + b"<c><v>1</v></c></row></sheetData>"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def repacked(parts):
    """The workbook of TABLE, with some parts changed by a function of their bytes."""
    source, content = zipfile.ZipFile(io.BytesIO(workbook(a=TABLE))), io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as target:
        for name in dict.fromkeys([*source.namelist(), *parts]):
            old = source.read(name) if name in source.namelist() else b""
            target.writestr(name, parts.get(name, bytes)(old))
    return content.getvalue()


def test_the_table_is_found_among_sheets_and_titles(read):
    indented = [["Run 3"], [], *([None, *row] for row in TABLE)]
    log = read(workbook(notes=[["Operator", "A"], ["Rate", 1]], empty=[], data=indented))
    assert_array_equal([log.times, log["T"]], [[0, 1], [20.125, 21.5]])
    assert log.warnings == ()


@pytest.mark.parametrize(
    "times",
    [
        [datetime.datetime(2024, 3, 1, 23, 59, 58, 500_000), datetime.datetime(2024, 3, 2)],
        [datetime.time(23, 59, 58, 500_000), datetime.time(0)],
        [datetime.timedelta(hours=30), datetime.timedelta(hours=30, seconds=1.5)],
    ],
)
def test_date_cells(read, times):
    assert_array_equal(read(workbook(a=[["Time", "T"], *([t, 20] for t in times)])).times, [0, 1.5])


def test_a_sheet_can_be_chosen(read):
    content = workbook(first=TABLE, second=[["t", "T"], [0, 7], [1, 8]])
    assert "Set sheet" in read(content).warnings[0]
    assert read(content, sheet="Second")["T"][0] == read(content, sheet=2)["T"][0] == 7
    with pytest.raises(InputError, match="Did you mean 'second'"):
        read(content, sheet="secnod")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({SHEET: lambda old: old + b" " * 20_000_000}, "bytes unpacked"),
        ({SHEET: lambda old: old.replace(b'r="B3"', b'r="ZZ1048576"')}, "cells; the limit"),
        ({SHEET: lambda old: old.replace(b'r="B3"', b'r="XFD3"')}, "columns; the limit"),
        ({SHEET: lambda old: old.replace(b"</sheetData>", FAR_ROW)}, "cells; the limit"),
        ({"xl/workbook.xml": lambda old: old[:200]}, "damaged"),
    ],
)
def test_a_small_file_cannot_unpack_to_a_huge_sheet(read, parts, message):
    with pytest.raises(InputError, match=message):
        read(repacked(parts))


def test_text_counts_each_time_it_is_used(read, monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 1_000_000)
    row = b"<row>" + b'<c t="s"><v>0</v></c>' * 100 + b"</row></sheetData>"
    parts = {
        "xl/sharedStrings.xml": lambda _: b"<sst><si><t>" + b"a" * 30_000 + b"</t></si></sst>",
        SHEET: lambda old: old.replace(b"</sheetData>", row),
    }
    with pytest.raises(InputError, match="bytes of text"):
        read(repacked(parts))


def test_a_workbook_cut_short_is_refused(read):
    with pytest.raises(InputError, match="damaged"):
        read(workbook(a=TABLE)[:2000])


def with_clocks(days, form, origin=None):
    book = openpyxl.Workbook()
    book.epoch = origin or book.epoch
    book.active.append(["Time", "T"])
    for row, value in enumerate(days, 2):
        book.active.cell(row, 1, value).number_format = form
        book.active.cell(row, 2, 20)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("origin", [None, datetime.datetime(1904, 1, 1)])
@pytest.mark.parametrize(
    ("form", "start", "step"),
    [
        ("h:mm:ss", 0, 21_600),
        ("[h]:mm:ss", 0.5, 21_600),
        ("mm:ss.000", 0, 0.00025),
        ("h:mm:ss.000", 1 - 0.001 / 86_400, 0.0004),
        ("yyyy-mm-dd h:mm:ss.000", 45_001 - 0.001 / 86_400, 0.00025),
    ],
)
def test_clocks_past_a_day_or_finer_than_a_millisecond(read, origin, form, start, step):
    seconds = step * np.arange(12)
    log = read(with_clocks(start + seconds / 86_400, form, origin))
    assert_allclose(log.times, seconds, atol=1e-9)
    assert log.warnings == ()


def ods(*rows):
    document = OpenDocumentSpreadsheet()
    table = Table(name="a")
    for cells, attributes in rows:
        row = TableRow(**attributes)
        for text, stated in cells:
            cell = TableCell(**stated)
            cell.addElement(P(text=text))
            row.addElement(cell)
        table.addElement(row)
    document.spreadsheet.addElement(table)
    content = io.BytesIO()
    document.write(content)
    return content.getvalue()


def test_ods_with_long_clocks_and_error_cells(read):
    def row(hours, reading):
        stated = {"valuetype": "float", "value": reading}
        if isinstance(reading, str):
            stated = {"valuetype": "string", "stringvalue": ""}
        clock = {"valuetype": "time", "timevalue": f"PT{hours}H00M00.5S"}
        return [("", clock), (str(reading), stated)], {}

    header = [(name, {"valuetype": "string"}) for name in ("Time", "T")], {}
    log = read(ods(header, row(18, 20.125), row(24, "#DIV/0!"), row(30, 22)))
    assert_array_equal([log.times, log["T"]], [[0, 21_600, 43_200], [20.125, np.nan, 22]])
    assert "#DIV/0!" in log.warnings[0]


def test_repeats_in_ods_count_against_the_limits(read):
    cell = "1", {"valuetype": "float", "value": 1, "numbercolumnsrepeated": 1000}
    with pytest.raises(InputError, match="cells; the limit"):
        read(ods(([cell], {"numberrowsrepeated": 1_000_000})))


def test_xls(read):
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    for column, name in enumerate(["Time", "T (°F)"]):
        sheet.write(0, column, name)
    for row in range(1, 5):
        sheet.write(row, 0, row / 2, xlwt.easyxf(num_format_str="h:mm:ss"))
        sheet.write(row, 1, 212)
    content = io.BytesIO()
    book.save(content)
    log = read(content.getvalue())
    assert_array_equal([log.times, log.column("T", "C")], [43_200 * np.arange(4), [100] * 4])
    with pytest.raises(InputError, match="damaged"):
        read(content.getvalue()[:600])
