"""From lines to rows of cells: comments, the separator and quotes."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

COMMENT = re.compile(r"\s*(%|//|```|#(?!N/A|NV\b|[A-Z/0]+[!?]))+\s*")  # but not an error, #DIV/0!
QUOTED = re.compile(r'"[^"]*"')
MAX_CELL_LINES = 10
_DECLARED = re.compile(r'"?sep=([^"\w\r\n])"?[,;\s]*')  # Excel's own hint
# With a decimal comma, or with commas between thousands.
COMMA_NUMBER = (
    r"[-+]?(?:(?:0|[1-9]\d*|\d{1,3}(?:\.\d{3})+),\d+(?:[eE][-+]?\d+)?|\d{1,3}(?:,\d{3})+\.\d+)"
)
# Two such numbers, or a line of figures with no comma outside one.
_SPACED_COMMAS = (
    rf"(^|\s){COMMA_NUMBER}\s+{COMMA_NUMBER}(\s|$)"
    rf"|^\s*(?=\S+ +\S)(?>({COMMA_NUMBER}|q|[AP]M|[-+\d][^\s,]*)(\s+|$))+$"
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    ended: bool = True  # by a line end


def declared_separator(first_line: str) -> str | None:
    declared = _DECLARED.fullmatch(first_line)
    return declared[1] if declared else None


def split_lines(text: str) -> tuple[list[tuple[int, str]], str | None]:
    """Numbered lines without the comment lines, and the separator if the first line gives it."""
    lines = list(enumerate(re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n"), 1))
    declared = declared_separator(lines[0][1])
    body = lines[1:] if declared else lines
    return [(number, line) for number, line in body if not COMMENT.match(line)], declared


def find_separator(
    lines: Iterable[str], decimal: str | None = None, spaced: str = _SPACED_COMMAS
) -> str:
    """What most lines are separated by, or a tab if by nothing.

    `spaced` matches a line in which spaces separate, and commas mark decimals.
    """
    bare = [QUOTED.sub("q", line) for line in lines]

    def mostly(pattern: str) -> bool:
        search = re.compile(pattern).search
        return sum(bool(search(line)) for line in bare) >= max(len(bare) / 2, 1)

    if mostly(";"):
        return ";"
    if mostly(r"(?<!,)\t") and not mostly(r"\.\d+,(?<!\.\d{3},)|\.\d{3},(?!\d+(\t|\s*$))"):
        return "\t"
    if mostly(r"\|"):
        return "|"
    decimal_commas = (decimal == "," and not mostly("q,|,q")) or (mostly(r"\s.") and mostly(spaced))
    if mostly(",") and not decimal_commas:
        return ","
    return " " if mostly(r"\S +\S") else "\t"


def split_cells(line: str, separator: str, following: Iterable[str] = ()) -> list[str]:
    """A quoted cell may run on into the `following` lines."""
    if separator == " ":
        line = line.strip().replace("\t", " ")
    elif '"' not in line:
        return list(map(str.strip, line.split(separator))) if line.strip("\r\n") else []
    lines = itertools.chain([line], itertools.islice(following, MAX_CELL_LINES))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    if reader.line_num > MAX_CELL_LINES:
        raise csv.Error("a quote is not closed")
    return cells


def split_rows(lines: Iterator[tuple[int, str]], separator: str) -> Iterator[Row]:
    """The rows of numbered lines that still have their line ends. Comments are rows too."""
    for number, line in lines:
        ended = line.endswith("\n")
        comment = None if line[:2] in ("#,", "#;", "#\t") else COMMENT.match(line)  # a column #
        following = () if comment else (more for _, more in lines)
        try:
            cells = split_cells(line[comment.end() :] if comment else line, separator, following)
        except csv.Error as error:
            raise csv.Error(f"line {number}: {error}") from None
        yield Row(number, cells, bool(comment), ended)


def trimmed(cells: list[str]) -> list[str]:
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]
