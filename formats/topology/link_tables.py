"""Topologies as text: the rows of a table, and the links in an edge list."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

from cbdsbl.errors import InputError, log
from cbdsbl.formats.ids import check_id
from cbdsbl.formats.limits import MAX_LINE, MAX_LINKS, MAX_SITES, check_count
from cbdsbl.formats.text.cells import lone_number, real
from cbdsbl.formats.text.rows import COMMENT, Row, declared_separator, find_separator

_QUOTED = r""""(?:\\"|""|[^"])*"|'[^']*'"""
_WHOLE = re.compile(r"\d+\.0+|\d\.\d+e\+0\d")  # as spreadsheets and savetxt write 1
_REMARK = re.compile(rf"((?<![^\s,;|])(?:{_QUOTED}))|(?<=\s)[#{{].*")  # or networkx's {data}
_NOT_PLAIN = re.compile(r"""["'#{.]""")
ENDS = [
    rf"({words})(\W?(_.*|id|node))?|(node|site|id|vertex|sensor)[\W_]?[{marks}]"
    for words, marks in [
        ("source|src|from|start|sender|tx", "1a"),
        ("target|dst|dest|destination|to|end|receiver|rx", "2b"),
    ]
]
_AXES = [rf"(pos_?)?{axis}([\W_].*)?" for axis in "xyz"]
_DEGREES = [
    r"(.*_|gps)?(lat|stla|breite|breitengrad)(_.*)?|.*latitud.*",
    r"(.*_|gps)?(lon|long|lng|stlo|länge|längengrad)(_.*)?|.*longitud.*",
]
_SPACED = r"^[^\s,;]+ +[^\s,;]+( +-?\d+(,\d+)?)+$"  # two ids, and numbers with decimal commas
_JUDGED_LINES = 1000
_checked_id = lru_cache(MAX_SITES)(check_id)


def edge_list_text(links: list[list[str]]) -> str:
    text = "".join(" ".join(map(_quoted, sites)) + "\n" for sites in links)
    head = list(islice(rows_of(text), MAX_SITES))
    return text if _header_place(head) is None else f"source target\n{text}"


def _quoted(site: str) -> str:
    plain = not re.search(r"""[\s,;|#%"'{]""", site) and not _WHOLE.fullmatch(site)
    return site if plain else '"' + site.replace('"', '\\"') + '"'


def rows_of(text: str) -> Iterator[Row]:
    """One at a time, so that a file past a limit is not read to its end."""
    check_count("lines in the topology", text.count("\n"), 2 * MAX_LINKS + MAX_SITES)
    declared = declared_separator(text[:100].partition("\n")[0].strip("\r"))
    bare = (re.sub(_QUOTED, "q", line).strip() for _, line in _lines(text))
    judged = [line for line in islice(bare, 2 * MAX_SITES) if re.search(r"[\s,;|]", line)]
    separator = declared or find_separator(judged[-_JUDGED_LINES:] or ["a b"], spaced=_SPACED)
    for at, line in islice(_lines(text), bool(declared), None):
        cells = _cells(line, " " if separator == "\t" and "\t" not in line else separator, at)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(at, cells)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for at, found in enumerate(re.finditer(r"([^\r\n]*)(?:\r*\n|\r|$)", text), 1):
        if len(line := found[1]) > MAX_LINE:
            check_count(f"characters in line {at} of the topology", len(line), MAX_LINE)
        if not COMMENT.match(line):
            yield at, _REMARK.sub(r"\1", line) if "#" in line or "{" in line else line


def _cells(line: str, separator: str, at: int) -> list[str]:
    if not _NOT_PLAIN.search(line):
        return line.split() if separator == " " else list(map(str.strip, line.split(separator)))
    mark = re.escape(separator)
    cell = (
        rf"(?:{_QUOTED})(?!\S)|\S+"
        if separator == " "
        else rf" *((?:{_QUOTED}) *|[^{mark}]*){mark}"
    )
    return [_unquoted(each.strip(), at) for each in re.findall(cell, line + separator)]


def _unquoted(cell: str, line: int) -> str:
    if re.fullmatch(_QUOTED, cell):
        return re.sub(r'\\"|""', '"', cell[1:-1]).strip()
    if cell.startswith('"'):
        raise ValueError(f"a quote on line {line} is not closed")
    return str(int(float(cell))) if _WHOLE.fullmatch(cell) and float(cell) % 1 == 0 else cell


