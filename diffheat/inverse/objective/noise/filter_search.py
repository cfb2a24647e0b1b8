"""The level and the filter of the noise in a series that also holds a smooth signal.

The series is cut into windows, and a parabola is taken out of each. What is left of window j is
taken to be normal with the covariance σ² (C + bⱼ Q). C is the filter's correlation, and Q that of a
signal whose spectrum falls as ω⁻⁶. Noise has a flat spectrum at low frequencies, so whatever still
rises there is put down to Q. The strength bⱼ is mostly one for all windows, but may be anything in
some, so that a few real events do not pass for noise. C is chosen by likelihood and BIC.

The likelihood is exact at any times, so gaps and uneven steps need no filling in.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective.noise.filters import BUTTERWORTH_ORDERS, MOVING_AVERAGE, Filter
from diffheat.logs.spikes import estimate_noise

FEWEST_READINGS = 20
"""Fewer readings cannot show a level of their own."""
_FEWEST_FOR_FILTER = 60
_WINDOW = 100
_TREND_TERMS = 3
# So many windows find a level to about 1%. With uneven times each has a factorisation of its own.
_MOST_WINDOWS = 48
_MOST_UNEVEN_WINDOWS = 6
# A filter may be this fraction of a window long. Longer ones are sought in every fourth reading.
_LONGEST = 0.25
_STRIDE = 4
_LONG = 12.0
_SMOOTHER = 1.6
# A slow component that has more white noise than this beside it is a drift, and no logger's filter.
_MOST_WHITE_IF_LONG = 0.3
# White noise of this fraction of the variance is imagined added to the series. A filter's deep stop
# band then counts for nothing, and whitening does not magnify the detail where a model is worst.
_DITHER = 0.04
# The lattice of the search: lengths rise by this factor, and the white fraction has these values.
_LENGTH_RATIO = 2 ** (1 / 6)
_WHITE_FRACTIONS = (0.004, 0.008, 0.015, 0.025, 0.04, 0.065, 0.1, 0.16, 0.25, 0.38, 0.55, 0.75)
# Filters that are tried first. If none lowers the deviance by this much, the noise is white.
_SCOUTS = (Filter(1, 1.0, 0.04), Filter(1, 4.0, 0.55), Filter(2, 4.0, 0.04), Filter(4, 4.0, 0.04))
_PROMISING = 3.0
# Rivals are this many points of the lattice apart, with a deviance within the second of the best.
_RIDGE_JUMP = 3
_NEARLY_AS_GOOD = 10.0
# The signal's strengths b, for which Q has the largest eigenvalue 1; the share of the windows in
# which it may be any of them; and the deviance charged for having a signal in all.
_STRENGTHS = np.append(0, 10 ** np.arange(0, 14.1, 0.5))
_EVENTFUL = 0.15
_SIGNAL_CHARGE = 2.0
# A window whose signal is this many times stronger than that of most holds an event.
_EVENT = 100
_LEVEL_ITERATIONS = 4
_TINY = 1e-300


class FoundFilter(NamedTuple):
    """The noise's variance, and its filter if it has one.

    With a filter, `variance` includes `dither`, which the readings do not really have. The `rivals`
    are filters of other lengths that fit nearly as well, beside more or less of a signal.
    """

    variance: float
    filter: Filter | None = None
    dither: float = 0.0
    deviance: float = 0.0
    rivals: tuple["FoundFilter", ...] = ()


class _Basis(NamedTuple):
    """For one window, the rows V with V C Vᵀ = I and V Q Vᵀ = diag(signal), and log det C."""

    rows: Float[np.ndarray, "contrasts readings"]
    signal: Float[np.ndarray, "contrasts"]
    logdet: float


@functools.lru_cache(maxsize=32)
def _contrasts(times: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that are blind to a parabola, and Q as they see it."""
    at = np.frombuffer(times)
    at = at / at[-1]
    rows = np.linalg.qr(np.vander(at, _TREND_TERMS), mode="complete")[0][:, _TREND_TERMS:].T
    # The generalised covariance of a twice integrated random walk.
    signal = rows @ -(np.abs(at[:, None] - at) ** 5) @ rows.T
    return rows, signal / np.linalg.norm(signal)


@functools.lru_cache(maxsize=256)
def _basis(times: bytes, clock: bytes, shape: Filter | None) -> _Basis:
    rows, signal = _contrasts(times)
    logdet = 0.0
    if shape is not None:
        at = np.frombuffer(clock)
        lags, places = np.unique(np.abs(at[:, None] - at), return_inverse=True)
        correlation = shape.correlation(lags)[places].reshape(len(at), -1)
        factor = np.linalg.cholesky(rows @ correlation @ rows.T)
        inverse = np.linalg.inv(factor)
        rows = inverse @ rows
        signal = inverse @ signal @ inverse.T
        logdet = 2 * float(np.log(np.diag(factor)).sum())
    values, vectors = np.linalg.eigh(signal)
    return _Basis(vectors.T @ rows, np.maximum(values, 0), logdet)


