"""Text recordings: the first and last lines one by one, and the bulk by pyarrow, if it is there."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from statistics import mode

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.limits import MAX_BYTES, check_columns
from cbdsbl.formats.storage import check_size, reading
from cbdsbl.formats.text import serial_logs
from cbdsbl.formats.text.guess import HEAD_ROWS, first_rows, guess_layout
from cbdsbl.formats.text.plain_text import Bytes, read_start, read_utf8
from cbdsbl.formats.text.rows import COMMENT, declared_separator, find_separator, split_rows
from cbdsbl.formats.text.samples import Samples
from cbdsbl.formats.text.tables import Hints, Table
from cbdsbl.formats.text.units import is_quantity

BULK_BYTES = 2**19  # less is read sooner than the compiled parser is loaded
_SMALLEST_PIECE, _LARGEST_PIECE = 2**13, 2**24
_MAX_LINE = 2**22
_FOR_SEPARATOR = 300  # lines
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NAMES = {"\t": "tab", " ": "space"}


def read_text_table(path: Path, hints: Hints) -> Table:
    with reading(path, "a text table", csv.Error):
        _check_limits(path, hints)
        data, encoding = read_utf8(path, hints.encoding)
        data, notes = serial_logs.without_nuls(data)
        data, separator = _separated(path, data, hints)
        lines = _Lines(path, data)
        head = first_rows(rows := split_rows(lines.until(len(data)), separator))
        known = replace(hints, encoding=encoding, delimiter=_NAMES.get(separator, separator))
        samples = Samples(path, guess_layout(path, head, known))
        samples.add_rows(head)
        is_long = len(data) - lines.offset > BULK_BYTES
        if is_long and separator.isascii() and not hints.wrapped and find_spec("pyarrow"):
            _add_bulk(samples, lines, separator)
        samples.add_rows(rows)
        table = samples.table()
    table.notes += notes
    if not hints.encoding and not encoding.startswith("utf"):
        table.notes.append(f"Read the text as {encoding}. If names look wrong, give --encoding.")
    return table


def _check_limits(path: Path, hints: Hints) -> None:
    """By the line in the middle of the file's start, before the rest is loaded."""
    start, scale = read_start(path, hints.encoding)
    lines = _Lines(path, start := serial_logs.without_nuls(start)[0])
    lines.offset = start.rfind(b"\n", 0, len(start) // 2) + 1
    if (line := next(lines.until(len(start)), (0, ""))[1]) and not COMMENT.match(line):
        separator = _given(hints, start) or find_separator([line[:_SMALLEST_PIECE]], hints.decimal)
        bare = re.sub(r'"[^"]*"', "q", line).rstrip(f"{separator} \r\n")
        check_columns(path, len(bare.split(separator.strip(" ") or None)))
        if 8 * scale * len(start) > MAX_BYTES:
            marks = bytes(start) if separator != " " else re.sub(rb" +", b" ", start)
            check_size(path, int(8 * scale * marks.count(separator.encode())))


class _Lines:
    """A place in the text, and the number of the line there."""

    def __init__(self, path: Path, data: Bytes) -> None:
        self.path, self.data, self.offset, self.number = path, data, 0, 1

    def until(self, end: int) -> Iterator[tuple[int, str]]:
        while self.offset < end:
            stop = self._line_end(self.offset)
            if stop - self.offset >= _MAX_LINE:
                raise InputError(f"{self.path} has a line over 4 MiB long. Give a line per sample.")
            text = self.data[self.offset : stop].decode().strip("\x1a")
            self.offset, self.number = stop, self.number + 1
            if self.number > 2 or not declared_separator(text):
                yield self.number - 1, text

    def piece(self, size: int) -> tuple[memoryview, bool]:
        """At least `size` bytes, to a line end outside quotes, and whether they hold a quote."""
        start, end = self.offset, self._line_end(self.offset + size)
        quoted = self.data.find(b'"', start, end) >= 0
        if quoted and _count(memoryview(self.data)[start:end], '"') % 2:
            closed = self.data.find(b'"', end, end + _SMALLEST_PIECE)
            end = self._line_end(closed) if closed >= 0 else end
        return memoryview(self.data)[start:end], quoted

    def skip(self, piece: memoryview) -> None:
        self.offset += len(piece)
        self.number += _count(piece, "\n")

    def _line_end(self, offset: int) -> int:
        return self.data.find(b"\n", offset) + 1 or len(self.data)


def _count(piece: memoryview, mark: str) -> int:
    letters, part = np.frombuffer(piece, np.uint8), 2**18  # a part stays in the cache
    starts = range(0, len(letters), part)
    return sum(int(np.count_nonzero(letters[at : at + part] == ord(mark))) for at in starts)


def _add_bulk(samples: Samples, lines: _Lines, separator: str) -> None:
    """Up to the last lines, where footers are. Pieces shrink around a line that is no sample."""
    from cbdsbl.formats.text.bulk import BulkParser

    parser, size = BulkParser(samples, separator), _LARGEST_PIECE
    while (left := len(lines.data) - lines.offset - _SMALLEST_PIECE) > 0:
        piece, quoted = lines.piece(size := min(size, left))
        if lines.offset + len(piece) == len(lines.data):
            break
        if parser.add(piece, quoted):
            lines.skip(piece)
            size = min(2 * size, _LARGEST_PIECE)
        elif size > _SMALLEST_PIECE:
            size //= 4
        else:
            samples.add_rows(split_rows(lines.until(lines.offset + len(piece)), separator))
            size = _SMALLEST_PIECE


def _given(hints: Hints, data: Bytes) -> str | None:
    given = _DELIMITERS.get(hints.delimiter or "", hints.delimiter)
    if given and (len(given) > 1 or given in '"\r\n'):
        raise InputError("--delimiter takes one character, or tab or space.")
    return given or declared_separator(data[:80].partition(b"\n")[0].decode(errors="replace"))


def _separated(path: Path, data: Bytes, hints: Hints) -> tuple[Bytes, str]:
    """The separator, and the text with a separator after the time that a monitor adds."""
    given = _given(hints, data)
    head = [line for _, line in itertools.islice(_Lines(path, data).until(len(data)), HEAD_ROWS)]
    head = [line for line in head if re.search(r"\d", line) and not COMMENT.match(line)]
    head = head[len(head) // 3 :][-_FOR_SEPARATOR:]
    if sum(line.startswith("{") for line in head) > len(head) / 2:
        raise InputError(f"{path} holds JSON, not a table. Save it with a column per channel.")
    if sum(map(serial_logs.is_printed, head)) > len(head) / 2:
        data = serial_logs.without_brackets(bytes(data))
        head = [serial_logs.without_brackets(line.encode()).decode() for line in head]
    separator = given or find_separator(head, hints.decimal)
    if not given and separator == " " and sum(map(is_quantity, head)) > len(head) / 2:
        separator = "\t"  # one column, with a space before the unit
    if separator != " " and (rests := serial_logs.after_times([line.encode() for line in head])):
        mark = separator.encode()
        data = serial_logs.with_time_column(
            bytes(data), mark, mode(rest.count(mark) for rest in rests)
        )
    return data, separator
