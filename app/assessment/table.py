"""The rows as a table for people: a line for each choice, and a column for each method."""

from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from cbdsbl.assessment.advice import size
from cbdsbl.assessment.comparison import Assessment

_CHOICE = ("frame", "m", "basis")


class Cell(NamedTuple):
    error: str
    traffic: str
    recommended: bool


def table_of(found: Assessment) -> tuple[list[str], list[tuple[list[str], list[Cell]]]]:
    """The column heads, and each line's choice and cells."""
    lines = [
        (
            [str(part) for part in choice],
            [Cell(f"{r['nmse_db']:z.1f}", size(r["bytes"]), r == found.recommended) for r in rows],
        )
        for choice, rows in groupby(found.rows, itemgetter(*_CHOICE))
    ]
    return [*_CHOICE, *dict.fromkeys(row["method"] for row in found.rows)], lines
