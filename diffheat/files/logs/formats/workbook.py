"""A workbook's sheets as tab-separated text, so that one reader serves both."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Sequence

from diffheat.errors import InputError, suggest
from diffheat.files.logs import limits
from diffheat.files.logs.decoding import Text, tidy
from diffheat.logs.column_names import plain
from diffheat.logs.log import listed

_ZIP = b"PK\x03\x04"
_LEGACY = b"\xd0\xcf\x11\xe0"
# Real sheets pack by 5 to 30 times. Past this, a file of kilobytes would hold the reader for long.
_MOST_PACKED = 200
_ALWAYS_UNPACKED = 10_000_000  # Bytes that a workbook may unpack to, however small it is.
_FILLED_CELL = re.compile(
    rb"""[<:]c\s[^<>]{0,300}?\br\s*=\s*.([A-Za-z]+)(\d+)["'][^<>]{0,300}(?<!/)>"""
)
_ANY_CELL = re.compile(rb"<(?:\w+:)?c[\s/>]")
_ROW_NUMBER = re.compile(rb"[^<>]{0,300}?\br\s*=\s*.(\d{1,18})")
_SHARED_TEXT = re.compile(rb"""t=["']s["'][^<>]{0,200}>\s*<[\w:]*v>(\d{1,9})<""")


def is_workbook(raw: bytes) -> bool:
    """Whether a file is a workbook, going by its content: instruments call text files .xls too."""
    return raw.startswith((_ZIP, _LEGACY))


def sheets_as_text(raw: bytes, wanted: str | int | None, source: str) -> dict[str, Text]:
    """The sheet that is `wanted`, or else every sheet, by name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    if raw.startswith(_LEGACY):
        raise InputError(
            f"{source} is an old-style (xls) or password-protected workbook. "
            "Save it as xlsx, without a password, or as CSV."
        )
    try:
        _check_size(raw, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        if not names:
            raise InputError(f"{source} has no sheet of cells. Export the log again.")
        return {
            name: Text(
                _as_text(book.get_sheet_by_name(name).to_python(skip_empty_area=False)),
                f"workbook, sheet {name!r}",
            )
            for name in (names if wanted is None else [_find_sheet(wanted, names, source)])
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{source} is a damaged workbook ({error}). Save it again.") from None


def _find_sheet(wanted: str | int, names: list[str], source: str) -> str:
    for name in names:
        if isinstance(wanted, str) and plain(name) == plain(wanted):
            return name
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    if str(wanted) in numbered:
        return numbered[str(wanted)]
    hint = suggest(str(wanted), names)
    raise InputError(
        f"There is no sheet {wanted!r} in {source}. Its sheets are {listed(names)}. "
        f"{hint if hint.startswith('Did') else ''}".strip()
    )


def _check_size(raw: bytes, source: str) -> None:
    """Refuse what would unpack to too much: packed bytes, far-flung cells or repeated text."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if not any(name.lower().endswith("workbook.xml") for name in archive.namelist()):
        raise InputError(
            f"{source} is an archive, but not an xlsx workbook. Unpack it, or save the log as "
            "xlsx or CSV."
        )
    limit = min(limits.WORKBOOK_BYTES, _ALWAYS_UNPACKED + _MOST_PACKED * len(raw))
    parts = archive.infolist()
    limits.check_limit(sum(part.file_size for part in parts), limit, "bytes unpacked", source)
    cells = 0
    text_lengths: list[int] = []
    text_uses: list[bytes] = []
    for part in parts:
        # One byte past the stated size shows up a part that understates it, as a bad checksum.
        part.file_size += 1
        with archive.open(part) as file:
            content = file.read(part.file_size)
        if len(content) == part.file_size:
            raise zipfile.BadZipFile("a part is larger than it states")
        if part.filename.lower().endswith("sharedstrings.xml"):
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


def _as_text(rows: Sequence[Sequence[object]]) -> bytes:
    return tidy("".join("\t".join(map(_cell_text, row)) + "\n" for row in rows).encode())


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps 1.234 from being mistaken for thousands beside text like "1,5".
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, str):
        text = " ".join(value.split())
        return '"' + text.replace('"', '""') + '"' if '"' in text else text
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(int(value) if isinstance(value, bool) else value)
