"""What the result files of a camera's fit hold."""

import hashlib
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from diffheat.logs.frames.stack import Frames
from diffheat.output.encoding import OutputFile, columns_csv
from diffheat.output.origin import fingerprint

if TYPE_CHECKING:
    from diffheat.inverse.camera.result import CameraResult

FRAMES = "frames.h5"


def stack_fingerprint(path: Path, frames: Frames) -> dict[str, str]:
    """A folder's is the hash of its frames' hashes, in their order."""
    if not path.is_dir():
        return fingerprint(path)
    hashes = "".join(fingerprint(file)["sha256"] for file in frames.files)
    return {"file": str(path), "sha256": hashlib.sha256(hashes.encode()).hexdigest()}


def camera_record(result: "CameraResult") -> dict[str, object]:
    at = result.hottest
    peak = {"value": result.peak[at], "std": result.peak_std[at], "time": result.peak_time[at]}
    function = {"of": ["time"], "unit": result.unit, "peak": {**peak, "pixel": at}}
    return {
        "converged": result.converged,
        "noise": result.noise,
        "functions": {result.path: function},
        "camera": {
            "shape": result.value.shape,
            "pixel_size": result.pixel_size,
            "blank_pixels": np.sum(np.isnan(result.energy)),
            "residual_rms": np.sqrt(np.nanmean(result.residual_rms**2)),
            "finest_detail": result.finest_detail,
            "time_resolution": result.time_resolution,
            "sideways": result.sideways,
            "spread": result.spread,
        },
    }


def histories_file(result: "CameraResult") -> OutputFile:
    value, std = result.history(*result.hottest)
    columns = {
        "time": result.times,
        "hottest": value,
        "hottest.std": std,
        "mean_flux": result.mean_flux,
    }
    if result.power is not None:
        columns["power"] = result.power
    return "histories.csv", columns_csv(columns)


def write_stack(result: "CameraResult", path: Path) -> None:
    """As a fit does with `out`, for one that was given none."""
    import h5py

    if not isinstance(result.value, np.ndarray):
        shutil.copyfile(result.value.file.filename, path)
        return
    with h5py.File(path, "w") as file:
        file.create_dataset("time", data=result.times).attrs["unit"] = "s"
        for name, values in ((result.path, result.value), (f"{result.path}.std", result.std)):
            file.create_dataset(name, data=values, dtype=np.float32).attrs["unit"] = result.unit
