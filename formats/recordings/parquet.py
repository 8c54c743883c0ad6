"""Recordings in Parquet tables."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.recordings.named_columns import table_from_columns
from cbdsbl.formats.recordings.stored import Request
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.text.tables import Hints, Table


def read_parquet(path: Path, request: Request) -> Table:
    if find_spec("pyarrow") is None:
        raise InputError(
            f"Reading {path} needs pyarrow. Run: pip install pyarrow. On a 32-bit system, for "
            "which it has no wheel, give the table as CSV."
        )
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    with path.open("rb") as opened, ParquetFile(opened) as file:
        meta = file.metadata
        unpacked = sum(meta.row_group(at).total_byte_size for at in range(meta.num_row_groups))
        check_size(path, max(unpacked, 8 * meta.num_rows * meta.num_columns))
        held = file.read()
    while any(pa.types.is_struct(field.type) for field in held.schema):
        held = held.flatten()
    names, columns, nested = list[str](), list[Array](), []
    for name, column in zip(held.column_names, held.columns, strict=True):
        if pa.types.is_nested(column.type):
            nested.append(name)
        elif name.startswith("__index_level_"):  # an unnamed index of pandas, which puts it last
            names.insert(0, "index")
            columns.insert(0, _values(column))
        else:
            names.append(name)
            columns.append(_values(column))
    table = table_from_columns(names, columns)
    if any(getattr(kind, "tz", None) for kind in held.schema.types):  # then stored as UTC
        table.description = Hints(time_zone="UTC")
    if nested:
        table.notes.append(f"Left out (lists): {listed(nested, most=64)}.")
    return table


def _values(column: Any) -> Array:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind, types = column.type, pa.types
    if types.is_decimal(kind) or types.is_boolean(kind) or types.is_null(kind):
        column = column.cast(pa.float64())
    elif types.is_time(kind):
        column = column.cast(pa.string())
    values = np.asarray(column.to_numpy())
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
