"""What was understood of a log, and a case file to start from."""

import json
import os
import re
import textwrap
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from diffheat.errors import InputError
from diffheat.files.logs.options import SEPARATORS
from diffheat.files.logs.reader import Understood, understand
from diffheat.files.logs.time_column import is_counter
from diffheat.logs.column_names import TEMPERATURE_UNITS, matches, split_unit
from diffheat.logs.log import Log
from diffheat.logs.spikes import estimate_noise, find_spikes

_GAP = 5  # Steps this many times the usual one are gaps.
_MOST_SENSORS = 12
_TEMPERATURE = re.compile(r"(?i)temp|thermo|(?<![a-z])tc|^t(\b|[\d_])|^ch")
_AMBIENT = re.compile(r"(?i)amb|room|(?<![a-z])air|cjc?\b|cold.?junction|panel")

_STARTER = """\
# Heat flux into the front of a slab, from the readings in {source}.
# Values marked REPLACE are placeholders: the result means nothing until they are yours.
# Units are SI. Run it with: diffheat fit THIS_FILE --out results

temperature_unit = "{unit}"  # {unit_remark}
initial_temperature = {{ column = {first} }}  # The slab starts uniform, at this first reading.

[body]
shape = "slab"

[[body.layers]]  # Repeat this table for each further layer, from the front.
thickness = 0.01  # REPLACE: m
conductivity = 15  # REPLACE: W/(m K)
density = 7900  # REPLACE: kg/m3
specific_heat = 500  # REPLACE: J/(kg K)

[boundary.front]
flux = {{ unknown = "time" }}  # W/m2, positive into the slab. This is what the fit finds.

# The back is insulated. If it loses heat, use these lines, with the coefficient in W/(m2 K).
# [boundary.back]
# convection = {{ coefficient = 10, ambient = {ambient} }}

[data]
{data}

[[sensors]]
{sensor}
position = 0.002  # REPLACE: depth below the front, m
"""
_FURTHER_SENSOR = """
# [[sensors]]
{sensor}
# position = 0.005  # REPLACE
"""


def describe_log(path: str | PathLike[str], **options: Any) -> str:
    """The layout, sampling and columns of a log, as text. `options` are those of `read_log`."""
    understood = understand(path, **options)
    log = understood.log
    facts = [*_layout(understood), *_sampling(understood)]
    parts = [
        [log.source, *(f"  {label:<10}{text}" for label, text in facts)],
        _column_table(log),
        _listing("Spikes (drop_spikes leaves them out)", _spikes(log)),
        _listing("Columns that cannot be used", list(log.unreadable.values())),
        _listing("Warnings", list(log.warnings)),
    ]
    return "\n\n".join("\n".join(map(_printable, part)) for part in parts if part)


def starter_case(
    path: str | PathLike[str], case_folder: str | PathLike[str], **options: Any
) -> str:
    """A commented case, to be saved in `case_folder`, that finds a slab's flux from this log."""
    log, sheet, timeline = understand(path, **options)
    if log.times is None or timeline is None:
        raise InputError(
            f"A starter case finds a flux over time, and {log.source} was read as steady readings. "
            "Start from one of the cases that `diffheat example` lists."
        )
    first, *others = _sensors(log)
    unit, unit_remark = _temperature_unit(log, first)
    ambients = [n for n in log.columns if _AMBIENT.search(n) and n != first]
    room = "20" if unit == "C" else "293"
    # The first column of a date and a clock time brings the others with it.
    time = sheet.names[timeline.columns[0]]
    keys = {"file": _relative(Path(path), Path(case_folder)), "time": time}
    keys |= {key: value for key, value in options.items() if value}
    hints = {
        "window": f"[{log.times[0]:.10g}, {log.times[-1]:.10g}]  # Fit only these seconds.",
        "drop_spikes": "true  # Count isolated spikes as missing readings.",
    }
    lines = [f"{key} = {_toml(value)}" for key, value in keys.items()]
    lines += [f"# {key} = {hint}" for key, hint in hints.items() if key not in keys]
    case = _STARTER.format(
        source=_toml(log.source),
        unit=unit,
        unit_remark=unit_remark,
        first=_toml(_short(log, first)),
        ambient=f"{{ column = {_toml(_short(log, ambients[0]))} }}" if ambients else room,
        data="\n".join(lines),
        sensor=_sensor(log, first),
    )
    if others:
        case += "\n# Further columns that may be sensors. Each one in the slab sharpens the result."
    for name in others[:_MOST_SENSORS]:
        case += _FURTHER_SENSOR.format(sensor=textwrap.indent(_sensor(log, name), "# "))
    return case


