"""The times of a camera's frames, from a file of their own or the margin of a line scan."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.files.arrays import stated_unit
from diffheat.files.frames import arrays
from diffheat.files.frames.grid import read_grid, read_lines
from diffheat.files.frames.reader import is_stack, named_arrays, require_file
from diffheat.files.logs import read_log

_NAME = re.compile(r"(?i)(^|[\W_])(t|times?|timestamps?)($|[\W_])")
_UNITS = {
    r"ms|msec|millisec\w*": 1e-3,
    r"us|µs|μs|microsec\w*": 1e-6,
    r"ns|nanosec\w*": 1e-9,
    r"mins?|minutes?": 60.0,
    r"hrs?|hours?|(?<=[(\[])h(?=[)\]])": 3600.0,
    r"days?": 86_400.0,
}
_CLOCK = re.compile(r"\s*(\d+):(\d\d):(\d\d(?:[.,]\d+)?)\s*")
_DAY = 86_400.0
_WITH_COMMA = re.compile(r"\s*-?\d+(,\d+)?\s*")

Times = Float[np.ndarray, "frames"]


def read_times(path: Path) -> Times:
    """In s, or in the unit that their heading names."""
    require_file(path)
    if is_stack(path):
        return _of_arrays(path)
    lines = [line for line in read_lines(path) if line.strip()]
    first = next((n for n, line in enumerate(lines) if re.match(r'[\s"]*-?\.?\d', line)), 0)
    heading, rows = "".join(lines[max(first - 1, 0) : first]), lines[first:]
    if all(clocks := [_CLOCK.fullmatch(row) for row in rows]):
        parts = [[float(part.replace(",", ".")) for part in one.groups()] for one in clocks if one]
        seconds = np.unwrap(np.array(parts) @ [3600, 60, 1], period=_DAY)
        return seconds - seconds[0]
    if all(map(_WITH_COMMA.fullmatch, rows)) and "," not in heading:
        pairs = np.array([[float(cell or 0) for cell in row.partition(",")[::2]] for row in rows])
        if not np.all(np.diff(pairs, axis=0) > 0):  # or else they are a count and a time
            return _in_seconds(np.array([row.replace(",", ".") for row in rows], float), heading)
    if len(re.findall(r"[^,;\t]+", heading)) > 1:
        return np.asarray(read_log(path).times)
    grid = read_grid(path, is_line_scan=True)
    table = np.hstack([grid.margin, grid.values])
    if min(table.shape) == 1:
        return _in_seconds(table, heading)
    rising = [column for column in table.T[:2] if np.all(np.diff(column) > 0)]
    if not (clocks_in := [one for one in rising if np.median(np.diff(one)) != 1] or rising):
        raise InputError(f"{path} has no column of rising times. Give one time on each line, in s.")
    return _in_seconds(clocks_in[0], heading)


def _of_arrays(path: Path) -> Times:
    held = arrays.numeric(named_arrays(path))
    vectors = [name for name, (one, _) in held.items() if np.prod(one.shape) == max(one.shape)]
    names = [name for name in vectors if _NAME.search(name)] or vectors
    if len(names) != 1:
        raise InputError(f'{path} must hold one list of times, or one that is called "time".')
    array, attributes = held[names[0]]
    return _in_seconds(array[:], f"{names[0]} {stated_unit(attributes)}")


def _in_seconds(values: np.ndarray, heading: str) -> Times:
    units = (
        size
        for name, size in _UNITS.items()
        if re.search(rf"(?i)(^|[\W_])({name})($|[\W_])", heading)
    )
    return np.ravel(values).astype(float) * next(units, 1.0)
