"""Files that hold named arrays: NumPy's, HDF5 and MATLAB's. The large kinds are read on demand."""

import contextlib
import dataclasses
import struct
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)
"""What the libraries raise for a damaged file."""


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


def hdf5_arrays(path: Path | BinaryIO) -> dict[str, NamedArray]:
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


def matlab_arrays(path: Path | BinaryIO) -> dict[str, NamedArray]:
    """With their axes as MATLAB shows them. Its version 7.3 is HDF5, with those reversed."""
    import scipy.io

    with contextlib.suppress(OSError):
        return {
            name: NamedArray(array.transposed(tuple(reversed(range(len(array.shape))))), stated)
            for name, (array, stated) in hdf5_arrays(path).items()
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


def as_text(attribute: object) -> str:
    first = next(iter(np.ravel(np.asarray(attribute))), "")
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()


def stated_unit(attributes: Mapping[str, object]) -> str:
    named = {name.lower(): value for name, value in attributes.items()}
    return as_text(named.get("units", named.get("unit", "")))


def packing(attributes: Mapping[str, object]) -> tuple[float | None, float | None, float | None]:
    """The scale, the offset and the value for a gap, as the CF conventions state them."""
    attributes = {"_FillValue": attributes.get("missing_value"), **attributes}
    scale, offset, fill = (
        float(np.ravel(np.asarray(attributes[name]))[0])
        if attributes.get(name) is not None
        else None
        for name in ("scale_factor", "add_offset", "_FillValue")
    )
    return scale, offset, fill
