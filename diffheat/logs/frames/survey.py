"""One pass over a stack, which finds the frames and the pixels that cannot be used."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from diffheat.logs.frames.stack import Frames
from diffheat.progress import Progress

LONGEST_GAP = 3
"""A pixel that lacks no more frames in a row is interpolated in time."""

# So many frames show whether the readings are further from zero than the second.
_FIRST_FRAMES = 8
_NEAR_ZERO = 5.0
# A pixel is stuck if it stands still for this many times as long as nine in ten do, and then some.
_STILLER = 3
_STILL_FRAMES = 5
# A whole frame of so many pixels does not repeat by chance.
_FEWEST_PIXELS = 16
# A pixel that shows noise turns round at least so often, and spans more than so many steps.
_TURNS = 3
_STEPS = 2.5
# A pixel flickers if it is this many times as rough as most of the 5 by 5 around it.
_ROUGHER = 5.0
_AROUND = 5
# Readings are clipped if they stay at the stack's extreme for longer than noise would allow.
_SHORTEST_CLIP = 3
_CHANCE_OF_CLIP = 1e-6
# Of the frames in which a pixel turns or stands still, it turns in the first share if its noise is
# half a step of the rounding, and in the second if it is a whole one.
_RESTLESS = 0.3
_NEVER_STILL = 0.55
# Turns in under this share of all frames may be the signal's.
_RARE_TURNS = 0.15
# With less noise, a clip lasts this many times as long as the last step up to it took. A round
# peak lasts up to 5 times as long.
_ABRUPT = 12
_FEWEST_CLIPPED = 3

ByPixel = Bool[np.ndarray, "*pixels"]


class Patches(NamedTuple):
    """Readings to put in the short gaps."""

    frames: Int[np.ndarray, "patches"]
    pixels: Int[np.ndarray, "patches"]
    values: Float[np.ndarray, "patches"]


class StackSurvey(NamedTuple):
    """`faults` has the pixels to leave out, by what is wrong. Sizes are in the stack's counts.

    `sharpest` is each pixel's largest second difference in time.
    """

    blank: Bool[np.ndarray, "frames"]
    repeated: Bool[np.ndarray, "frames"]
    leaping: Bool[np.ndarray, "frames"]
    faults: dict[str, ByPixel]
    patches: Patches
    lowest: Float[np.ndarray, "*pixels"]
    highest: Float[np.ndarray, "*pixels"]
    sharpest: Float[np.ndarray, "*pixels"]

    @property
    def observed(self) -> Bool[np.ndarray, "frames"]:
        return ~(self.blank | self.repeated | self.leaping)

    @property
    def bad(self) -> ByPixel:
        return np.any(list(self.faults.values()), axis=0)


class _Extreme:
    """Each pixel's highest reading, its longest stay there, and the frames it took to get there.

    That `approach` is from the highest before it. It is 0 if the first reading is the highest.
    """

    def __init__(self, pixels: int) -> None:
        self.value = np.full(pixels, -np.inf)
        self.longest = np.zeros(pixels, np.int32)
        self.approach = np.zeros(pixels, np.int32)
        self._stay = np.zeros(pixels, np.int32)
        self._age = np.zeros(pixels, np.int32)

    def add(self, frame: Float[np.ndarray, "pixels"]) -> None:
        is_same, is_higher = frame == self.value, frame > self.value
        np.copyto(self.approach, self._age, where=is_higher)
        self._age = np.where(is_higher, 1, self._age + (self._age > 0))
        self._stay = self._stay * is_same + (frame >= self.value)
        self.longest = np.maximum(self.longest * ~is_higher, self._stay)
        self.value = np.fmax(self.value, frame)

    def clipped(self, usable: ByPixel, shortest: float) -> ByPixel:
        top = self.value.max(where=usable, initial=-np.inf)
        return usable & (self.value == top) & (self.longest >= shortest)

    def stopped(self, usable: ByPixel, shortest: float) -> ByPixel:
        """At a level of their own, as when a camera corrects each pixel after it saturates."""
        return usable & (self.approach > 0) & (self.longest >= shortest)

    def cut_off(self, usable: ByPixel) -> ByPixel:
        """Without noise to tell: a few stop abruptly at one level, for different times.

        If most do, that is the body coming to one temperature.
        """
        stay = self.clipped(usable, _SHORTEST_CLIP)
        abrupt = self.longest[stay & (self.approach > 0) & (self.longest > _ABRUPT * self.approach)]
        return stay & (len(np.unique(abrupt)) >= _FEWEST_CLIPPED) & (np.mean(stay) < 0.5)


class _Tally:
    """Sums over the frames that are observed."""

    def __init__(self, pixels: int) -> None:
        self.high, self.low = _Extreme(pixels), _Extreme(pixels)
        self.roughness, self.sharpest = np.zeros((2, pixels))
        self.turns = np.zeros(pixels, np.int32)
        self.stills = np.zeros(pixels, np.int32)
        self.longest_still = np.zeros(pixels, np.int32)
        self.reads_zero = np.zeros(pixels, bool)
        self._still = np.zeros(pixels, np.int32)
        self.has_long_gap = np.zeros(pixels, bool)
        self.patches = [Patches(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self.frames: list[int] = []
        self.least_step = np.inf
        self._last = np.full(pixels, np.nan)
        self._step = np.zeros(pixels)
        self._gap = np.zeros(pixels, np.int32)

    def lose_zeros(self, frame: Float[np.ndarray, "pixels"]) -> None:
        """In place, but for those that a pixel reaches on its way through zero."""
        zeros = np.flatnonzero(frame == 0)
        lost = zeros[~(np.abs(self._last[zeros]) < _NEAR_ZERO)]
        self.reads_zero[lost] = True
        frame[lost] = np.nan

    def add(self, number: int, frame: Float[np.ndarray, "pixels"]) -> None:
        is_missing = np.isnan(frame)
        self.close_gaps(np.flatnonzero((self._gap > 0) & ~is_missing), frame)
        self.frames.append(number)
        self._gap = (self._gap + 1) * is_missing
        self.has_long_gap |= self._gap > LONGEST_GAP
        self.high.add(frame)
        self.low.add(-frame)
        step = frame - self._last
        self.stills += step == 0
        self._still = (self._still + 1) * (step == 0)
        np.maximum(self.longest_still, self._still, out=self.longest_still)
        step[np.isnan(step)] = 0
        self.least_step = min(self.least_step, np.abs(step).min(where=step != 0, initial=np.inf))
        bend = np.abs(step - self._step)
        self.roughness += bend
        np.maximum(self.sharpest, bend, out=self.sharpest)
        self.turns += step * self._step < 0
        if step.any():  # or else a stack with every frame twice would show no turn
            self._step = step
        np.copyto(self._last, frame, where=~is_missing)

    def close_gaps(
        self, pixels: Int[np.ndarray, "some"], after: Float[np.ndarray, "pixels"]
    ) -> None:
        pixels = pixels[~self.has_long_gap[pixels]]
        for back in range(1, self._gap[pixels].max(initial=0) + 1):
            own = pixels[self._gap[pixels] >= back]
            fall = np.nan_to_num(self._last[own] - after[own])
            values = after[own] + fall * back / (self._gap[own] + 1)
            self.patches.append(Patches(np.full(len(own), self.frames[-back]), own, values))

    @property
    def is_lively(self) -> bool:
        """Whether many pixels show noise, and changed in the last frame."""
        return bool(np.count_nonzero(self._step[self.turns > 0]) >= _FEWEST_PIXELS)

    def turning(self, pixels: ByPixel) -> float:
        """The share of turns by noise among their turns and stills, at the upper quartile."""
        turns, stills = self.turns[pixels], self.stills[pixels]
        is_noise = turns > _RARE_TURNS * len(self.frames)
        return float(np.quantile(is_noise * turns / np.maximum(turns + stills, 1), 0.75))

    def finish(self) -> Patches:
        self.close_gaps(np.flatnonzero(self._gap), self._last)
        return Patches(*map(np.concatenate, zip(*self.patches, strict=True)))


def _is_far_from_zero(first_frames: Float[np.ndarray, "frames pixels"]) -> bool:
    """If so, a reading of exactly zero is one that a camera has lost."""
    readings = first_frames[np.isfinite(first_frames) & (first_frames != 0)]
    if np.sum(np.any(np.nan_to_num(first_frames) != 0, axis=1)) <= len(first_frames) / 2:
        return False
    low, high = np.quantile(readings, [0.1, 0.9])
    return bool(min(abs(low), abs(high)) > max(2 * (high - low), _NEAR_ZERO))


def survey_stack(
    frames: Frames,
    masked: ByPixel,
    progress: Progress,
    leaping: Bool[np.ndarray, "frames"] | None = None,
) -> StackSurvey:
    """Frames that are known to be `leaping` are passed over."""
    count = frames.shape[0]
    leaping = np.zeros(count, bool) if leaping is None else leaping
    tally = _Tally(frames.pixels)
    blank, repeated = np.zeros(count, bool), np.zeros(count, bool)
    is_zero_missing = _is_far_from_zero(
        frames.read(slice(min(_FIRST_FRAMES, count)))[:, ~masked.ravel()]
    )
    before = np.zeros(0)
    for chunk in frames.chunks():
        progress("Checking the frames", chunk.start / count)
        readings = frames.read(chunk)
        readings[:, masked.ravel()] = np.nan
        for number, frame in enumerate(readings, chunk.start):
            if is_zero_missing:
                tally.lose_zeros(frame)
            blank[number] = np.isnan(frame).all()
            repeated[number] = np.array_equal(frame, before, equal_nan=True) and tally.is_lively
            if not (blank[number] or repeated[number] or leaping[number]):
                tally.add(number, frame)
            before = frame
    patches = tally.finish()
    faults = _faults(tally, masked, frames.values.dtype)
    extremes = (-tally.low.value, tally.high.value, tally.sharpest)
    maps = (one.reshape(masked.shape) for one in extremes)
    return StackSurvey(blank, repeated & ~blank, leaping, faults, patches, *maps)


def _faults(tally: _Tally, masked: ByPixel, kind: np.dtype) -> dict[str, ByPixel]:
    def around(values: Float[np.ndarray, "pixels"]) -> Float[np.ndarray, "pixels"]:
        return scipy.ndimage.median_filter(
            values.reshape(masked.shape), _AROUND, mode="mirror"
        ).ravel()

    span = np.maximum(tally.high.value + tally.low.value, 0)
    is_empty = np.isinf(tally.high.value)
    is_read = ~tally.has_long_gap & ~is_empty
    moves = is_read & (span > 0)
    shows_noise = (tally.turns >= _TURNS) & (span > _STEPS * tally.least_step)
    is_noisy = np.sum(shows_noise & moves) > np.sum(moves) / 4
    dead = is_read & ~moves & (around(span) > _STEPS * tally.least_step)
    flickering, clipped = np.zeros((2, len(span)), bool)
    if is_noisy:
        longest = _STILLER * np.quantile(tally.longest_still[moves], 0.9) + _STILL_FRAMES
        dead |= is_read & (tally.longest_still > longest)
        typical = np.median(tally.roughness[moves])
        usual = np.maximum(around(np.where(moves, tally.roughness, typical)), typical)
        # A sound pixel on the border of two steps bends by one of them in each frame.
        rounding = _STEPS * tally.least_step * len(tally.frames)
        roughest = np.maximum(_ROUGHER * usual, rounding)
        flickering = moves & shows_noise & (tally.roughness > roughest)
        repeats = (np.quantile(tally.stills[moves], 0.25) + 1) / (len(tally.frames) + 1)
        shortest = max(1 + np.log(_CHANCE_OF_CLIP) / np.log(repeats), _SHORTEST_CLIP)
        turning = tally.turning(moves)
        for extreme in (tally.high, tally.low):
            # Rounding that hides the noise makes a slow plateau as flat as a clip.
            is_sudden = (turning > _RESTLESS) | (extreme.longest > _ABRUPT * (extreme.approach - 1))
            clipped |= extreme.clipped(moves & ~flickering, shortest) & is_sudden
            clipped |= extreme.stopped(moves & ~dead & (turning > _NEVER_STILL), shortest)
    for extreme in (tally.high, tally.low):
        clipped |= extreme.cut_off(moves & ~flickering)
    if kind.kind in "iu":
        clipped |= moves & (tally.high.value == np.iinfo(kind).max)
    found = {
        "masked": is_empty & ~tally.reads_zero,
        "dead": (dead & ~clipped) | (is_empty & tally.reads_zero),
        "flickering": flickering & ~clipped,
        "clipped": clipped,
        "interrupted": tally.has_long_gap & ~is_empty,
    }
    return {name: one.reshape(masked.shape) for name, one in found.items()}
