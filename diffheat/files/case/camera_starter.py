"""A case file to start from, written for one stack of frames."""

import string
from pathlib import Path

import numpy as np

from diffheat.files.case.placeholders import CAMERA, DOUBTED, template
from diffheat.files.case.starter import ROOM_IN_KELVIN, as_toml, relative_path
from diffheat.logs.frames.stack import Frames


def camera_case(path: Path, frames: Frames, case_folder: Path, **options: object) -> str:
    """A commented case, to be saved in `case_folder`. The `options` are those of `read_frames`."""
    first = frames.read(slice(1))
    level = np.median(first[np.isfinite(first)]) if np.isfinite(first).any() else np.nan
    needs_scale = frames.are_counts and frames.scale is None
    is_kelvin = frames.unit == "K" or (
        frames.unit is None and ROOM_IN_KELVIN[0] < level < ROOM_IN_KELVIN[1]
    )
    keys = {"file": relative_path(path, case_folder), **options}
    lines = [f"{key} = {as_toml(value)}" for key, value in keys.items()]
    if path.suffix.lower() == ".mat" and "time_axis" not in keys:
        last = len(frames.shape) - 1
        lines.append(
            f"time_axis = {last}  # {DOUBTED} which axis of {frames.shape} is time, from 0"
        )
    return string.Template(template(CAMERA)).substitute(
        source=as_toml(path.name),
        unit="K" if is_kelvin else "C",
        reading="\n".join(lines),
        scaled="" if needs_scale else "# ",
    )
