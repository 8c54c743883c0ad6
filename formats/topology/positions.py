"""Tables of positions, on a plane or on the Earth, and the links between sites that are near."""

import re
from collections.abc import Callable, Iterator
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.limits import MAX_SITES, check_count
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.cells import Cells, decimal_marks, real
from cbdsbl.formats.text.rows import COMMENT, Row
from cbdsbl.formats.topology.link_tables import ENDS, axes_in, columns, id_in, rows_of, worded

ORDERS = ("lat,lon", "lon,lat", "x,y")
_ID = r"(.*_)?(id|name|code|station|sta|site|node|sensor)(_.*)?"
_HEIGHT = r"(pos_?)?(z|ele|elev|elevation|alt|altitude|height|depth)(_.*)?"
_ANGLE = re.compile(r"""([\d.,]+)°? ?(?:([\d.,]+)['′] ?)?(?:([\d.,]+)["″] ?)?([NESW]?)""")
_EARTH_RADIUS = 6_371_000  # metres
_Number = Callable[[str], float | None]


def links_within(radius: float, order: str, text: str, path: Path) -> Iterator[list[str]]:
    """`order` is one of ORDERS, or empty if the file must tell."""
    header, rows = _table(text, path)
    axes, in_degrees = axes_in(header)
    axes = axes or ([1, 2, 3] if len(rows[0].cells) > 3 and not header else [1, 2])
    if order:  # the names of latitude and longitude tell their order best
        axes = axes[1::-1] if order == "lon,lat" and not in_degrees else axes
        in_degrees = order != "x,y"
    number = _degrees if in_degrees else _lengths(rows, axes, ";" in text, path)
    places = _places(header, rows, axes[:2] if in_degrees else axes, number, path)
    sites, points = list(places), np.array(list(places.values()), dtype=float)
    if in_degrees and (abs(points) > [90, 360]).any():
        raise InputError(
            f"{path} has a latitude over 90°, or a longitude over 360°. Correct the names or the "
            f"order of its columns, or give --radius {radius:g}:x,y if they are not degrees."
        )
    has_unit = columns(worded(header), [r".*[xy]_[kcm]?m"])
    if not (in_degrees or order or has_unit) and _may_be_degrees(points[:, :2], radius):
        choices = ", ".join(f"{radius:.15g}:{each}" for each in ORDERS)
        raise InputError(
            f"{path} may hold degrees, for as lengths all its positions are far within --radius. "
            f"Name its columns lat and lon, or say what they are: --radius takes {choices}."
        )
    points = _on_earth(points) if in_degrees else points
    yield from ([site] for site in sites)
    for at, site in enumerate(sites):
        distances = np.hypot.reduce(points[:at] - points[at], axis=1)
        near = np.flatnonzero(distances <= radius * (1 + 1e-9))  # a grid's step, after rounding
        yield from ([sites[other], site] for other in near.tolist())


def _table(text: str, path: Path) -> tuple[list[str], list[Row]]:
    """The header is the row that names the axes, or else the last one above the numbers."""
    rows = list(islice(rows_of(text), 2 * MAX_SITES))
    top = next((at for at, row in enumerate(rows[:20]) if axes_in(row.cells)[0]), 0)
    body = list(dropwhile(lambda row: _is_text(row.cells), rows[top:]))
    above = [row.cells for row in rows[top : len(rows) - len(body)]]
    if not body or any(len(columns(cells, ENDS)) == 2 for cells in above):
        raise InputError(f"{path} holds no positions, as `id x y`. Leave --radius out.")
    check_count(f"sites in {path}", len(body), MAX_SITES)
    for line in [] if above else text[: 2**16].splitlines()[: body[0].line - 1]:
        names = re.split(r"\s*[,;|]\s*|\s+", COMMENT.sub("", line, count=1).strip())
        known = len(axes_in(names)[0][:2] + columns(worded(names), [_ID, _HEIGHT]))
        is_prose = known < (3 if re.search("[,;|\t]", line) else len(names))
        if axes_in(names)[0] and len(names) >= len(body[0].cells) and not is_prose:
            above = [names]  # as savetxt and station lists write the names
    header = next((cells for cells in above if axes_in(cells)[0]), above[-1] if above else [])
    return header, [row for row in body if row.cells != header]


def _is_text(cells: list[str]) -> bool:
    numbers = [_degrees(cell) is not None for cell in cells]
    return sum(numbers) < 2 and not any(numbers[-2:])


def _places(
    header: list[str], rows: list[Row], axes: list[int], number: _Number, path: Path
) -> dict[str, list[float | None]]:
    unused = {*axes, *columns(worded(header), [_HEIGHT]), *columns(header, [""])}
    own, *others = (at for at in range(len(header) + 5) if at not in unused)
    named = [at for at in (own, *others) if columns(worded(header[at : at + 1]), [_ID])]
    distinct = {tuple(row.cells) for row in rows}
    if named and len({tuple(row.cells[own : own + 1]) for row in rows}) < len(distinct):
        own = named[0]  # the first column names a group of sites, such as a network
    places: dict[str, list[float | None]] = {}
    for line, cells, *_ in rows:
        point = [number(cells[at]) for at in axes if at < len(cells)]
        if None in point or max(own, *axes) >= len(cells):
            raise InputError(
                f"{path}, line {line} is not a position, as `id x y`. Correct it, or leave "
                "--radius out for a list of links."
            )
        if places.setdefault(site := id_in(cells[own], line, path), point) != point:
            raise InputError(f"{path}, line {line} gives {site} a second position. Remove one.")
    return places


def _lengths(rows: list[Row], axes: list[int], has_semicolons: bool, path: Path) -> _Number:
    """The other cells tell whether 3,600 has decimals or thousands."""
    cells = [cell for row in rows for at in axes for cell in row.cells[at : at + 1]]
    points, commas, unclear = decimal_marks(cells)
    if unclear and not (points or commas or has_semicolons):
        raise InputError(
            f"{path}: {unclear} may have decimals or thousands. Write it without a comma."
        )
    if bool(points) == bool(commas):
        return real
    reader = Cells("." if points else ",")
    return lambda cell: real(str(reader.value(cell)))


def _degrees(cell: str) -> float | None:
    """Of -48.1, 48.1°S or 48°06'00"S."""
    if not (angle := _ANGLE.fullmatch(cell.removeprefix("-"))):
        return real(cell)
    parts = np.array([real(part or "0") for part in angle.groups()[:3]], float)
    size = float((parts / [1, 60, 3600]).sum())
    return None if np.isnan(size) else -size if cell[0] == "-" or angle[4] in ("S", "W") else size


def _may_be_degrees(points: Array, radius: float) -> bool:
    """As lengths they would all be linked with room to spare, and as degrees they would not."""
    extent, sizes = np.hypot(*np.ptp(points, axis=0)), abs(points).max(axis=0)
    metres = np.radians(extent) * _EARTH_RADIUS
    far_from_origin = sizes.max() > 10 * extent  # where nobody would put a plane's origin
    is_apt = far_from_origin or radius > metres / (5 * len(points))
    return bool(
        sizes.min() <= 90 and sizes.max() <= 360 and 10 * extent < radius < metres and is_apt
    )


def _on_earth(degrees: Array) -> Array:
    lat, lon = np.radians(degrees.T)
    unit = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.asarray(_EARTH_RADIUS * np.column_stack(unit))
