"""Guessing a table's layout from its first rows."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mode

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.text.cells import BRACKETED, Cells, Kind, decimal_marks
from cbdsbl.formats.text.headers import column_names, find_header, numbers_sensors, refuse_spoilt
from cbdsbl.formats.text.layout import END_OF_HEADER, Layout
from cbdsbl.formats.text.rows import COMMA_NUMBER, Row, trimmed
from cbdsbl.formats.text.tables import Hints
from cbdsbl.formats.text.units import Quantities, bare_number, quantities_in

HEAD_ROWS = 1000
_HEAD_CELLS = 200_000
_FEW_ROWS = 200  # enough to tell units, marks and wrapping
_ONE_DIGIT = bytes.maketrans(b"023456789", b"111111111")


def first_rows(rows: Iterator[Row]) -> list[Row]:
    head, size = list[Row](), 0
    for row in (row for row in rows if any(row.cells) or (head and row.cells[1:])):
        head.append(row)
        size += len(row.cells)
        if len(head) >= HEAD_ROWS or (size > _HEAD_CELLS and len(head) > 20):
            break
    return head


def guess_layout(path: Path, head: list[Row], hints: Hints) -> Layout:
    """`hints` has the delimiter, unless the rows are a sheet's."""
    head = [row for row in head if any(row.cells)]
    header = next((row for row in head if row.line == hints.header), None)
    if hints.header and not header:
        raise InputError(f"{path} has no names on line {hints.header}. Correct --header.")
    body, notes = _after_header_blocks([row for row in head if row.line > (hints.header or 0)]), []
    if cleared := _clear_side_settings(body):
        notes.append(f"Skipped the settings in columns {listed(list(map(str, cleared)))}.")
    layout = _columns(path, _without_settings(body), hints)
    start = next((at for at, row in enumerate(body) if layout.opens_samples(row)), 0)
    refuse_spoilt(path, body[:start], layout)
    header = find_header(body[:start], layout) if hints.header is None else header
    if hints.delimiter == "," and not hints.decimal and layout.width == 2:
        notes += _one_number_or_two(path, body[:start], body[start:], header)
    if hints.header is None:
        if (not header or header.comment) and numbers_sensors(body[start:], layout):
            header, start = body[start], start + 1
            notes.append("Read the first line's whole numbers as names. If not, give --header 0.")
        elif header and layout.has_fractions(header):
            notes.append(f"Read line {header.line} as names. If it is a sample, correct it.")
    rows, names = [row for row in body[start:] if not row.comment], None
    if hints.wrapped:
        layout, header = Layout(hints, layout.cells, {}), None
    elif not hints.channels and not (header and len(trimmed(header.cells)) == layout.width):
        _refuse_wrapped(path, rows, layout)
    if header:
        names = column_names(path, header, rows, layout, notes)
    cells = {cell for row in rows[:_FEW_ROWS] for cell in row.cells if not cell[-1:].isdigit()}
    marks = sorted(cell for cell in cells if cell and layout.cells.is_mark(cell))
    missing, line = tuple(dict.fromkeys([*hints.missing, *marks])), header.line if header else 0
    found = replace(hints, decimal=layout.cells.decimal, header=line, missing=missing)
    return replace(layout, description=found, names=names, first_line=body[start].line, notes=notes)


