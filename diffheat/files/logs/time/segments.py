"""The times of a LabVIEW file's channels, from its X columns and its segments' headers."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from diffheat.errors import InputError
from diffheat.files.logs.formats.export import TIME_DIGITS, Segment
from diffheat.files.logs.formats.labview import X_VALUE
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time.column import RowTimes, has_readings, read_times, report_untimed
from diffheat.logs.log import listed


def segment_clocks(sheet: Sheet) -> list[tuple[RowTimes, list[int]]]:
    """Each distinct clock, with the columns that it times."""
    segments = sheet.export.segments
    of_row = np.searchsorted([one.row for one in segments], sheet.rows, side="right") - 1
    x_columns = [k for k, name in enumerate(sheet.header.names) if name == X_VALUE]
    clocks: list[tuple[RowTimes, list[int]]] = []
    for x, end in zip(x_columns, [*x_columns[1:], len(sheet.names)], strict=True):
        for times, columns in _after_x(sheet, x, range(x + 1, end), of_row):
            same = (one for one in clocks if one[0].is_like(times))
            if (alike := next(same, None)) is not None:
                alike[1].extend([x, *columns])
            else:
                clocks.append((times, columns))
    shifts = _shifts(sheet, [times for times, _ in clocks], of_row)
    return [
        (times._replace(seconds=times.seconds + shifts[of_row[times.positions]]), columns)
        for times, columns in clocks
    ]


def _after_x(
    sheet: Sheet, x: int, columns: range, of_row: Int[np.ndarray, "rows"]
) -> list[tuple[RowTimes, list[int]]]:
    """The clocks of the `columns` after one X column, which is valid for the first of them only."""
    segments = sheet.export.segments
    first = segments[0]
    step = first.steps.get(x + 1)
    differing = [k for k in columns if first.steps.get(k, step) != step and first.samples.get(k)]
    is_logged = sheet.kind(x) in (Kind.NUMBER, Kind.STAMP)
    # LabVIEW gives a step of 1 to what is no waveform, so a step alone does not prove a rate.
    own = [
        k
        for k in differing
        if first.samples[k] > 1 and not (is_logged and first.samples[k] == first.samples.get(x + 1))
    ]
    if doubted := [k for k in differing if k not in own and first.samples[k] > 1]:
        sheet.warnings.append(
            f"The columns {listed(sheet.names[k] for k in doubted)} of {sheet.source} state "
            "another step (Delta_X) than the first channel, but were given its times. If their "
            "steps are right, save the file with one time column for each channel."
        )
    shared = [k for k in columns if k not in own]
    logged = read_times(sheet, [x]) if is_logged else None
    if logged:
        report_untimed(sheet, logged, shared)
    # A channel has no times in the segments that it is absent from.
    together: dict[tuple[bool, ...], list[int]] = {}
    for k in shared:
        together.setdefault(tuple(k in segment.columns for segment in segments), []).append(k)
    clocks = [(_stepped(sheet, x, [k], of_row), [k]) for k in own]
    for is_in, alike in together.items():
        if logged:
            kept = np.array(is_in)[of_row[logged.positions]]
            times = logged._replace(seconds=logged.seconds[kept], positions=logged.positions[kept])
            clocks.append((times, alike))
        elif has_readings(sheet, alike).any() or len(together) == 1:
            clocks.append((_stepped(sheet, x, alike, of_row), alike))
    return sorted((one for one in clocks if one[0].positions.size), key=lambda one: one[1])


def _stepped(
    sheet: Sheet,
    x: int,
    columns: Sequence[int],
    of_row: Int[np.ndarray, "rows"],
) -> RowTimes:
    """From each segment's X0, in steps of its Delta_X."""

    def stated(segment: Segment) -> tuple[float, float]:
        column = next((k for k in columns if k in segment.steps), x)
        return segment.starts.get(column, 0.0), segment.steps.get(column, np.nan)

    # A row of NaN is a sample too.
    positions = np.flatnonzero(np.any([sheet.cells[k].filled() for k in columns], axis=0))
    which = of_row[positions]
    starts, steps = np.transpose([stated(segment) for segment in sheet.export.segments])[:, which]
    if not positions.size or np.isnan(steps).any():
        raise InputError(
            f"{sheet.source} has no times: neither an X column, nor a Delta_X with readings. "
            "Export it again, or set time to a column."
        )
    counts = np.arange(len(which)) - np.searchsorted(which, which)
    return RowTimes(
        np.round(starts + steps * counts, TIME_DIGITS), positions, [x], "from X0 and Delta_X"
    )


def _shifts(
    sheet: Sheet, clocks: Sequence[RowTimes], of_row: Int[np.ndarray, "rows"]
) -> Float[np.ndarray, "segments"]:
    """What to add to each segment's times: one that starts anew goes by its time of day."""
    segments = sheet.export.segments
    firsts = np.full(len(segments), np.inf)
    lasts = np.full(len(segments), -np.inf)
    for times in clocks if len(segments) > 1 else ():
        np.minimum.at(firsts, of_row[times.positions], times.seconds)
        np.maximum.at(lasts, of_row[times.positions], times.seconds)
    shifts = np.zeros(len(segments))
    used = np.flatnonzero(np.isfinite(firsts)).tolist()
    joined = False
    for before, index in pairwise(used):
        shifts[index] = shifts[before]
        if firsts[index] > lasts[before]:
            continue
        earlier, later = segments[before].began, segments[index].began
        passed = None if earlier is None or later is None else round(later - earlier, 6)
        length = lasts[before] - firsts[before]
        if not _channels(sheet, segments[index]) & _channels(sheet, segments[before]):
            # Other channels may well cover the same time.
            passed = firsts[index] - firsts[before] if passed is None else passed
        elif passed is None or passed <= length:
            passed = length + min(segments[index].steps.values(), default=1)
            joined = True
        shifts[index] += firsts[before] + passed - firsts[index]
    if joined:
        sheet.warnings.append(
            f"The segments of {sheet.source} restart their clock, and were joined without a pause. "
            "If there were pauses, set lines to read one segment."
        )
    return shifts


def _channels(sheet: Sheet, segment: Segment) -> set[int]:
    return {k for k in segment.columns if sheet.header.names[k] not in (X_VALUE, "Comment")}
