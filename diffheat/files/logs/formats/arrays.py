"""The arrays of an HDF5 or MATLAB file as channels."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator, Mapping

import numpy as np

from diffheat.errors import InputError
from diffheat.files.arrays import (
    NamedArray,
    as_text,
    hdf5_arrays,
    matlab_arrays,
    packing,
    stated_unit,
)
from diffheat.files.logs import limits
from diffheat.files.logs.formats.channels import ChannelArray, as_export, check_size, explaining
from diffheat.files.logs.formats.export import Export
from diffheat.logs.column_names import mentions_time

_MATLAB_HEADER = 128  # bytes
_MATLAB_COMPRESSED = 15  # The type of an element.
_MATLAB_OBJECT = "__function_workspace__"  # Where SciPy puts what it cannot read.
_BOOKKEEPING = re.compile(r"(^|/)(#refs#|#subsystem#|_i_table|__\w+__)(/|$)")
_PANDAS_BLOCK = re.compile(r"(.*)block(\d+)_values")


def read_hdf5(raw: bytes, wanted: str | int | None, source: str) -> Export:
    """Also netCDF 4, and a data frame in the fixed format of pandas."""
    with explaining("HDF5", source):
        return _as_export(hdf5_arrays(io.BytesIO(raw)), wanted, "HDF5", source)


def read_matlab(raw: bytes, wanted: str | int | None, source: str) -> Export:
    with explaining("a MATLAB file", source):
        if raw.startswith(b"MATLAB 5"):
            limits.check_limit(_unpacked_size(raw), limits.FILE_BYTES, "bytes unpacked", source)
        arrays = matlab_arrays(io.BytesIO(raw))
        if any(name == _MATLAB_OBJECT or name.startswith("#subsystem#") for name in arrays):
            raise InputError(
                f"{source} holds a table, a datetime or another object that only MATLAB reads. "
                "Save it with writetable, or as plain arrays of numbers."
            )
        return _as_export(arrays, wanted, "MATLAB", source)


def _unpacked_size(raw: bytes) -> int:
    """Of a MATLAB 5 file, each of whose elements starts with its type and size."""
    tag = struct.Struct("<II" if raw[_MATLAB_HEADER - 2 : _MATLAB_HEADER] == b"IM" else ">II")
    total = 0
    at = _MATLAB_HEADER
    while at + tag.size <= len(raw):
        kind, size = tag.unpack_from(raw, at)
        content = memoryview(raw)[at + tag.size : at + tag.size + size]
        at += tag.size + size
        if kind == _MATLAB_COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(content, tag.size))
        total += size
    return total


def _as_export(
    arrays: Mapping[str, NamedArray], wanted: str | int | None, kind: str, source: str
) -> Export:
    arrays = {path: one for path, one in arrays.items() if not _BOOKKEEPING.search(path)}
    usable = {path: one for path, one in arrays.items() if _is_readings(path, one)}
    lengths: list[int] = []
    for one in usable.values():
        shape = one.array.shape
        count = math.prod(shape) // max(shape) * len(one.array.dtype.names or [""])
        lengths += [max(shape)] * min(count, limits.COLUMNS + 1)
    check_size(lengths, source)
    size = sum(math.prod(one.array.shape) * one.array.dtype.itemsize for one in usable.values())
    limits.check_limit(size, limits.TEXT_BYTES, "bytes unpacked", source)
    channels = [one for path in usable for one in _channels(path, arrays)]
    return as_export(channels, wanted, kind, source)


def _is_readings(path: str, named: NamedArray) -> bool:
    """Whether it is a list or a matrix of numbers, or a list of records or of dates."""
    array = named.array
    lengths = [length for length in array.shape if length != 1]
    is_text = named.attributes.get("MATLAB_class") == b"char"
    if array.dtype.names or (array.dtype.kind in "SO" and mentions_time(path)):
        return len(lengths) == 1 and all(lengths)
    return array.dtype.kind in "biuf" and len(lengths) in (1, 2) and all(lengths) and not is_text


def _channels(path: str, arrays: Mapping[str, NamedArray]) -> Iterator[ChannelArray]:
    array, attributes = arrays[path]
    group, _, name = path.rpartition("/")
    values = np.squeeze(array[:])
    unit = stated_unit(attributes).partition(" since ")[0]
    if values.dtype.names:
        units = _listed(attributes, ("units", "unit"), len(values.dtype.names))
        for k, field in enumerate(values.dtype.names):
            if values[field].dtype.kind in "biufSO" and values[field].ndim == 1:
                yield ChannelArray(path, field, values[field], units[k] if units else "")
    elif name == "axis1" and "kind" in attributes:
        yield from _pandas_index(group, values, attributes)
    elif block := _PANDAS_BLOCK.fullmatch(path):
        items = arrays[f"{block[1]}block{block[2]}_items"].array[:]
        kind = as_text(attributes.get("value_type", "")).partition(",")[0] or values.dtype
        for label, column in zip(items, array[:].T, strict=True):
            yield ChannelArray(group, as_text(label), column.view(kind))
    elif values.ndim == 1:
        yield ChannelArray(group, name, _unpacked(values, attributes), unit)
    else:
        columns = values.T if values.shape[0] >= values.shape[1] else values
        labels = _listed(attributes, ("columns", "names"), len(columns))
        units = _listed(attributes, ("units", "unit"), len(columns))
        for k, column in enumerate(columns):
            label = labels[k] if labels else f"{name} {k + 1}"
            yield ChannelArray(
                group, label, _unpacked(column, attributes), units[k] if units else unit
            )


def _listed(attributes: Mapping[str, object], names: tuple[str, ...], count: int) -> list[str]:
    """The texts of the attribute with one of these `names`, if it has `count` of them."""
    for name, value in attributes.items():
        if name.lower() in names and len(texts := np.ravel(np.asarray(value))) == count:
            return [as_text(text) for text in texts]
    return []


def _pandas_index(
    group: str, values: np.ndarray, attributes: Mapping[str, object]
) -> Iterator[ChannelArray]:
    kind = as_text(attributes["kind"])
    name = as_text(attributes.get("name", "N."))  # That is a pickled None.
    if kind.startswith(("datetime64", "timedelta64")):
        values = values.view(kind if "[" in kind else f"{kind}[ns]")
    if name != "N." or kind != "integer":
        yield ChannelArray(group, "index (time)" if name == "N." else name, values)


def _unpacked(values: np.ndarray, attributes: Mapping[str, object]) -> np.ndarray:
    scale, offset, fill = packing(attributes)
    if fill is not None and (values == fill).any():
        values = np.where(values == fill, np.nan, values)
    return values * np.float64(scale or 1) + (offset or 0) if scale or offset else values
