"""What one cell of a table means: a number, a missing value, a clock reading or a word."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from enum import Enum

Number = float | complex

_MARKS = (
    "|-|--|---|–|—|.|?|na|n/a|n.a.|nan|-nan|null|none|nil|missing|mq|#n/a|#nv|<na>|\\n"
    "|unavailable|unknown|undefined|no data"
)
_BUOY_MARK = "MM"  # in capitals only, since mm is a unit
_PLAIN = str.maketrans("−－．，", "--.,", "\u00a0\u202f\u2009'’")
_ZERO_OR_ONE = str.maketrans("23456789", "11111111")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ,.])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
# What C's libraries print, as -nan(ind) and -1.#J, and a display with no reading, as --.-
_NO_NUMBER = re.compile(r"(?ai)[-+]?(nan\(\w*\)|nan[qs]|1[.,](#(?!INF)[a-z]+0*|\$)|[-*]+[.,][-*]+)")
_TRAILING_MINUS = re.compile(r"(\d[\d., ]*)-")
BRACKETED = re.compile(r"\((\d[\d., ]*)\)")


class Kind(Enum):
    MISSING = 0
    NUMBER = 1
    STAMP = 2  # text that starts with a digit, as dates and times do
    WORD = 3


class Cells:
    """Reads cells with one decimal mark.

    `missing` adds to the usual marks of a missing value. With `brackets`, (2) is an accountant's
    −2. Without, it is text.
    """

    def __init__(self, decimal: str, missing: Iterable[str] = (), brackets: bool = False) -> None:
        self.decimal, self._brackets = decimal, brackets
        self._other = "," if decimal == "." else "."
        self._is_plain = re.compile(rf"-?[0-9]+(?:[{decimal}][0-9]+)?").fullmatch
        self._marks = {*_MARKS.split("|"), *(mark.lower() for mark in set(missing) - {_BUOY_MARK})}

    def value(self, cell: str) -> Number | None:
        """NaN for a missing value, None for text."""
        if self._is_plain(cell) and cell not in self._marks:  # the usual cell, quickly
            return float(cell.replace(",", "."))
        if self.is_mark(cell):
            return math.nan
        if ":" in cell:
            return None
        if not cell.isascii() or "'" in cell:
            cell = cell.translate(_PLAIN)
        if (real := self._real(cell)) is not None or "_" in cell:
            return real
        if cell.endswith(("i", "j", "I", "J", "i)", "j)")):
            return self._complex(cell)
        owed = _TRAILING_MINUS.fullmatch(cell) or (self._brackets and BRACKETED.fullmatch(cell))
        size = self._real(owed[1].strip()) if owed else None
        return None if size is None else -size

    def is_mark(self, cell: str) -> bool:
        return cell.lower() in self._marks or cell == _BUOY_MARK or bool(_NO_NUMBER.fullmatch(cell))

    def spelt_marks(self) -> set[str]:
        """The likeliest spellings of a missing value, for a parser that minds their case."""
        return {*self._marks, *map(str.upper, self._marks), "NaN", "None", _BUOY_MARK}

    def _real(self, cell: str) -> float | None:
        if self._other in cell or " " in cell:
            grouped = _GROUPED.fullmatch(cell)
            if not grouped or grouped[1] == self.decimal:
                return None
            cell = cell.replace(grouped[1], "")
            if self._other in cell:
                return None
        try:
            return None if "_" in cell else float(cell.replace(",", "."))
        except ValueError:
            return None

    def _complex(self, cell: str) -> complex | None:
        if self._other in cell or not re.search(r"\d|nan|inf", cell, re.IGNORECASE):
            return None
        text = re.sub(r"\s*([-+])\s*", r"\1", cell.replace(",", ".").lower()).replace("+-", "-")
        try:
            return complex(re.sub(r"i(?=\)?$)", "j", text))
        except ValueError:
            return None


def kind_of(cell: str, value: Number | None) -> Kind:
    if value is None:
        return Kind.STAMP if cell.removeprefix("[")[:1].isdigit() else Kind.WORD
    return Kind.NUMBER if value == value else Kind.MISSING


_POINT, _COMMA = Cells(".", brackets=True), Cells(",", brackets=True)


def decimal_marks(
    cells: list[str], bare: Callable[[str], str] = str
) -> tuple[int, int, str | None]:
    """How many cells need a point, how many a comma, and one like 1,234 that takes either.

    `bare` gives the number in a cell.
    """
    points, commas, unclear = 0, 0, None
    forms = "\0".join(cells).translate(_ZERO_OR_ONE).split("\0") if cells else []
    examples = dict(zip(forms, cells, strict=True))
    for form, count in Counter(forms).items():
        cell = bare(examples[form])
        by_point, by_comma = _POINT.value(cell) is not None, _COMMA.value(cell) is not None
        if by_point and not by_comma:
            points += count
        elif by_comma and not by_point:
            commas += count
        elif by_point and "," in cell:
            unclear = cell
    return points, commas, unclear


def lone_number(cell: str) -> Number | None:
    """A cell that has no column to tell its decimal mark, which may then be either."""
    if BRACKETED.fullmatch(cell):
        return None
    first, second = (_COMMA, _POINT) if "," in cell else (_POINT, _COMMA)
    value = first.value(cell)
    return second.value(cell) if value is None else value


def real(cell: str) -> float | None:
    value = lone_number(cell)
    return value if isinstance(value, float) and math.isfinite(value) else None
