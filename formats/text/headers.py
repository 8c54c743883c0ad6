"""Which of the rows above the samples holds the names."""

import re
from pathlib import Path

from cbdsbl.errors import InputError
from cbdsbl.formats.text.cells import Kind
from cbdsbl.formats.text.layout import Layout
from cbdsbl.formats.text.rows import Row, trimmed
from cbdsbl.formats.text.units import UNIT

# What loggers say of each column: how it was sampled, its type, or a figure that sums it up.
_PROPERTY = re.compile(
    r"(?i)(avg|average|mean|median|min(imum)?|max(imum)?|smp|sample|sequence|tot(al)?|sum|rms"
    r"|std\.? ?(dev)?|sd|count|wvc|tm[xn]|inst|float\d*|double|u?int\d*|long|string|real|units?"
    r"|gain|offset|scale|range|rate|factor|slope|resolution|height|depth|lat(itude)?|lon(gitude)?"
    r"|(low(er)?|high|upper)( limit)?|limit|calibration|sensitivity"
    r"|serial|yr|mo|dy|hr|mn|\d+[dns])\W*"
)
_CLOCK = re.compile(r"(?i)\W*(date|time|zeit|datum)")
_INDEX = re.compile(r"(?i)[#iknt]|id|idx|index|no\.?|nr|num|row|sample|seq|record|count(er)?")


def find_header(rows: list[Row], layout: Layout) -> Row | None:
    """The row nearest the samples that names most columns, rather than describing them."""
    wide = [row for row in rows if _spans(row, layout)]
    plain = [row for row in wide if not row.comment]
    # Titles are narrower than the table, and settings hold numbers.
    full = [row for row in plain if len(trimmed(row.cells)) > layout.numeric[-1]]
    plain = full or [row for row in plain if not _is_mostly_figures(row, layout)]
    if plain and Kind.NUMBER not in layout.kinds(plain[-1]):
        # Numbered channels above their units, as in `x-axis,1,2`.
        units = plain[-1].cells[0].lower() in ("s", "second") and len(full) > 1
        numbered = full[-2] if units and not layout.has_fractions(full[-2]) else None
        plain = [row for row in plain if row is numbered or Kind.NUMBER not in layout.kinds(row)]
    if not plain:  # comments, as numpy.savetxt writes them
        if not wide or wide[-1] is not rows[-1] or not wide[-1].comment:
            return None
        plain = [row for row in wide if row.comment and row.line >= wide[-1].line - 2]
    place = len(plain) - 1
    while place and _describes(plain[place], plain[:place], layout):
        place -= 1
    return plain[place]


def numbers_sensors(rows: list[Row], layout: Layout) -> bool:
    """Distinct whole numbers above fractional data name the sensors."""
    first = trimmed(rows[0].cells)
    names = first if first[0] else first[1:]
    if not all(cell.isdecimal() for cell in names) or len(set(names)) < len(names):
        return False
    return any(map(layout.has_fractions, rows[1:]))


def column_names(
    path: Path, header: Row, rows: list[Row], layout: Layout, notes: list[str]
) -> list[str]:
    """Where names are too few, the first column or the last must be the one that has none."""
    names, hints, width = trimmed(header.cells), layout.description, layout.numeric[-1] + 1
    if len(names) >= width:
        return names
    one_short, first = len(names) == width - 1, [row.cells[0] for row in rows[:-1]]
    split = hints.delimiter == "," and not hints.decimal and len(header.cells) < width
    split = split and not any(map(layout.has_fractions, rows))
    if not split:  # the commas are not decimal ones
        placed = len(header.cells) >= width or not hints.delimiter
        named = _CLOCK.match(names[0]) or _INDEX.fullmatch(names[0])
        counts = first in ([str(at + start) for at in range(len(first))] for start in (0, 1))
        labels = counts or (layout.labelled and len(set(first)) == len(first))
        if one_short and not placed and ({0, 1} <= layout.stamped or (labels and not named)):
            notes.append("The names are one short, so the first column has none.")
            return ["", *names]
        if hints.header or (one_short and (placed or (named and (counts or layout.stamped)))):
            notes.append(f"The names are too few, so only the first {len(names)} columns have one.")
            return names + [""] * (width - len(names))
    raise InputError(
        f"{path} has {len(names)} names above {width} values. Give "
        f"{'--decimal , for decimal commas, or ' * split}the line of the names with --header: "
        f"{header.line} if these name the first columns, or 0 for none."
    )


