"""Refuses a workbook that would unpack to too much: bytes, far-flung cells or repeated text."""

import re
from collections.abc import Mapping

from diffheat.files.logs import limits

_FILLED_CELL = re.compile(
    rb"""[<:]c\s[^<>]{0,300}?\br\s*=\s*.([A-Za-z]+)(\d+)["'][^<>]{0,300}(?<!/)>"""
)
_ANY_CELL = re.compile(rb"<(?:\w+:)?c[\s/>]")
_ROW_NUMBER = re.compile(rb"[^<>]{0,300}?\br\s*=\s*.(\d{1,18})")
_SHARED_TEXT = re.compile(rb"""t=["']s["'][^<>]{0,200}>\s*<[\w:]*v>(\d{1,9})<""")
_ODS_ROW = re.compile(rb"<table:table-row\b")
_ODS_CELL = re.compile(rb"<table:(?:covered-)?table-cell\b")
_ODS_ROWS = re.compile(rb"[^<>]{0,300}?number-rows-repeated=.(\d{1,18})")
_ODS_COLUMNS = re.compile(rb"[^<>]{0,300}?number-columns-repeated=.(\d{1,18})")


def check_xlsx(parts: Mapping[str, bytes], source: str) -> None:
    cells = 0
    text_lengths: list[int] = []
    text_uses: list[bytes] = []
    for name, content in parts.items():
        if name.lower().endswith("sharedstrings.xml"):
            text_lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si\b", content)[1:]]
            stated = re.search(rb"uniqueCount=.(\d{1,18})", content[:2000])
            count = int(stated[1]) if stated else 0
            limits.check_limit(count, limits.WORKBOOK_CELLS, "texts", source)
        elif b"sheetData" in content:
            cells += _extent(content, source)
            limits.check_limit(cells, limits.WORKBOOK_CELLS, "cells", source)
            text_uses += _SHARED_TEXT.findall(content)
    text = sum(text_lengths[k] for k in map(int, text_uses) if k < len(text_lengths))
    limits.check_limit(text, limits.WORKBOOK_BYTES, "bytes of text", source)


def check_ods(content: bytes, source: str) -> None:
    """There a row or a cell may stand for any number like it. Empty ones at the end are free."""
    cells = text = 0
    for sheet in content.split(b"</table:table>"):
        rows = height = width = 0
        for row in _ODS_ROW.split(sheet)[1:]:
            alike = int(found[1]) if (found := _ODS_ROWS.match(row)) else 1
            rows += alike
            columns = 0
            for cell in _ODS_CELL.split(row)[1:]:
                count = int(found[1]) if (found := _ODS_COLUMNS.match(cell)) else 1
                columns += count
                if b"value" in cell or b"<text:" in cell:
                    height = rows
                    width = max(width, columns)
                    text += alike * count * len(cell) * (b"string" in cell)
        limits.check_limit(width, limits.COLUMNS, "columns", source)
        cells += height * width
    limits.check_limit(cells, limits.WORKBOOK_CELLS, "cells", source)
    limits.check_limit(text, limits.WORKBOOK_BYTES, "bytes of text", source)


def _extent(sheet: bytes, source: str) -> int:
    """The cells from A1 to the last filled row and column, all of which are held in memory."""
    letters = set()
    rows = 0
    addressed = 0
    for match in _FILLED_CELL.finditer(sheet):
        addressed += 1
        letters.add(match[1])
        rows = max(rows, int(match[2][:18]))
    columns = 0
    for letter in max(letters, key=lambda name: (len(name), name), default=b"")[:9].upper():
        columns = 26 * columns + letter - ord("A") + 1
    limits.check_limit(columns, limits.COLUMNS, "columns", source)
    if addressed < sheet.count(b"c>") - sheet.count(b"<c>"):
        # A cell without an address follows the one before it.
        by_row = re.split(rb"<(?:\w+:)?row\b", sheet)[1:]
        numbers = [int(found[1]) for row in by_row if (found := _ROW_NUMBER.match(row))]
        rows = max(rows, len(by_row), *numbers[-1:])
        columns = max([columns, *(len(_ANY_CELL.findall(row)) for row in by_row)])
    return rows * columns