class _Windows:
    """The likelihood of a series. `times` serve the signal, and `clock` the noise.

    One of their steps is `stride` steps of the log.
    """

    def __init__(
        self, times: np.ndarray, clock: np.ndarray, values: np.ndarray, stride: int
    ) -> None:
        self._stride = stride
        count = max(round(len(values) / _WINDOW), 1)
        self.length = len(values) // count
        is_even = np.ptp(np.diff(times)) == 0
        kept = min(count, _MOST_WINDOWS if is_even else _MOST_UNEVEN_WINDOWS)
        starts = self.length * np.linspace(0, count - 1, kept).round().astype(int)
        places = starts[:, None] + np.arange(self.length)
        self._values = values[places] - values[starts, None]
        self._patterns = [
            ((times[own] - times[own[0]]).tobytes(), (clock[own] - clock[own[0]]).tobytes())
            for own in places
        ]
        self.count = places.size
        # Readings this far apart show most of the variance of filtered noise too.
        self.dither = _DITHER * estimate_noise(times[::3], values[::3]) ** 2
        self._known: dict[Filter | None, FoundFilter] = {}

    def fit(self, shape: Filter | None) -> FoundFilter:
        if shape and shape.length * self._stride > _LONG and shape.white > _MOST_WHITE_IF_LONG:
            return FoundFilter(np.nan, shape, deviance=np.inf)
        if shape not in self._known:
            self._known[shape] = self.fit_with(shape, self.dither)
        return self._known[shape]

    def _scatter(self, shape: Filter | None, dither: float) -> tuple[np.ndarray, np.ndarray]:
        """For each strength and window, the mean square of the whitened contrasts, and log det."""
        bases = [_basis(*pattern, shape) for pattern in self._patterns]
        pairs = zip(bases, self._values, strict=True)
        squares = np.array([(b.rows @ y) ** 2 + dither * np.sum(b.rows**2, 1) for b, y in pairs])
        signal = np.array([basis.signal for basis in bases])
        spread = 1 + _STRENGTHS[:, None, None] * signal
        scatter = np.mean(squares / spread, axis=2) + _TINY
        logdet = np.log(spread).sum(axis=2) + np.array([basis.logdet for basis in bases])
        return scatter, logdet

    def _drop_events(self, shape: Filter) -> None:
        """A strong event has a long tail, which Q fits worse than a longer filter would."""
        scatter, logdet = self._scatter(shape, self.dither)
        size = self.length - _TREND_TERMS
        strengths = _STRENGTHS[
            np.argmin(size * scatter / self.fit(shape).variance + logdet, axis=0)
        ]
        is_calm = strengths <= _EVENT * max(
            np.quantile(strengths, 0.6, method="lower"), _STRENGTHS[1]
        )
        self._values = self._values[is_calm]
        self._patterns = [one for one, kept in zip(self._patterns, is_calm, strict=True) if kept]
        self._known = {}

    def fit_with(self, shape: Filter | None, dither: float) -> FoundFilter:
        """The most likely σ², by expectation-maximisation over the strengths of the signal."""
        scatter, logdet = self._scatter(shape, dither)
        size = self.length - _TREND_TERMS
        likeliest = np.argmin(size * np.log(scatter) + logdet, axis=0)
        variance = np.median(scatter[likeliest, np.arange(len(likeliest))])
        for _ in range(_LEVEL_ITERATIONS):
            deviances = size * (scatter / variance + np.log(variance)) + logdet
            least = deviances.min(axis=0)
            likelihoods = np.exp((least - deviances) / 2)
            eventful = _EVENTFUL * likelihoods / len(_STRENGTHS)
            mixed = (1 - _EVENTFUL) * likelihoods + eventful.sum(axis=0)
            totals = (least - 2 * np.log(mixed)).sum(axis=1) + _SIGNAL_CHARGE * (_STRENGTHS > 0)
            common = int(np.argmin(totals))
            eventful[common] += (1 - _EVENTFUL) * likelihoods[common]
            variance = np.mean(np.sum(eventful * scatter, axis=0) / mixed[common])
        return FoundFilter(float(variance), shape, dither, float(totals[common]))

    def _neighbours(self, shape: Filter, jump: int, fixed_length: bool) -> Iterator[Filter]:
        place = _WHITE_FRACTIONS.index(shape.white)
        for sign in (-1, 1):
            if shape.order == MOVING_AVERAGE:
                length = shape.length + sign * max(jump // 2, 1)
            else:
                length = _on_lattice(shape.length * _LENGTH_RATIO ** (sign * jump))
            if 1 / 2 < length <= _LONGEST * self.length and not fixed_length:
                yield shape._replace(length=float(length))
            if 0 <= place + sign * jump < len(_WHITE_FRACTIONS):
                yield shape._replace(white=_WHITE_FRACTIONS[place + sign * jump])

    def _descend(
        self, shape: Filter, jumps: tuple[int, ...], fixed_length: bool = False
    ) -> FoundFilter:
        best = self.fit(shape)
        for jump in jumps:
            while True:
                tried = min(
                    map(self.fit, self._neighbours(shape, jump, fixed_length)), key=_deviance
                )
                if tried.filter is None or not tried.deviance < best.deviance:
                    break
                best = tried
                shape = tried.filter
        return best

    def best_filter(self) -> FoundFilter | None:
        """None unless it beats white noise by BIC. Its deviance is that lead, which is negative."""
        white = self.fit(None)
        scout = min(map(self.fit, _SCOUTS), key=_deviance)
        if scout.filter is None or not scout.deviance < white.deviance - _PROMISING:
            return None
        rough = self._descend(scout.filter, jumps=(4, 2)).filter
        assert rough is not None
        self._drop_events(rough)
        white = self.fit(None)
        # The likelihood of a moving average has a narrow peak at the right length.
        lengths = np.arange(2.0, min(_LONGEST * self.length, 4 * rough.length + 2))
        average = min(
            (Filter(MOVING_AVERAGE, one, rough.white) for one in lengths.tolist()),
            key=lambda one: self.fit(one).deviance,
        )
        starts = [average, *(rough._replace(order=order) for order in BUTTERWORTH_ORDERS)]
        ends = [self._descend(start, jumps=(2, 1)) for start in starts]
        best = min(ends, key=_deviance)
        lead = best.deviance + filter_charge(self.count) - white.deviance
        if not lead < 0:
            return None
        limit = best.deviance + _NEARLY_AS_GOOD
        rivals = [one for end in ends if end.deviance < limit for one in self._ridge(end, limit)]
        return best._replace(deviance=lead, rivals=tuple(rivals))

    def _ridge(self, start: FoundFilter, limit: float) -> Iterator[FoundFilter]:
        """`start`, and the best of each other length while the deviance is under `limit`."""
        yield start
        for factor in (_LENGTH_RATIO**-_RIDGE_JUMP, _LENGTH_RATIO**_RIDGE_JUMP):
            shape = start.filter
            while shape and shape.order != MOVING_AVERAGE:
                shape = shape._replace(length=_on_lattice(shape.length * factor))
                if not 1 / 2 < shape.length <= _LONGEST * self.length:
                    break
                found = self._descend(shape, jumps=(1,), fixed_length=True)
                if not found.deviance < limit:
                    break
                yield found
                shape = found.filter


def _on_lattice(length: float) -> float:
    return _LENGTH_RATIO ** round(np.log(length) / np.log(_LENGTH_RATIO))


def _deviance(found: FoundFilter) -> float:
    return found.deviance


def filter_charge(count: int) -> float:
    """BIC's charge for a filter's length and its white fraction."""
    return 2 * float(np.log(count))


def white_variance(times: Float[np.ndarray, "n"], values: Float[np.ndarray, "n"]) -> float:
    """That of the noise, if it is white."""
    return _Windows(times, times, values, 1).fit_with(None, 0.0).variance


def find_filter(
    times: Float[np.ndarray, "n"], clock: Float[np.ndarray, "n"], values: Float[np.ndarray, "n"]
) -> FoundFilter | None:
    """The filter on this `clock`, or None if the noise is white. `times` are in steps too."""
    if len(values) < _FEWEST_FOR_FILTER:
        return None
    found = _Windows(times, clock, values, 1).best_filter()
    is_short = found and found.filter and found.filter.length < _LONGEST * _WINDOW / 2
    every = slice(None, None, _STRIDE)
    if is_short or len(values) < _STRIDE * _WINDOW:
        return found
    # Readings that are much smoother than every fourth of them may hide a long filter.
    if estimate_noise(times[every], values[every]) < _SMOOTHER * estimate_noise(times, values):
        return found
    thinned = _Windows(times[every] / _STRIDE, clock[every] / _STRIDE, values[every], _STRIDE)
    longer = thinned.best_filter()
    if longer is None or longer.filter is None or longer.filter.length * _STRIDE <= _LONG:
        return found
    longer = _in_single_steps(longer)
    return longer._replace(rivals=longer.rivals + (found.rivals if found else ()))


def _in_single_steps(found: FoundFilter) -> FoundFilter:
    assert found.filter is not None
    shape = found.filter._replace(length=found.filter.length * _STRIDE)
    return found._replace(filter=shape, rivals=tuple(map(_in_single_steps, found.rivals)))
