"""A case's [camera], and the `initial_temperature = { frames = N }` that goes with it."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from diffheat.errors import InputError
from diffheat.files.case.values import naming, read_path, read_plain, read_table
from diffheat.logs.frames.stack import Frames
from diffheat.model.camera import Camera

_SETTINGS = {
    "face": str,
    "frame_rate": float,
    "times": str | tuple[float, ...],
    "pixel_size": float | tuple[float, ...],
    "scale": float,
    "offset": float,
    "mask": str,
    "noise": float,
}
_READING = {"dataset": str, "time_axis": int}
_FILES = ("times", "mask")
# What a log's fit takes, and a camera's does not.
_UNUSED = ("sensors", "data", "time", "derived", "solver", "fit")


@dataclasses.dataclass(frozen=True)
class CameraSection:
    """`settings` are those of a `Camera`, with a path for each that is in a file of its own."""

    file: Path
    reading: Mapping[str, Any]
    settings: Mapping[str, Any]

    @property
    def side_files(self) -> list[Path]:
        return [one for one in self.settings.values() if isinstance(one, Path)]

    def read(self, path: Path | None = None) -> tuple[Frames, Camera]:
        """The case's frames, or others that are read in the same way."""
        from diffheat.files.frames.reader import read_frames, read_mask
        from diffheat.files.frames.times import read_times

        settings = dict(self.settings)
        for name, read in zip(_FILES, (read_times, read_mask), strict=True):
            if isinstance(settings.get(name), Path):
                settings[name] = read(settings[name])
        frames = read_frames(path or self.file, **self.reading)
        # The number of times may show which axis is theirs.
        count = len(settings.get("times", ()))
        if (
            "time_axis" not in self.reading
            and frames.shape.count(count) == 1
            and len(frames.files) == 1
        ):
            axis = frames.shape.index(count)
            if axis or frames.warnings:
                frames = read_frames(path or self.file, **self.reading, time_axis=axis)
        return frames, Camera(**settings)


def take_camera(tables: dict[str, object], folder: Path) -> CameraSection | None:
    """It takes an `initial_temperature` that is a number of frames out of the `tables`."""
    start = tables.get("initial_temperature")
    is_by_frames = isinstance(start, dict) and "frames" in start
    if "camera" not in tables:
        if is_by_frames:
            raise InputError("initial_temperature = { frames = N } needs a [camera]. Add one.")
        return None
    for name in _UNUSED:
        if name in tables:
            raise InputError(f"A case with [camera] takes no [{name}]. Remove one of them.")
    kinds = {**_SETTINGS, **_READING}
    table = read_table(tables["camera"], "camera", ["file", *kinds], ["file", "face"])
    file = read_path(table.pop("file"), "camera.file", folder)
    given = {name: read_plain(item, f"camera.{name}", kinds[name]) for name, item in table.items()}
    reading = {name: given.pop(name) for name in _READING if name in given}
    if is_by_frames:
        frames = read_table(tables.pop("initial_temperature"), "initial_temperature", ["frames"])
        given["rest_frames"] = read_plain(frames["frames"], "initial_temperature.frames", int)
    with naming("camera"):
        Camera(**given)
    for name in _FILES:
        if isinstance(given.get(name), str):
            given[name] = read_path(given[name], f"camera.{name}", folder)
    return CameraSection(file, reading, given)
