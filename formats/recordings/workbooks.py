"""Recordings in Excel workbooks."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.limits import MAX_TEXT_BYTES
from cbdsbl.formats.storage import check_size, reading
from cbdsbl.formats.text.cells import lone_number
from cbdsbl.formats.text.guess import first_rows, guess_layout
from cbdsbl.formats.text.rows import Row
from cbdsbl.formats.text.samples import Samples
from cbdsbl.formats.text.tables import Hints, Table
from cbdsbl.formats.text.units import bare_number

_SHEET_ROWS = 2**20  # Excel's own limit
_MOST_SETTINGS = 32
_DATE = re.compile(r"(?i)\b(dat[eu]|fecha)")


def read_xlsx_table(path: Path, hints: Hints) -> Table:
    import openpyxl

    faults = KeyError, IndexError, TypeError, SyntaxError, RuntimeError
    with reading(path, "an Excel workbook", *faults), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which are not read
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(info.file_size for info in archive.infolist()), MAX_TEXT_BYTES)
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
            starts = {sheet.title: first_rows(_rows(path, sheet)) for sheet in book.worksheets}
            filled = [name for name, rows in starts.items() if rows]
            tables = [name for name in filled if not _are_notes(starts[name])]
            name = _choose(path, filled if hints.sheet else tables or filled, hints.sheet)
            head = first_rows(rows := _rows(path, book[name], hints.decimal))
            layout = guess_layout(path, head, replace(hints, sheet=name, delimiter=None))
            (samples := Samples(path, layout)).add_rows(itertools.chain(head, rows))
    table = samples.table()
    titles = table.names if book.epoch.year == 1904 else None
    for title, days in zip(titles or (), table.samples.T, strict=False):
        if _DATE.search(title) and 2e4 < np.fmax.reduce(days.real, initial=0) < 8e4:
            days += 1462  # serial dates with no format, which are then read as counted from 1900
    if len(filled) > 1 and not hints.sheet:
        table.notes.append(f"Read the sheet {name}, since no other holds a table of numbers.")
    return table


def _are_notes(rows: list[Row]) -> bool:
    """Prose, and settings that are each a name of its own with one number."""
    counts = [sum(map(_is_number, row.cells)) for row in rows]
    names = [next(filter(None, row.cells)) for row in rows if any(map(_is_number, row.cells))]
    named = all(name[0].isalpha() for name in names) and len(set(names)) == len(names)
    return max(counts) <= 1 and named and len(names) < _MOST_SETTINGS


def _is_number(cell: str) -> bool:
    value = lone_number(bare_number(cell))
    return value is not None and value == value


def _rows(path: Path, sheet: Any, decimal: str | None = None) -> Iterator[Row]:
    sheet.reset_dimensions()  # the declared size is often wrong
    width = count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(values))
        count += width
        check_size(path, count * 8)
        if line > _SHEET_ROWS:
            raise ValueError("it has more rows than a sheet can")
        cells = [_spelt(value, decimal or ".", sheet.parent.epoch) for value in values]
        yield Row(line, cells + [""] * (width - len(cells)))


def _spelt(value: object, decimal: str, epoch: datetime) -> str:
    if isinstance(value, datetime) and 0 <= (value - epoch).days < 60:  # a time past 24:00
        value = value - epoch - timedelta(epoch.year < 1900)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float):
        return f"{value:.17e}".replace(".", decimal) if value % 1 else f"{value:.0f}"
    return "" if value is None else str(value).strip()


def _choose(path: Path, names: list[str], wanted: str | None) -> str:
    if not names:
        raise InputError(f"{path} holds no samples. Give a row per sample, a column per channel.")
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is None or wanted not in names:
        raise InputError(f"{path} holds {listed(names)}. Choose one of them with --sheet.")
    return wanted
