"""From a file to a log."""

from collections.abc import Container, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.files.logs import limits
from diffheat.files.logs.columns import Readings, read_columns, settle_units
from diffheat.files.logs.options import check_options
from diffheat.files.logs.steady import averaged, rows_with_readings
from diffheat.files.logs.table.search import open_sheet
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time.column import find_row_times
from diffheat.files.logs.time.row_order import Samples, in_order
from diffheat.files.logs.tracks import Track, find_tracks
from diffheat.logs.log import Log, find_column, listed
from diffheat.logs.long_tables import on_one_clock
from diffheat.logs.spikes import find_spikes

_MOST_WARNINGS = 20


class Understood(NamedTuple):
    """A log, with the table and the tracks that it was read from. Steady readings have none."""

    log: Log
    sheet: Sheet
    tracks: list[Track]


def read_log(
    path: str | PathLike[str],
    time: str | int | Sequence[str | int] | None = None,
    *,
    time_unit: str | float | None = None,
    channel: str | int | Sequence[str | int] | bool | None = None,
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
    """Read a file of readings, as an instrument or a person saved it.

    It may be text, a workbook, TDMS, HDF5, MATLAB or Parquet, and any of them compressed.
    The layout is found from the content, so most files need no option. What was dropped, merged
    or guessed is in the log's `warnings`.

    Args:
        path: the file.
        time: the time column's name or number (from 1), or a [date, clock time] pair.
        time_unit: "ns", "us", "ms", "s", "min", "h", "d" or a number of seconds. For times like
            10:15, the unit of the last field.
        channel: in a table with a row for each reading, the column or columns that name its
            channel. False if the table is no such one.
        units: column -> "C", "K" or "F", in place of what the file states.
        decimal: "." or ",".
        separator: one character, or "comma", "semicolon", "tab", "bar" or "space".
        encoding: such as "cp1250" or "shift_jis".
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/03.
        sheet: a workbook's sheet, an archive's file or a group of channels, by name or number.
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
    tracks = []
    if options.steady:
        readings = _steady_readings(sheet)
    else:
        tracks = find_tracks(sheet)
        times, readings = _timed_readings(sheet, tracks)
    if not readings.columns:
        none = f"{sheet.source} has times, but no readings beside them. Check separator."
        raise InputError(next(iter(readings.unreadable.values()), none))
    given_units = {_named(key, readings, sheet): unit for key, unit in options.units.items()}
    settle_units(readings, sheet, given_units)
    is_long = any(track.label is not None for track in tracks)
    by_rows = is_long or (options.steady and sheet.names[-1] not in readings.columns)
    log = Log(
        times,
        readings.columns,
        units={name: readings.units.get(name, "") for name in readings.columns},
        source=sheet.source,
        warnings=_fewer(sheet),
        header=() if by_rows else sheet.names,
        path=Path(path).absolute(),
        clock=_clock(sheet, tracks),
        unreadable=readings.unreadable,
    )
    return Understood(log, sheet, tracks)


def _named(wanted: str | int, readings: Readings, sheet: Sheet) -> str:
    names = [*readings.columns, *readings.unreadable]
    return find_column(wanted, names, sheet.source, sheet.names)


def _clock(sheet: Sheet, tracks: Sequence[Track]) -> str:
    """Where the times come from, in words."""
    if not tracks:
        return ""
    columns = dict.fromkeys(column for track in tracks for column in track.times.columns)
    forms = list(dict.fromkeys(track.times.form for track in tracks))
    form = min(forms) if tracks[0].times.origins else " and ".join(forms)
    noun = "columns" if len(columns) > 1 else "column"
    own = ", each channel on its own clock" if len(tracks) > 1 else ""
    return f"{noun} {listed((sheet.names[k] for k in columns), 6)} {form}{own}"


def _fewer(sheet: Sheet) -> list[str]:
    """The warnings, which in a table of many channels could be hundreds."""
    warnings = list(dict.fromkeys(sheet.warnings))
    if (rest := len(warnings) - _MOST_WARNINGS) > 1:
        warnings[-rest:] = [f"There are {rest} more findings in {sheet.source}."]
    return warnings


def _steady_readings(sheet: Sheet) -> Readings:
    options = sheet.options
    columns = {name: column for column, name in enumerate(sheet.names)}
    if not (options.window or options.time):
        positions = rows_with_readings(sheet)
        return averaged(read_columns(sheet, columns, positions), sheet, positions)
    times = find_row_times(sheet)
    track = Track(times, {name: k for name, k in columns.items() if k not in times.columns})
    (samples,), readings = _read_tracks(sheet, [track])
    readings.columns = samples.columns
    return averaged(readings, sheet, samples.positions)


def _timed_readings(sheet: Sheet, tracks: Sequence[Track]) -> tuple[np.ndarray, Readings]:
    """Every time at which some channel was read, and the readings with gaps at the others."""
    parts, readings = _read_tracks(sheet, tracks)
    if len(parts) == 1:
        readings.columns = parts[0].columns
        return parts[0].times, readings
    times = np.unique(np.concatenate([part.times for part in parts]))
    cells = len(times) * sum(len(part.columns) for part in parts)
    limits.check_limit(cells, limits.CELLS, "cells on one clock", sheet.source)
    readings.columns = on_one_clock([(part.times, part.columns) for part in parts], times)
    return times, readings


def _read_tracks(sheet: Sheet, tracks: Sequence[Track]) -> tuple[list[Samples], Readings]:
    """Each track's samples in order and within the window, and what is known of their columns."""
    readings = Readings()
    parts = []
    for times, columns, label, _ in tracks:
        time_name = sheet.header.names[times.columns[0]]
        own = read_columns(sheet, columns, times.positions, time_name, label)
        if len(tracks) > 1 and not own.columns:
            readings.add(own)
            continue
        try:
            parts.append(in_order(Samples(times.seconds, times.positions, own.columns), sheet))
        except InputError as error:
            if len(tracks) == 1:
                raise
            own = Readings(unreadable=dict.fromkeys(columns, str(error)))
        readings.add(own)
    if not parts:
        raise InputError(
            next(iter(readings.unreadable.values()), f"{sheet.source} has no readings.")
        )
    if all(track.times.origins for track in tracks) and (first := min(p.times[0] for p in parts)):
        parts = [part._replace(times=np.round(part.times - first, 9)) for part in parts]
    if sheet.options.window:
        parts = _within(parts, *sheet.options.window, sheet.source)
    if chosen := sheet.options.drop_spikes:
        names = (
            set(readings.columns)
            if chosen is True
            else {_named(n, readings, sheet) for n in chosen}
        )
        for part in parts:
            _drop_spikes(part, names, sheet)
    return parts, readings


def _within(parts: Sequence[Samples], start: float, end: float, source: str) -> list[Samples]:
    kept = [part.taken((part.times >= start) & (part.times <= end)) for part in parts]
    if not any(part.times.size for part in kept):
        first = min(part.times[0] for part in parts)
        last = max(part.times[-1] for part in parts)
        raise InputError(
            f"The window from {start:.10g} to {end:.10g} s holds no sample of {source}, "
            f"which runs from {first:.10g} to {last:.10g} s."
        )
    return kept


def _drop_spikes(samples: Samples, names: Container[str], sheet: Sheet) -> None:
    for name, values in samples.columns.items():
        if name in names and (spikes := np.flatnonzero(find_spikes(samples.times, values))).size:
            values[spikes] = np.nan
            count = "a spike" if len(spikes) == 1 else f"{len(spikes):,} spikes"
            sheet.warnings.append(
                f"Left out {count} in column {name!r}, on "
                f"{sheet.where(samples.positions[spikes])} of {sheet.source}."
            )
