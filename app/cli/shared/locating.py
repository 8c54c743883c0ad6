"""The options that say where the microphones are, and where to look for talkers."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cbdsbl.cli.shared.options import flag, option
from cbdsbl.errors import InputError
from cbdsbl.formats.storage import Array

if TYPE_CHECKING:
    from cbdsbl.locating.setup import Search


@dataclass(frozen=True)
class Locating:
    search: "Search"
    geometry: dict[str, Array]  # each array's microphones, as m×3 in metres
    path: Path  # of the geometry


def locating_options(
    geometry: Annotated[
        Path | None, option("The microphones: array,x,y,z in metres.", "FILE")
    ] = None,
    area: Annotated[str | None, option("Look here, in metres.", "X0,X1,Y0,Y1")] = None,
    height: Annotated[float | None, option("The talkers' z.", "METRES", "the microphones'")] = None,
    bearings: Annotated[bool, flag("--bearings", "Look for directions, not places.")] = False,
    step: Annotated[
        float | None, option("Of the grid, in metres or degrees.", shown="by geometry")
    ] = None,
    band: Annotated[str | None, option("The Hz to use.", "LOW,HIGH", "by geometry")] = None,
    window: Annotated[float | None, option("The time for one answer.", "SECONDS", "1")] = None,
    sources: Annotated[int | None, option("How many talk at once.", "K", "found")] = None,
) -> Locating | None:
    """None without --geometry. --window alone may be meant for another kind of input."""
    if geometry is None:
        if bearings or any(each is not None for each in (area, height, step, band, sources)):
            raise InputError("Locating needs --geometry: a table of array,x,y,z in metres.")
        return None
    if bearings == (area is not None):
        raise InputError(
            "Give either --area, as in 0,6,0,5, to find places, or --bearings to find directions."
        )
    from cbdsbl.formats.problem.geometry import read_geometry
    from cbdsbl.locating.setup import Search

    search = Search(
        area=_numbers(area),
        height=height,
        step=step,
        band=_numbers(band),
        window=Search.window if window is None else window,
        sources=sources,
    )
    return Locating(search, read_geometry(geometry), geometry)


def _numbers(text: str | None) -> list[float] | None:
    """No numbers if any is unreadable, so that `Search` says what the option needs."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        return []
