"""Room for arrays as large as a stack: in memory if it is small, and else in HDF5 files.

Every array has time on its first axis. It is read and written by chunks of frames, or by slabs
along its second axis.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np
import platformdirs

from diffheat.errors import InputError
from diffheat.folders import scratch_folder
from diffheat.logs.frames.stack import spans

Stored: TypeAlias = np.ndarray | h5py.Dataset

LARGEST_IN_MEMORY = 1 << 24
"""The numbers in a stack. The work takes up to ten arrays of that size."""
_SCRATCH = "diffheat-scratch"


def slabs(array: Stored) -> Iterator[slice]:
    """Slices of the second axis."""
    return spans(array.shape[1], math.prod(array.shape) // array.shape[1])


def _dataset(file: h5py.File, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    frames = next(spans(shape[0], math.prod(shape[1:]))).stop
    width = next(spans(shape[1], math.prod(shape) // shape[1])).stop
    return file.create_dataset(name, shape, np.float32, chunks=(frames, width, *shape[2:]))


class Workspace:
    """`scratch` arrays last until it is closed, and `kept` ones go to any `results` file."""

    def __init__(self, scratch: h5py.File | None, results: h5py.File | None) -> None:
        self._scratch = scratch
        self._results = results

    def scratch(self, name: str, shape: tuple[int, ...]) -> Stored:
        """A name that is asked for again takes the place of the earlier array."""
        if self._scratch is None:
            return np.zeros(shape)
        if name in self._scratch:
            del self._scratch[name]
        return _dataset(self._scratch, name, shape)

    def kept(self, name: str, shape: tuple[int, ...], unit: str) -> Stored:
        if self._results is None:
            return np.zeros(shape, float if self._scratch is None else np.float32)
        found = _dataset(self._results, name, shape)
        found.attrs["unit"] = unit
        return found


@contextlib.contextmanager
def workspace(size: int, out: Path | None, times: np.ndarray) -> Iterator[Workspace]:
    """For a stack of `size` numbers. `out` is a new file, which is removed if the work fails."""
    with contextlib.ExitStack() as stack:
        scratch = results = None
        if out is not None:
            results = stack.enter_context(_new_file(out))
            results["time"] = times
            results["time"].attrs["unit"] = "s"
        if size > LARGEST_IN_MEMORY:
            # The system's folder for temporary files is often held in memory.
            beside = (
                platformdirs.user_cache_path(_SCRATCH, appauthor=False)
                if out is None
                else out.parent
            )
            try:
                beside.mkdir(parents=True, exist_ok=True)
                folder = stack.enter_context(scratch_folder(beside))
            except OSError as error:
                raise InputError(
                    f"Cannot make scratch files in {beside}: {error.strerror}. Give `out` a file "
                    "in a folder that can be written."
                ) from None
            scratch = stack.enter_context(h5py.File(folder / "scratch.h5", "w"))
        yield Workspace(scratch, results)


@contextlib.contextmanager
def _new_file(path: Path) -> Iterator[h5py.File]:
    try:
        path.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"Cannot make {path}: {error.strerror}. Give `out` a new name.") from None
    try:
        with h5py.File(path, "w") as file:
            yield file
    except BaseException:
        path.unlink(missing_ok=True)
        raise
