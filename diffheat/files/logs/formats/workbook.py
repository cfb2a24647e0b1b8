"""The sheets of an xlsx, xls or ods workbook, read by calamine."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

from diffheat.errors import InputError
from diffheat.files.logs import limits
from diffheat.files.logs.decoding import tidy
from diffheat.files.logs.formats import archives
from diffheat.files.logs.formats.export import Export, chosen_sheets
from diffheat.files.logs.formats.workbook_size import check_ods, check_xlsx

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

XLS = b"\xd0\xcf\x11\xe0"
_ODS_CONTENT = "content.xml"
# Real sheets pack by 5 to 30 times. Past this, a file of kilobytes would hold the reader for long.
_MOST_PACKED = 200
_ALWAYS_UNPACKED = 10_000_000  # Bytes that a workbook may unpack to, however small it is.
_DAY = 86_400
# Calamine rounds times to a millisecond, which is over half a percent of a step under this.
_FINE_STEP = datetime.timedelta(seconds=0.1)
_DATE_DIGITS = 5  # Of a second: what is left of a spreadsheet's 15 digits after the days.
_CLOCK_DIGITS = 6
# A clock past 24 hours shows as a date just after one of the two origins that spreadsheets have.
_ORIGINS = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}
_ISO_DURATION = re.compile(r"P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?")
_DURATION_FIELDS = ("days", "hours", "minutes", "seconds")

Column = Sequence[object]


def is_among(names: Iterable[str]) -> bool:
    """Whether an archive with files of these `names` is a workbook."""
    return any(name.lower().endswith("workbook.xml") or name == _ODS_CONTENT for name in names)


def read_workbook(raw: bytes, wanted: str | int | None, source: str) -> dict[str, Export]:
    """The sheet that is `wanted`, or else every sheet, by name."""
    from python_calamine import CalamineError, PasswordError, SheetTypeEnum

    parts = {} if raw.startswith(XLS) else _parts(raw, source)
    unstyled = {name: part for name, part in parts.items() if not name.endswith("/styles.xml")}
    try:
        book = _opened(parts or raw)
        names = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        if not names:
            raise InputError(f"{source} has no sheet of cells. Export the log again.")
        exports = {}
        cells = 0
        for name in chosen_sheets(wanted, names, source):
            last_row, last_column = book.get_sheet_by_name(name).end or (0, 0)
            cells += (last_row + 1) * (last_column + 1)
            limits.check_limit(cells, limits.WORKBOOK_CELLS, "cells", source)
            columns = [list(map(_moment, column)) for column in _columns(book, name)]
            fine = [k for k, column in enumerate(columns) if _has_fine_steps(column)]
            if fine and len(unstyled) < len(parts):
                # Without its styles, an xlsx workbook gives each time as the number that it is.
                days = _columns(_opened(unstyled), name)
                for k in fine:
                    columns[k] = list(map(_unrounded, columns[k], days[k]))
            exports[name] = Export(_as_text(columns), f"workbook, sheet {name!r}", "\t")
        return exports
    except PasswordError:
        raise InputError(f"{source} has a password. Save it without one.") from None
    except BaseException as error:
        # Some damage ends in a panic of Rust's, whose class cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if not (is_panic or isinstance(error, CalamineError | OverflowError)):
            raise
        raise InputError(
            f"{source} is a damaged workbook, or has a password ({error}). Save it again."
        ) from None


def _parts(raw: bytes, source: str) -> dict[str, bytes]:
    """The files of an xlsx or ods workbook, with error cells made text: calamine blanks them."""
    with archives.opened_zip(raw, source) as archive:
        if not is_among(archive.namelist()):
            raise InputError(f"{source} is an archive within another. Unpack it first.")
        limit = min(limits.WORKBOOK_BYTES, _ALWAYS_UNPACKED + _MOST_PACKED * len(raw))
        archives.check_unpacked(archive, limit, source)
        parts = {name: archives.member(archive, name) for name in archive.namelist()}
    if _ODS_CONTENT in parts:
        check_ods(parts[_ODS_CONTENT], source)
        return parts | {_ODS_CONTENT: parts[_ODS_CONTENT].replace(b' office:string-value=""', b"")}
    check_xlsx(parts, source)
    return {name: part.replace(b' t="e"', b' t="str"') for name, part in parts.items()}


def _opened(content: bytes | Mapping[str, bytes]) -> "CalamineWorkbook":
    """From a file's bytes, or from its parts."""
    from python_calamine import CalamineWorkbook

    if isinstance(content, bytes):
        return CalamineWorkbook.from_filelike(io.BytesIO(content))
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, part in content.items():
            archive.writestr(name, part)
    file.seek(0)
    return CalamineWorkbook.from_filelike(file)


def _columns(book: "CalamineWorkbook", name: str) -> list[Column]:
    return list(zip(*book.get_sheet_by_name(name).to_python(skip_empty_area=False), strict=True))


def _moment(value: object) -> object:
    """A date as a datetime, a clock or a duration as a timedelta, and anything else as it is."""
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.date):
        if value.year not in _ORIGINS:
            return value
        moment = datetime.datetime.fromisoformat(value.isoformat())
        # Spreadsheets count a 29 February 1900.
        leap = datetime.timedelta(days=value.year == 1900 and value.month > 2)
        return moment - _ORIGINS[value.year] + leap
    if isinstance(value, str) and (found := _ISO_DURATION.fullmatch(value)) and found.lastindex:
        fields = zip(_DURATION_FIELDS, found.groups("0"), strict=True)
        return datetime.timedelta(**{name: float(count) for name, count in fields})
    return value


def _has_fine_steps(column: Column) -> bool:
    dates = [value for value in column if isinstance(value, datetime.datetime)]
    clocks = [value for value in column if isinstance(value, datetime.timedelta)]
    steps = [b - a for a, b in pairwise(dates)] + [b - a for a, b in pairwise(clocks)]
    return any(abs(step) < _FINE_STEP for step in steps)


def _unrounded(value: object, days: object) -> object:
    if not isinstance(days, float):
        return value
    if isinstance(value, datetime.timedelta):
        return datetime.timedelta(seconds=round(days * _DAY, _CLOCK_DIGITS))
    if isinstance(value, datetime.date):
        clock = datetime.timedelta(seconds=round(days % 1 * _DAY, _DATE_DIGITS))
        # Rounding may have carried it past midnight.
        noon = datetime.datetime.fromisoformat(value.isoformat()) - clock + datetime.timedelta(0.5)
        return datetime.datetime.combine(noon.date(), datetime.time()) + clock
    return value


def _as_text(columns: Sequence[Column]) -> bytes:
    rows = zip(*(map(_cell_text, column) for column in columns), strict=True)
    return tidy("".join("\t".join(row) + "\n" for row in rows).encode())


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps 1.234 from being mistaken for thousands beside text like "1,5".
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, str):
        text = " ".join(value.split())
        return '"' + text.replace('"', '""') + '"' if '"' in text else text
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return str(int(value) if isinstance(value, bool) else value)
