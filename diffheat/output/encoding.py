"""Strict JSON, and CSV that is safe to open in a spreadsheet."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from diffheat.report.formatting import printable

OutputFile: TypeAlias = tuple[str, bytes | Path]
"""A file's path within the output folder, and its content or a scratch file that has it."""

_CHUNK = 20_000  # Rows that are formatted in one call.


def json_bytes(content: object) -> bytes:
    """JSON has no NaN or infinity, so they become null."""
    text = json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False)
    return (text + "\n").encode(errors="replace")


def columns_csv(columns: Mapping[str, ArrayLike]) -> bytes:
    """Columns of numbers of equal length. Times keep more digits, since they may be dates."""
    table = np.column_stack([np.asarray(values, float).ravel() for values in columns.values()])
    row = ",".join("%.15g" if name == "time" else "%.12g" for name in columns) + "\n"
    chunks = (table[start : start + _CHUNK] for start in range(0, len(table), _CHUNK))
    body = (((row * len(chunk)) % tuple(chunk.ravel().tolist())).encode() for chunk in chunks)
    return b"".join([rows_csv([list(columns)]), *body])


def records_csv(records: Sequence[Mapping[str, object]]) -> bytes:
    """A row for each record, and a column for each key that any of them has."""
    fullest = sorted(records, key=len, reverse=True)
    header = list(dict.fromkeys(key for record in fullest for key in record))
    return rows_csv([header, *([record.get(key) for key in header] for record in records)])


def rows_csv(rows: Iterable[Sequence[object]]) -> bytes:
    stream = io.StringIO()
    cells = ([_cell(_plain(value)) for value in row] for row in rows)
    csv.writer(stream, lineterminator="\n").writerows(cells)
    return stream.getvalue().encode(errors="replace")


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if not isinstance(value, str):
        return str(value).lower() if isinstance(value, bool) else value
    # Where the list separator is a semicolon, a new cell starts after each one.
    parts = printable(value, " ").split(";")
    return ";".join(f"'{part}" if _is_formula(part) else part for part in parts)


def _is_formula(text: str) -> bool:
    return text.lstrip(' "').startswith(("=", "+", "-", "@"))


def _plain(value: object) -> object:
    """Python's own types in place of arrays, and None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
