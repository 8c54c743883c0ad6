"""The columns of a table: their names, and what each of them holds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.recordings.bookkeeping import (
    IDENTIFIER,
    RAMP,
    TIME,
    find_bookkeeping,
    find_calendar,
)
from cbdsbl.formats.recordings.marks import is_only_a_mark
from cbdsbl.formats.recordings.stamps import date_order
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Table

_GLANCE = 4096  # rows from the start, and as many from all over, by which clocks are judged


class Columns:
    """Sorts a table's columns into labels, stamps, counters and numbers that may be signals."""

    def __init__(self, table: Table) -> None:
        self.table, self.names, length = table, column_names(table), len(table.samples)
        spread = np.linspace(0, length - 1, _GLANCE).astype(int)
        self.glance = some_rows(table, np.union1d(np.arange(min(length, _GLANCE)), spread))
        self.counts = [np.count_nonzero(np.isfinite(column)) for column in table.samples.T]
        self.text = [at for at, text in table.text.items() if text.count > self.counts[at]]
        filled = [at for at, count in enumerate(self.counts) if count and at not in self.text]
        dense = [at for at in filled if 2 * self.counts[at] >= length]
        mostly = (at for at in sorted(table.words) if 2 * table.text[at].count > length)
        self.stamps = {at: order for at in mostly if (order := date_order(self.glance.words[at]))}
        self.calendar = find_calendar(table, dense)
        self.bookkeeping = find_bookkeeping(table, dense, self.calendar)
        unnamed = (at for at in self.bookkeeping if at not in self.calendar.values())
        self.counters = [at for at in unnamed if self.bookkeeping[at] != IDENTIFIER]
        self.labels = sorted(set(self.text) - self.stamps.keys())
        self.numbers = [at for at in filled if at not in self.bookkeeping]

    def keep_time(self, places: list[int]) -> None:
        """The clock's columns are no signal, whatever they look like."""
        self.bookkeeping |= {at: TIME for at in places if at in self.numbers}
        self.numbers = [at for at in self.numbers if at not in places]

    def left_out(self) -> dict[int, str]:
        """The places of the columns that are no signal, each with the reason."""
        reasons, samples = dict.fromkeys(self.text, "text"), self.table.samples
        for place, count in enumerate(self.counts):
            if place not in reasons and (why := sparse(count, len(samples))):
                reasons[place] = why
            elif place in self.numbers and is_only_a_mark(samples[:, place]):
                reasons[place] = f"nothing but {samples[0, place]:g}, a mark of no reading"
        for place, kind in self.bookkeeping.items():
            # A table of nothing but ramps is more likely a test signal than a set of clocks.
            if kind != RAMP or self.numbers:
                reasons[place] = TIME if kind == RAMP else kind
        return reasons


def sparse(count: int | np.intp, length: int) -> str | None:
    """Why a column with so few numbers is left out."""
    return None if count >= length / 2 else "mostly missing" if count else "empty"


def references(names: list[str], places: Sequence[int]) -> list[str]:
    """What chooses these columns in an option: a name, or else a place."""
    counts = Counter([*names, "none"])
    return [
        names[at] if counts[names[at]] == 1 and "," not in names[at] else str(at) for at in places
    ]


def some_rows(table: Table, rows: Array) -> Table:
    words = {at: column[rows] for at, column in table.words.items()}
    return replace(table, samples=table.samples[rows], words=words)


def column_names(table: Table) -> list[str]:
    """A column without a name takes its place, counted from 0."""
    given = table.names or [""] * table.samples.shape[1]
    return [name or str(place) for place, name in enumerate(given)]


def select(path: Path, names: list[str], columns: Sequence[str]) -> list[int]:
    places = {str(place): place for place in range(len(names))}
    counts = Counter(names)
    if any(name.isdecimal() and name != str(place) for place, name in enumerate(names)):
        # A mistyped sensor number must not be taken for a place, unless that has no other name.
        places = {key: places[key] for key in references(names, range(len(names))) if key in places}
    places |= {name: place for place, name in enumerate(names)}
    if unknown := [column for column in columns if column not in places]:
        raise InputError(f"{path} has no column {listed(unknown)}. Choose from {listed(names)}.")
    if twice := [column for column in columns if counts[column] > 1]:
        raise InputError(f"{path} has several columns {listed(twice)}. Give --columns by place.")
    return list(dict.fromkeys(places[column] for column in columns))
