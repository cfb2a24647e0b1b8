"""`read_frames`, and the files that go with a stack: its times and its mask."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.files.arrays import (
    DAMAGE,
    FileArray,
    NamedArray,
    hdf5_arrays,
    matlab_arrays,
    numpy_arrays,
)
from diffheat.files.frames import arrays
from diffheat.files.frames.calibration import calibrated
from diffheat.files.frames.folder import FolderStack, frame_files
from diffheat.files.frames.grid import read_grid
from diffheat.files.frames.tiff import tiff_pages
from diffheat.logs.frames.stack import Frames
from diffheat.validation import require_count

# A narrower table with no header is more likely a log.
_FEWEST_PIXELS = 32
_LONGEST_LINE = 1 << 16  # bytes
_TEXT = (".csv", ".txt", ".tsv", ".asc", ".dat")
_TIFF = (".tif", ".tiff")
_BINARY: dict[str, Callable[[Path], dict[str, NamedArray]]] = {
    **dict.fromkeys((".npy", ".npz"), numpy_arrays),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".nc"), hdf5_arrays),
    ".mat": matlab_arrays,
    **dict.fromkeys(_TIFF, lambda path: {path.stem: NamedArray(tiff_pages(path), {})}),
}


def is_stack(path: Path) -> bool:
    """Whether it is a folder or a file of arrays, and no text."""
    return path.is_dir() or path.suffix.lower() in _BINARY


def holds_channels(path: Path) -> bool:
    """Whether it is an HDF5 or MATLAB file whose arrays are all too narrow to be frames."""
    if not path.is_file() or _BINARY.get(path.suffix.lower()) not in (hdf5_arrays, matlab_arrays):
        return False
    shapes = [[n for n in one.array.shape if n != 1] for one in named_arrays(path).values()]
    return all(
        len(shape) < 2 or (len(shape) == 2 and min(shape) < _FEWEST_PIXELS) for shape in shapes
    )


def is_line_scan(path: Path) -> bool:
    """Whether it is a wide table of nothing but numbers, with no column of times."""
    try:
        with path.open("rb") as stream:
            first = stream.readline(_LONGEST_LINE)
        if (
            re.search(rb"[A-DF-Za-df-z:/]", first)
            or len(re.findall(rb"[\d.]+", first)) < _FEWEST_PIXELS
        ):
            return False
        grid = read_grid(path, is_line_scan=True)
    except (OSError, InputError):
        return False
    has_times = grid.margin.size or np.all(np.diff(grid.values, axis=0) >= 0, axis=0).any()
    return grid.values.shape[1] >= _FEWEST_PIXELS and not has_times


@contextlib.contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"Cannot read {path}: {error}. Save it again as an array of numbers."
        ) from None


def require_file(path: Path) -> None:
    if not path.exists():
        hint = suggest(path.name, [one.name for one in path.parent.glob("*")])
        hint = hint if hint.startswith("Did") else "Check its name and folder."
        raise InputError(f"{path} does not exist. {hint}")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Export it again.")


def named_arrays(path: Path) -> dict[str, NamedArray]:
    with _explaining(path):
        return _BINARY[path.suffix.lower()](path)


def read_frames(
    path: str | os.PathLike[str], *, dataset: str | None = None, time_axis: int | None = None
) -> Frames:
    """A camera's frames, for `fit_frames`. A large file is read only as it is needed.

    Args:
        path: a file of NumPy, HDF5, MATLAB or TIFF; a folder with one file for each frame; or one
            table of text, with a row for each frame of a line scan.
        dataset: the array's name, if the file holds several.
        time_axis: the axis of the frames, from 0, if it is not the first. MATLAB's is often 2.
    """
    path = Path(path)
    require_file(path)
    with _explaining(path):
        if path.is_dir():
            if dataset is not None or time_axis:
                raise InputError(f"{path} is a folder, which takes no dataset or time_axis.")
            return _of_folder(path)
        if not is_stack(path):
            grid = read_grid(path, is_line_scan=True)
            found = NamedArray(FileArray.of(grid.values), {"preamble": "\n".join(grid.preamble)})
            cut = "first column is" if grid.margin.shape[1] == 1 else "first two columns are"
            warnings = [f"In {path}, the {cut} left out as times or counts."] * bool(
                grid.margin.size
            )
        else:
            found, warnings = arrays.stack_among(named_arrays(path), dataset, path), []
    array = found.array
    require_count("time_axis", time_axis, 0, len(array.shape) - 1)
    if time_axis:
        others = [axis for axis in range(len(array.shape)) if axis != time_axis]
        array = array.transposed((time_axis, *others))
    elif time_axis is None and path.suffix.lower() == ".mat":
        warnings.append(
            f"The array in {path} is {array.shape}, and is read as {array.shape[0]:,} frames. If "
            "the frames are its last axis, as is usual in MATLAB, set time_axis = "
            f"{len(array.shape) - 1}; if not, 0."
        )
    guarded = dataclasses.replace(array, read=_explaining(path)(array.read))
    return calibrated(Frames(guarded, files=(path,), warnings=tuple(warnings)), found.attributes)


def _plane(path: Path) -> np.ndarray:
    """A file that holds one frame."""
    if not is_stack(path):
        return read_grid(path).values
    with _explaining(path):
        values = arrays.stack_among(named_arrays(path), None, path).array[:]
    return values[0] if values.ndim == 3 and len(values) == 1 else values


def _of_folder(folder: Path) -> Frames:
    paths, numbers, warnings = frame_files(folder, (*_TEXT, *_TIFF, ".npy"))
    if numbers is not None:
        warnings.append(
            f"By the names in {folder}, {numbers[-1] + 1 - len(paths):,.0f} frames were dropped. "
            "With a frame_rate, the others keep their places in time."
        )
    frames = Frames(
        FolderStack(paths, _plane), numbers, files=tuple(paths), warnings=tuple(warnings)
    )
    preamble = [] if is_stack(paths[0]) else read_grid(paths[0]).preamble
    return calibrated(frames, {"preamble": "\n".join(preamble)})


def read_mask(path: Path) -> np.ndarray:
    require_file(path)
    return _plane(path)