def _layout(understood: Understood) -> list[tuple[str, str]]:
    sheet, timeline = understood.sheet, understood.timeline
    form = [sheet.format]
    if not sheet.format.startswith("workbook"):
        words = {mark: word + "s" for word, mark in SEPARATORS.items()}
        separator = sheet.table.separator
        form = [f"{sheet.format} text", f"separated by {words.get(separator, repr(separator))}"]
    if (sheet.options.decimal or "".join(sheet.decimal_marks())) == ",":
        form.append("decimal commas")
    header = "none, so columns go by number"
    if sheet.header.row is not None:
        header = f"line {sheet.table.line(sheet.header.row)}"
    rows = timeline.positions if timeline else np.arange(len(sheet.rows))
    lines = f"lines {sheet.line(rows[0]):,} to {sheet.line(rows[-1]):,}"
    return [("Format", ", ".join(form)), ("Header", header), ("Readings", lines)]


def _sampling(understood: Understood) -> list[tuple[str, str]]:
    (log, sheet, timeline), times = understood, understood.log.times
    if times is None or timeline is None:
        return [("Time", "none: steady readings")]
    names = " and ".join(repr(sheet.names[column]) for column in timeline.columns)
    facts = [
        ("Time", f"column{'s' * (len(timeline.columns) > 1)} {names}, {timeline.form}"),
        ("Samples", f"{len(log):,}, from {times[0]:.10g} to {times[-1]:.10g} s"),
    ]
    if len(times) < 2:
        return facts
    steps = np.diff(times)
    usual = np.median(steps)
    spread = f" in the median, from {steps.min():.4g} to {steps.max():.4g} s"
    facts.append(
        ("Step", f"{usual:.4g} s" + (spread if np.ptp(steps) > 1e-3 * usual else ", even"))
    )
    longest = int(np.argmax(steps))
    count = np.count_nonzero(steps > _GAP * usual)
    gaps = (
        f"{count:,} of over {_GAP} steps; the longest is {steps[longest]:.4g} s, "
        f"after {times[longest]:.10g} s"
    )
    return [*facts, ("Gaps", gaps if count else "none")]


def _column_table(log: Log) -> list[str]:
    rows = [["No.", "Column", "Unit", "First", "Lowest", "Highest", "Missing", "Noise"]]
    for name, values in log.columns.items():
        present = values[~np.isnan(values)]
        figures = ["-"] * 3
        if present.size:
            figures = [f"{value:.6g}" for value in (present[0], present.min(), present.max())]
        noise = "-"
        if log.times is not None and len(present) > 2 and not is_counter(name):
            noise = f"{estimate_noise(log.times, values):.2g}"
        number = str(log.header.index(name) + 1) if name in log.header else "-"
        label = re.sub(r"(?<=^.{37}).{4,}", "...", _short(log, name))
        unit, missing = log.units.get(name, "-")[:12], f"{len(values) - len(present):,}"
        rows.append([number, label, unit, *figures, missing, noise])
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
            shown = ", ".join(f"{time:.10g}" for time in times[:5])
            more = f" and {len(times) - 5:,} more" if len(times) > 5 else ""
            found.append(f"{_short(log, name)!r} at {shown} s{more}")
    return found


def _listing(title: str, items: list[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(100, "  - ", "    ", break_on_hyphens=False)
    return [title, *(line for item in items for line in wrapper.wrap(item))] if items else []


def _printable(line: str) -> str:
    """`line` without the control characters that a name could send to a terminal."""
    return "".join(character if character.isprintable() else "?" for character in line)


def _short(log: Log, name: str) -> str:
    """`name` without its unit, if that still means this column alone."""
    stem = split_unit(name)[0]
    return stem if matches(stem, [*log.columns, *log.unreadable]) == [name] else name


def _sensors(log: Log) -> list[str]:
    """The columns that may be temperatures in the body, the likeliest first."""
    names = [name for name, values in log.columns.items() if not np.isnan(values).all()]
    varying = [
        name
        for name in names
        if not is_counter(name) and np.nanmin(log[name]) < np.nanmax(log[name])
    ]
    stated = [name for name in names if log.units.get(name) in TEMPERATURE_UNITS]
    unstated = [name for name in varying if name not in log.units]
    likely = stated or [name for name in unstated if _TEMPERATURE.search(name)]
    chosen = likely or unstated or varying or list(log.columns)
    return sorted(chosen, key=lambda name: (bool(_AMBIENT.search(name)), name not in varying))


def _temperature_unit(log: Log, name: str) -> tuple[str, str]:
    stated = log.units.get(name)
    if stated in TEMPERATURE_UNITS:
        return ("K" if stated == "K" else "C"), "Columns that state another unit are converted."
    near_room_in_kelvin = 270 < np.fmin.reduce(log[name]) < 310
    note = 'REPLACE if wrong ("C" or "K"): the log has none. For °F, set units under [data].'
    return ("K" if near_room_in_kelvin else "C"), note


def _sensor(log: Log, name: str) -> str:
    if name.isdigit():
        return f'name = "column {name}"\ncolumn = "{name}"'
    return f"name = {_toml(_short(log, name))}"


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # They are on different drives.
        return path.resolve().as_posix()


def _toml(value: Any) -> str:
    """A TOML value. JSON's escapes are TOML's, and keep any name on one line and in its quotes."""
    if isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False)
        return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(str(k))} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return str(value).lower()
