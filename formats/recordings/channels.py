"""From a table to its channels: the description is completed, and the table is read by it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.ids import unused_name
from cbdsbl.formats.recordings.clocks import Clock, evenly_timed, guess_time, read_clock
from cbdsbl.formats.recordings.columns import Columns, column_names, references, select
from cbdsbl.formats.recordings.gaps import without_gaps
from cbdsbl.formats.recordings.long_tables import Keys
from cbdsbl.formats.recordings.marks import note_marks
from cbdsbl.formats.recordings.pivot import Readings
from cbdsbl.formats.recordings.source import Source, in_memory
from cbdsbl.formats.recordings.stored import Read, Request, Stored, left_out_notes, pieces
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Table
from cbdsbl.formats.zones import time_zone


@np.errstate(over="ignore", invalid="ignore")  # infinity is refused by name, with the gaps
def choose_channels(path: Path, table: Table, columns: Sequence[str] | None = None) -> Source:
    """The table's signals, or those in `columns`, with no gaps. May change the table's samples."""
    notes, hints, left_out = list(table.notes), table.description, dict[int, str]()
    time_zone(hints.time_zone or "UTC")  # a wrong name is refused even where none is needed
    if table.names is None:
        notes.append("The columns have no names, and are numbered from 0.")
    clock = None if table.times is None else Clock(table.times, table.utc)
    if not table.only_channels:
        found = Columns(table)
        if clock is None:
            hints = guess_time(path, found, hints, notes)
            clock = read_clock(path, found, hints, notes)
        keys = Keys(found, clock)
        hints = replace(hints, series=hints.series or keys.guess(notes))
        if (readings := Readings(path, keys, hints, notes)).are_samples:
            (table, clock), left_out = readings.as_they_are(), found.left_out()
        else:
            (table, clock), columns = readings.pivoted(columns), None
        hints = replace(hints, time_zone=readings.zone)
    names = column_names(table)
    chosen = [place for place in range(len(names)) if place not in left_out]
    if columns:
        chosen = select(path, names, columns)
        left_out = dict.fromkeys(set(range(len(names))) - set(chosen), "not chosen")
    reasons = left_out_notes((names[at], left_out[at]) for at in sorted(left_out))
    if not chosen:
        raise InputError(f"{path} has no signal. {' '.join(reasons)} Choose with --columns.")
    _refuse_text(path, table, names, chosen)
    hints = replace(hints, columns=references(names, chosen))
    names, samples = [names[place] for place in chosen], _taken(table.samples, chosen)
    marks = [] if table.only_channels else note_marks(names, samples, hints.hold)
    times, uneven = evenly_timed(clock) if table.times is None else (clock and clock.times, [])
    source = in_memory(names, samples, (), times, bool(clock and clock.utc))
    fill, gaps, filled = without_gaps(path, names, source.read, [(0, len(samples))], hints.hold)
    fill(0, len(samples))
    notes += [*reasons, *marks, *filled, *uneven]
    return replace(source, notes=tuple(notes), description=hints, gaps=gaps)


def _refuse_text(path: Path, table: Table, names: list[str], chosen: list[int]) -> None:
    for place in sorted(table.text.keys() & chosen):
        text = table.text[place]
        where = f"line {text.line}" if text.line else "a line"
        raise InputError(
            f"{path}: {where} has {text.cell[:40]!r} in column {names[place]}, which is "
            "not a number. If it marks a gap, give --missing; else --decimal or --columns."
        )


def _taken(samples: Array, chosen: list[int]) -> Array:
    """With no copy if the columns are neighbours."""
    if samples.flags.writeable and chosen == list(range(chosen[0], chosen[-1] + 1)):
        return samples[:, chosen[0] : chosen[-1] + 1]
    return samples[:, chosen]


def in_pieces(path: Path, stored: Stored, request: Request) -> Source | None:
    """Channels are chosen from the first piece. None if they are not columns of the file."""
    given, taken = stored.names or [""] * stored.width, set[str]()
    names = [unused_name(name or str(place), " ", taken) for place, name in enumerate(given)]
    head = stored.read(*next(pieces(stored.length, stored.width)))
    notes, gaps = list(stored.notes), list[int]()
    if stored.only_channels:  # then the names alone decide
        head = np.zeros_like(head[:2])
    else:
        notes.append(f"The file is long, so its columns are judged by {len(head):,} samples.")
    table = Table(stored.names and names, head, only_channels=stored.only_channels)
    chosen = choose_channels(path, replace(table, description=stored.description), request.columns)
    if chosen.length != len(head) or not set(chosen.names) <= set(names):  # pivoted
        return None
    places = [names.index(name) for name in chosen.names]
    notes += [note for note in chosen.notes if not note.startswith("Filled gaps")]  # counted below

    def read(start: int, stop: int) -> Array:
        samples = stored.read(start, stop)
        return samples if chosen.names == names else samples[:, places]

    filled: Read = read
    if not stored.gapless:
        spans, hold = pieces(stored.length, len(places)), request.hints.hold
        filled, gaps, said = without_gaps(path, chosen.names, read, spans, hold)
        notes += said
    return Source(
        chosen.names, stored.length, filled, tuple(notes), stored.times, stored.utc,
        description=chosen.description, gaps=gaps,
    )  # fmt: skip
