"""Spectral lines in a series: mains hum, as the sampling has aliased it, and its harmonics.

A line is a peak of the periodogram far above its surroundings. Its amplitude and phase may wander,
as those of the mains do. Time is counted in steps between readings, and need not be whole.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

# A slower ripple is left to the model, since real heating may well be that slow.
_LONGEST_PERIOD = 30.0
_FEWEST_READINGS = 80
_LEAST_CYCLES = 8
_MOST_LINES = 8
# A log with gaps over this many times its readings is too sparse for a periodogram on a grid.
_SPARSEST = 4
# The deviation in steps of the Gaussian mean that is taken out, three times over, as the signal.
_TREND_WIDTH = 7.0
_TREND_PASSES = 3
# Where that leaves less than this fraction of the power, the rest is mostly leakage.
_LEAST_PASSED = 1e-3
# A stretch with this many times the usual power is an event of the signal, and is weighted down.
_EVENT_POWER = 3.0
_EVENT_WIDTH = 25
# The periodogram is computed at this many frequencies for each that the record resolves.
_OVERSAMPLING = 8
# Its background is the median over so many resolved frequencies.
_BACKGROUND_WIDTH = 31
# Of n frequencies of noise the highest is about ln n over the background, itself uncertain.
# A line must be higher by the first factor. A harmonic, whose place is known, need only reach the
# second.
_OVER_HIGHEST = 3.5
_HARMONIC_HEIGHT = 9.0
_HIGHEST_HARMONIC = 7
# A line is the highest point within so many resolved frequencies.
_LOBES = 3
# A slow fundamental has at least so many cycles, and this many times the power beside it.
_FEWEST_SLOW_CYCLES = 3
_PROMINENT = 8.0
# An envelope has knots at least this many periods apart.
_CYCLES_A_KNOT = 4
_ENVELOPE_PASSES = 3


class SpectralLine(NamedTuple):
    """Its frequency in cycles a step, and its course through the series."""

    frequency: float
    wave: Float[np.ndarray, "n"]

    @property
    def amplitude(self) -> float:
        return float(np.sqrt(2 * np.mean(self.wave**2)))


class _Detail:
    """What is fast in a series at these `times`, with a weight for each reading."""

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self.times = times
        self.places = np.round(times).astype(int)
        reach = int(4 * _TREND_WIDTH)
        self._kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / _TREND_WIDTH) ** 2)
        self._kernel /= self._kernel.sum()
        self.values = self.high_pass(values)
        window = np.ones(_EVENT_WIDTH) / _EVENT_WIDTH
        power = np.convolve(self.values**2, window, "same") + 1e-300
        self.weights = np.minimum(_EVENT_POWER * np.median(power) / power, 1) ** 2

    def high_pass(self, values: np.ndarray) -> np.ndarray:
        grid = np.arange(self.places[-1] + 1)
        for _ in range(_TREND_PASSES):
            filled = np.interp(grid, self.times, values)
            padded = np.pad(filled, len(self._kernel) // 2, "reflect", reflect_type="odd")
            values = values - np.interp(
                self.times, grid, np.convolve(padded, self._kernel, "valid")
            )
        return values

    def periodogram(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frequencies, the power at each, and its background. White noise has its variance."""
        count = self.places[-1] + 1
        taper = self.weights * np.sin(np.pi * (self.places + 0.5) / count)
        gridded = np.bincount(self.places, taper * self.values)
        power = np.abs(np.fft.rfft(gridded, _OVERSAMPLING * count)) ** 2 / np.sum(taper**2)
        frequencies = np.fft.rfftfreq(_OVERSAMPLING * count)
        passed = np.expm1(-2 * (np.pi * _TREND_WIDTH * frequencies) ** 2) ** (2 * _TREND_PASSES)
        # What the high pass has stopped may have been anything, so it counts as high.
        restored = np.where(passed > _LEAST_PASSED, power / (passed + 1e-300), np.inf)
        reach = _BACKGROUND_WIDTH // 2
        resolved = np.pad(restored[::_OVERSAMPLING], (0, reach), "reflect")
        resolved = np.append(np.full(reach, np.inf), resolved)
        medians = np.median(sliding_window_view(resolved, _BACKGROUND_WIDTH), axis=1)
        background = np.repeat(medians, _OVERSAMPLING)[: len(power)] / np.log(2)
        return frequencies, power, background * (passed + 1e-300) + 1e-300

    def cost(self, wave: np.ndarray) -> float:
        return float(self.weights @ (self.values - self.high_pass(wave)) ** 2)

    def steady_wave(self, frequency: float) -> np.ndarray:
        phase = 2 * np.pi * frequency * self.times
        waves = np.array([np.cos(phase), np.sin(phase)])
        root = np.sqrt(self.weights)
        seen = np.array([root * self.high_pass(wave) for wave in waves])
        return np.linalg.lstsq(seen.T, root * self.values, rcond=1e-3)[0] @ waves

    def wandering_wave(self, frequency: float, knots: int, wave: np.ndarray) -> np.ndarray:
        """`wave`, corrected by a sinusoid whose complex amplitude is piecewise linear."""
        carrier = np.exp(2j * np.pi * frequency * self.times)
        gain = np.std(self.high_pass(carrier.real)) / np.std(carrier.real)
        edges = np.linspace(0, self.times[-1], knots)
        left = np.minimum(np.searchsorted(edges, self.times, "right") - 1, knots - 2)
        fraction = (self.times - edges[left]) / edges[1]

        def at_knots(terms: np.ndarray) -> np.ndarray:
            return np.bincount(left, (1 - fraction) * terms, knots) + np.bincount(
                left + 1, fraction * terms, knots
            )

        # A knot with next to no readings keeps the amplitude that it has.
        mass = gain * (at_knots(self.weights) + 1) / 2
        for _ in range(_ENVELOPE_PASSES):
            mixed = self.weights * (self.values - self.high_pass(wave)) * carrier.conj()
            change: Complex[np.ndarray, "knots"] = at_knots(mixed.real) + 1j * at_knots(mixed.imag)
            wave = wave + (np.interp(self.times, edges, change / mass) * carrier).real
        return wave

    def line_near(self, frequency: float, background: float) -> SpectralLine:
        """The best frequency, by parabolas through the cost, and the envelope that BIC prefers."""
        step = 1 / (_OVERSAMPLING * self.times[-1])
        for spacing in (step, step / 4):
            low, middle, high = (
                self.cost(self.steady_wave(frequency + k * spacing)) for k in (-1, 0, 1)
            )
            if low + high > 2 * middle:
                frequency += spacing * np.clip(
                    (low - high) / (2 * (low + high - 2 * middle)), -2, 2
                )
        best = wave = self.steady_wave(frequency)
        least = self.cost(wave)
        # Near the Nyquist frequency, it is the beat with that which must fit between the knots.
        cycles = min(frequency, 0.5 - frequency) * self.times[-1]
        knots = 2
        while knots * _CYCLES_A_KNOT <= cycles:
            wave = self.wandering_wave(frequency, knots, wave)
            cost = self.cost(wave) + background * 2 * (knots - 1) * np.log(len(wave))
            if cost < least:
                best = wave
                least = cost
            knots = 2 * knots - 1
        return SpectralLine(float(frequency), best)


