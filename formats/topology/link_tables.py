"""Topologies as text tables: a link a line, or a position a line."""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.ids import check_id
from cbdsbl.formats.limits import MAX_LINKS, MAX_SITES, check_count
from cbdsbl.formats.text.cells import lone_number
from cbdsbl.formats.text.rows import Row, find_separator, split_lines

Links = list[list[str]]  # two ids, or one for a site that may have no link

_QUOTED = r""""(?:\\"|""|[^"])*"|'[^']*'"""
_WHOLE = re.compile(r"\d+\.0+|\d\.\d+e\+0\d")  # as spreadsheets and savetxt write 1
_ENDS = [
    re.compile(rf"({words})(\W?(_.*|id|node))?|(node|site|id|vertex|sensor)[\W_]?[{marks}]")
    for words, marks in [
        ("source|src|from|start|sender|tx", "1a"),
        ("target|dst|dest|destination|to|end|receiver|rx", "2b"),
    ]
]
_AXES = [re.compile(rf"(pos_?)?{axis}([\W_].*)?") for axis in "xyz"]
_DEGREES = [re.compile(rf"({name})([\W_].*)?") for name in ("lat|latitude", "lon|lng|longitude")]
_SPACED = r"^[^\s,;]+ +[^\s,;]+( +-?\d+(,\d+)?)+$"  # two ids, and numbers with decimal commas
_JUDGED_LINES = 1000
_EARTH_RADIUS = 6_371_000  # metres


def read_table(text: str, path: Path, radius: float | None) -> Links:
    if not (rows := _rows(text)):
        return []
    return _links(rows, path) if radius is None else _links_within(radius, rows, path)


def edge_list_text(links: Links) -> str:
    text = "".join(" ".join(map(_quoted, sites)) + "\n" for sites in links)
    return text if _header_place(_rows(text)) is None else f"source target\n{text}"


def _quoted(site: str) -> str:
    plain = not re.search(r"""[\s,;|#%"'{]""", site) and not _WHOLE.fullmatch(site)
    return site if plain else '"' + site.replace('"', '\\"') + '"'


def _rows(text: str) -> list[Row]:
    lines, separator = split_lines(text)
    check_count("lines in the topology", len(lines), 2 * MAX_LINKS + MAX_SITES)
    remark = re.compile(rf"((?<![^\s,;|])(?:{_QUOTED}))|(?<=\s)[#{{].*")  # or networkx's {data}
    lines = [(at, remark.sub(lambda found: found[1] or "", line)) for at, line in lines]
    separator = separator or _separator([re.sub(_QUOTED, "q", line).strip() for _, line in lines])
    rows = []
    for at, line in lines:
        if separator == " " or (separator == "\t" and "\t" not in line):
            cells = re.findall(rf"(?:{_QUOTED})(?!\S)|\S+", line)
        else:
            mark = re.escape(separator)
            cells = re.findall(rf" *((?:{_QUOTED}) *|[^{mark}]*){mark}", line + separator)
        cells = [_unquoted(cell.strip(), at) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(at, cells))
    return rows


def _separator(lines: list[str]) -> str:
    lines = [line for line in lines if re.search(r"[\s,;|]", line)][-_JUDGED_LINES:]
    return find_separator(lines, spaced=_SPACED) if lines else " "


def _unquoted(cell: str, line: int) -> str:
    if re.fullmatch(_QUOTED, cell):
        return re.sub(r'\\"|""', '"', cell[1:-1]).strip()
    if cell.startswith('"'):
        raise ValueError(f"a quote on line {line} is not closed")
    return str(int(float(cell))) if _WHOLE.fullmatch(cell) and float(cell) % 1 == 0 else cell


def _real(cell: str) -> float | None:
    value = lone_number(cell)
    return value if isinstance(value, float) and math.isfinite(value) else None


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
            _real(name) is None
            and (column > 1 or _real(cells[1 - column]) is None)
            and all(len(row) > column and _real(row[column]) is not None for row in below)
            for column, name in enumerate(cells[:3])
        )
        if over_numbers or _names_ends(cells, below):
            return place
    return None


