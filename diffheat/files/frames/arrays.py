"""Files that hold named arrays: NumPy's, HDF5 and MATLAB's. The large kinds are read on demand."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffheat.errors import InputError, suggest


@dataclasses.dataclass(frozen=True)
class FileArray:
    """An array whose file is open only while a part of it is being read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> "FileArray":
        return cls(array.shape, array.dtype, array.__getitem__)

    def __getitem__(self, frames: slice) -> np.ndarray:
        return self.read((frames, *[slice(None)] * (len(self.shape) - 1)))

    def transposed(self, axes: tuple[int, ...]) -> "FileArray":
        def read(index: tuple[slice, ...]) -> np.ndarray:
            return self.read(tuple(index[axis] for axis in np.argsort(axes))).transpose(axes)

        return FileArray(tuple(self.shape[axis] for axis in axes), self.dtype, read)


class NamedArray(NamedTuple):
    array: FileArray
    attributes: Mapping[str, object]


def numpy_arrays(path: Path) -> dict[str, NamedArray]:
    loaded = np.load(path, mmap_mode="r")
    if not isinstance(loaded, np.ndarray):
        with loaded:
            return {name: NamedArray(FileArray.of(loaded[name]), {}) for name in loaded}
    # A map that stayed open would keep every page that it had read.
    array = FileArray(loaded.shape, loaded.dtype, lambda at: np.array(np.load(path, "r")[at]))
    return {path.stem: NamedArray(array, {})}


def hdf5_arrays(path: Path) -> dict[str, NamedArray]:
    import h5py

    found = {}

    def note(name: str, item: object) -> None:
        def read(index: tuple[slice, ...]) -> np.ndarray:
            with h5py.File(path, "r") as file:
                return file[name][index]

        if isinstance(item, h5py.Dataset) and item.shape:
            found[name] = NamedArray(FileArray(item.shape, item.dtype, read), dict(item.attrs))

    with h5py.File(path, "r") as file:
        file.visititems(note)
    return found


def matlab_arrays(path: Path) -> dict[str, NamedArray]:
    """With their axes as MATLAB shows them. Its version 7.3 is HDF5, with those reversed."""
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return {
            name: NamedArray(array.transposed(tuple(reversed(range(len(array.shape))))), {})
            for name, (array, _) in hdf5_arrays(path).items()
        }

    def within(name: str, item: object) -> dict[str, NamedArray]:
        if isinstance(item, dict):
            inner = (within(f"{name}/{key}".lstrip("/"), one) for key, one in item.items())
            return {key: one for part in inner for key, one in part.items()}
        return {name: NamedArray(FileArray.of(item), {})} if isinstance(item, np.ndarray) else {}

    try:
        return within("", scipy.io.loadmat(path, simplify_cells=True))
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None


def numeric(arrays: Mapping[str, NamedArray]) -> dict[str, NamedArray]:
    return {name: one for name, one in arrays.items() if one.array.dtype.kind in "biuf"}


def _without_channel(named: NamedArray) -> NamedArray:
    """Video often has a last axis for colours, of which a thermal camera has one."""
    array = named.array
    if array.shape[3:] != (1,):
        return named
    plain = FileArray(
        array.shape[:3], array.dtype, lambda at: array.read((*at, slice(None)))[..., 0]
    )
    return named._replace(array=plain)


def stack_among(arrays: Mapping[str, NamedArray], dataset: str | None, path: Path) -> NamedArray:
    """The one that is named, or else the only one of three axes, or of two."""
    if dataset is not None:
        if (name := dataset.strip("/")) not in arrays:
            raise InputError(f"{path} has no dataset {dataset!r}. {suggest(name, arrays)}")
        return _without_channel(arrays[name])
    arrays = {name: _without_channel(one) for name, one in arrays.items()}
    shapes = {name: one.array.shape for name, one in numeric(arrays).items()}
    stacks = [name for name, shape in shapes.items() if len(shape) >= 3]
    stacks = stacks or [
        name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1
    ]
    if len(stacks) == 1 or len(shapes) == 1:
        return arrays[(stacks or list(shapes))[0]]
    held = (
        ", ".join(f"{name} {shapes[name]}" for name in (stacks or shapes)) or "no array of numbers"
    )
    remedy = "Set dataset to one of them." if stacks else "Save the frames as one array."
    raise InputError(f"{path} holds {held}. {remedy}")
