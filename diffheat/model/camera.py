"""A thermal camera: which face it sees, when, and how finely."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from diffheat.errors import InputError
from diffheat.model.conversion import bare
from diffheat.validation import is_number, refuse, require_choice, require_count, require_positive

FEWEST_FRAMES = 8
"""Fewer cannot tell noise from signal."""
_MOST_REST_FRAMES = 10_000_000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Camera:
    """A camera that sees one face of a slab. Each pixel reads, with an offset of its own,

        temperature = scale * count + offset.

    Args:
        face: "front" or "back".
        frame_rate: in Hz. Or else give the `times` of the frames, in s.
        pixel_size: on the face, in m; or a pair, between rows and between columns. With it, heat
            flows sideways too. Without it, each pixel is a wall of its own.
        rest_frames: the body is at rest for so many frames at first. Their mean is the initial
            temperature, unless the problem has one.
        mask: true at the pixels to leave out, in the shape of a frame.
        noise: the standard deviation of a reading, in K. By default it is found.
    """

    face: str
    frame_rate: float | None = None
    times: ArrayLike | None = None
    pixel_size: float | Sequence[float] | None = None
    rest_frames: int | None = None
    scale: float | None = None
    offset: float = 0.0
    mask: ArrayLike | None = None
    noise: float | None = None

    def __post_init__(self) -> None:
        require_choice("face", self.face, ("front", "back"))
        if (self.frame_rate is None) == (self.times is None):
            raise InputError("Give either the frame_rate, in Hz, or the times of the frames, in s.")
        for name in ("frame_rate", "scale", "noise"):
            require_positive(name, getattr(self, name))
        if not (is_number(self.offset) and np.isfinite(self.offset)):
            refuse("offset", "a finite number", self.offset)
        require_count("The number of frames at rest", self.rest_frames, 1, _MOST_REST_FRAMES)
        self.spacings(2)

    def spacings(self, axes: int) -> tuple[float, ...] | None:
        """The distance in m between pixels, along each of a frame's `axes`."""
        if self.pixel_size is None:
            return None
        given = bare(self.pixel_size, "pixel_size", "m")
        sizes = list(given) if np.ndim(given) == 1 else [given] * axes
        if len(sizes) != axes:
            expected = "one number for a line scan" if axes == 1 else "a number, or a pair of them"
            refuse("pixel_size", expected, self.pixel_size)
        for size in sizes:
            require_positive("pixel_size", size, optional=False)
        return tuple(map(float, sizes))

    def frame_times(self, numbers: Float[np.ndarray, "frames"]) -> Float[np.ndarray, "frames"]:
        """In s, for frames that are numbered from 0, with gaps where some were dropped."""
        if self.frame_rate is not None:
            return numbers / self.frame_rate
        try:
            times = np.squeeze(np.asarray(bare(self.times, "The camera's times", "s"), float))
        except (TypeError, ValueError):
            raise InputError("The camera's times must be numbers, in seconds.") from None
        if times.shape != numbers.shape:
            raise InputError(
                f"There are {len(numbers):,} frames and {times.size:,} times. Give one time for "
                "each frame, and see that the frames are the first axis."
            )
        if not np.isfinite(times).all():
            raise InputError("The camera's times hold NaN or infinity. Give each frame a time.")
        if np.any(stalls := np.diff(times) <= 0):
            frame = int(np.argmax(stalls)) + 1
            raise InputError(
                f"The camera's times must rise, but frames {frame} and {frame + 1} are at "
                f"{times[frame - 1]:.10g} and {times[frame]:.10g} s. If they are rounded, give "
                "the frame_rate instead."
            )
        return times

    def masked(self, shape: tuple[int, ...]) -> Bool[np.ndarray, "*pixels"]:
        """The pixels to leave out of frames of this `shape`."""
        if self.mask is None:
            return np.zeros(shape, bool)
        mask = np.asarray(self.mask)
        if np.squeeze(mask).shape != tuple(size for size in shape if size > 1):
            raise InputError(f"The mask has the shape {mask.shape}, but a frame has {shape}.")
        return mask.reshape(shape) != 0
