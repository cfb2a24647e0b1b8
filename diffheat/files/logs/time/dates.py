"""Dates and clock times as seconds from the first row."""

import calendar
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from diffheat.errors import InputError
from diffheat.files.logs.table.cell_patterns import as_stamp, month_number
from diffheat.files.logs.table.cells import Group

HOUR = 3600
DAY = 24 * HOUR
UNDATED = "clock"  # In place of an order of dates.
# In which clocks go forward (1) or back (-1), in either hemisphere.
_CHANGING_MONTHS = {1: (3, 4, 9, 10), -1: (3, 4, 10, 11)}
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DATE_FIELDS = ("year", "month", "day")

Readings = dict[str, Real[np.ndarray, "rows"]]
"""Seconds since 1970, for each order that the dates may have. They differ by a constant at most."""


@dataclass
class Stamps:
    """The fields of a column's cells.

    `date` holds three two- or four-digit fields as one number: year, month, day where the cell
    leaves no doubt, otherwise (`loose`) in the order written. It is -1 without a date. `clock` is
    in seconds, -1 without one, and takes two fields (`short`) as hours and minutes. `fraction`
    is of a second, `offset` is the time zone's in seconds, and `dotted` dates are like 01.02.03.
    """

    date: Int[np.ndarray, "rows"]
    loose: Bool[np.ndarray, "rows"]
    clock: Int[np.ndarray, "rows"]
    short: Bool[np.ndarray, "rows"]
    fraction: Float[np.ndarray, "rows"]
    offset: Int[np.ndarray, "rows"]
    dotted: bool = False

    def taken(self, rows: Int[np.ndarray, "some"]) -> "Stamps":
        """These stamps in some `rows` only."""
        return Stamps(
            date=self.date[rows],
            loose=self.loose[rows],
            clock=self.clock[rows],
            short=self.short[rows],
            fraction=self.fraction[rows],
            offset=self.offset[rows],
            dotted=self.dotted,
        )


def read_stamps(groups: list[Group], count: int) -> Stamps:
    """The dates and clock times among `count` cells."""
    stamps = Stamps(
        date=np.full(count, -1),
        loose=np.zeros(count, bool),
        clock=np.full(count, -1),
        short=np.zeros(count, bool),
        fraction=np.zeros(count),
        offset=np.zeros(count, np.int32),
    )
    for group in groups:
        if match := as_stamp(group.shape):
            _read_date(stamps, group, match)
            if match["hour"]:
                _read_clock(stamps, group, match)
    return stamps


def _field(group: Group, match: re.Match[str], name: str) -> Int[np.ndarray, "cells"] | int:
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
    stamps.date[group.span] = (first * np.int64(10_000) + middle) * 10_000 + last
    stamps.loose[group.span] = loose
    stamps.dotted |= fields.get("mark") == "."


def _read_clock(stamps: Stamps, group: Group, match: re.Match[str]) -> None:
    fields = match.groupdict()
    names = ("days", "hour", "minute", "second", "zone_hour", "zone_minute")
    days, hour, minute, second, zone_hour, zone_minute = (_field(group, match, n) for n in names)
    if half := fields.get("half"):
        hour = hour % 12 + (12 if half[0] in "pP" else 0)
    clock = days * np.int64(DAY) + hour * np.int64(HOUR) + minute * 60 + second
    if fields["fraction"]:
        digits = len(fields["fraction"])
        stamps.fraction[group.span] = _field(group, match, "fraction") / 10**digits
        clock = clock if fields["second"] else clock // 60
    stamps.clock[group.span] = np.where((minute < 60) & (second <= 60), clock, -1)
    stamps.short[group.span] = not (fields["second"] or fields["fraction"] or half)
    if zone := fields.get("zone"):
        stamps.offset[group.span] = (zone_hour * HOUR + zone_minute * 60) * int(zone + "1")
    elif fields.get("summer"):
        stamps.offset[group.span] = HOUR


