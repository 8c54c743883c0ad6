"""A table as every reader of recordings gives it, and what the user may say about a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from cbdsbl.formats.storage import Array

WORD_BYTES = 200  # kept of a cell of text


@dataclass(frozen=True)
class Hints:
    """What the user settles when a file leaves it open. Each is an option of `compress`."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None  # the line of the names, or 0 for none
    sheet: str | None = None
    variable: str | None = None
    missing: Sequence[str] = ()
    channels: str | None = None  # "rows" or "columns" of an array
    series: Sequence[str] = ()  # the columns that name a row's sensor, or "none"
    time_columns: Sequence[str] = ()  # or "none"
    time_format: Sequence[str] = ()  # one for each of them
    time_zone: str | None = None  # of times that state none
    hold: bool = False  # a reading holds until the next
    columns: Sequence[str] = ()  # the channels that were read
    wrapped: bool = False  # the values of a text table are one signal, line after line
    iq: bool = False  # each pair of channels is one complex channel

    def completed(self, guesses: "Hints") -> "Hints":
        unset = vars(Hints())
        return replace(self, **{k: v for k, v in vars(guesses).items() if v != unset[k]})


@dataclass
class Table:
    names: list[str] | None
    samples: Array  # samples×columns; NaN where a cell is missing or is text
    notes: list[str] = field(default_factory=list)
    text: dict[int, "Text"] = field(default_factory=dict)  # by column
    only_channels: bool = False  # the format has no place for a clock or an index
    words: dict[int, Array] = field(default_factory=dict)  # text columns: UTF-8, or datetime64
    times: Array | None = None  # in seconds, if the format keeps them outside its columns
    utc: bool = False  # whether `times` count from 1970
    description: Hints = field(default_factory=Hints)  # the hints, with the guesses filled in


@dataclass
class Text:
    """The first cell of a column that is no number, and how many there are."""

    line: int
    cell: str
    count: int = 0
