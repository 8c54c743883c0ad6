"""What a row of samples looks like, judged from the first rows of a table."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from cbdsbl.errors import InputError
from cbdsbl.formats.text.cells import BRACKETED, Cells, Kind, Number, decimal_marks, kind_of
from cbdsbl.formats.text.rows import Row
from cbdsbl.formats.text.tables import Hints
from cbdsbl.formats.text.units import Quantities, bare_number, quantities_in

END_OF_HEADER = re.compile(r"\W*end[ _]?(of)?[ _]?header\W*", re.IGNORECASE)
_DATED = re.compile(r"\d+[-/.:]\d")
_FOR_UNITS = 200  # rows
_ONE_DIGIT = bytes.maketrans(b"023456789", b"111111111")


class Layout:
    """Judged from the later rows that hold numbers.

    `usual` is the decimal mark to assume when the numbers do not tell.
    """

    def __init__(self, path: Path, rows: list[Row], hints: Hints, usual: str) -> None:
        rows = _without_settings(rows)
        later = [row.cells for row in rows[len(rows) // 3 :]]
        brackets = any(BRACKETED.fullmatch(cell) for row in later for cell in row if "(" in cell)
        self.cells = Cells(hints.decimal or _decimal(path, rows, usual), hints.missing, brackets)
        self.quantities = _quantities(later, self.cells)
        kinds = [kinds for kinds in self._kinds_of(rows, hints) if Kind.NUMBER in kinds]
        if not kinds:
            raise InputError(
                f"{path} has no columns of numbers. Give a line per sample and one unit a column, "
                "or name the separator with --delimiter."
            )
        kinds = kinds[len(kinds) // 3 :]
        self.width = Counter(map(len, kinds)).most_common(1)[0][0]
        columns = list(zip(*(row for row in kinds if len(row) == self.width), strict=True))
        self.numeric = [at for at, column in enumerate(columns) if Kind.NUMBER in column]
        self.stamped = {at for at, column in enumerate(columns) if set(column) == {Kind.STAMP}}
        self.labelled = columns[0].count(Kind.WORD) > len(columns[0]) / 2

    def reader(self, place: int) -> Callable[[str], Number | None]:
        return self.quantities.get(place, self.cells).value

    def values(self, row: Row) -> list[Number | None]:
        if not self.quantities:
            return list(map(self.cells.value, row.cells))
        return [self.reader(at)(cell) for at, cell in enumerate(row.cells)]

    def kinds(self, row: Row) -> list[Kind]:
        return list(map(kind_of, row.cells, self.values(row)))

    def _kinds_of(self, rows: list[Row], hints: Hints) -> Iterator[list[Kind]]:
        """Rows that differ only in their digits are judged once."""
        known: dict[bytes, list[Kind]] = {}
        for row in rows:
            form = "\0".join(row.cells).encode()
            form = form if hints.missing else form.translate(_ONE_DIGIT)
            yield known.get(form) or known.setdefault(form, self.kinds(row))

    def opens_samples(self, row: Row) -> bool:
        kinds = self.kinds(row)
        if row.comment or (kinds[0] is Kind.WORD and not self.labelled):
            return False
        if len(kinds) <= self.numeric[-1] or not "".join(row.cells).strip("-"):
            return False  # a row of dashes is a rule, or says "no unit"
        found = [kinds[at] for at in self.numeric]
        text = found.count(Kind.WORD) + found.count(Kind.STAMP)
        if text and Kind.NUMBER not in found and self.labelled:  # a state such as "on"
            return any(_DATED.match(row.cells[at]) for at in self.stamped if at < len(kinds))
        return not text or (Kind.NUMBER in found and text <= len(found) / 2)

    def has_fractions(self, row: Row) -> bool:
        reals = (value for value in self.values(row) if isinstance(value, float))
        return any(math.isfinite(value) and value % 1 for value in reals)


def after_header_blocks(rows: list[Row]) -> list[Row]:
    """Instruments close blocks of settings with a marker. Samples follow the opening blocks."""
    start = 0
    for at, row in enumerate(rows):
        if END_OF_HEADER.fullmatch(row.cells[0]):
            start = at + 1
        elif start and not row.comment and not row.cells[0][:1].isalpha():
            break
    return rows[start:]


def clear_side_settings(rows: list[Row]) -> list[int]:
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


def _decimal(path: Path, rows: list[Row], usual: str) -> str:
    marked = [cell for row in rows for cell in row.cells if "," in cell or "." in cell]
    if not any("," in cell for cell in marked):
        return "."
    points, commas, unclear = decimal_marks(marked, bare_number)
    if points != commas:
        return "." if points > commas else ","
    if unclear and not usual:
        raise InputError(
            f"{path}: {unclear} may have a decimal comma or a thousands separator. "
            "Give --decimal , for the first or --decimal . for the second."
        )
    return usual if unclear else "."


def _quantities(rows: list[list[str]], cells: Cells) -> dict[int, Quantities]:
    rows = [row for row in rows[-_FOR_UNITS:] if re.search(r"\d", "".join(row))]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    named = [column for column in columns if column[0][:1].isalpha()]
    found = (quantities_in(column, cells, named) for column in columns)
    return {at: reader for at, reader in enumerate(found) if reader}
