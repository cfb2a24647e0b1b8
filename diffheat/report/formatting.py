"""Numbers, units and names as they are shown. It imports nothing heavy."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from diffheat.model.problem import Problem

AXIS_UNITS = {"time": "s", "temperature": "T", "position": "m"}
# Numbers of everyday size, which are written without an exponent.
_SMALLEST_PLAIN = 1e-3
_LARGEST_PLAIN = 1e7
_MOST_DIGITS = 10


def unit_text(unit: str | None, problem: Problem | None = None) -> str:
    """A unit as it is printed; "T" is the problem's unit of temperature."""
    if unit == "T":
        unit = "K" if problem is None else problem.temperature_unit
    return "°C" if unit == "C" else unit or ""


def number(value: float | None, digits: int = 4) -> str:
    """`digits` significant figures, with no exponent for numbers of everyday size."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits - 1 <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"  # Adding zero drops the sign of -0.0.


def significant(value: float, digits: int) -> str:
    """As `number`, but a large one is rounded too: 1945 to two digits is 1900."""
    return number(float(f"{value:.{digits}g}"), digits)


def to_precision(value: float, std: float) -> str:
    """`value` down to the second figure of its standard error, but to one figure at least."""
    if not (0 < std < math.inf and 0 < abs(value) < math.inf):
        return number(value, 6)
    first = math.floor(math.log10(abs(value)))
    last = min(math.floor(math.log10(std)) - 1, first)
    digits = min(first - last + 1, _MOST_DIGITS)
    if _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN and digits < _MOST_DIGITS:
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    return f"{value:.{digits}g}"


def printable(text: str, stand_in: str) -> str:
    """`text` without the control characters that a name could send to a terminal or a file."""
    return "".join(character if character.isprintable() else stand_in for character in text)
