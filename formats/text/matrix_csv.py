"""A matrix of numbers, as spreadsheets, MATLAB, NumPy and pandas write it."""

import csv
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.storage import Array, check_size, reading
from cbdsbl.formats.text.cells import Cells, decimal_marks, lone_number
from cbdsbl.formats.text.plain_text import read_text
from cbdsbl.formats.text.rows import QUOTED, find_separator, split_cells, split_lines, trimmed

Rows = list[tuple[int, list[str]]]  # each with its line number

_ONE_OR_TWO = re.compile(r"\s*[-+−]?\d+(,\d+([eE][-+]?\d+)?)?\s*")
_IMAGINARY_UNITS = {"i": 1j, "j": 1j, "-i": -1j, "-j": -1j}  # as Excel writes them
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # decimals or thousands


def read_matrix(
    path: Path, height: int | None = None, width: int | None = None, separator: str | None = None
) -> tuple[Array, str]:
    """The matrix, with NaN for an empty cell, and its separator.

    An expected `height` or `width` tells lost values from blank lines and trailing separators.
    `separator` settles whether 1,5 is one number or two.
    """
    with reading(path, "a CSV file of numbers", csv.Error):
        lines, declared = split_lines(read_text(path))
        separator = declared or _separator([line for _, line in lines], separator, path)
        rows = _without_labels([(at, _cells(line, separator)) for at, line in lines], height)
    if not any(any(cells) for _, cells in rows):
        raise InputError(f"{path} holds no numbers. Save a matrix, with one row a line.")
    rows = _without_blanks(rows, height, width)
    used = max(len(cells if cells and cells[-1] else trimmed(cells)) for _, cells in rows)
    expected = height if len(rows) == 1 else width
    if expected and used < expected <= len(rows[0][1]):
        used = expected
    check_size(path, 16 * len(rows) * used)
    reader = Cells(_decimal(rows, separator, path))
    matrix = np.array([_values(at, cells, used, reader, path) for at, cells in rows])
    return matrix, separator


def _separator(lines: list[str], hint: str | None, path: Path) -> str:
    sample = [line.strip() for line in lines if re.search(r"\d", line)][-20:]
    lines = [line for line in sample if not re.match(r'"?[^\W\d]{4}', line)] or sample
    lines = [line for line in lines if re.search(r"[\s,;|]", QUOTED.sub("0", line))]
    separator = find_separator(lines, spaced=r"\d +[-+]?\d") if lines else " "
    if separator != "," or not all(_ONE_OR_TWO.fullmatch(line) for line in lines if "," in line):
        return separator
    if hint != ";":
        raise InputError(
            f"{path}: {next(line for line in lines if ',' in line)!r:.40} can be one number or "
            "two. Add a first line `sep=;` for one, or `sep=,` for two."
        )
    return ";"


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r" ([-+]) ", r"\1", " ".join(line.split()))  # MATLAB's 1 + 2i
    return split_cells(line, separator)


def _without_labels(rows: Rows, height: int | None) -> Rows:
    """Drop titles, the header, and the row labels that R and pandas put under an empty name."""
    header: list[str] = []
    start = 0
    for place, (_, cells) in enumerate(rows):
        values = [lone_number(cell) for cell in cells]
        if any(value is not None and value == value for value in values):
            break
        if None in values:
            header, start = cells, place + 1
    rows = rows[start:]
    filled = [row for row in rows if any(row[1])]
    if len(filled) > 1 and not header:
        first, below = filled[0][1], filled[1:]
        if first[0] == "" and _counts(first[1:]) and _counts([cells[0] for _, cells in below]):
            header = first
        elif _counts(first) and (len(below) == height or _is_unlike(first, below[0][1])):
            header = first  # pandas numbers its columns
        rows = rows[rows.index(filled[0]) + 1 :] if header else rows
    if len(header) > 1 and not header[0]:
        return [(at, cells[1:]) for at, cells in rows]
    return rows


def _counts(cells: list[str]) -> bool:
    return bool(cells) and all(cell == str(place) for place, cell in enumerate(cells))


def _is_unlike(first: list[str], second: list[str]) -> bool:
    return len(first) > 2 and all(re.search("[.,]", cell) for cell in second)


def _without_blanks(rows: Rows, height: int | None, width: int | None) -> Rows:
    filled = [row for row in rows if any(row[1])]
    if width:  # a row of separators between frames is a lost frame
        return [row for row in rows if row[1] and filled[0][0] <= row[0] <= filled[-1][0]]
    if height and len(filled) < height and (len(filled) > 1 or len(filled[0][1]) < height):
        rows = rows if rows[-1][1] else rows[:-1]  # what follows the last line end
        if len(rows) >= height and not any(any(cells) for _, cells in rows[height:]):
            return rows[:height]
    return filled


def _decimal(rows: Rows, separator: str, path: Path) -> str:
    """A matrix has no option for it, so any doubt is refused."""
    marked = (row for row in rows if "," in "".join(row[1]))
    commas = [(at, cell) for at, cells in marked for cell in cells if "," in cell]
    if not commas:
        return "."
    pointed = [cell for _, cells in rows for cell in cells if "." in cell]
    by_point, by_comma, _ = decimal_marks([*pointed, *(cell for _, cell in commas)])
    if any("," in cell for cell in pointed) and bool(by_point) != bool(by_comma):
        return "." if by_point else ","
    if pointed or (separator != ";" and all(_EITHER.fullmatch(cell) for _, cell in commas)):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r:.40} may mark decimals or "
            "thousands. Save with one decimal mark, and no thousands separators."
        )
    return ","


def _values(line: int, cells: list[str], width: int, reader: Cells, path: Path) -> Array:
    if any(cells) and len(cells) < width:
        raise InputError(
            f"{path}, line {line} has {len(cells)} of {width} values. Even the rows, and mark a "
            "lost measurement as NaN."
        )
    cells = cells[:width] + [""] * (width - len(cells))
    if reader.decimal == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, float)  # NumPy's parser, so that a node need not load Arrow
    values = [_IMAGINARY_UNITS.get(cell) or reader.value(cell) for cell in cells]
    if None in values:
        column = values.index(None)
        raise InputError(
            f"{path}, line {line}, column {column + 1}: {cells[column]!r:.40} is not a number. "
            "Correct it, or remove that text."
        )
    return np.array(values)
