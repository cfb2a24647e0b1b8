"""A case file to start from, written for one log."""

import json
import os
import re
import string
import textwrap
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.files.case.placeholders import CONSTANT_POWER, DOUBTED, KINDS, TEMPERATURES, template
from diffheat.files.logs.describe import short_name
from diffheat.files.logs.reader import understand
from diffheat.logs.column_names import TEMPERATURE_UNITS, is_counter
from diffheat.logs.log import Log

_MOST_SENSORS = 12
ROOM_IN_KELVIN = (270, 310)  # A column with no unit whose lowest reading is here is taken as K.
_TEMPERATURE = re.compile(r"(?i)temp|thermo|(?<![a-z])tc|^t(\b|[\d_])|^ch")
_AMBIENT = re.compile(r"(?i)amb|room|(?<![a-z])air|cjc?\b|cold.?junction|panel")
_POWER = re.compile(r"(?i)power|leistung|^[pq]\b|\bk?w\b(?!\s*/)")
_INLET = re.compile(r"(?i)(?<![a-z])t?(in|inlet|supply|vl|vorlauf)(?![a-z])")
_OUTLET = re.compile(r"(?i)(?<![a-z])t?(out|outlet|return|rl|r(ü|ue)cklauf)(?![a-z])")
_FLUX = re.compile(r"(?i)flux|hf[mpx]?\b|^q|w\s*/?\s*m")
_INDOORS = re.compile(
    r"(?i)(?<![a-z])t?(a?i|in|int|inside|indoors?|interior|internal|room|innen)(?![a-z])"
)
_OUTDOORS = re.compile(
    r"(?i)(?<![a-z])t?(a?[eo]|out|ext|outside|outdoors?|exterior|external|au(ss|ß)en)(?![a-z])"
)
_AIR = re.compile(r"(?i)air|luft|(?<![a-z])t_?a[ieo]?(?![a-z])")
_SURFACE = re.compile(r"(?i)surf|oberfl|wall|(?<![a-z])t_?s[ieo]?(?![a-z])")
_PUMP = re.compile(r"(?i)pump")
_DETECTOR = re.compile(r"(?i)detect|signal|rear|back|pyro|(?<![a-z])ir(?![a-z])")
_BESIDE_DETECTOR = re.compile(r"(?i)laser|trigger|pulse|flash|lamp|furnace|oven|ofen")
_HOUR = 3600.0
_INNER_FILM = 0.13  # m² K/W, by ISO 6946
_USUAL_RESISTANCE = 1.0  # m² K/W
_MOST_LEFT_OUT = 0.4
_LEVEL_READINGS = 5
# Parker's α = 0.1388 L² / t½ gives a flash its guess, with the template's thickness in m.
_PARKER = 0.1388
_USUAL_THICKNESS = 0.002

_PREAMBLE = """\
# Values marked REPLACE are placeholders: the result means nothing until they are yours.
{tolerances}# Units are SI. Run it with: diffheat fit THIS_FILE --out results

temperature_unit = "{unit}"  # {remark}"""
_TOLERANCES = "# Each std is a tolerance, as one standard deviation, and enters every error bar.\n"
_WITH_TOLERANCE = re.compile(r"\{ value = (\S+), std = \S+ \}")
_FURTHER_SENSOR = """
# [[sensors]]
{sensor}
# position = 0.005  # REPLACE
"""


def starter_case(
    path: str | PathLike[str],
    case_folder: str | PathLike[str],
    kind: str | None = None,
    /,
    **options: object,
) -> str:
    """A commented case for this log, to be saved in `case_folder`.

    With no `kind` it is that of a wall, with plain numbers in place of tolerances.
    """
    text = template("wall" if kind is None else _known_kind(kind))
    log, sheet, tracks = understand(path, **options)
    if log.times is None:
        raise InputError(
            f"A starter case is for a test over time, and {log.source} was read as steady "
            "readings. Start from one of the cases that `diffheat example` lists."
        )
    first, *others = _sensors(log)
    if "$fired" in text:
        first = _detector(log, first)
    unit, remark = _temperature_unit(log, first)
    keys: dict[str, object] = {"file": relative_path(Path(path), Path(case_folder))}
    if len({track.times.columns[0] for track in tracks}) == 1:
        # The first column of a date and a clock time brings the others with it.
        keys["time"] = sheet.names[tracks[0].times.columns[0]]
    keys |= {k: value for k, value in options.items() if value or (k, value) == ("channel", False)}
    borehole, relabelled = _borehole_columns(log, first, others)
    if "$power" in text and relabelled and "units" not in keys:
        keys["units"] = relabelled
    fields = {name: by_unit[unit] for name, by_unit in TEMPERATURES.items()}
    ambients = [name for name in log.columns if _AMBIENT.search(name) and name != first]
    fields |= {
        "source": as_toml(log.source),
        "preamble": _PREAMBLE.format(unit=unit, remark=remark, tolerances=_TOLERANCES * bool(kind)),
        "first": _name(log, first),
        "ambient": f"{{ column = {_name(log, ambients[0])} }}" if ambients else fields["room"],
        "data": _data(keys, log.times, with_window="fit_window" not in text),
        "sensor": _sensor(log, first),
        "further": _further_sensors(log, others),
        **_moments(log.times),
        **_signal(log, log.times, first),
        **borehole,
        **_wall_columns(log, [first, *others], unit),
    }
    if kind is None:
        text = _WITH_TOLERANCE.sub(r"\1", text)
    return string.Template(text).substitute(fields).rstrip() + "\n"


