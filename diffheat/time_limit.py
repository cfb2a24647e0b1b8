"""A limit on the time of a fit. Every iteration asks `is_out_of_time` before it goes on."""

import contextlib
import contextvars
import dataclasses
import time
from collections.abc import Iterator


@dataclasses.dataclass
class _Limit:
    seconds: float
    end: float
    has_stopped_work: bool = False


_limit: contextvars.ContextVar[_Limit | None] = contextvars.ContextVar("limit", default=None)


@contextlib.contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    token = _limit.set(None if seconds is None else _Limit(seconds, time.monotonic() + seconds))
    try:
        yield
    finally:
        _limit.reset(token)


def is_out_of_time() -> bool:
    """Ask only where there is work left: a yes is taken to have stopped it."""
    if (limit := _limit.get()) is None:
        return False
    limit.has_stopped_work |= time.monotonic() > limit.end
    return limit.has_stopped_work


def exceeded_limit() -> float | None:
    """The limit in s, if it has stopped some work."""
    limit = _limit.get()
    return limit.seconds if limit and limit.has_stopped_work else None
