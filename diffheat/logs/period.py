"""When a model starts on a log's clock, and which of the readings are fitted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffheat.errors import InputError
from diffheat.logs.log import Log
from diffheat.model.conversion import bare
from diffheat.validation import is_number, refuse

# A time this near to a row's, as a fraction of the log's step, means that row.
_SAME_TIME = 1e-6
# An unknown history needs points before the first row too: at the log's step, up to so many.
_MOST_UNSEEN_POINTS = 1000


class Period(NamedTuple):
    """In s on the log's clock. By default the model starts at the first row, and all are fitted."""

    start: float | None = None
    fit_window: tuple[float, float] | None = None

    @classmethod
    def checked(cls, start: object = None, fit_window: object = None) -> "Period":
        first = _seconds(start, "start")
        if first is not None and not (is_number(first) and np.isfinite(first)):
            refuse("start", "one number of seconds, on the log's clock", first)
        begin = None if first is None else float(first)
        window = _seconds(fit_window, "fit_window")
        if window is None:
            return cls(begin, None)
        ends = window if isinstance(window, list) else []
        if not (len(ends) == 2 and all(map(is_number, ends)) and ends[0] < ends[1]):
            refuse("fit_window", "[from, to] in seconds, the earlier first", window)
        return cls(begin, (float(ends[0]), float(ends[1])))

    def model_times(self, log: Log, has_history: bool = False) -> Float[np.ndarray, "times"] | None:
        """The start, and the log's times after it. A history ends with the last fitted reading."""
        if log.times is None:
            if self != Period():
                raise InputError(f"{log.source} is steady, so it has no start and no fit_window.")
            return None
        if self == Period():
            return log.times
        first, last = log.times[[0, -1]]
        span = f"{log.source} runs from {first:.10g} to {last:.10g} s"
        start = first if self.start is None else self.start
        close = _close(log.times)
        if start >= last - close:
            raise InputError(f"The model starts at {start:.10g} s, but {span}. Start it earlier.")
        times = log.times[log.times >= start - close]
        counts = self.counts(times)
        if not counts.any():
            raise InputError(
                f"No reading after the start is in the fit_window. {span}; give it in those "
                "seconds."
            )
        if has_history:
            times = times[: np.flatnonzero(counts)[-1] + 1]
        if times[0] <= start + close:
            return times
        unseen = np.round((times[0] - start) / _step(log.times)) if has_history else 1
        count = int(np.clip(unseen, 1, _MOST_UNSEEN_POINTS))
        return np.append(np.linspace(start, times[0], count, endpoint=False), times)

    def counts(self, times: Float[np.ndarray, "times"]) -> Bool[np.ndarray, "times"]:
        """Which times are in the window."""
        if self.fit_window is None:
            return np.ones(len(times), bool)
        low, high = self.fit_window
        close = _close(times)
        return (times >= low - close) & (times <= high + close)


def _seconds(given: object, name: str) -> object:
    number = bare(given, name, "s")
    if isinstance(number, list | tuple):
        return [_seconds(one, name) for one in number]
    return number.tolist() if hasattr(number, "tolist") else number


def _step(times: Float[np.ndarray, "times"]) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else 0.0


def _close(times: Float[np.ndarray, "times"]) -> float:
    return _SAME_TIME * _step(times) + float(np.spacing(np.abs(times).max()))


def periods_of(start: object, fit_window: object, count: int) -> list[Period]:
    """For `count` logs, from one of each or a list with one for each log."""
    starts = start if isinstance(start, list | tuple) else [start] * count
    is_nested = isinstance(fit_window, list | tuple) and any(
        one is None or isinstance(one, list | tuple) for one in fit_window
    )
    windows = fit_window if isinstance(fit_window, list | tuple) and is_nested else None
    windows = [fit_window] * count if windows is None else windows
    if len(starts) != count or len(windows) != count:
        raise InputError("Give one start and one fit_window, or one of each for every log.")
    return list(map(Period.checked, starts, windows))
