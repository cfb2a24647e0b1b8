"""LabVIEW measurement files (lvm), as National Instruments specifies them.

A file's header is followed by segments of rows. Each may have a header of its own, whose lines
give a tag and then a value in each channel's column. Those lines are made blank here.
"""

import dataclasses
import datetime
import re
from contextlib import suppress

from diffheat.errors import InputError
from diffheat.files.logs.formats.export import Export, Segment
from diffheat.logs.column_names import known_unit

X_VALUE = "X_Value"
_SIGNATURE = b"LabVIEW Measurement"
_SPECIAL_BLOCK = re.compile(
    rb"\*\*\*Start_Special\*\*\*.*?(?:\*\*\*End_Special\*\*\*|\Z)", re.DOTALL
)
_HEADER = re.compile(rb"\n(?!NaN|Inf)[A-Za-z*].*(?:\n(?:(?!NaN|Inf)[A-Za-z*].*|[\t,\r]*(?=\n)))*")
_ESCAPE = re.compile(r"\\([0-9A-F]{2})")
_HEAD_BYTES = 2000

Tags = dict[str, list[str]]


def is_labview(data: bytes) -> bool:
    return data.startswith(_SIGNATURE)


def read_labview(export: Export, source: str) -> Export:
    """With every channel of any segment as a column."""
    stated = re.search(rb"\nSeparator(.)", export.data[:_HEAD_BYTES])
    separator = export.separator or (stated[1].decode() if stated else "\t")
    data = _SPECIAL_BLOCK.sub(lambda block: b"\n" * block[0].count(b"\n"), b"\n" + export.data)
    headers = list(_HEADER.finditer(data))
    ends = [*(header.start() for header in headers[1:]), len(data)]
    table = _Table(separator, source)
    for header, end in zip(headers, ends, strict=True):
        table.add(header[0].decode().split("\n")[1:], data[header.end() : end])
    if not table.keys:
        raise InputError(
            f"{source} has no line of names that starts with X_Value. Export it again."
        )
    return dataclasses.replace(
        export,
        data=b"".join(table.parts)[1:],
        format=f"LabVIEW, {export.format}",
        separator=separator,
        decimal=table.decimal,
        names=[name for name, _ in table.keys],
        units=table.units,
        segments=table.segments,
    )


class _Table:
    """The segments so far. A column's key is its name, and how often that stood before it."""

    def __init__(self, separator: str, source: str) -> None:
        self.separator = separator
        self.source = source
        self.decimal: str | None = None
        self.keys: list[tuple[str, int]] = []
        self.units: dict[int, str] = {}
        self.segments: list[Segment] = []
        self.parts: list[bytes] = []
        self._columns: list[int] = []  # Where those of the latest segment go.
        self._rows = 0

    def add(self, header: list[str], rows: bytes) -> None:
        """`rows` has a line break before each."""
        self._rows += len(header)
        lines = [line.rstrip("\r" + self.separator).split(self.separator) for line in header]
        # A segment's Date and Time follow the file's.
        tags = {cells[0]: cells for cells in lines}
        if tags.get("Decimal_Separator", [])[1:] in (["."], [","]):
            self.decimal = tags["Decimal_Separator"][1]
        if X_VALUE in tags:
            self._place([_unescaped(name) for name in tags[X_VALUE]])
        if self._columns and (X_VALUE in tags or "X0" in tags):
            self._note_units(tags)
            numbers = (self._numbers(tags, tag) for tag in ("X0", "Delta_X", "Samples"))
            starts, steps, samples = numbers
            began = _began(tags)
            self.segments.append(Segment(self._rows, self._columns, starts, steps, samples, began))
        self.parts += [b"\n" * len(header), self._moved(rows)]
        self._rows += rows.count(b"\n")

    def _place(self, names: list[str]) -> None:
        keys = [(name, names[:k].count(name)) for k, name in enumerate(names)]
        self.keys += [key for key in keys if key not in self.keys]
        self._columns = [self.keys.index(key) for key in keys]

    def _by_column(self, tags: Tags, tag: str) -> dict[int, str]:
        cells = dict(zip(self._columns[1:], tags.get(tag, [])[1:], strict=False))
        return {column: cell for column, cell in cells.items() if cell}

    def _numbers(self, tags: Tags, tag: str) -> dict[int, float]:
        found = {}
        for column, cell in self._by_column(tags, tag).items():
            with suppress(ValueError):
                found[column] = float(cell.replace(",", "."))
        return found

    def _note_units(self, tags: Tags) -> None:
        for column, label in self._by_column(tags, "Y_Unit_Label").items():
            unit = known_unit(label) or _unescaped(label)
            if self.units.setdefault(column, unit) != unit:
                raise InputError(
                    f"Column {self.keys[column][0]!r} of {self.source} changes from "
                    f"{self.units[column]} to {unit} at line {self._rows + 1}. "
                    "Export it in one unit."
                )

    def _moved(self, rows: bytes) -> bytes:
        """The rows of a segment whose channels are not those of the first."""
        if self._columns == list(range(len(self._columns))):
            return rows
        separator = self.separator.encode()
        moved = []
        for line in rows.split(b"\n")[1:]:
            cells = dict(zip(self._columns, line.rstrip(b"\r").split(separator), strict=False))
            moved.append(b"\n" + separator.join(cells.get(k, b"") for k in range(len(self.keys))))
        return b"".join(moved)


def _unescaped(text: str) -> str:
    return " ".join(_ESCAPE.sub(lambda code: chr(int(code[1], 16)), text).split())


def _began(tags: Tags) -> float | None:
    try:
        text = f"{tags['Date'][1].replace('/', '-')} {tags['Time'][1]}"
        return datetime.datetime.fromisoformat(text).replace(tzinfo=datetime.UTC).timestamp()
    except (LookupError, ValueError):
        return None