def _columns(path: Path, rows: list[Row], hints: Hints) -> Layout:
    """Judged from the later rows that hold numbers."""
    later = [row.cells for row in rows[len(rows) // 3 :]]
    brackets = any(BRACKETED.fullmatch(cell) for row in later for cell in row if "(" in cell)
    cells = Cells(hints.decimal or _decimal(path, rows, hints), hints.missing, brackets)
    layout = Layout(hints, cells, _quantities(later, cells))
    forms = ["\0".join(row.cells).encode() for row in rows]
    if not hints.missing:  # rows that differ only in their digits are judged once
        forms = [form.translate(_ONE_DIGIT) for form in forms]
    judged = {form: layout.kinds(row) for form, row in dict(zip(forms, rows, strict=True)).items()}
    if not (kinds := [judged[form] for form in forms if Kind.NUMBER in judged[form]]):
        raise InputError(
            f"{path} has no columns of numbers. Give a line per sample and one unit a column, "
            "or name the separator with --delimiter."
        )
    kinds = kinds[len(kinds) // 3 :]
    width = mode(map(len, kinds))
    kinds = [row for row in kinds if len(row) == width]
    labelled = sum(row[0] is Kind.WORD for row in kinds) > len(kinds) / 2
    columns = list(zip(*(row for row in kinds if labelled or row[0] is not Kind.WORD), strict=True))
    numeric = tuple(at for at, column in enumerate(columns) if Kind.NUMBER in column)
    stamped = frozenset(at for at, column in enumerate(columns) if set(column) == {Kind.STAMP})
    return replace(layout, width=width, numeric=numeric, stamped=stamped, labelled=labelled)


def _one_number_or_two(
    path: Path, above: list[Row], rows: list[Row], header: Row | None
) -> list[str]:
    """Lines such as 20,5 are two numbers, unless one name or a spelling like 20,05 says not."""
    lines = [",".join(row.cells) for row in rows if len(row.cells) == 2 and not row.comment]
    ends = {line.rpartition(",")[2] for line in lines[:-1]}
    if sum(bool(re.fullmatch(COMMA_NUMBER, line)) for line in lines) < 0.9 * len(lines) or (
        len(set(map(len, ends))) > 1 and any(re.fullmatch(r"\d+0", end) for end in ends)
    ):  # decimals have a fixed count, or no trailing zeros
        return []
    doubt = (
        f"{lines[0]} may be one number or two. Give --decimal , for one (--delimiter tab if the "
        "comma marks thousands), or --decimal . for two."
    )
    above = [row for row in above if row is header or not row.comment]
    if header and (len(header.cells) > 1 and (not above or len(above[-1].cells) > 1)):
        return []
    # While the whole part of a number moves, its first decimal goes all the way round.
    wholes, tenths = {line.partition(",")[0] for line in lines}, {end[:1] for end in ends}
    goes_round = "0" in tenths and max(tenths) >= "5"
    are_two = len(lines) == len(rows) >= 40 and len(wholes) >= 3 and not goes_round
    if (above and not are_two) or any(re.search(r"^-0,|,0\d|[eE]", line) for line in lines):
        raise InputError(f"{path}: {doubt}")
    return [f"Read two columns, but {doubt}"]


def _refuse_wrapped(path: Path, rows: list[Row], layout: Layout) -> None:
    """In a wrapped trace, a line's end is far nearer the next line's start than the value below."""
    read = (layout.values(row) for row in rows[:_FEW_ROWS] if len(row.cells) >= layout.width)
    values = np.array([row[: layout.width] for row in read], complex, ndmin=2)
    values = values[np.isfinite(values).all(axis=1)].real
    if len(values) < 12 or layout.width < 3 or np.ptp(np.sign(np.diff(values.ravel()))) == 0:
        return  # too few to tell, or a ramp
    down, along = abs(np.diff(values, axis=0)).mean(axis=0), abs(np.diff(values)).mean()
    around = abs(values[1:, 0] - values[:-1, -1]).mean()
    if 2 * along < down.mean() and 2 * around < min(down[0], down[-1]):
        raise InputError(
            f"{path} looks like one signal, written {layout.width} values to a line. Give "
            "--wrapped if it is, or --channels columns if each column is a channel."
        )


def _after_header_blocks(rows: list[Row]) -> list[Row]:
    """Instruments close blocks of settings with a marker. Samples follow the opening blocks."""
    start = 0
    for at, row in enumerate(rows):
        if END_OF_HEADER.fullmatch(row.cells[0]):
            start = at + 1
        elif start and not row.comment and not row.cells[0][:1].isalpha():
            break
    return rows[start:]


def _clear_side_settings(rows: list[Row]) -> list[int]:
    """Oscilloscopes list settings beside the first samples. Empty those cells, and say where."""
    rows = [row for row in rows if not row.comment]
    if len(rows) < 8:
        return []
    last = rows[-2].cells  # the very last may be cut
    filled = [at for at, cell in enumerate(last) if cell]
    if all(a or b for a, b in itertools.pairwise(last)):
        return []
    beside = [
        row.cells
        for row in rows
        if len(row.cells) > filled[-1] and all(re.match(r"[-+.\d]", row.cells[at]) for at in filled)
    ]
    cleared: list[int] = []
    for place in range(len(last) - 1):
        if last[place] or last[place + 1] or place in cleared:
            continue
        settings = [cells[place : place + 2] for cells in beside if any(cells[place : place + 2])]
        names = {pair[0] for pair in settings if pair[0][:1].isalpha() and pair[-1]}
        if len(names) >= max(2, len(settings) / 2):
            after = min((at for at in filled if at > place), default=len(last))
            cleared += range(place, min(place + 3, after))  # a name, a value and a unit
    for cells in beside if cleared else ():
        cells[:] = ["" if at in cleared else cell for at, cell in enumerate(cells)]
    return cleared


def _without_settings(rows: list[Row]) -> list[Row]:
    kept: list[Row] = []
    for row in rows:
        if END_OF_HEADER.fullmatch(row.cells[0]):  # a repeated block
            while kept and kept[-1].cells[0][:1].isalpha():
                kept.pop()
        elif not row.comment:
            kept.append(row)
    return kept


def _decimal(path: Path, rows: list[Row], hints: Hints) -> str:
    if not (marked := [cell for row in rows for cell in row.cells if "," in cell]):
        return "."
    figures = [row for row in rows if not row.cells[0][:1].isalpha()]
    rows = figures if len(figures) > len(rows) / 2 else rows  # a title's 1.2 may be a version
    marked += [cell for row in rows for cell in row.cells if "." in cell and "," not in cell]
    points, commas, unclear = decimal_marks(marked, bare_number)
    if points != commas:
        return "." if points > commas else ","
    if unclear and hints.delimiter != ";":
        raise InputError(
            f"{path}: {unclear} may have a decimal comma or a thousands separator. "
            "Give --decimal , for the first or --decimal . for the second."
        )
    return "," if unclear else "."


def _quantities(rows: list[list[str]], cells: Cells) -> dict[int, Quantities]:
    rows = [row for row in rows[-_FEW_ROWS:] if re.search(r"\d", "".join(row))]
    width = mode(map(len, rows)) if rows else 0
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    named = [column for column in columns if column[0][:1].isalpha()]
    found = (quantities_in(column, cells, named) for column in columns)
    return {at: reader for at, reader in enumerate(found) if reader}