def _header_place(rows: list[Row]) -> int | None:
    """A header has well-known names, or names over numbers. Titles may stand above it."""
    uses = Counter(cell for row in rows for cell in row.cells[:2])
    for place, (_, cells, *_) in enumerate(rows[:10]):
        if not place and [cell.lower() for cell in cells[:2]] == ["source", "target"]:
            return place
        below = [row.cells for row in rows[place + 1 :]]
        if len(cells) < 2 or not below:
            continue
        if any(uses[cell] > 1 for cell in cells[:2]):
            return None
        over_numbers = len(cells) == len(below[0]) and any(
            real(name) is None
            and (column > 1 or real(cells[1 - column]) is None)
            and all(len(row) > column and real(row[column]) is not None for row in below)
            for column, name in enumerate(cells[:3])
        )
        if over_numbers or _names_ends(cells, below):
            return place
    return None


def _names_ends(cells: list[str], below: list[list[str]]) -> bool:
    """Whether these are names such as from and to. Above node3 and node4, node1 is an id."""
    if len(ends := columns(cells, ENDS)) < 2:
        return False
    stem = cells[ends[0]][:-1]
    return not any(cell.startswith(stem) for row in below for cell in row)


def links_in(text: str, path: Path) -> Iterator[list[str]]:
    """Two ids, or one for a site that may have no link."""
    rows = list(islice(rest := rows_of(text), MAX_SITES))
    place = _header_place(rows)
    header, rows = ([], rows) if place is None else (rows[place].cells, rows[place + 1 :])
    named = columns(header, ENDS)
    axes = axes_in(header)[0]
    of_both_ends = axes_in([name for at, name in enumerate(header) if at not in axes])[1]
    if len(named) < 2 and not of_both_ends and (axes or _are_positions(rows)):
        raise InputError(f"{path} holds positions. Give the range of a link with --radius.")
    if len(rows) > 2 and all(len(c) == len(rows) and set(c) <= {"0", "1"} for _, c, *_ in rows):
        raise InputError(f"{path} is an adjacency matrix. Write one link a line, as `a b`.")
    if place is not None and len(named) < 2:
        log.info("%s: what stands above line %d is taken as a header.", path, rows[0].line)
    first = 1 if header[:1] == [""] else 0  # under an empty name, R and pandas number the rows
    ends = named if len(named) == 2 else [first, first + 1]
    if columns(header[first : first + 2], ["weight|distance|cost"]) and len(named) < 2:
        raise InputError(f"{path} lacks a link's two ends. Name their columns source and target.")
    if header and rows and not any([*rows[0].cells[:2], *map(real, rows[0].cells)]):
        del rows[0]  # the weights' unit
    for line, cells, _, _ in chain(rows, rest):
        if len(cells) > 2 and not header and None in map(lone_number, cells[2:]):
            raise InputError(
                f"{path}, line {line} has more than two ids and a weight. Write one link a line, "
                "quote ids that hold spaces, and start a title with #."
            )
        yield [id_in(cells[at], line, path) for at in ends if at < len(cells)]


def _are_positions(rows: list[Row]) -> bool:
    numbers = all(len(cells) > 2 and real(cells[1]) is not None for _, cells, *_ in rows)
    sites = {cells[0] for _, cells, *_ in rows}
    return numbers and any((real(c[1]) or 0) % 1 and c[1] not in sites for _, c, *_ in rows)


def columns(header: list[str], names: list[str]) -> list[int]:
    """The first column of each name that is there."""
    found = ([at for at, c in enumerate(header) if re.fullmatch(n, c.lower())] for n in names)
    return [places[0] for places in found if places]


def worded(header: list[str]) -> list[str]:
    """`Site Lat` and `siteLat` become site_lat."""
    return [re.sub(r"\W+|(?<=[a-z])(?=[A-Z])", "_", cell).strip("_") for cell in header]


def axes_in(header: list[str]) -> tuple[list[int], bool]:
    """The columns of a position, if they are named, and whether they are latitude and longitude."""
    degrees, lengths = columns(worded(header), _DEGREES), columns(header, _AXES)
    return (degrees, True) if len(set(degrees)) == 2 else (lengths * (len(lengths) > 1), False)


def id_in(cell: str, line: int, path: Path) -> str:
    try:
        return _checked_id(cell)
    except InputError as error:
        raise InputError(f"{path}, line {line}: {error}") from None