def _known_kind(given: str) -> str:
    """A kind by its name, or by one word of that."""
    name = given.strip().lower().replace("-", "_")
    for kind in KINDS:
        if name == kind or name in kind.split("_"):
            return kind
    raise InputError(f"There is no starter of the kind {given!r}. {suggest(given, KINDS)}")


def _data(keys: Mapping[str, object], times: np.ndarray, with_window: bool) -> str:
    hints = {"drop_spikes": "true  # Count isolated spikes as missing readings."}
    if with_window:
        span = f"[{times[0]:.10g}, {times[-1]:.10g}]"
        hints = {"fit_window": f"{span}  # Fit only these seconds.", **hints}
    lines = [f"{key} = {as_toml(value)}" for key, value in keys.items()]
    return "\n".join(
        lines + [f"# {key} = {hint}" for key, hint in hints.items() if key not in keys]
    )


def _further_sensors(log: Log, names: list[str]) -> str:
    if not names:
        return ""
    each = [textwrap.indent(_sensor(log, name), "# ") for name in names[:_MOST_SENSORS]]
    lead = "\n# Further columns that may be sensors. Each one in the body sharpens the result."
    return lead + "".join(_FURTHER_SENSOR.format(sensor=one) for one in each)


def _start(times: np.ndarray) -> float:
    """When a test began: at 0, unless the log's clock has nothing to do with that."""
    return 0.0 if times[0] < np.ptp(times) and times[-1] > 0 else float(times[0])


def _moments(times: np.ndarray) -> dict[str, str]:
    """No window leaves out more than a part of the log."""
    start = _start(times)
    latest = times[0] + _MOST_LEFT_OUT * np.ptp(times)
    moments = {
        "start": start,
        "earliest": min(start, times[0]),
        "first_row": times[0],
        "after_ten_hours": min(start + 10 * _HOUR, latest),
        "after_six_hours": min(times[0] + 6 * _HOUR, latest),
    }
    found = {name: f"{at:.15g}" for name, at in moments.items()}
    # Only a clock that counts down to 0 was surely set by the test, and not by the logger.
    doubt = "" if start - times[0] > np.ptp(times[:3]) else f"{DOUBTED} "
    return {**found, "fired": found["start"], "start_doubt": doubt}


def _detector(log: Log, first: str) -> str:
    """The column of a flash's detector, which is logged beside the laser or the furnace."""
    others = [
        name for name in log.columns if not (_BESIDE_DETECTOR.search(name) or is_counter(name))
    ]
    return [*_matching(log, others, _DETECTOR), *([first] if first in others else others), first][0]


def _signal(log: Log, times: np.ndarray, name: str) -> dict[str, str]:
    """Guesses from the course of a column, which may be a temperature or a voltage."""
    present = np.isfinite(log[name])
    times, readings = (times[present], log[name][present]) if present.any() else (times, 0 * times)
    if log.units.get(name) == "F":
        readings = (readings - 32) / 1.8
    level = np.median(readings[:_LEVEL_READINGS])
    rise = max(np.quantile(readings - level, [0.05, 0.95]), key=abs) or 1.0
    # The last passage of half the rise, since the flash itself may dazzle the detector.
    risen = (readings - level) / rise
    late = len(risen) // 10
    below = np.flatnonzero(risen[: late + np.argmax(risen[late:]) + 1] < 0.5)
    half_time = times[np.max(below, initial=0)] - _start(times)
    half_time = max(half_time, np.ptp(times) / len(times)) or 1.0
    is_signal = log.evident_unit(name) not in ("", *TEMPERATURE_UNITS)
    copied = f"{{ column = {_name(log, name)} }}  # It starts uniform, at this first reading."
    return {
        "level": f"{level:.6g}",
        "rise": f"{rise:.3g}",
        "diffusivity": f"{_PARKER * _USUAL_THICKNESS**2 / half_time:.1e}",
        "signal": "" if is_signal else "# ",
        "gauge_start": "0  # The model's temperature is the rise." if is_signal else copied,
    }


def _matching(log: Log, names: Iterable[str], pattern: re.Pattern[str]) -> list[str]:
    """The columns whose name or unit says so."""
    return [name for name in names if pattern.search(f"{name} {log.units.get(name, '')}")]