def aliased(frequency: float) -> float:
    """As it appears in readings one step apart."""
    return abs(frequency - round(frequency))


def has_fundamental(
    times: Float[np.ndarray, "n"], values: Float[np.ndarray, "n"], frequency: float
) -> bool:
    """Whether the series' rate of change has a stronger line at a whole fraction of `frequency`."""
    grid = np.arange(int(times[-1]) + 1)
    rates = np.diff(np.interp(grid, times, values))
    rates = np.hanning(len(rates)) * (rates - rates.mean())
    resolved = 1 / len(rates)

    def power(at: float) -> float:
        return float(np.abs(rates @ np.exp(2j * np.pi * at * grid[1:])) ** 2)

    for slower in frequency / np.arange(2, _HIGHEST_HARMONIC + 1):
        beside = max(power(slower - 2 * resolved), power(slower + 2 * resolved))
        if slower > _FEWEST_SLOW_CYCLES * resolved and power(slower) > max(
            power(frequency), _PROMINENT * beside
        ):
            return True
    return False


def find_lines(times: Float[np.ndarray, "n"], values: Float[np.ndarray, "n"]) -> list[SpectralLine]:
    """The strongest first. `times` start at 0."""
    if len(values) < _FEWEST_READINGS or times[-1] > _SPARSEST * len(values):
        return []
    detail = _Detail(times, values)
    lowest = max(1 / _LONGEST_PERIOD, _LEAST_CYCLES / times[-1])
    lines: list[SpectralLine] = []
    while len(lines) < _MOST_LINES:
        frequencies, power, background = detail.periodogram()
        needed = np.full(len(power), _OVER_HIGHEST * np.log(len(values)))
        for multiple in range(2, _HIGHEST_HARMONIC + 1) if lines else ():
            distance = np.abs(frequencies - aliased(multiple * lines[0].frequency))
            needed[distance < 0.5 / times[-1]] = _HARMONIC_HEIGHT
        is_line = (power > needed * background) & (frequencies >= lowest)
        # Nor is the side lobe of a stronger line, which may be too slow to count, a line itself.
        lobes = _LOBES * _OVERSAMPLING
        is_line &= power >= sliding_window_view(np.pad(power, lobes), 2 * lobes + 1).max(axis=1)
        if not is_line.any():
            break
        peak = np.argmax(power * is_line)
        lines.append(detail.line_near(frequencies[peak], background[peak]))
        detail.values = detail.values - detail.high_pass(lines[-1].wave)
    return lines
