"""Bare numbers from what only looks like them: durations, dates, quantities and masked arrays.

NumPy turns each of these into floats without a word, and drops the unit, the zone or the mask.
So every argument that takes numbers passes through `bare` first. The other libraries' objects are
known by their attributes alone, since none of those libraries is imported: hence `Any`.
"""

import datetime
import sys
from typing import Any

import numpy as np

from diffheat.errors import InputError

# The units that a quantity is converted to, spelt so that pint, astropy and unyt all read them.
# Temperatures are absent: a quantity does not say whether it is a level or a difference.
_SPELLINGS = {
    "s": "s",
    "m": "m",
    "1/m": "1/m",
    "°": "degree",
    "W/m²": "W/m**2",
    "W/m³": "W/m**3",
    "W/(m K)": "W/(m*K)",
    "W/(m² K)": "W/(m**2*K)",
    "m²/s": "m**2/s",
    "kg/m³": "kg/m**3",
    "J/(kg K)": "J/(kg*K)",
}
_PLAIN = frozenset({float, int, np.float64, str, type(None)})
_SECOND = np.timedelta64(1, "s")


def bare(
    given: object, what: str, unit: str | None = None, *, gaps: bool = False, switches: bool = False
) -> Any:
    """`given` with durations and quantities as numbers in `unit`, at any depth of lists.

    Whatever is none of these kinds is left for the caller to judge.

    Args:
        what: how a message names the argument, as "The times".
        unit: that of the place, or None if it is not known here.
        gaps: a masked entry is NaN. Otherwise it is refused.
        switches: true and false may stand for 1 and 0. Otherwise they are refused.
    """

    def convert(item: Any) -> Any:
        if type(item) in _PLAIN:
            return item
        if isinstance(item, list | tuple):
            return item if _PLAIN.issuperset(map(type, item)) else [*map(convert, item)]
        if "jax" in sys.modules and isinstance(item, sys.modules["jax"].Array):
            _require_real(item.dtype, what, unit, switches)
            return item
        if (masked := _mask_and_data(item)) is not None:
            mask, data = masked
            if mask.any() and not gaps:
                raise InputError(f"{what} cannot be masked. Remove or fill the masked entries.")
            return np.where(mask, np.nan, convert(data)) if mask.any() else convert(data)
        if _unit_of(item) is not None:
            return convert(_magnitude(item, what, unit))
        if _unit_of(getattr(item, "dtype", None)) is not None:  # pint inside pandas
            return convert(list(item))
        if hasattr(item, "dims") and hasattr(item, "data"):  # xarray, which may wrap a quantity
            return convert(item.data)
        array = _as_array(item)
        if array is None:
            return item
        if array.dtype.kind == "O":
            return item if array.ndim == 0 and array[()] is item else convert(array.tolist())
        if array.dtype.kind == "m" and unit == "s":
            return _seconds(array, what)
        _require_real(array.dtype, what, unit, switches)
        return item

    return convert(given)


def elapsed_seconds(given: Any, what: str) -> np.ndarray | None:
    """The real time in s from the first of some dates to each; None if they are not dates."""
    if _unit_of(given) is not None or _unit_of(getattr(given, "dtype", None)) is not None:
        return None
    first = given[0] if isinstance(given, list | tuple) and given else None
    if first is not None and not _is_date(first):
        return None
    dates = np.atleast_1d(np.asarray(given))
    if not dates.size or not _is_date(dates.flat[0]):
        return None
    if dates.dtype.kind == "M":
        # Months and years differ in length, so they are first made seconds.
        dates = dates.astype(np.promote_types(dates.dtype, "M8[s]"))
        seconds = (dates - dates.flat[0]) / _SECOND
    else:
        try:
            # Python subtracts two dates of one zone by the wall clock, which summer time moves.
            moments = [
                one if getattr(one, "tzinfo", None) is None else one.astimezone(datetime.UTC)
                for one in dates
            ]
            seconds = np.array([(one - moments[0]).total_seconds() for one in moments])
        except (TypeError, ValueError, AttributeError):
            raise InputError(
                f"{what} are not all dates of one kind. Give each a time zone, or none of them."
            ) from None
    masked = _mask_and_data(given)
    return seconds if masked is None else np.where(masked[0], np.nan, seconds)


def _is_date(given: object) -> bool:
    return isinstance(given, np.datetime64) or hasattr(given, "year")


def _as_array(item: object) -> np.ndarray | None:
    """An item as NumPy holds it, with the dtype that tells its kind; None if it is no number."""
    if isinstance(item, datetime.timedelta):
        # A duration of pandas has nanoseconds, which the plain conversion drops.
        return np.asarray(getattr(item, "to_timedelta64", lambda: np.timedelta64(item))())
    if isinstance(item, datetime.date | datetime.time):
        return np.zeros((), "M8[s]")
    if isinstance(item, bool | complex) or hasattr(item, "__array__"):
        return np.asarray(item)
    return None


def _require_real(dtype: np.dtype, what: str, unit: str | None, switches: bool) -> None:
    if dtype.kind == "b" and not switches:
        raise InputError(f"{what} must be given in real numbers, not as a bool (true or false).")
    if dtype.kind == "c":
        raise InputError(f"{what} must be given in real numbers, not complex ones.")
    if dtype.kind in "mM":
        kind = "duration" if dtype.kind == "m" else "date or a time of day"
        remedy = "Give the seconds since the start." if unit == "s" else _remedy(unit)
        raise InputError(f"{what} must be given in real numbers, not as a {kind}. {remedy}")


def _remedy(unit: str | None) -> str:
    if unit == "T":
        return "Give bare numbers in the problem's temperature_unit."
    if unit:
        return f"Give bare numbers in {unit}."
    return "Give bare numbers in SI units, and temperatures in the problem's temperature_unit."


def _seconds(durations: np.ndarray, what: str) -> np.ndarray:
    step, _ = np.datetime_data(durations.dtype)
    if step in ("Y", "M", "generic"):
        raise InputError(f"{what} cannot be in months, years or no unit. Give seconds.")
    return durations / _SECOND


def _mask_and_data(item: Any) -> tuple[np.ndarray, Any] | None:
    if hasattr(type(item), "unmasked"):  # astropy's own masked arrays
        return np.asarray(item.mask), item.unmasked
    if isinstance(item, np.ma.MaskedArray) and _unit_of(item) is None:
        return np.ma.getmaskarray(item), item.data
    return None


def _unit_of(item: object) -> object:
    """A quantity's unit. Text under these names is something else, such as pandas' resolution."""
    for name in ("units", "unit"):
        unit = getattr(item, name, None)
        if unit is not None and not isinstance(unit, str):
            return unit
    return None


def _magnitude(quantity: Any, what: str, unit: str | None) -> Any:
    # A masked column of astropy would lose its mask in the conversion.
    if unit in _SPELLINGS and not isinstance(quantity, np.ma.MaskedArray):
        try:
            converted = quantity.to(_SPELLINGS[unit])
            return converted.magnitude if hasattr(converted, "magnitude") else converted.value
        except Exception:  # each library has errors of its own for a wrong dimension
            pass
    raise InputError(f"{what} cannot be a quantity in {_unit_of(quantity)}. {_remedy(unit)}")