def _borehole_columns(
    log: Log, first: str, others: list[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Its fields, and the units for [data] that leave a column's conversion to the case."""
    ends = [_matching(log, [first, *others], side)[:1] for side in (_INLET, _OUTLET)]
    fluid = _sensor(log, first)
    if all(ends) and ends[0] != ends[1]:
        fluid = f'name = "fluid"\ncolumn = [{_name(log, *ends[0])}, {_name(log, *ends[1])}]'
    elif others:
        fluid += f'  # {DOUBTED} for the mean of two, add column = ["INLET", "OUTLET"]'
    powers = _matching(log, (name for name in log.columns if name != first), _POWER)
    powers.sort(key=lambda name: bool(_PUMP.search(name)))
    if not powers:
        return {"power": CONSTANT_POWER, "fluid": fluid}, {}
    column = f"{{ column = {_name(log, powers[0])} }}"
    if log.evident_unit(powers[0]).lower() != "kw":
        return {"power": f"power = {column}  # W", "fluid": fluid}, {}
    power = (
        f'kilowatts = {column}  # `units` below lets it in as it is.\npower = "1000 * kilowatts"'
    )
    return {"power": power, "fluid": fluid}, {powers[0]: "W"}


def _wall_columns(log: Log, temperatures: list[str], unit: str) -> dict[str, str]:
    """Where names do not tell, the air indoors is the steadiest and that outdoors the least so."""
    fluxes = _matching(log, log.columns, _FLUX) or [
        name for name in log.columns if name not in temperatures
    ]
    airs = [
        name for name in temperatures if name not in fluxes[:1] and np.isfinite(log[name]).any()
    ]
    airs.sort(key=lambda name: float(np.nanstd(log[name])))
    inside = _matching(log, airs, _INDOORS) or airs
    outside = _matching(log, airs, _OUTDOORS) or airs[::-1]
    # One that is called air comes before a surface on the same side.
    indoors = (_matching(log, inside, _AIR) if inside != airs else [])[:1] or inside[:1]
    outside = [name for name in outside if name not in indoors]
    outdoors = [name for name in _matching(log, outside, _AIR) if _OUTDOORS.search(name)] or outside
    chosen = [*indoors[:1], *outdoors[:1], *fluxes[:1]]
    has_all = len(chosen) == 3 and np.isfinite(log[fluxes[0]]).any()
    warm, cold, flux = 20.0, 10.0, 1.0
    if has_all:
        warm, cold = (np.nanmean(log.column(name, unit)) for name in chosen[:2])
        flux = np.nanmean(log[chosen[2]])
    per_reading = abs(warm - cold) / (abs(flux) or 1)
    # A voltage says nothing of the resistance until the user gives the plate's gain.
    is_signal = has_all and log.evident_unit(chosen[2]).lower().endswith(("v", "volt", "volts"))
    resistance = _USUAL_RESISTANCE if is_signal else np.clip(per_reading, 0.02, 40)
    return {
        "resistance": f"{resistance:.3g}",
        "per_reading": f"{per_reading:.5g}",
        "film_share": f"{min(_INNER_FILM / resistance, 0.5):.2g}",
        "first_inside": f"{warm + (cold - warm) / 4:.1f}",
        "first_outside": f"{cold + (warm - cold) / 4:.1f}",
        "plate_sign": "-1" if flux * (warm - cold) < 0 else "1",
        "unlogged": "0.17" if _matching(log, chosen[:2], _SURFACE) else "0",
        "indoors": _name(log, indoors[0]) if indoors else '"THE AIR INDOORS"',
        "outdoors": _name(log, outdoors[0]) if outdoors else '"THE AIR OUTDOORS"',
        "plate": _sensor(log, fluxes[0]) if fluxes else 'name = "THE HEAT FLUX"',
    }


def _name(log: Log, name: str) -> str:
    return as_toml(short_name(log, name))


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
    low, high = ROOM_IN_KELVIN
    near_room_in_kelvin = low < np.fmin.reduce(log[name]) < high
    note = 'REPLACE if wrong ("C" or "K"): the log has none. For °F, set units under [data].'
    return ("K" if near_room_in_kelvin else "C"), note


def _sensor(log: Log, name: str) -> str:
    if name.isdigit():
        return f'name = "column {name}"\ncolumn = "{name}"'
    return f"name = {as_toml(short_name(log, name))}"


def relative_path(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # They are on different drives.
        return path.resolve().as_posix()


def as_toml(value: object) -> str:
    """A TOML value. JSON's escapes are TOML's, and keep any name on one line and in its quotes."""
    if isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False)
        return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
    if isinstance(value, Mapping):
        return (
            "{ " + ", ".join(f"{as_toml(str(k))} = {as_toml(v)}" for k, v in value.items()) + " }"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return str(value).lower()
