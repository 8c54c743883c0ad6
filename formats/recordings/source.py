"""A recording's chosen channels, in memory or read from a long file piece by piece."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cbdsbl.formats.recordings.stored import Read
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Hints


@dataclass(frozen=True)
class Source:
    """Like a `Recording`, but its samples come from `read`, and its times are in short form."""

    names: list[str]
    length: int
    read: Read
    notes: tuple[str, ...] = ()
    times: Array | None = None
    utc: bool = False
    samples: Array | None = None  # all of them, if they are in memory
    description: Hints = field(default_factory=Hints)  # the hints, with the guesses filled in
    gaps: Sequence[int] = ()  # the samples that were filled in, by channel


def in_memory(
    names: list[str], samples: Array, notes: tuple[str, ...], times: Array | None, utc: bool
) -> Source:
    return Source(
        names, len(samples), lambda start, stop: samples[start:stop], notes, times, utc, samples
    )
