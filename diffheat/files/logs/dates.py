"""Dates and clock times as seconds from the first row."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from diffheat.errors import InputError
from diffheat.files.logs.cell_patterns import as_stamp, month_number
from diffheat.files.logs.tokenise import Group

_DAY = 86400
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DATE_FIELDS = ("year", "month", "day")


@dataclass
class Stamps:
    """The fields of a column's cells, each of shape (rows,).

    `date` holds three two- or four-digit fields as one number: year, month, day where the cell
    leaves no doubt, otherwise (`loose`) in the order written. It is -1 without a date. `clock` is
    in seconds, -1 without one, and takes two fields (`short`) as hours and minutes.
    """

    date: np.ndarray
    loose: np.ndarray
    clock: np.ndarray
    short: np.ndarray
    fraction: np.ndarray
    offset: np.ndarray
    dotted: bool = False

    def taken(self, rows: np.ndarray) -> "Stamps":
        """These stamps in some `rows` only."""
        fields = (self.date, self.loose, self.clock, self.short, self.fraction, self.offset)
        return Stamps(*(values[rows] for values in fields), dotted=self.dotted)  # type: ignore[misc]


def read_stamps(groups: list[Group], count: int) -> Stamps:
    """The dates and clock times among `count` cells."""
    none, no = np.full(count, -1), np.zeros(count, bool)
    stamps = Stamps(none, no, none.copy(), no.copy(), np.zeros(count), np.zeros(count, np.int32))
    for group in groups:
        if match := as_stamp(group.shape):
            _read_date(stamps, group, match)
            if match["hour"]:
                _read_clock(stamps, group, match)
    return stamps


def _field(group: Group, match: re.Match[str], name: str) -> np.ndarray | int:
    return group.integer(*match.span(name)) if match.groupdict().get(name) else 0


def _read_date(stamps: Stamps, group: Group, match: re.Match[str]) -> None:
    fields = match.groupdict()
    loose = "first" in fields
    if not loose and "year" not in fields:
        return
    names = ("first", "middle", "last") if loose else _DATE_FIELDS
    first, middle, last = (_field(group, match, name) for name in names)
    if "name" in fields:
        middle = month_number(fields["name"]) or 0
    stamps.date[group.span] = (first * 10_000 + middle) * 10_000 + last
    stamps.loose[group.span] = loose
    stamps.dotted |= fields.get("mark") == "."


def _read_clock(stamps: Stamps, group: Group, match: re.Match[str]) -> None:
    fields = match.groupdict()
    names = ("days", "hour", "minute", "second", "zone_hour", "zone_minute")
    days, hour, minute, second, zone_hour, zone_minute = (_field(group, match, n) for n in names)
    if half := fields.get("half"):
        hour = hour % 12 + 12 * (half[0] in "pP")
    clock = days * _DAY + hour * 3600 + minute * 60 + second
    if fields["fraction"]:
        digits = len(fields["fraction"])
        stamps.fraction[group.span] = _field(group, match, "fraction") / 10**digits
        clock = clock if fields["second"] else clock // 60
    stamps.clock[group.span] = np.where((minute < 60) & (second <= 60), clock, -1)
    stamps.short[group.span] = not (fields["second"] or fields["fraction"] or half)
    if zone := fields.get("zone"):
        stamps.offset[group.span] = (zone_hour * 3600 + zone_minute * 60) * int(zone + "1")


def elapsed(
    stamps: Stamps,
    date_order: str | None,
    last_field: float | None,
    quote: Callable[[int], str],
    warnings: list[str],
) -> np.ndarray:
    """Seconds from the first stamp.

    `last_field` is the seconds that the second of two clock fields counts, if that is known, and
    `quote` describes a row for a message.
    """
    if (stamps.date >= 0).any():
        clock = np.maximum(stamps.clock, 0) - stamps.offset
        seconds = _dated(stamps, clock, date_order, quote, warnings)
        _note_summer_time(seconds, stamps.clock, quote, warnings)
    else:
        seconds = _undated(stamps, last_field, quote, warnings) - stamps.offset
    return (seconds - seconds[0]) + (stamps.fraction - stamps.fraction[0])


def _days(date: np.ndarray, loose: np.ndarray, order: str) -> np.ndarray:
    """Days since 1970, with NaN for a date that does not exist."""
    fields = dict(zip(order, (date // 10**8, date // 10**4 % 10**4, date % 10**4), strict=True))
    written = zip("ymd", list(fields.values()), strict=True)
    year, month, day = (np.where(loose, fields[key], fixed) for key, fixed in written)
    year = np.where(year < 100, 1970 + (year - 70) % 100, year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    following = months + np.timedelta64(1, "M")
    start, end = (m.astype("datetime64[D]").astype(int) for m in (months, following))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    return np.where(exists, start + day - 1, np.nan)


def _dated(
    stamps: Stamps,
    clock: np.ndarray,
    order: str | None,
    quote: Callable[[int], str],
    warnings: list[str],
) -> np.ndarray:
    # The calendar is worked out once for each run of rows. A row without a date continues one.
    changes = np.flatnonzero(np.append(True, stamps.date[1:] != stamps.date[:-1]))
    changes = changes[stamps.date[changes] >= 0]
    lengths = np.diff([0, *changes[1:], len(clock)])
    orders = [order] if order else ["dmy"] if not stamps.loose.any() else list(_ORDER_WORDS)
    days = {key: _days(stamps.date[changes], stamps.loose[changes], key) for key in orders}
    readings = {
        key: np.repeat((found - found[0]) * _DAY, lengths) + clock
        for key, found in days.items()
        if not np.isnan(found).any()
    }
    if not readings:
        key = min(days, key=lambda key: np.isnan(days[key]).sum())
        row = int(changes[np.argmax(np.isnan(days[key]))])
        remedy = f" when read {_ORDER_WORDS[key]}. Set date_order, or correct it."
        raise InputError(
            f"{quote(row)} is not a date" + (remedy if stamps.loose[row] else ". Correct it.")
        )
    if len(readings) == 1 or len(changes) == 1:
        return next(iter(readings.values()))
    return _settle_order(readings, stamps.dotted, quote(int(changes[1])), warnings)


def _settle_order(
    readings: dict[str, np.ndarray], dotted: bool, example: str, warnings: list[str]
) -> np.ndarray:
    """The one reading of dates like 01/02/03 that the file bears out."""
    gaps = {key: np.abs(np.diff(seconds)).max() for key, seconds in readings.items()}
    # Year first is rare with two digits, and nobody writes month first with dots.
    if gaps.get("ymd", 0) >= min(gap for key, gap in gaps.items() if key != "ymd"):
        del readings["ymd"]
    if dotted and "dmy" in readings:
        readings.pop("mdy", None)
    first, *others = readings.values()
    if all(np.array_equal(first, other) for other in others):
        return first
    steady = [key for key in readings if gaps[key] < _DAY]
    if len(steady) == 1 and all(gaps[key] > 20 * _DAY for key in readings if key not in steady):
        warnings.append(
            f"{example} was read {_ORDER_WORDS[steady[0]]}, since the log would otherwise stop for "
            f'weeks at midnight. Set date_order = "{steady[0]}" to confirm it.'
        )
        return readings[steady[0]]
    choices = " or ".join(f'"{key}" ({_ORDER_WORDS[key]})' for key in readings)
    raise InputError(f"{example} is an ambiguous date. Set date_order to {choices}.")


def _undated(
    stamps: Stamps, last_field: float | None, quote: Callable[[int], str], warnings: list[str]
) -> np.ndarray:
    clock, short = stamps.clock, stamps.short
    if short.any():
        as_minutes = np.where(short, clock // 60, clock)
        if last_field is None:
            last_field = _settle_fields(clock, as_minutes, short, quote)
        clock = clock if last_field >= 60 else as_minutes
    steps = np.diff(clock)
    if not (steps < 0).any():
        return clock
    typical = max(1, np.quantile(np.abs(steps), 0.5, method="lower"))
    small = steps[np.abs(steps) <= min(2 * typical, _DAY / 2 - 1)]
    if np.count_nonzero(small < 0) > 3 * np.count_nonzero(small > 0):
        return clock - _DAY * np.concatenate([[0], np.cumsum(steps > _DAY / 2)])  # Newest first.
    # A clock comes round after an hour (mm:ss), at one o'clock (no AM or PM) or at midnight.
    period = next((p for p in (3600, _DAY // 2) if _comes_round(clock, p, typical)), _DAY)
    rounds = (steps < -period / 2) & (clock.max() <= period + 3600)
    for row in np.flatnonzero(rounds & (steps + period > 20 * typical))[:1]:
        warnings.append(
            f"{quote(int(row) + 1)} was taken to be on the next day, after a pause of "
            f"{(steps[row] + period) / 3600:.3g} h. If it is not, set lines to leave it out."
        )
    return clock + period * np.concatenate([[0], np.cumsum(rounds)])


def _comes_round(clock: np.ndarray, period: int, typical: float) -> bool:
    steps = np.diff(clock)
    after = steps[steps < 0] + period
    within = clock.max() < period + (3600 if period > 3600 else 0)
    return bool(within and typical < period / 10 and ((after > 0) & (after <= 3 * typical)).all())


def _settle_fields(
    as_hours: np.ndarray, as_minutes: np.ndarray, short: np.ndarray, quote: Callable[[int], str]
) -> float:
    """Whether "10:15" ends in minutes (60) or seconds (1), where the other rows show it."""
    if not short.all():
        roughness = [np.abs(np.diff(clock)).sum() for clock in (as_hours, as_minutes)]
        return 60 if roughness[0] <= roughness[1] else 1
    lead = as_hours // 3600
    before_rounding = set(lead[:-1][(np.diff(lead) < 0) & (lead[1:] == 0)].tolist())
    if before_rounding in ({23}, {59}):
        return 60 if before_rounding == {23} else 1
    raise InputError(
        f"{quote(0)} could be hours and minutes, or minutes and seconds. "
        'Set time_unit to the unit of its last field: "min" or "s".'
    )


def _note_summer_time(
    seconds: np.ndarray, clock: np.ndarray, quote: Callable[[int], str], warnings: list[str]
) -> None:
    steps = np.diff(seconds)
    rows = np.flatnonzero((steps >= 3600) & (steps <= 7200))
    for row in rows[np.isin(clock[rows + 1] // 3600, (2, 3, 4))][:500]:
        usual = np.median(steps[max(0, row - 5) : row + 6])
        if abs(steps[row] - 3600 - usual) <= 0.5 * usual + 1:
            warnings.append(
                f"{quote(int(row) + 1)} is an hour later than expected. If the clock went to "
                "summer time there, later times are an hour out: set window to one side of it."
            )
            return
