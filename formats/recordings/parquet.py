"""Recordings in Parquet tables."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.stored import Request, left_out
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.text.tables import WORD_BYTES, Hints, Table, Text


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
    table.notes += left_out("lists", nested)
    return table


def table_from_columns(names: Sequence[str], columns: Sequence[Array]) -> Table:
    """Columns of one length, each of numbers, datetime64, or text with None for no value."""
    length = len(columns[0]) if columns else 0
    kind = complex if any(map(np.iscomplexobj, columns)) else float
    table = Table(list(names), np.full((length, len(columns)), np.nan, kind, order="F"))
    for place, column in enumerate(columns):
        if column.dtype.kind in "biufc":
            table.samples[:, place] = column
        elif length:
            table.text[place] = Text(1, str(column[0]), length)
            table.words[place] = column if column.dtype.kind in "SM" else _utf8(column)
    return table


def _utf8(column: Array) -> Array:
    cells = ("" if cell is None else str(cell) for cell in column.tolist())
    return np.array([cell.encode()[:WORD_BYTES] for cell in cells])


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
