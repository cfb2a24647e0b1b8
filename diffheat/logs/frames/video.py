"""A stack as its camera took it: times, and each pixel's rise in K with every fault mended."""

import numpy as np
from jaxtyping import Bool, Float

from diffheat.errors import InputError
from diffheat.logs.frames.filling import Filling
from diffheat.logs.frames.leaps import Leaps, Suspects, find_leaps
from diffheat.logs.frames.stack import Frames, spans
from diffheat.logs.frames.survey import LONGEST_GAP, survey_stack
from diffheat.model.camera import FEWEST_FRAMES, Camera
from diffheat.model.problem import KELVIN
from diffheat.progress import Progress

# The size of a degree in K, and the absolute temperature of its zero.
_DEGREES = {"K": (1.0, 0.0), "C": (1.0, KELVIN["C"]), "F": (5 / 9, 459.67 * 5 / 9)}
_FAULTS = {
    "dead": "stop changing",
    "flickering": "are far noisier than their neighbours",
    "clipped": "reach the end of the camera's range",
    "interrupted": f"lack more than {LONGEST_GAP} frames in a row",
}
_MISSED = " The peak and the total may be too low."
# Under this share of the greatest rise, a leap is not worth a warning. From behind it is magnified.
_HARMLESS_LEAP = 0.1
_HARMLESS_BEHIND = 0.02
# A pause is this many times as long as the steps on either side of it.
_PAUSE = 10.0


