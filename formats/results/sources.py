"""`sources.csv`: a row for each talker in each window."""

from collections.abc import Mapping

from cbdsbl.formats.storage import Array

_DECIMALS = {"time": 6, "x": 3, "y": 3, "bearing": 2, "evidence": 4}


def sources_csv(columns: Mapping[str, Array]) -> bytes:
    """The header is the format's version: a column keeps its meaning, and new ones come last."""
    cells = [[_cell(name, value) for value in own.tolist()] for name, own in columns.items()]
    return "".join(f"{','.join(row)}\n" for row in [columns, *zip(*cells, strict=True)]).encode()


def _cell(name: str, value: float) -> str:
    value = round(value, _DECIMALS[name])
    return f"{value % 360 if name == 'bearing' else value:z.15g}"
