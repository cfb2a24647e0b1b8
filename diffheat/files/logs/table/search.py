"""Finds the table in a file."""

from pathlib import Path

import numpy as np

from diffheat.errors import InputError
from diffheat.files.logs.decoding import read_bytes
from diffheat.files.logs.formats.export import Export
from diffheat.files.logs.formats.opening import exports_of
from diffheat.files.logs.options import Options
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.header import find_header
from diffheat.files.logs.table.layout import Layout, find_layout, find_separator, no_table
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.table.text import TextTable
from diffheat.logs.log import listed


def open_sheet(path: Path, options: Options) -> Sheet:
    """The table in a file, or the first in a workbook or an archive."""
    exports = exports_of(read_bytes(path), options, path.name)
    if not exports:
        raise InputError(f"None of the files in {path.name} is a log. Unpack it, and choose one.")
    tables = {
        name: TextTable(one.data, one.separator or find_separator(one.data), path.name)
        for name, one in exports.items()
    }
    layouts = {name: _layout(exports[name], table, options) for name, table in tables.items()}
    found = {name: layout for name, layout in layouts.items() if layout}
    if not found:
        raise no_table(max(tables.values(), key=len))
    name = next(iter(found))
    sheet = Sheet(exports[name], tables[name], found[name], options)
    if len(found) > 1:
        sheet.warnings.append(
            f"{path.name} has tables in {listed(found)}, and the first was read. "
            "Set sheet to choose one."
        )
    return sheet


def _layout(export: Export, table: TextTable, options: Options) -> Layout | None:
    if export.names is not None:
        found = find_layout(table, 1)
        if found is None and not table.data.strip():
            return None
        return Layout(0, found.profile if found else ((0, Kind.NUMBER),), 0)
    fewest = 1 if options.steady else 2
    if options.lines:
        # Lines that have a header of their own are a table of their own.
        own = find_layout(table, fewest, int(np.searchsorted(table.lines(), options.lines[0])))
        if own and own.start > own.top and find_header(table, own, own.width).row is not None:
            return own
    return find_layout(table, fewest)