def elapsed(
    stamps: Stamps,
    date_order: str | None,
    last_field: float | None,
    quote: Callable[[int], str],
    warnings: list[str],
) -> tuple[Float[np.ndarray, "rows"], dict[str, float]]:
    """Seconds from the first stamp, and that one's since 1970 in each order that may be its date's.

    `last_field` is the seconds that the second of two clock fields counts, if that is known, and
    `quote` describes a row for a message.
    """
    if (stamps.date >= 0).any():
        clock = np.maximum(stamps.clock, 0) - stamps.offset
        readings = _dated(stamps, clock, date_order, quote, warnings)
        if not stamps.offset.any():
            _note_summer_time(readings, stamps.clock, quote, warnings)
        if not stamps.loose.any():
            _note_swapped_dates(next(iter(readings.values())), quote, warnings)
    else:
        readings = {UNDATED: _undated(stamps, last_field, quote, warnings) - stamps.offset}
    seconds = next(iter(readings.values()))
    origins = {key: float(found[0] + stamps.fraction[0]) for key, found in readings.items()}
    return (seconds - seconds[0]) + (stamps.fraction - stamps.fraction[0]), origins


def ambiguous(example: str, orders: Iterable[str]) -> InputError:
    """The error for a date that may be in several `orders`."""
    choices = " or ".join(f'"{key}" ({_ORDER_WORDS[key]})' for key in orders if key != UNDATED)
    return InputError(f"{example} is an ambiguous date. Set date_order to {choices}.")


