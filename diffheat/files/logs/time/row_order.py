"""Makes a log's times increase, or names the line where they cannot."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffheat.errors import InputError
from diffheat.files.logs.table.sheet import Sheet

Index = np.ndarray | slice

_ROWS_PER_STRAY = 20  # Steps back that come more often than this are not single rows astray.
# If more than this fraction of the times have several readings of one column, the repeats are
# the logger's way and no accident.
_OFTEN_REPEATED = 0.3


class Samples(NamedTuple):
    """Times, their positions in the sheet, and each column's readings."""

    times: Float[np.ndarray, "samples"]
    positions: Int[np.ndarray, "samples"]
    columns: dict[str, Float[np.ndarray, "samples"]]

    def taken(self, index: Index) -> "Samples":
        """Some of the samples."""
        columns = {name: values[index] for name, values in self.columns.items()}
        return Samples(self.times[index], self.positions[index], columns)


def in_order(samples: Samples, sheet: Sheet) -> Samples:
    """`samples` with strictly increasing times."""
    if (samples.times[1:] > samples.times[:-1]).all():
        return samples
    steps = np.diff(samples.times)
    if (steps <= 0).all() and steps.any():
        samples = samples.taken(slice(None, None, -1))
    if (np.diff(samples.times) < 0).any():
        samples = _without_strays(_without_copies(samples, sheet), sheet)
    if not np.diff(samples.times).all():
        samples = _without_repeats(samples, sheet)
    return samples


def _same_readings(samples: Samples, these: Index, those: Index) -> Bool[np.ndarray, "pairs"]:
    same = samples.times[these] == samples.times[those]
    for values in samples.columns.values():
        first = values[these]
        second = values[those]
        same &= (first == second) | (np.isnan(first) & np.isnan(second))
    return same


def _without_copies(samples: Samples, sheet: Sheet) -> Samples:
    """Drop rows that an overlapping download wrote twice."""
    order = np.argsort(samples.times, kind="stable")
    copies = np.sort(order[1:][_same_readings(samples, order[1:], order[:-1])])
    # A second run that happens to share some rows with the first is not a copy of it.
    kept = np.delete(np.arange(len(order)), copies)
    if not copies.size or not (np.diff(samples.times[kept]) >= 0).all():
        return samples
    sheet.warnings.append(
        f"Left out {sheet.where(samples.positions[copies])} of {sheet.source}: the same time and "
        "readings stand earlier in the file."
    )
    return samples.taken(kept)


def _without_strays(samples: Samples, sheet: Sheet) -> Samples:
    """Put back or drop single rows that are out of order. A clock that restarts is an error."""
    times = np.concatenate([[-np.inf], samples.times, [np.inf]])
    back = np.flatnonzero(np.diff(samples.times) < 0)
    if not back.size:
        return samples
    before, high, low, after = (times[back + k] for k in range(4))
    too_early = after > high
    too_late = low > before
    swapped = too_early & too_late & np.isfinite(before) & np.isfinite(after)
    order = np.arange(len(samples.times))
    order[back[swapped]] = back[swapped] + 1
    order[back[swapped] + 1] = back[swapped]
    strays = np.where(too_early, back + 1, back)[~swapped]
    order = order[~np.isin(order, strays)]
    isolated = (too_early | too_late).all() and len(back) <= 1 + len(order) // _ROWS_PER_STRAY
    if not isolated or (np.diff(samples.times[order]) < 0).any():
        row = int(back[np.argmin(too_early | too_late)])
        line = sheet.line(samples.positions[row + 1])
        raise InputError(
            f"The time goes back from {samples.times[row]:.10g} s to {samples.times[row + 1]:.10g} "
            f"s at line {line} of {sheet.source}. If the clock restarts there, read one part with "
            f"lines = [1, {line - 1}] or lines = [{line}, inf]. If another channel starts there, "
            "set channel to the column that names it. Otherwise check the time column."
        )
    for rows, action in ((back[swapped] + 1, "Sorted"), (strays, "Left out")):
        if rows.size:
            sheet.warnings.append(
                f"{action} {sheet.where(samples.positions[rows])} of {sheet.source}, where the "
                "time is out of order."
            )
    return samples.taken(order)


def _without_repeats(samples: Samples, sheet: Sheet) -> Samples:
    first = np.flatnonzero(np.diff(samples.times, prepend=-np.inf))
    counts = np.diff(first, append=len(samples.times))
    repeats = np.flatnonzero(np.diff(samples.times) == 0) + 1
    where = f"{sheet.where(samples.positions[repeats])} of {sheet.source}"
    if len(first) == 1:
        raise InputError(
            f"The time never changes: it repeats on {where}. "
            "Set time to another column, or steady = true."
        )
    present = {
        name: np.add.reduceat((~np.isnan(values)).astype(int), first)
        for name, values in samples.columns.items()
    }
    crowded = np.max([np.ones(len(first)), *present.values()], axis=0) > 1
    is_coarse = crowded.sum() > 1 and crowded.mean() > _OFTEN_REPEATED
    if is_coarse and not _same_readings(samples, repeats, repeats - 1).all():
        sheet.warnings.append(
            f"The clock is coarser than the sampling: the time repeats on {where}. "
            "Rows that share a time were spread evenly up to the next."
        )
        return samples._replace(times=_spread(samples.times[first], counts))
    sheet.warnings.append(f"The time repeats on {where}. Readings at one time were averaged.")
    with np.errstate(invalid="ignore"):
        columns = {
            name: np.add.reduceat(np.nan_to_num(values), first) / present[name]
            for name, values in samples.columns.items()
        }
    return Samples(samples.times[first], samples.positions[first], columns)


def _spread(
    ticks: Float[np.ndarray, "ticks"], counts: Int[np.ndarray, "ticks"]
) -> Float[np.ndarray, "samples"]:
    """Times for `counts` rows at each of `ticks`. The first and last tick may be part-filled."""
    gaps = np.diff(ticks)
    tick = np.median(gaps)
    spans = np.minimum(np.append(gaps, tick), tick)
    slots = counts.astype(float)
    usual = np.median(counts[1:-1]) if len(counts) > 2 else counts.max()
    slots[[0, -1]] = np.maximum(slots[[0, -1]], usual)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 0.0
    within[: counts[0]] += slots[0] - counts[0]
    return np.repeat(ticks, counts) + within * np.repeat(spans / slots, counts)
