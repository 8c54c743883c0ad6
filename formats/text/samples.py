"""Collecting the samples of a log or a sheet, past its titles, remarks and torn lines."""

import itertools
import math
import re
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import median

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.text.cells import Number
from cbdsbl.formats.text.layout import END_OF_HEADER, Layout
from cbdsbl.formats.text.rows import Row, trimmed
from cbdsbl.formats.text.tables import WORD_BYTES, Table, Text

_MOST_TORN = 1000  # lines, before the end of the file
_BATCH_CELLS = 100_000
_NOISE = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f⸮\ufffdÿ]")
_RECENT = 50  # rows that the last cell of a file is compared with
_PROSE, _COMMENTS = "Skipped lines that hold no samples", "Skipped lines of comment"
_EXTRA, _TORN = "Left out text after the last column, on lines", "Dropped torn lines"

Parsed = tuple[Row, list[Number | None]]


class Samples:
    """The samples so far. They come as rows of cells, or as columns that are parsed already."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.layout, self.names, self.notes = path, layout, layout.names, [*layout.notes]
        self.width = max(layout.width, len(self.names or ()))
        self._unused: dict[str, list[int]] = {why: [] for why in (_PROSE, _COMMENTS, _EXTRA, _TORN)}
        self.text: dict[int, Text] = {}
        self.recent: deque[Parsed] = deque(maxlen=_RECENT)
        self._first_torn: Row | None = None
        # Rows that open with a word wait: only what follows tells a header from a faulty sample.
        self._waiting: list[Parsed] = []
        self._blocks: list[tuple[int, dict[int, Array], dict[int, Array]]] = []
        self._length = self._size = 0

    def add_rows(self, rows: Iterable[Row]) -> None:
        rows = self._unwrapped(rows) if self.layout.description.wrapped else rows
        samples = self._whole(self._without_prose(rows))
        while batch := list(itertools.islice(samples, 1 + _BATCH_CELLS // self.width)):
            self._add_batch(batch)

    def add_columns(self, length: int, values: dict[int, Array], words: dict[int, Array]) -> None:
        """`values` and `words` are by place. A column that has no values is all NaN."""
        if held := list(self._whole(self._release())):
            self._add_batch(held)
        self._store(length, values, words)

    def table(self) -> Table:
        self._check_torn()
        is_complex = any(np.iscomplexobj(v) for _, block, _ in self._blocks for v in block.values())
        samples = np.empty((self._length, self.width), complex if is_complex else float, order="F")
        words = {}
        for place in self.text:
            longest = max(w[place].itemsize for _, _, w in self._blocks if place in w)
            check_size(self.path, self._length * longest)
            words[place] = np.zeros(self._length, f"S{longest}")
        start = 0
        for length, values, found in self._blocks:
            for place in range(self.width):
                samples[start : start + length, place] = values.get(place, np.nan)
            for place in found.keys() & words.keys():
                words[place][start : start + length] = found[place]
            start += length
        width = self.width
        while width > len(self.names or " ") and width - 1 not in self.text:  # trailing separators
            if not np.isnan(samples[:, width - 1]).all():
                break
            width -= 1
        names, used = self._names(width), samples[:, :width]
        notes, description = self._notes(names), self.layout.description
        return Table(names, used, notes, self.text, words=words, description=description)

    def _names(self, width: int) -> list[str] | None:
        if self.names:
            names = self.names + [""] * (width - len(self.names))
            stamped = 0 in self.layout.stamped and ":" in names[0] and names[0][0].isdigit()
            return ["", *names[1:]] if stamped else names
        labels = {at: reader.label for at, reader in self.layout.quantities.items()}
        return [labels.get(at, "") for at in range(width)] if any(labels.values()) else None

    def _notes(self, names: list[str] | None) -> list[str]:
        self._unused[_PROSE] += [row.line for row, _ in self._waiting]
        notes = self.notes + [
            f"{why}: {listed(list(map(str, sorted(lines))), most=6)}."
            for why, lines in self._unused.items()
            if lines
        ]
        if units := [
            f"{(names and names[at]) or at} in {' or '.join(reader.units.values())}"
            for at, reader in self.layout.quantities.items()
            if any(reader.units) and at < len(names or range(self.width))
        ]:
            notes.append(f"Read the units in the cells: {listed(units, most=64)}.")
        return notes

    def _add_batch(self, batch: list[Parsed]) -> None:
        padding: list[Number | None] = [math.nan] * self.width
        columns = zip(*((numbers + padding)[: self.width] for _, numbers in batch), strict=True)
        values, words = {}, {}
        for place, column in enumerate(columns):
            try:
                values[place] = np.array(column, float)
            except TypeError:
                values[place] = np.array([math.nan if v is None else v for v in column], complex)
            if count := column.count(None):
                first = batch[column.index(None)][0]
                self.text.setdefault(place, Text(first.line, first.cells[place])).count += count
                cells = (row.cells[place] if v[place:][:1] == [None] else "" for row, v in batch)
                words[place] = np.array([cell.encode()[:WORD_BYTES] for cell in cells])
        self._store(len(batch), values, words)

    def _store(self, length: int, values: dict[int, Array], words: dict[int, Array]) -> None:
        self._length += length
        self._size += 8 * length * self.width + sum(found.nbytes for found in words.values())
        check_size(self.path, self._size)
        self._blocks.append((length, values, words))

    def _unwrapped(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            if row.comment or row.line < self.layout.first_line:
                yield row
            else:
                yield from (Row(row.line, [cell or "nan"]) for cell in trimmed(row.cells))

    def _without_prose(self, rows: Iterable[Row]) -> Iterator[Parsed]:
        for row in rows:
            if row.line == self.layout.description.header or row.cells in ([], [""]):
                continue
            if row.comment or row.line < self.layout.first_line or not any(row.cells):
                self._unused[_COMMENTS if row.comment else _PROSE].append(row.line)
            elif END_OF_HEADER.fullmatch(row.cells[0]) or self._repeats_names(row):
                self._unused[_PROSE] += [*(held.line for held, _ in self._waiting), row.line]
                self._waiting.clear()
            elif self._is_prose(row, numbers := self.layout.values(row)):
                self._waiting.append((row, numbers))
            else:
                yield from self._release()
                yield row, numbers

    def _repeats_names(self, row: Row) -> bool:
        if not self.names:
            return False
        skip = 0 in self.layout.stamped and len(self.names) > 1  # a monitor stamps the names too
        return row.cells[skip : len(self.names)] == self.names[skip:] and (
            row.cells[0] == self.names[0] or not any(map(str.isdecimal, self.names))
        )

    def _is_prose(self, row: Row, numbers: list[Number | None]) -> bool:
        if numbers[0] is not None or row.cells[0].removeprefix("[")[:1].isdigit():
            return False
        return not self.layout.labelled or len(numbers) <= self.layout.numeric[-1]

    def _release(self) -> Iterator[Parsed]:
        waiting, self._waiting = self._waiting, []
        for row, numbers in waiting:
            if self.layout.width > 1 and not _has_number(numbers):
                self._unused[_PROSE].append(row.line)
            else:
                yield row, numbers

    def _whole(self, rows: Iterable[Parsed]) -> Iterator[Parsed]:
        for row, numbers in rows:
            short = len(numbers) <= self.layout.numeric[-1]
            if not row.ended and self._is_cut(row, numbers):
                self.notes.append(f"Dropped the unfinished line {row.line}: the file stops in it.")
            elif short and not _has_number(numbers):
                self._unused[_PROSE].append(row.line)
            elif short or self._is_garbled(row, numbers):
                self._first_torn = self._first_torn or row
                self._unused[_TORN].append(row.line)
                if len(self._unused[_TORN]) > _MOST_TORN:
                    self._check_torn()
            else:
                if any(row.cells[self.width :]):
                    self._unused[_EXTRA].append(row.line)
                self.recent.append((row, numbers))
                yield row, numbers

    def _is_garbled(self, row: Row, numbers: list[Number | None]) -> bool:
        """Run together with another line, or with the noise of a serial port."""
        longer = len(numbers) > self.width and any(row.cells[self.width :])
        if longer and _has_number(numbers[self.width :]):
            return True
        text = [row.cells[at] for at in self.layout.numeric if numbers[at] is None]
        return bool(text) and (longer or any(map(_NOISE.search, text)))

    def _check_torn(self) -> None:
        """A few lines of the wrong length are torn. Many mean that the layout is misjudged."""
        row, width, torn = self._first_torn, self.layout.width, len(self._unused[_TORN])
        if row and torn > min(self._length // 8, max(3, self._length // 100)):
            fault = f"has {len(row.cells)} values, but others have {width}"
            raise InputError(
                f"{self.path}: line {row.line} {'is garbled' if len(row.cells) == width else fault}"
                ". Correct it, or give --delimiter or --decimal."
            )

    def _is_cut(self, row: Row, numbers: list[Number | None]) -> bool:
        """For a last line with no line end. A doubtful one is kept, with a note."""
        if len(self.recent) < 4:
            return False
        if len(numbers) < min(len(before) for _, before in self.recent):
            return len(numbers) <= max(self.layout.numeric[-1], *self.layout.stamped, 0) or (
                len(numbers) - 1 in self.layout.numeric and self._ends_early(row, numbers)
            )
        return self._ends_early(row, numbers)

    def _ends_early(self, row: Row, numbers: list[Number | None]) -> bool:
        place, cell, value = len(numbers) - 1, row.cells[-1], numbers[-1]
        above = [(r.cells[place], v[place]) for r, v in self.recent if place < len(v)]
        lengths = [len(other) for other, number in above if number == number]
        if not cell or not lengths or len(cell) >= median(lengths):
            return False
        known = [number for _, number in above if isinstance(number, float) and number == number]
        if value is None:
            numeric = bool(known) and cell[0] in "+-.0123456789"
            return numeric or (place in self.layout.stamped and len(cell) < min(lengths))
        if not known or not isinstance(value, float) or math.isnan(value):
            return False
        span = max(known) - min(known)
        if len(cell) < min(lengths) and not min(known) - span <= value <= max(known) + span:
            return True
        self.notes.append(f"Line {row.line} has no line end, so its last value may be cut: {cell}.")
        return False


def _has_number(numbers: list[Number | None]) -> bool:
    return any(number is not None and number == number for number in numbers)
