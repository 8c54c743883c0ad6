"""The columns of a table: their names, and what each of them holds."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.recordings.bookkeeping import IDENTIFIER, find_bookkeeping, find_calendar
from cbdsbl.formats.recordings.clocks import find_clock, stamp_columns
from cbdsbl.formats.text.tables import Table


class Columns:
    """Sorts a table's columns into labels, clocks, counters and numbers that may be signals."""

    def __init__(self, table: Table) -> None:
        self.counts = [np.count_nonzero(np.isfinite(column)) for column in table.samples.T]
        self.text = [at for at, text in table.text.items() if text.count > self.counts[at]]
        filled = [at for at, count in enumerate(self.counts) if count and at not in self.text]
        dense = [at for at in filled if 2 * self.counts[at] >= len(table.samples)]
        calendar, stamps = find_calendar(table, dense), stamp_columns(table)
        self.bookkeeping = find_bookkeeping(table, dense, calendar)
        counters = [at for at, kind in self.bookkeeping.items() if kind != IDENTIFIER]
        self.clock = find_clock(table, stamps, calendar, counters)
        self.labels = sorted(set(self.text) - stamps.keys())
        self.numbers = [at for at in filled if at not in self.bookkeeping]


def column_names(table: Table) -> list[str]:
    """A column without a name takes its place, counted from 0."""
    given = table.names or [""] * table.samples.shape[1]
    return [name or str(place) for place, name in enumerate(given)]


def select(path: Path, names: list[str], columns: Sequence[str]) -> list[int]:
    places = {str(place): place for place in range(len(names))}
    if any(name.isdecimal() and name != str(place) for place, name in enumerate(names)):
        places = {}  # a mistyped sensor number must not be taken for a place
    places |= {name: place for place, name in enumerate(names)}
    if unknown := [column for column in columns if column not in places]:
        raise InputError(f"{path} has no column {listed(unknown)}. Choose from {listed(names)}.")
    counts = Counter(names)
    if twice := [column for column in columns if counts[column] > 1]:
        raise InputError(f"{path} has several columns {listed(twice)}. Give --columns by place.")
    return list(dict.fromkeys(places[column] for column in columns))
