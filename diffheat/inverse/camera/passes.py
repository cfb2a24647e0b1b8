"""The steps of `estimator.py` on a stack of any size, a chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from diffheat.inverse.camera.estimator import (
    BLOCK_COLUMNS,
    Fields,
    FrameEstimator,
    smoothed_blocks,
    to_patterns,
    to_pixels,
)
from diffheat.inverse.camera.face import FaceGrid
from diffheat.inverse.camera.groups import SKETCH_COLUMNS, Activity, Groups
from diffheat.inverse.camera.workspace import Stored, Workspace
from diffheat.logs.frames.stack import spans
from diffheat.logs.frames.video import Video
from diffheat.numerics.batching import on_every_host, side_by_side
from diffheat.progress import Progress

Item = TypeVar("Item")
Found = TypeVar("Found")

# Pairs of neighbours whose readings are kept, to find the noise.
_SAMPLED_PAIRS = 32
# Each call smooths about so many readings on each device.
_READINGS_A_CALL = {"cpu": 1 << 17}
_READINGS_A_CALL_ELSEWHERE = 1 << 22
_TINY = 1e-100

_to_patterns = on_every_host(to_patterns)
_smoothed_blocks = on_every_host(smoothed_blocks)
_to_pixels = on_every_host(to_pixels)


class SplitFrames(NamedTuple):
    """The patterns' amplitudes and their activity, and the rises of some pairs of pixels."""

    amplitudes: Stored
    activity: Activity
    pairs: Float[np.ndarray, "times pairs sides"]


def _sampled_pairs(video: Video) -> Int[np.ndarray, "pairs sides"]:
    """Each good pixel with the next. A lone pixel stands by itself."""
    good = np.flatnonzero(video.good)
    if len(good) == 1:
        return good[:, None]
    firsts = np.random.default_rng(0).permutation(len(good) - 1)[:_SAMPLED_PAIRS]
    return good[firsts[:, None] + np.arange(2)]


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    """With copies of its last row, so that a last chunk needs no compilation of its own."""
    return rows if len(rows) == count else rows[np.minimum(np.arange(count), len(rows) - 1)]


def _each(function: Callable[[Item], Found], items: Sequence[Item]) -> list[Found]:
    """Over several devices, every process must make its calls in one order."""
    return side_by_side(function, items) if jax.device_count() == 1 else list(map(function, items))


class Passes:
    """`unheated` is the rise that the camera would see without the unknown flux."""

    def __init__(
        self,
        video: Video,
        face: FaceGrid,
        unheated: Float[np.ndarray, "times"],
        room: Workspace,
        progress: Progress,
    ) -> None:
        self._video = video
        self._face = face
        self._unheated = unheated
        self._room = room
        self._progress = progress
        self._count = len(video.times)
        self._chunk_size = next(video.frames.chunks()).stop

    def _chunks(self, text: str) -> Iterator[slice]:
        for chunk in self._video.frames.chunks():
            self._progress(text, chunk.start / self._count)
            yield chunk

    def rises(self, chunk: slice, defect: Stored | None) -> Float[np.ndarray, "frames pixels"]:
        """What the linear wall is to explain: without the `defect`, which is the nonlinear part."""
        rises = self._video.rises(chunk)
        rises -= self._unheated[chunk, None]
        if defect is not None:
            rises -= defect[chunk].reshape(rises.shape)
        return rises

    def transformed(self, defect: Stored | None = None) -> SplitFrames:
        face = self._face
        amplitudes = self._room.scratch("amplitudes", (self._count, face.size))
        activity = Activity(self._video.observed, face.size)
        pixels = _sampled_pairs(self._video)
        pairs = np.zeros((self._count, *pixels.shape))
        for chunk in self._chunks("Splitting the frames into patterns"):
            found = self.rises(chunk, defect)
            pairs[chunk] = found[:, pixels] + self._unheated[chunk, None, None]
            if face.spacings is not None:
                frames = _padded(found, self._chunk_size).reshape(-1, *face.shape)
                found = np.asarray(_to_patterns(face, frames))[: len(found)]
            amplitudes[chunk] = found
            activity.add(chunk, found)
        return SplitFrames(amplitudes, activity, pairs)

    def sketched(
        self, amplitudes: Stored, groups: Groups
    ) -> Float[np.ndarray, "groups times columns"]:
        matrix = groups.sketching()
        parts = [matrix @ amplitudes[chunk].T for chunk in self._chunks("Sketching the patterns")]
        return np.hstack(parts).reshape(-1, SKETCH_COLUMNS, self._count).swapaxes(1, 2)

    def smoothed(self, amplitudes: Stored, estimator: FrameEstimator) -> list[Stored]:
        """The `Fields`, each with the columns of all the blocks side by side."""
        blocks = estimator.blocks
        shape = (self._count, *blocks.patterns.shape)
        fields = [self._room.scratch(name, shape) for name in Fields._fields]
        readings = fields[0]
        for chunk in self._chunks("Sorting the patterns"):
            readings[chunk] = amplitudes[chunk][:, blocks.patterns]
        model = jax.device_get(estimator.model)
        wanted = _READINGS_A_CALL.get(jax.default_backend(), _READINGS_A_CALL_ELSEWHERE)
        size = jax.device_count() * max(wanted // (self._count * BLOCK_COLUMNS), 1)

        def run(part: tuple[slice, np.ndarray]) -> Fields:
            span, columns = part
            own = jax.tree.map(lambda one: _padded(one[span], size), blocks)
            found = _smoothed_blocks(
                model, own, _padded(columns.swapaxes(0, 1).astype(float), size)
            )
            return Fields(*(one[: columns.shape[1]].swapaxes(0, 1) for one in found))

        for slab in spans(shape[1], self._count * BLOCK_COLUMNS):
            self._progress("Finding the flux", slab.start / shape[1])
            columns = readings[:, slab]
            parts = [
                (slice(at, min(at + size, slab.stop)), columns[:, at - slab.start :][:, :size])
                for at in range(slab.start, slab.stop, size)
            ]
            found = _each(run, parts)
            for field, pieces in zip(fields, zip(*found, strict=True), strict=True):
                field[:, slab] = np.concatenate(pieces, axis=1)
        return fields

    def surprises(
        self,
        surprise: Stored,
        estimator: FrameEstimator,
        variances: Float[np.ndarray, "groups times"],
    ) -> Float[np.ndarray, "patterns"]:
        """Each pattern's largest step, in the deviations that its prior expects of it."""
        largest = np.zeros(surprise.shape[1:])
        for chunk in self._chunks("Looking for lone events"):
            expected = variances[estimator.blocks.groups, chunk].T[:, :, None] + _TINY
            largest = np.maximum(
                largest, np.max(surprise[chunk].astype(float) ** 2 / expected, axis=0)
            )
        return np.sqrt(np.append(largest, 0)[estimator.places])

    def in_pixels(
        self, fields: list[Stored], estimator: FrameEstimator
    ) -> Iterator[tuple[slice, list[Float[np.ndarray, "frames *pixels"]]]]:
        """Each chunk of frames, with these of the `smoothed` fields in it."""

        def run(columns: Float[np.ndarray, "frames blocks columns"]) -> np.ndarray:
            flat = _padded(columns.reshape(len(columns), -1).astype(float), self._chunk_size)
            return np.asarray(_to_pixels(self._face, estimator.places, flat))[: len(columns)]

        for chunk in self._chunks("Putting the frames together"):
            yield chunk, _each(run, [one[chunk] for one in fields])
