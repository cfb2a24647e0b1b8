"""Parquet files, read by Arrow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from diffheat.errors import InputError
from diffheat.files.logs import limits
from diffheat.files.logs.formats.channels import ChannelArray, as_export, check_size, explaining
from diffheat.files.logs.formats.export import Export
from diffheat.logs.column_names import is_time_name

_UNNAMED_INDEX = "__index_level_0__"  # What pandas calls one.


def read_parquet(raw: bytes, wanted: str | int | None, source: str) -> Export:
    import pyarrow.parquet

    if wanted is not None:
        raise InputError(f"{source} is one table, so it has no sheet. Remove that option.")
    with explaining("Parquet", source):
        layout = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        sizes = layout.metadata
        check_size([sizes.num_rows] * sizes.num_columns, source)
        unpacked = sum(sizes.row_group(k).total_byte_size for k in range(sizes.num_row_groups))
        limits.check_limit(unpacked, limits.TEXT_BYTES, "bytes unpacked", source)
        fields = [field for field in layout.schema_arrow if _is_readable(field.type)]
        names = [field.name for field in fields]
        # Text that repeats stays packed until it is written out, a part at a time.
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=names)
        table = file.read(names, use_threads=False)
        channels = _ranges(layout.schema_arrow.pandas_metadata or {}, len(table))
        for field, values in zip(fields, table.columns, strict=True):
            name = field.name
            if name == _UNNAMED_INDEX:
                counts = pa.types.is_integer(field.type) or any(map(is_time_name, names))
                name = "index" if counts else "time"
            stated = field.metadata or {}
            unit = stated.get(b"units", stated.get(b"unit", b"")).decode()
            channels.append(ChannelArray("", name, values, unit))
        return as_export(channels, None, "Parquet", source)


def _is_readable(kind: pa.DataType) -> bool:
    types = pa.types
    is_text = types.is_string(kind) or types.is_large_string(kind) or types.is_dictionary(kind)
    return (
        is_text or (types.is_primitive(kind) and not types.is_null(kind)) or types.is_decimal(kind)
    )


def _ranges(of_pandas: Mapping[str, Any], rows: int) -> list[ChannelArray]:
    """pandas keeps an index of even whole numbers as their start and step only."""
    return [
        ChannelArray("", str(index["name"]), index["start"] + index["step"] * np.arange(rows))
        for index in of_pandas.get("index_columns", [])
        if isinstance(index, dict) and index.get("name")
    ]
