"""From a file to a log."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.files.logs.columns import Readings, read_columns, settle_units
from diffheat.files.logs.options import Options, check_options
from diffheat.files.logs.steady import averaged, rows_with_readings
from diffheat.files.logs.table.sheet import Sheet, open_sheet
from diffheat.files.logs.time.column import RowTimes, find_row_times
from diffheat.files.logs.time.row_order import Samples, in_order
from diffheat.logs.log import Log, find_column
from diffheat.logs.spikes import find_spikes


class Understood(NamedTuple):
    """A log, with the table and the time that it was read from."""

    log: Log
    sheet: Sheet
    row_times: RowTimes | None


def read_log(
    path: str | PathLike[str],
    time: str | int | Sequence[str | int] | None = None,
    *,
    time_unit: str | float | None = None,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    missing: Sequence[str | float] = (),
    lines: Sequence[float] | None = None,
    window: Sequence[float] | None = None,
    drop_spikes: bool | Sequence[str | int] = False,
    steady: bool = False,
) -> Log:
    """Read a text file or an xlsx workbook of readings, as an instrument or a person saved it.

    The layout is found from the content, so most files need no option. What was dropped, merged
    or guessed is in the log's `warnings`.

    Args:
        path: the file.
        time: the time column's name or number (from 1), or a [date, clock time] pair.
        time_unit: "ns", "us", "ms", "s", "min", "h", "d" or a number of seconds. For times like
            10:15, the unit of the last field.
        units: column -> "C", "K" or "F", in place of what the file states.
        decimal: "." or ",".
        separator: one character, or "comma", "semicolon", "tab", "bar" or "space".
        encoding: such as "cp1250" or "shift_jis".
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/03.
        sheet: a workbook's sheet, by name or number.
        missing: further words or numbers that stand for a missing reading.
        lines: [first, last] lines of the file to take readings from.
        window: [start, end] of the times to keep, in the log's seconds.
        drop_spikes: whether spikes count as missing, or the columns in which they do.
        steady: read one value for each sensor, and no times.

    Raises:
        InputError: the file is unreadable or ambiguous. The message names the option that helps.
    """
    return understand(**locals()).log


def understand(path: str | PathLike[str], **given: object) -> Understood:
    """`read_log`, with how the file was understood."""
    defaults = {"time": None, **(read_log.__kwdefaults__ or {})}
    for key in given.keys() - defaults.keys():
        raise InputError(f"A log has no option {key!r}. {suggest(key, defaults)}")
    if not isinstance(path, str | PathLike):
        raise InputError(f"A log's path must be text or a Path, not {type(path).__name__}.")
    options = check_options({**defaults, **given})
    sheet = open_sheet(Path(path), options)
    times = None
    row_times = None
    if options.steady and not (options.window or options.time):
        positions = rows_with_readings(sheet)
        readings = read_columns(sheet, positions, [])
    else:
        row_times = find_row_times(sheet)
        samples, readings = _timed_readings(sheet, row_times, options)
        times = samples.times
        positions = samples.positions
    if options.steady:
        times = None
        readings = averaged(readings, sheet, positions)
    if not readings.columns:
        none = f"{sheet.source} has times, but no readings beside them. Check separator."
        raise InputError(next(iter(readings.unreadable.values()), none))
    given_units = {_named(key, readings, sheet): unit for key, unit in options.units.items()}
    settle_units(readings, sheet, given_units)
    log = Log(
        times,
        readings.columns,
        units={name: readings.units.get(name, "") for name in readings.columns},
        source=sheet.source,
        warnings=sheet.warnings,
        header=() if options.steady and sheet.names[-1] not in readings.columns else sheet.names,
        unreadable=readings.unreadable,
    )
    return Understood(log, sheet, row_times)


def _named(wanted: str | int, readings: Readings, sheet: Sheet) -> str:
    names = [*readings.columns, *readings.unreadable]
    return find_column(wanted, names, sheet.source, sheet.names)


def _timed_readings(
    sheet: Sheet, row_times: RowTimes, options: Options
) -> tuple[Samples, Readings]:
    readings = read_columns(sheet, row_times.positions, row_times.columns)
    as_written = Samples(row_times.seconds, row_times.positions, readings.columns)
    samples = in_order(as_written, sheet, row_times.relative)
    if options.window:
        start, end = options.window
        inside = (samples.times >= start) & (samples.times <= end)
        if not inside.any():
            raise InputError(
                f"The window from {start:.10g} to {end:.10g} s holds no sample of {sheet.source}, "
                f"which runs from {samples.times[0]:.10g} to {samples.times[-1]:.10g} s."
            )
        samples = samples.taken(inside)
    readings.columns = samples.columns
    if options.drop_spikes:
        _drop_spikes(samples, readings, sheet, options.drop_spikes)
    return samples, readings


def _drop_spikes(
    samples: Samples, readings: Readings, sheet: Sheet, chosen: bool | tuple[str | int, ...]
) -> None:
    names = None if isinstance(chosen, bool) else {_named(n, readings, sheet) for n in chosen}
    for name, values in samples.columns.items():
        if names is None or name in names:
            spikes = np.flatnonzero(find_spikes(samples.times, values))
            if spikes.size:
                values[spikes] = np.nan
                count = "a spike" if len(spikes) == 1 else f"{len(spikes):,} spikes"
                sheet.warnings.append(
                    f"Left out {count} in column {name!r}, on "
                    f"{sheet.where(samples.positions[spikes])} of {sheet.source}."
                )