class Video:
    """Frames that have been surveyed.

    If the camera `sees_heating`, a frame that leaps may show a flash, and is kept.

    Attributes:
        rest: each pixel's mean temperature while the body rests, in the problem's `unit`.
        step: that of the counts in K, or 0 if they are not whole numbers.
    """

    def __init__(
        self,
        frames: Frames,
        camera: Camera,
        unit: str,
        progress: Progress,
        sees_heating: bool = True,
    ) -> None:
        self.frames = frames
        self.camera = camera
        count = frames.shape[0]
        numbers = np.arange(float(count)) if frames.numbers is None else frames.numbers
        self.times = camera.frame_times(numbers)
        self.scale, self._offset = _calibration(frames, camera, unit)
        self._unit = unit
        self.step = self.scale * frames.are_counts
        self.rest_frames = camera.rest_frames or 1
        self._harmless_leap = _HARMLESS_LEAP if sees_heating else _HARMLESS_BEHIND
        self._look_over(progress, None)
        if self._leaps.most.any() and not sees_heating:
            self._look_over(progress, self._leaps.most)
        self._filling = Filling(self.bad, smooth=camera.pixel_size is not None)
        end = max(self.rest_frames, int(np.argmax(self.observed)) + 1)
        self.rest = self.mean(0, end)

    def _look_over(self, progress: Progress, leaping: Bool[np.ndarray, "frames"] | None) -> None:
        count, *shape = self.frames.shape
        self.survey = survey_stack(self.frames, self.camera.masked(tuple(shape)), progress, leaping)
        self.observed, self.bad = self.survey.observed, self.survey.bad
        if self.bad.all():
            raise InputError(" ".join(["No pixel can be used.", *self._pixel_warnings()]))
        if (usable := np.sum(self.observed[self.rest_frames - 1 :])) < FEWEST_FRAMES:
            raise InputError(
                f"Of the {count:,} frames, {usable} can be used from the end of the rest on, and "
                f"a fit needs {FEWEST_FRAMES}. See that the frames are the first axis, and that "
                "fewer of them are said to be at rest."
            )
        suspects = Suspects.of(self.good, self.survey.sharpest.ravel())
        readings = [self._temperatures(one)[:, suspects.pixels] for one in self.frames.chunks()]
        self._leaps: Leaps = find_leaps(self.times, self.observed, suspects, np.vstack(readings))

    def _temperatures(self, chunk: slice) -> Float[np.ndarray, "frames pixels"]:
        counts = self.frames.read(chunk)
        frames, pixels, values = self.survey.patches
        own = (frames >= chunk.start) & (frames < chunk.stop)
        counts[frames[own] - chunk.start, pixels[own]] = values[own]
        counts *= self.scale
        counts += self._offset
        return counts

    def mean(self, start: int, end: int) -> Float[np.ndarray, "pixels"]:
        """Of the temperatures in these frames, of which some must be observed."""
        total = np.zeros(self.frames.pixels)
        for part in spans(end - start, self.frames.pixels):
            chunk = slice(start + part.start, start + part.stop)
            total += self._temperatures(chunk)[self.observed[chunk]].sum(axis=0)
        return total / np.sum(self.observed[start:end])

    def rises(self, chunk: slice) -> Float[np.ndarray, "frames pixels"]:
        """Over the `rest`. They are 0 in a frame that is not observed."""
        rises = self._temperatures(chunk)
        rises -= self.rest
        rises[~self.observed[chunk]] = 0
        self._filling.fill(rises)
        return rises

    @property
    def good(self) -> Bool[np.ndarray, "pixels"]:
        return ~self.bad.ravel()

    @property
    def start(self) -> float:
        """The temperature of the body at rest."""
        return float(np.mean(self.rest[self.good]))

    @property
    def reach(self) -> tuple[float, float]:
        """The least and the greatest rise."""
        low, high = (
            (self.scale * one.ravel() + self._offset - self.rest)[self.good]
            for one in (self.survey.lowest, self.survey.highest)
        )
        return float(low.min()), float(high.max())

    def _pixel_warnings(self) -> list[str]:
        found = []
        for fault, words in _FAULTS.items():
            if (pixels := self.survey.faults[fault]).any():
                first = ", ".join(map(str, np.argwhere(pixels)[0]))
                found.append(
                    f"Pixels that {words} are left out: {np.sum(pixels):,} of {pixels.size:,}, the "
                    f"first at index [{first}]." + _MISSED * (fault == "clipped")
                )
        return found

    def _leap_warnings(self) -> list[str]:
        _, size, frame, pixel = self._leaps
        if size <= self._harmless_leap * np.abs(self.reach).max():
            return []
        index = ", ".join(map(str, np.unravel_index(pixel, self.bad.shape)))
        return [
            f"Some readings stand apart from the frames beside them, by up to {size:.3g} K: at "
            f"{self.times[frame]:.6g} s, at index [{index}]. That is taken for flux. If it is the "
            "camera's fault, as when its shutter closes, make those readings or frames NaN."
        ]

    def _calibration_warnings(self) -> list[str]:
        frames, camera = self.frames, self.camera
        if camera.scale is not None:
            is_converted = camera.offset != 0 or frames.unit in (None, self._unit)
            return [
                f"The file states its frames in {frames.unit}, but with the camera's scale they "
                f"are taken to be in {self._unit}. Give an offset too, and a scale in K a count."
            ] * (not is_converted)
        # Text and MATLAB's doubles hold counts as they do temperatures.
        ends = np.array([self.survey.lowest, self.survey.highest])[:, ~self.bad]
        if frames.scale or frames.unit or np.any(ends % 1) or np.all(ends[0] == ends[1]):
            return []
        return [
            "The readings are whole numbers, and are taken as degrees. If they are counts, give "
            "the camera a scale and an offset; if not, a scale of 1."
        ]

    def _pause_warnings(self) -> list[str]:
        steps = np.diff(self.times)
        is_pause = steps[1:-1] > _PAUSE * np.maximum(steps[:-2], steps[2:])
        return [
            f"There are no frames from {self.times[at]:.6g} to {self.times[at + 1]:.6g} s. The "
            "flux is taken as straight in between; if it was not, it is wrong for a while after."
            for at in np.flatnonzero(is_pause)[:1] + 1
        ]

    def warnings(self) -> list[str]:
        found = [
            *self.frames.warnings,
            *self._calibration_warnings(),
            *self._pixel_warnings(),
            *self._leap_warnings(),
            *self._pause_warnings(),
        ]
        kinds = {
            "are blank": self.survey.blank,
            "repeat the one before": self.survey.repeated,
            "leap and come straight back": self.survey.leaping,
        }
        for words, frames in kinds.items():
            if frames.any():
                found.append(
                    f"Frames that {words} are taken as dropped: {np.sum(frames):,} of "
                    f"{len(frames):,}, the first at {self.times[np.argmax(frames)]:.6g} s."
                )
        return found


def _calibration(frames: Frames, camera: Camera, unit: str) -> tuple[float, float]:
    """From counts to the `unit`. What the camera says overrules the file."""
    if frames.are_counts and camera.scale is None and frames.scale is None:
        raise InputError(
            "The frames are whole numbers, so they may be counts. Give the camera a scale in K a "
            "count, and an offset: temperature = scale * count + offset. For whole degrees the "
            "scale is 1."
        )
    if camera.scale is not None:
        return camera.scale, camera.offset
    size, zero = _DEGREES[frames.unit or unit]
    return size * (frames.scale or 1.0), camera.offset or size * frames.offset + zero - KELVIN[unit]
