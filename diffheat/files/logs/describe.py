"""What was understood of a log, as `diffheat inspect` prints it."""

import re
import textwrap
from os import PathLike

import numpy as np

from diffheat.files.logs.options import SEPARATORS
from diffheat.files.logs.reader import Understood, understand
from diffheat.logs.column_names import is_counter, matches, split_unit
from diffheat.logs.log import Log, listed
from diffheat.logs.spikes import estimate_noise, find_spikes
from diffheat.report.formatting import printable

_GAP = 5  # Steps this many times the usual one are gaps.
_EVEN = 1e-3  # Steps that differ by less than this fraction are called even.
_MOST_SPIKES = 5


def describe_log(path: str | PathLike[str], **options: object) -> str:
    """The layout, sampling and columns of a log, as text. `options` are those of `read_log`."""
    understood = understand(path, **options)
    log = understood.log
    facts = [*_layout(understood), *_sampling(understood)]
    parts = [
        [log.source, *(f"  {label:<10}{text}" for label, text in facts)],
        _column_table(log, with_steps=len(understood.tracks) > 1),
        _listing("Spikes (drop_spikes leaves them out)", _spikes(log)),
        _listing("Columns that cannot be used", list(log.unreadable.values())),
        _listing("Warnings", list(log.warnings)),
    ]
    return "\n\n".join("\n".join(printable(line, "?") for line in part) for part in parts if part)


def _layout(understood: Understood) -> list[tuple[str, str]]:
    _, sheet, tracks = understood
    export = sheet.export
    form = [export.format]
    if export.format.endswith("text"):
        words = {mark: word + "s" for word, mark in SEPARATORS.items()}
        separator = sheet.table.separator
        form.append(f"separated by {words.get(separator, repr(separator))}")
    proven = "".join(sheet.decimal_marks()) if sheet.may_have_decimal_commas else ""
    if (sheet.options.decimal or proven) == ",":
        form.append("decimal commas")
    facts = [("Format", ", ".join(form))]
    if sheet.header.row is not None:
        facts.append(("Header", f"line {sheet.table.line(sheet.header.row)}"))
    elif not sheet.header.written:
        facts.append(("Header", "none, so columns go by number"))
    ends = [track.times.positions[end] for track in tracks for end in (0, -1)]
    ends = ends or [0, len(sheet.rows) - 1]
    facts.append(("Readings", f"lines {sheet.line(min(ends)):,} to {sheet.line(max(ends)):,}"))
    if tracks and tracks[0].label_columns:
        labels = listed(tracks[0].label_columns)
        facts.append(
            ("Channels", f"{len(tracks):,}, named by {labels}, with a row for each reading")
        )
    return facts


def _sampling(understood: Understood) -> list[tuple[str, str]]:
    log, _, tracks = understood
    times = log.times
    if times is None:
        return [("Time", "none: steady readings")]
    facts = [
        ("Time", log.clock),
        ("Samples", f"{len(log):,}, from {times[0]:.10g} to {times[-1]:.10g} s"),
    ]
    if len(tracks) > 1:
        return facts  # Each column's step is beside it.
    if len(times) < 2:
        return facts
    steps = np.diff(times)
    usual = np.median(steps)
    spread = f" in the median, from {steps.min():.4g} to {steps.max():.4g} s"
    facts.append(
        ("Step", f"{usual:.4g} s" + (spread if np.ptp(steps) > _EVEN * usual else ", even"))
    )
    longest = int(np.argmax(steps))
    count = np.count_nonzero(steps > _GAP * usual)
    gaps = (
        f"{count:,} of over {_GAP} steps; the longest is {steps[longest]:.4g} s, "
        f"after {times[longest]:.10g} s"
    )
    return [*facts, ("Gaps", gaps if count else "none")]


def _column_table(log: Log, with_steps: bool) -> list[str]:
    rows = [["No.", "Column", "Unit", "First", "Lowest", "Highest", "Missing", "Noise"]]
    if with_steps:
        rows[0][6:7] = ["Readings", "Step (s)"]
    for name, values in log.columns.items():
        present = values[~np.isnan(values)]
        figures = ["-"] * 3
        if present.size:
            figures = [f"{value:.6g}" for value in (present[0], present.min(), present.max())]
        noise = "-"
        if log.times is not None and len(present) > 2 and not is_counter(name):
            noise = f"{estimate_noise(log.times, values):.2g}"
        number = str(log.header.index(name) + 1) if name in log.header else "-"
        label = re.sub(r"(?<=^.{37}).{4,}", "...", short_name(log, name))
        unit = log.units.get(name, "-")[:12]
        counts = [f"{len(values) - len(present):,}"]
        if with_steps and log.times is not None:
            steps = np.diff(log.times[~np.isnan(values)])
            counts = [f"{len(present):,}", f"{np.median(steps):.4g}" if steps.size else "-"]
        rows.append([number, label, unit, *figures, *counts, noise])
    rows = [row[:4] for row in rows] if log.times is None else rows
    rows[0][3] = "Value" if log.times is None else "First"
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  "
        + "  ".join(
            cell.ljust(width) if column in (1, 2) else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]


def _spikes(log: Log) -> list[str]:
    found = []
    for name, values in log.columns.items():
        if log.times is not None and (times := log.times[find_spikes(log.times, values)]).size:
            shown = ", ".join(f"{time:.10g}" for time in times[:_MOST_SPIKES])
            others = len(times) - _MOST_SPIKES
            more = f" and {others:,} more" if others > 0 else ""
            found.append(f"{short_name(log, name)!r} at {shown} s{more}")
    return found


def _listing(title: str, items: list[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(100, "  - ", "    ", break_on_hyphens=False)
    return [title, *(line for item in items for line in wrapper.wrap(item))] if items else []


def short_name(log: Log, name: str) -> str:
    """`name` without its unit, if that still means this column alone."""
    stem = split_unit(name)[0]
    return stem if matches(stem, [*log.columns, *log.unreadable]) == [name] else name
