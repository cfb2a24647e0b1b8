"""A stack of frames, which may be too large to hold in memory."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError

CHUNK_VALUES = 1 << 22
"""About so many numbers are worked on at once."""


class Sliceable(Protocol):
    """An array, or a file that reads as one when its first axis is sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, frames: slice, /) -> np.ndarray: ...


def spans(count: int, values_each: int) -> Iterator[slice]:
    """Slices of `count` items, about equal, and of `CHUNK_VALUES` numbers at most."""
    parts = math.ceil(count / max(CHUNK_VALUES // values_each, 1))
    size = math.ceil(count / parts)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


@dataclasses.dataclass(frozen=True, eq=False)
class Frames:
    """Readings of shape (frames, rows, columns), or (frames, pixels) for a line scan.

    Attributes:
        numbers: of the frames, from 0, if their files' names show that some were dropped.
        scale, offset: from counts to temperatures, if the file states them.
        unit: "C", "K" or "F", if the file states it.
        fill: the number that marks a missing reading, if the file states one.
        files: all that it is read from.
    """

    values: Sliceable
    numbers: Float[np.ndarray, "frames"] | None = None
    scale: float | None = None
    offset: float = 0.0
    unit: str | None = None
    fill: float | None = None
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.shape) not in (2, 3) or 0 in self.shape:
            raise InputError(
                f"The frames have the shape {self.shape}. It must be (frames, rows, columns), or "
                "(frames, pixels) for a line scan."
            )
        if self.values.dtype.kind not in "iuf":
            raise InputError(f"The frames hold {self.values.dtype}, and not real numbers.")

    @classmethod
    def of(cls, given: object) -> "Frames":
        if isinstance(given, Frames):
            return given
        if isinstance(given, str | Path):
            raise InputError("The frames must be an array. Read a file with read_frames first.")
        if isinstance(getattr(given, "dtype", None), np.dtype):
            return cls(given)  # type: ignore[arg-type]
        try:
            return cls(np.asarray(given))
        except (TypeError, ValueError):
            raise InputError("The frames must be numbers, and all of one shape.") from None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def are_counts(self) -> bool:
        return self.values.dtype.kind in "iu"

    def chunks(self) -> Iterator[slice]:
        return spans(self.shape[0], self.pixels)

    def read(self, frames: slice) -> Float[np.ndarray, "frames pixels"]:
        """A copy, with each frame flat, and NaN for what is masked or not finite."""
        found: np.ndarray = np.ma.filled(
            np.ma.array(self.values[frames], dtype=float, copy=True), np.nan
        )
        found[np.isinf(found)] = np.nan
        if self.fill is not None:
            found[found == self.fill] = np.nan
        return found.reshape(len(found), -1)
