"""What locating returns, and how it is saved."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from cbdsbl.errors import InputError
from cbdsbl.formats.results.sources import sources_csv
from cbdsbl.formats.storage import write_atomically
from cbdsbl.recovery.arrays import Array

TABLE, PAGE = "sources.csv", "report.html"


@dataclass(frozen=True)
class Located:
    """What `locate` returns. The first five fields have an entry for each source in each window.

    Attributes:
        time: The start of the source's window, in seconds from the start of the sound.
        x: Its x in metres, or None for bearings.
        y: Its y, likewise.
        bearing: Its degrees anticlockwise from the x axis, or None for an area.
        evidence: The share of the sound that it alone explains, where a lone talker with no echo
            would have 1. Within a window, the strongest source comes first.
        nodes: For each window, how many arrays took part. 0 if it has no answer.
        window: The seconds in a window. The last may be shorter.
        seconds: The length of the sound that was answered.
        geometry: The microphones of each array, as m×3.
        area: The least and greatest x and then y that were searched, or None for bearings.
        step: The grid's step, in metres or degrees.
        map: The greatest evidence in any window, as x × y over the area, or once round from 0°.
        disagreeing: The arrays that keep hearing a talker where the others do not.
        notes: Sentences on all that went wrong, such as a dead channel or a sound that ends early.
        bytes: The size of all messages between nodes and bridges at different sites.
    """

    time: Array
    x: Array | None
    y: Array | None
    bearing: Array | None
    evidence: Array
    nodes: Array = field(repr=False)
    window: float
    seconds: float
    geometry: dict[str, Array] = field(repr=False)
    area: tuple[float, float, float, float] | None
    step: float
    map: Array = field(repr=False)
    disagreeing: list[str]
    notes: list[str]
    bytes: int

    def columns(self) -> dict[str, Array]:
        """The columns of sources.csv by name, as `pandas.DataFrame` takes them."""
        names = "time", "x", "y", "bearing", "evidence"
        return {name: own for name in names if (own := getattr(self, name)) is not None}

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write sources.csv and report.html.

        Args:
            folder: Where to write them. It is made if need be.
            overwrite: Whether to replace these files if they exist.
        """
        from cbdsbl.locating.page import render  # which reads this class

        check_unused(Path(folder), overwrite)
        write_atomically(Path(folder, TABLE), sources_csv(self.columns()))
        write_atomically(Path(folder, PAGE), render(self).encode())


def check_unused(folder: Path, overwrite: bool) -> None:
    for path in (folder / TABLE, folder / PAGE):
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} already exists. Choose another --out, or pass --overwrite.")
