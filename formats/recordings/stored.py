"""Samples that stay in their file until a piece of them is asked for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import listed
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Hints

PIECE_VALUES = 2**22  # of all channels together: 32 MiB if they are real

Read = Callable[[int, int], Array]  # from one sample up to another, as float64 or complex128


class Request(NamedTuple):
    hints: Hints
    columns: Sequence[str] | None
    stack: ExitStack  # closes what a reader leaves open


@dataclass
class Stored:
    names: list[str] | None
    length: int
    width: int
    read: Read  # samples×columns
    notes: list[str] = field(default_factory=list)
    times: Array | None = None  # in short form
    utc: bool = False
    only_channels: bool = True  # the format has no place for a clock or an index
    gapless: bool = False  # it cannot hold NaN or infinity
    description: Hints = field(default_factory=Hints)  # the hints, with the guesses filled in

    def start_at(self, when: datetime) -> None:
        if self.times is not None:
            self.times = self.times + when.timestamp()
            self.utc = True


def left_out_notes(reasons: Iterable[tuple[str, str]]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for name, why in reasons:
        by_reason.setdefault(why, []).append(name)
    return [f"Left out ({why}): {listed(those, most=64)}." for why, those in by_reason.items()]


def left_out(why: str, names: Iterable[str]) -> list[str]:
    return left_out_notes((name, why) for name in names)


def pieces(length: int, width: int, multiple: int = 1) -> Iterator[tuple[int, int]]:
    """Where each piece starts and stops."""
    step = max(PIECE_VALUES // (width * multiple), 1) * multiple
    return ((start, min(start + step, length)) for start in range(0, length, step))


def abreast(reads: Sequence[Read]) -> Read:
    """Reads the columns of all of them, side by side."""
    return lambda start, stop: np.hstack([read(start, stop) for read in reads])


def full_scale(stored: Array) -> Array:
    """As float64. Whole numbers are brought between −1 and 1."""
    with np.errstate(invalid="ignore"):  # a signalling NaN is a gap like any other
        samples = stored.astype(float)
    if stored.dtype.kind in "iu":
        samples *= 2.0 ** (1 - 8 * stored.itemsize)
    return samples - 1 if stored.dtype.kind == "u" else samples