def _days(
    date: Int[np.ndarray, "dates"], loose: Bool[np.ndarray, "dates"], order: str
) -> Float[np.ndarray, "dates"]:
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
    clock: Int[np.ndarray, "rows"],
    order: str | None,
    quote: Callable[[int], str],
    warnings: list[str],
) -> Readings:
    # The calendar is worked out once for each run of rows. A row without a date continues one.
    changes = np.flatnonzero(np.append(True, stamps.date[1:] != stamps.date[:-1]))
    changes = changes[stamps.date[changes] >= 0]
    lengths = np.diff([0, *changes[1:], len(clock)])
    possible = list(_ORDER_WORDS) if stamps.loose.any() else ["dmy"]
    orders = [order] if order else possible
    days = {key: _days(stamps.date[changes], stamps.loose[changes], key) for key in orders}
    readings = {
        key: np.repeat(found * DAY, lengths) + clock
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
    if not stamps.loose.any():
        return dict.fromkeys(_ORDER_WORDS, readings[orders[0]])
    if len(readings) == 1 or len(changes) == 1:
        return readings
    return _settle_order(readings, stamps.dotted, quote(int(changes[1])), warnings)


def _settle_order(readings: Readings, dotted: bool, example: str, warnings: list[str]) -> Readings:
    """The reading of dates like 01/02/03 that the whole file bears out."""
    # Sorted, since a table may go through its times once for each channel.
    gaps = {
        key: np.diff(np.sort(seconds, kind="stable")).max() for key, seconds in readings.items()
    }
    # Year first is rare with two digits.
    if gaps.get("ymd", 0) >= min(gap for key, gap in gaps.items() if key != "ymd"):
        readings = {key: seconds for key, seconds in readings.items() if key != "ymd"}
    first, *others = (seconds - seconds[0] for seconds in readings.values())
    if all(np.array_equal(first, other) for other in others):
        return readings
    best = min(readings, key=lambda key: gaps[key])
    # With dots the day nearly always comes first.
    is_usual = dotted and "dmy" in readings
    if is_usual and gaps["dmy"] == gaps[best]:
        return {"dmy": readings["dmy"]}
    if gaps[best] < DAY and all(gaps[key] > 20 * DAY for key in readings if key != best):
        warnings.append(
            f"{example} was read {_ORDER_WORDS[best]}, since the log would otherwise stop for "
            f'weeks at midnight. Set date_order = "{best}" to confirm it.'
        )
        return {best: readings[best]}
    if not is_usual or best == "ymd":
        raise ambiguous(example, readings)
    # Readings once a month all fall at one time of day.
    is_monthly = len(np.unique(readings["dmy"] % DAY)) == 1
    chosen, other = ("dmy", best) if is_monthly or gaps["dmy"] < 20 * DAY else (best, "dmy")
    warnings.append(
        f"{example} was read {_ORDER_WORDS[chosen]}, which leaves a gap of "
        f'{gaps[chosen] / DAY:.0f} days. Set date_order = "{chosen}" to confirm it, or "{other}".'
    )
    return {chosen: readings[chosen]}


def _undated(
    stamps: Stamps, last_field: float | None, quote: Callable[[int], str], warnings: list[str]
) -> Real[np.ndarray, "rows"]:
    clock = stamps.clock
    short = stamps.short
    if short.any():
        as_minutes = np.where(short, clock // 60, clock)
        if last_field is None:
            last_field = _settle_fields(clock, as_minutes, short, quote)
        clock = clock if last_field >= 60 else as_minutes
    steps = np.diff(clock)
    if not (steps < 0).any():
        return clock
    typical = max(1, np.quantile(np.abs(steps), 0.5, method="lower"))
    small = steps[np.abs(steps) <= min(2 * typical, DAY / 2 - 1)]
    if np.count_nonzero(small < 0) > 3 * np.count_nonzero(small > 0):
        return clock - DAY * np.concatenate([[0], np.cumsum(steps > DAY / 2)])  # Newest first.
    # A clock comes round after an hour (mm:ss), at one o'clock (no AM or PM) or at midnight.
    period = next((p for p in (HOUR, DAY // 2) if _comes_round(clock, p, typical)), DAY)
    rounds = (steps < -period / 2) & (clock.max() <= period + HOUR)
    for row in np.flatnonzero(rounds & (steps + period > 20 * typical))[:1]:
        warnings.append(
            f"{quote(int(row) + 1)} was taken to be on the next day, after a pause of "
            f"{(steps[row] + period) / HOUR:.3g} h. If it is not, set lines to leave it out."
        )
    return clock + period * np.concatenate([[0], np.cumsum(rounds)])


def _comes_round(clock: Int[np.ndarray, "rows"], period: int, typical: float) -> bool:
    steps = np.diff(clock)
    after = steps[steps < 0] + period
    within = clock.max() < period + (HOUR if period > HOUR else 0)
    return bool(within and typical < period / 10 and ((after > 0) & (after <= 3 * typical)).all())


def _settle_fields(
    as_hours: Int[np.ndarray, "rows"],
    as_minutes: Int[np.ndarray, "rows"],
    short: Bool[np.ndarray, "rows"],
    quote: Callable[[int], str],
) -> float:
    """Whether "10:15" ends in minutes (60) or seconds (1), where the other rows show it."""
    if not short.all():
        roughness = [np.abs(np.diff(clock)).sum() for clock in (as_hours, as_minutes)]
        return 60 if roughness[0] <= roughness[1] else 1
    lead = as_hours // HOUR
    before_rounding = set(lead[:-1][(np.diff(lead) < 0) & (lead[1:] == 0)].tolist())
    if before_rounding in ({23}, {59}):
        return 60 if before_rounding == {23} else 1
    raise InputError(
        f"{quote(0)} could be hours and minutes, or minutes and seconds. "
        'Set time_unit to the unit of its last field: "min" or "s".'
    )


def _note_summer_time(
    readings: Readings,
    clock: Int[np.ndarray, "rows"],
    quote: Callable[[int], str],
    warnings: list[str],
) -> None:
    """Clocks change by an hour in the night, at a weekend in spring and in autumn."""
    steps = np.diff(next(iter(readings.values())))
    rows = np.flatnonzero((steps >= HOUR / 2) & (steps <= DAY))
    after = clock[rows + 1]
    for row in rows[(after >= HOUR) & (after - steps[rows] < 3 * HOUR)][:5000]:
        usual = np.median(steps[max(0, row - 5) : row + 6])
        sign = 1 if steps[row] > usual else -1
        if abs(steps[row] - sign * HOUR - usual) > min(0.5 * usual + 1, HOUR / 4):
            continue
        days = (np.datetime64(int(seconds[row + 1]), "s").item() for seconds in readings.values())
        if any(
            day.month in _CHANGING_MONTHS[sign] and day.weekday() >= calendar.FRIDAY for day in days
        ):
            late, change = ("later", "to") if sign > 0 else ("earlier", "back from")
            warnings.append(
                f"{quote(int(row) + 1)} is an hour {late} than expected. If the clock went "
                f"{change} summer time there, later times are an hour out: set window to one side "
                "of it."
            )
            return


def _note_swapped_dates(
    seconds: Real[np.ndarray, "rows"], quote: Callable[[int], str], warnings: list[str]
) -> None:
    """A spreadsheet that took days for months leaves a clock that runs on, a month later."""
    steps = np.diff(seconds)
    rows = np.flatnonzero((steps >= 28 * DAY) & (steps < 32 * DAY))
    usual = np.median(steps) if rows.size else DAY
    for row in rows[(steps[rows] % DAY <= 2 * usual) & (usual < DAY / 2)][:1]:
        warnings.append(
            f"{quote(int(row) + 1)} is a month after the row before, though its clock runs on. If "
            "a spreadsheet swapped day and month, read the logger's own file, with date_order."
        )
