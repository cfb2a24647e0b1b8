"""Tells a column that counts the rows from one that keeps the time, by their numbers alone."""

import numpy as np
from jaxtyping import Float

# Numbers in these ranges may be dates.
UNIX_SECONDS = (1e9, 4e9)  # From 2001 to 2096.
SERIAL_DAYS = (30_000, 60_000)  # From 1982 to 2064.
DAY_NUMBERS = (SERIAL_DAYS, (723_960, 753_960), (2_445_018, 2_475_018))  # MATLAB's; Julian dates.
# For each count of fractions of a second: how many make one, and its range in seconds.
TICKS = {
    "ms since 1970": (1e3, *UNIX_SECONDS),
    "us since 1970": (1e6, *UNIX_SECONDS),
    "ns since 1970": (1e9, *UNIX_SECONDS),
    "ticks of Windows": (1e7, 1.26e10, 1.57e10),
    "ticks of .NET": (1e7, 6.31e10, 6.62e10),
}
_FEWEST = 5  # Fewer rows show no rhythm.
_JITTER = 0.1  # Of a step.
_MOSTLY = 0.9
_MOST_FALLING = 0.1  # A clock goes back in less than this fraction of its steps.

Values = Float[np.ndarray, "rows"]


def steps_of(values: Values) -> Values:
    return np.diff(values[np.isfinite(values)])


def counts_rows(values: Values) -> bool:
    if len(values) < 2 or not np.isfinite(values).all():
        return False
    return bool((np.diff(values) == 1).all() and values[0] % 1 == 0)


def advances(values: Values) -> bool:
    """Whether they rise, and seldom fall."""
    steps = steps_of(values)
    return bool((steps > 0).any() and (steps < 0).mean() < _MOST_FALLING)


def only_rises(values: Values) -> bool:
    """Whether they rise, and never fall."""
    steps = steps_of(values)
    return bool(steps.any() and (steps >= 0).all())


def is_even(values: Values) -> bool:
    """Whether they rise by like steps, but for a few gaps."""
    steps = steps_of(values)
    if len(steps) + 1 < _FEWEST or not (steps > 0).all():
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) <= _JITTER * usual) >= _MOSTLY)


def keeps_time(counter: Values, values: Values) -> bool:
    """Whether even `values` are dates, or start from zero when the `counter` beside them does."""
    if not is_even(values):
        return False
    counts = [(1, *UNIX_SECONDS), *TICKS.values()]
    if any(earliest < values[0] / size < latest for size, earliest, latest in counts):
        return True
    step = np.median(steps_of(values))
    from_zero = abs(values[0] / step - counter[0]) <= 1 + _JITTER + 0.01 * counter[0]
    return bool(from_zero or (SERIAL_DAYS[0] < values[0] < SERIAL_DAYS[1] and step < 1))
