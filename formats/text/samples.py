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
from cbdsbl.formats.text.headers import find_header, is_spoilt_sample, names_all, numbers_sensors
from cbdsbl.formats.text.layout import (
    END_OF_HEADER,
    Layout,
    after_header_blocks,
    clear_side_settings,
)
from cbdsbl.formats.text.rows import Row, trimmed
from cbdsbl.formats.text.tables import WORD_BYTES, Hints, Table, Text

HEAD_ROWS = 1000  # the layout is judged from these
_HEAD_CELLS = 200_000
_BATCH_CELLS = 100_000
_NOISE = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f⸮\ufffdÿ]")
_RECENT = 50  # rows that the last cell of a file is compared with

Parsed = tuple[Row, list[Number | None]]


def start_samples(path: Path, rows: Iterator[Row], hints: Hints, usual: str = "") -> "Samples":
    """Take the first `rows`, and find the layout and the names in them.

    `usual` is the decimal mark to assume when the numbers do not tell.
    """
    head = _head(rows)
    named = [row for row in head if row.line == hints.header]
    if hints.header and not named:
        raise InputError(f"{path} has no names on line {hints.header}. Correct --header.")
    head = [row for row in head if row.line > (hints.header or 0)]
    body, notes = after_header_blocks(head), []
    if cleared := clear_side_settings(body):
        notes.append(f"Skipped the settings in columns {listed(list(map(str, cleared)))}.")
    layout = Layout(path, body, hints, usual)
    start = next((at for at, row in enumerate(body) if layout.opens_samples(row)), 0)
    header = named[0] if named else None
    if start and is_spoilt_sample(body[start - 1], layout):
        _refuse_spoilt(path, body[:start], layout, hints)
    if hints.header is None:
        header = find_header(body[:start], layout)
        if (not header or header.comment) and numbers_sensors(body[start:], layout):
            header, start = body[start], start + 1
            notes.append("Read the first line's whole numbers as names. If not, give --header 0.")
        elif header and layout.has_fractions(header):
            notes.append(f"Read line {header.line} as names. If it is a sample, correct it.")
    skipped = [row for row in head if row.line < body[start].line and row is not header]
    samples = Samples(path, layout, trimmed(header.cells) if header else None, notes)
    samples.skipped += [row.line for row in skipped if not row.comment]
    samples.add_rows(body[start:])
    return samples


def _refuse_spoilt(path: Path, rows: list[Row], layout: Layout, hints: Hints) -> None:
    """Right under the names, a word among numbers is a mistake in the first sample."""
    row = rows[-1]
    names = find_header(rows[:-1], layout) if hints.header is None else None
    if hints.header or (names and names_all(names, layout) and names.line >= row.line - 3):
        raise InputError(
            f"{path}: line {row.line} starts with {row.cells[0][:40]!r}, which is not a number. "
            "Correct it or start the line with #. If it marks a gap, give --missing; if the line "
            "holds the names, --header."
        )


def _head(rows: Iterator[Row]) -> list[Row]:
    head, size = [], 0
    for row in rows:
        if any(row.cells):
            head.append(row)
            size += len(row.cells)
        if len(head) >= HEAD_ROWS or (size > _HEAD_CELLS and len(head) > 20):
            break
    return head


class Samples:
    """The samples so far. They come as rows of cells, or as columns that are parsed already."""

    def __init__(
        self, path: Path, layout: Layout, names: list[str] | None, notes: list[str]
    ) -> None:
        if names and len(names) <= layout.numeric[-1]:
            raise InputError(
                f"{path} has {len(names)} names above {layout.numeric[-1] + 1} values. Give "
                "--decimal , for decimal commas, or the line of the names with --header (0: none)."
            )
        self.path, self.layout, self.names, self.notes = path, layout, names, notes
        self.width = max(layout.width, len(names or ()))
        self.skipped: list[int] = []  # lines
        self.text: dict[int, Text] = {}
        self.recent: deque[Parsed] = deque(maxlen=_RECENT)
        self._torn: list[Row] = []
        # Rows that open with a word wait: only what follows tells a header from a faulty sample.
        self._waiting: list[Parsed] = []
        self._blocks: list[tuple[int, dict[int, Array], dict[int, Array]]] = []
        self._length = self._size = 0

    def add_rows(self, rows: Iterable[Row]) -> None:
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
        names = self._names(width)
        return Table(names, samples[:, :width], self._notes(names), self.text, words=words)

    def _names(self, width: int) -> list[str] | None:
        if self.names:
            names = self.names + [""] * (width - len(self.names))
            stamped = 0 in self.layout.stamped and ":" in names[0] and names[0][0].isdigit()
            return ["", *names[1:]] if stamped else names
        labels = {at: reader.label for at, reader in self.layout.quantities.items()}
        return [labels.get(at, "") for at in range(width)] if any(labels.values()) else None

    def _notes(self, names: list[str] | None) -> list[str]:
        notes = list(self.notes)
        if lines := [*self.skipped, *(row.line for row, _ in self._waiting)]:
            notes.append(f"Skipped lines that hold no samples: {_listed(lines)}.")
        if self._torn:
            lines = [row.line for row in self._torn]
            notes.append(f"Dropped torn lines: {_listed(lines)}.")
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

    def _without_prose(self, rows: Iterable[Row]) -> Iterator[Parsed]:
        for row in rows:
            if row.comment or not any(row.cells):
                continue
            if END_OF_HEADER.fullmatch(row.cells[0]) or self._repeats_names(row):
                self.skipped += [*(held.line for held, _ in self._waiting), row.line]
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
                self.skipped.append(row.line)
            else:
                yield row, numbers

    def _whole(self, rows: Iterable[Parsed]) -> Iterator[Parsed]:
        for row, numbers in rows:
            short = len(numbers) <= self.layout.numeric[-1]
            if not row.ended and self._is_cut(row, numbers):
                self.notes.append(f"Dropped the unfinished line {row.line}: the file stops in it.")
            elif short and not _has_number(numbers):
                self.skipped.append(row.line)
            elif short or self._is_garbled(row, numbers):
                self._torn.append(row)
                if len(self._torn) > HEAD_ROWS:
                    self._check_torn()
            else:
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
        if len(self._torn) > min(self._length // 8, max(3, self._length // 100)):
            row, width = self._torn[0], self.layout.width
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


def _listed(lines: list[int]) -> str:
    return listed([str(line) for line in sorted(lines)], most=6)
