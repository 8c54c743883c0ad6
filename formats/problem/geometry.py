"""Where the microphones are: a table with the columns array, x, y and z."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.ids import composed, warn_of_doubtful_ids
from cbdsbl.formats.limits import MAX_MICROPHONES, MAX_TOPOLOGY_BYTES, check_count
from cbdsbl.formats.storage import Array, reading, write_atomically
from cbdsbl.formats.text.cells import real
from cbdsbl.formats.text.plain_text import read_text
from cbdsbl.formats.text.rows import COMMENT, Row, find_separator, split_lines, split_rows

_COLUMNS = "array", "x", "y", "z"
_UNIT = re.compile(r"\s*[_(\[]\s*(m|met(re|er)s?)\s*[)\]]?$")
_SEPARATORS = ",;\t| "


def read_geometry(path: Path) -> dict[str, Array]:
    """For each array, its microphones in channel order, as m×3 in metres."""
    with reading(path, "a table of microphones", csv.Error):
        header, rows = _table(read_text(path, MAX_TOPOLOGY_BYTES), path)
    names = _names(header)
    if twice := [name for name in _COLUMNS if names.count(name) > 1]:
        raise InputError(f"{path} has two columns named {twice[0]}. Rename one.")
    arrays: dict[str, list[list[float]]] = {}
    for row in rows:
        if any(row.cells[len(names) :]):
            raise InputError(
                f"{path}, line {row.line} has more cells than there are column names. Write "
                "decimals with a point, and quote text that holds the separator."
            )
        cells = dict.fromkeys(_COLUMNS, "") | dict(zip(names, row.cells, strict=False))
        if not cells["array"]:
            raise InputError(f"{path}, line {row.line} names no array. Fill in every row.")
        place = [_metres(cells[axis], axis, f"{path}, line {row.line}") for axis in "xyz"]
        arrays.setdefault(composed(cells["array"]), []).append(place)
    if not arrays:
        raise InputError(f"{path} lists no microphones. Give a row for each, in channel order.")
    warn_of_doubtful_ids(arrays, path)
    return {name: np.array(places) for name, places in arrays.items()}


def write_geometry(path: Path, geometry: Mapping[str, Array]) -> None:
    text = io.StringIO()
    rows = [[name, *place] for name, places in geometry.items() for place in places.tolist()]
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([_COLUMNS, *rows])
    write_atomically(path, text.getvalue().encode())


def _table(text: str, path: Path) -> tuple[Row, list[Row]]:
    """The header tells the separator, and what stands above it is a title."""
    check_count(f"lines in {path}", text.count("\n"), MAX_MICROPHONES)
    lines, declared = split_lines(text)
    comments = [each for each in enumerate(text.splitlines(), 1) if COMMENT.match(each[1])]
    for at, line in lines[:1000] + comments[:1000]:  # numpy.savetxt writes the names as a comment
        for separator in declared or find_separator([line]) + _SEPARATORS:
            header = next(split_rows(iter([(at, line)]), separator))
            if set(_COLUMNS) <= set(_names(header)):
                rows = split_rows((each for each in lines if each[0] > at), separator)
                return header, [row for row in rows if row.cells != header.cells and _has_data(row)]
    raise InputError(
        f"{path} needs the columns array, x, y and z, in metres. Name them in its first line, and "
        "give a row for each microphone."
    )


def _has_data(row: Row) -> bool:
    return any(cell.strip("()[]") not in ("", "m", "-") for cell in row.cells)


def _names(header: Row) -> list[str]:
    return [_UNIT.sub("", cell.lower()) for cell in header.cells]


def _metres(cell: str, axis: str, where: str) -> float:
    if (value := real(cell)) is None:
        raise InputError(f"{where} has {cell[:40]!r} for {axis}. Give a number, in metres.")
    return value