def _names_ends(cells: list[str], below: list[list[str]]) -> bool:
    """Whether these are names such as from and to. Above node3 and node4, node1 is an id."""
    if len(ends := _columns(cells, _ENDS)) < 2:
        return False
    stem = cells[ends[0]][:-1]
    return not any(cell.startswith(stem) for row in below for cell in row)


def _links(rows: list[Row], path: Path) -> Links:
    place = _header_place(rows)
    header, rows = ([], rows) if place is None else (rows[place].cells, rows[place + 1 :])
    if len(_columns(header, _AXES) or _columns(header, _DEGREES)) > 1 or _are_positions(rows):
        raise InputError(f"{path} holds positions. Give the range of a link with --radius.")
    if len(rows) > 2 and all(len(c) == len(rows) and set(c) <= {"0", "1"} for _, c, *_ in rows):
        raise InputError(f"{path} is an adjacency matrix. Write one link a line, as `a b`.")
    first = 1 if header[:1] == [""] else 0  # under an empty name, R and pandas number the rows
    named = _columns(header, _ENDS)
    ends = named if len(named) == 2 else [first, first + 1]
    for line, cells, *_ in rows:
        if not header and any(lone_number(cell) is None for cell in cells[2:]):
            raise InputError(
                f"{path}, line {line} has more than two ids and a weight. Write one link a line, "
                "quote ids that hold spaces, and start a title with #."
            )
    return [
        [_id(cells[at], line, path) for at in ends if at < len(cells)] for line, cells, *_ in rows
    ]


def _are_positions(rows: list[Row]) -> bool:
    numbers = all(len(cells) > 2 and _real(cells[1]) is not None for _, cells, *_ in rows)
    sites = {cells[0] for _, cells, *_ in rows}
    return numbers and any((_real(c[1]) or 0) % 1 and c[1] not in sites for _, c, *_ in rows)


def _columns(header: list[str], names: list[re.Pattern[str]]) -> list[int]:
    found = ([at for at, cell in enumerate(header) if n.fullmatch(cell.lower())] for n in names)
    return [places[0] for places in found if places]


def _links_within(radius: float, rows: list[Row], path: Path) -> Links:
    header: list[str] = []
    while rows and all(_real(cell) is None for cell in rows[0].cells[-2:]):
        header, rows = rows[0].cells, rows[1:]
    if not rows or len(_columns(header, _ENDS)) == 2:
        raise InputError(f"{path} holds no positions, as `id x y`. Leave --radius out.")
    check_count(f"sites in {path}", len(rows), MAX_SITES)
    degrees, named = _columns(header, _DEGREES), _columns(header, _AXES)
    axes = degrees if len(degrees) == 2 else named
    if len(axes) < 2:
        axes = [1, 2, 3] if len(rows[0].cells) > 3 and not header else [1, 2]
    unnamed = [at for at, name in enumerate(header) if not name]
    own = min(set(range(len(header) + 4)) - {*axes, *unnamed})
    places: dict[str, list[float | None]] = {}
    for line, cells, *_ in rows:
        point = [_real(cells[at]) if at < len(cells) else None for at in axes]
        if None in point or own >= len(cells):
            raise InputError(
                f"{path}, line {line} is not a position, as `id x y`. Correct it, or leave "
                "--radius out for a list of links."
            )
        if places.setdefault(site := _id(cells[own], line, path), point) != point:
            raise InputError(f"{path}, line {line} gives {site} a second position. Remove one.")
    sites, points = list(places), np.array(list(places.values()), dtype=float)
    if len(degrees) == 2:
        lat, lon = np.radians(points.T)
        unit = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        points = _EARTH_RADIUS * np.column_stack(unit)
    links = [[site] for site in sites]
    for at, site in enumerate(sites):
        distances = np.hypot.reduce(points[:at] - points[at], axis=1)
        near = np.flatnonzero(distances <= radius * (1 + 1e-9))  # a grid's step, after rounding
        links += [[sites[other], site] for other in near]
        check_count(f"links at --radius {radius:g}", len(links) - len(sites), MAX_LINKS)
    return links


def _id(cell: str, line: int, path: Path) -> str:
    try:
        return check_id(cell)
    except InputError as error:
        raise InputError(f"{path}, line {line}: {error}") from None