def refuse_spoilt(path: Path, above: list[Row], layout: Layout) -> None:
    """Right under the names, a word among numbers is a mistake in the first sample."""
    if not above or above[-1].comment or layout.numeric[0] or len(layout.numeric) < 2:
        return
    row, given, kinds = above[-1], layout.description.header, layout.kinds(above[-1])
    names = find_header(above[:-1], layout) if given is None else None
    if (
        (given or (names and _names_all(names, layout) and names.line >= row.line - 3))
        and len(kinds) == layout.width
        and kinds[0] is Kind.WORD
        and not (_PROPERTY.fullmatch(row.cells[0]) or _CLOCK.match(row.cells[0]))
        and all(kinds[at] is Kind.NUMBER for at in layout.numeric[1:])
    ):
        raise InputError(
            f"{path}: line {row.line} starts with {row.cells[0][:40]!r}, which is not a number. "
            "Correct it or start the line with #. If it marks a gap, give --missing; if the line "
            "holds the names, --header."
        )


def _describes(row: Row, above: list[Row], layout: Layout) -> bool:
    filled = [cell for cell in row.cells if cell]
    if not row.comment and len(set(filled)) <= len(filled) / 2:
        return True
    if sum(bool(UNIT.fullmatch(cell)) for cell in filled) >= len(filled) / 2 and not (
        _CLOCK.match(row.cells[0]) and not any(_CLOCK.match(other.cells[0]) for other in above)
    ):
        return True
    names = [other for other in above if _names_all(other, layout)]
    if not names or len(row.cells) <= layout.numeric[-1]:
        return False
    captioned = layout.numeric[0] > 0 or Kind.NUMBER in layout.kinds(row)
    if layout.has_fractions(row) or (captioned and _PROPERTY.fullmatch(row.cells[0])):
        return True
    if any(map(_CLOCK.match, row.cells)):
        return False
    own = [cell for at in layout.numeric if (cell := row.cells[at])]
    known = sum(map(_is_property, own))
    opens_so = not row.cells[0] or _is_property(row.cells[0])
    if any(map(_CLOCK.match, names[-1].cells)):
        return known > 0 or opens_so
    return opens_so and (known >= len(own) / 2 or len(set(own)) < len(own))


def _is_property(cell: str) -> bool:
    return bool(UNIT.fullmatch(cell) or _PROPERTY.fullmatch(cell))


def _names_all(row: Row, layout: Layout) -> bool:
    """Whether a row has a word of its own for each column of numbers."""
    if len(row.cells) <= layout.numeric[-1] or Kind.NUMBER in layout.kinds(row):
        return False
    names = [row.cells[at] for at in layout.numeric]
    return all(names[1:]) and len(set(names)) == len(names)


def _is_mostly_figures(row: Row, layout: Layout) -> bool:
    """As a station's position is, or the end of a line whose start was not captured."""
    kinds = [kind for kind in layout.kinds(row) if kind is not Kind.MISSING]
    return Kind.NUMBER in kinds and kinds.count(Kind.WORD) <= len(kinds) / 2


def _spans(row: Row, layout: Layout) -> bool:
    if row.comment:
        return 1 < layout.numeric[-1] + 1 <= len(trimmed(row.cells)) <= layout.width
    unnamed = row.cells[0] == "" and len(row.cells) == layout.width
    return unnamed or sum(map(bool, row.cells)) >= min(2, len(layout.numeric))
