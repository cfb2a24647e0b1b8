"""A case file to start from, written for one log."""

import json
import os
import re
import textwrap
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from diffheat.errors import InputError
from diffheat.files.logs.describe import short_name
from diffheat.files.logs.reader import understand
from diffheat.files.logs.time_column import is_counter
from diffheat.logs.column_names import TEMPERATURE_UNITS
from diffheat.logs.log import Log

_MOST_SENSORS = 12
_ROOM_IN_KELVIN = (270, 310)  # A column with no unit whose lowest reading is here is taken as K.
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


def starter_case(
    path: str | PathLike[str], case_folder: str | PathLike[str], **options: object
) -> str:
    """A commented case, to be saved in `case_folder`, that finds a slab's flux from this log."""
    log, sheet, row_times = understand(path, **options)
    if log.times is None or row_times is None:
        raise InputError(
            f"A starter case finds a flux over time, and {log.source} was read as steady readings. "
            "Start from one of the cases that `diffheat example` lists."
        )
    first, *others = _sensors(log)
    unit, unit_remark = _temperature_unit(log, first)
    ambients = [n for n in log.columns if _AMBIENT.search(n) and n != first]
    room = "20" if unit == "C" else "293"
    # The first column of a date and a clock time brings the others with it.
    time = sheet.names[row_times.columns[0]]
    keys: dict[str, object] = {"file": _relative(Path(path), Path(case_folder)), "time": time}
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
        first=_toml(short_name(log, first)),
        ambient=f"{{ column = {_toml(short_name(log, ambients[0]))} }}" if ambients else room,
        data="\n".join(lines),
        sensor=_sensor(log, first),
    )
    if others:
        case += "\n# Further columns that may be sensors. Each one in the slab sharpens the result."
    for name in others[:_MOST_SENSORS]:
        case += _FURTHER_SENSOR.format(sensor=textwrap.indent(_sensor(log, name), "# "))
    return case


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
    """The case's unit, and the comment to write beside it."""
    stated = log.units.get(name)
    if stated in TEMPERATURE_UNITS:
        return ("K" if stated == "K" else "C"), "Columns that state another unit are converted."
    low, high = _ROOM_IN_KELVIN
    near_room_in_kelvin = low < np.fmin.reduce(log[name]) < high
    note = 'REPLACE if wrong ("C" or "K"): the log has none. For °F, set units under [data].'
    return ("K" if near_room_in_kelvin else "C"), note


def _sensor(log: Log, name: str) -> str:
    if name.isdigit():
        return f'name = "column {name}"\ncolumn = "{name}"'
    return f"name = {_toml(short_name(log, name))}"


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # They are on different drives.
        return path.resolve().as_posix()


def _toml(value: object) -> str:
    """A TOML value. JSON's escapes are TOML's, and keep any name on one line and in its quotes."""
    if isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False)
        return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(str(k))} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return str(value).lower()
