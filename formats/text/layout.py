"""The description of a table's layout. `guess` makes it, and `samples` reads by it."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from cbdsbl.formats.text.cells import Cells, Kind, Number, kind_of
from cbdsbl.formats.text.rows import Row
from cbdsbl.formats.text.tables import Hints
from cbdsbl.formats.text.units import Quantities

END_OF_HEADER = re.compile(r"\W*end[ _]?(of)?[ _]?header\W*", re.IGNORECASE)
_DATED = re.compile(r"\d+[-/.:]\d")


@dataclass(frozen=True)
class Layout:
    description: Hints  # the options that give this layout
    cells: Cells
    quantities: dict[int, Quantities]  # the columns whose cells hold a unit or a label
    width: int = 1
    numeric: tuple[int, ...] = (0,)  # the columns of numbers
    stamped: frozenset[int] = frozenset()  # those of dates or times
    labelled: bool = False  # whether a row of samples starts with a word
    names: list[str] | None = None
    first_line: int = 0  # of the samples
    notes: list[str] = field(default_factory=list)

    def reader(self, place: int) -> Callable[[str], Number | None]:
        return self.quantities.get(place, self.cells).value

    def values(self, row: Row) -> list[Number | None]:
        if not self.quantities:
            return list(map(self.cells.value, row.cells))
        return [self.reader(at)(cell) for at, cell in enumerate(row.cells)]

    def kinds(self, row: Row) -> list[Kind]:
        return list(map(kind_of, row.cells, self.values(row)))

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
