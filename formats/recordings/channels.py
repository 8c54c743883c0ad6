"""Which columns of a table are channels, and what becomes of their gaps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.ids import unused_name
from cbdsbl.formats.recordings.bookkeeping import RAMP, TIME
from cbdsbl.formats.recordings.clocks import Clock, evenly_timed
from cbdsbl.formats.recordings.columns import Columns, column_names, select
from cbdsbl.formats.recordings.long_tables import doubtful_keys
from cbdsbl.formats.recordings.marks import is_only_a_mark, note_marks
from cbdsbl.formats.recordings.pivot import pivot
from cbdsbl.formats.recordings.source import Source, in_memory
from cbdsbl.formats.recordings.stored import Read, Request, Stored, pieces
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Table

_SPARSE = "mostly missing"


@np.errstate(over="ignore", invalid="ignore")  # infinity is refused by name, in fill_gaps
def choose_channels(
    path: Path, table: Table, columns: Sequence[str] | None = None, series: Sequence[str] = ()
) -> Source:
    """The table's signals, or those in `columns`, with no gaps. May change the table's samples.

    `series` names the columns that say whose reading a row is, or is "none".
    """
    notes, left_out = list(table.notes), dict[int, str]()
    if table.names is None:
        notes.append("The columns have no names, and are numbered from 0.")
    clock = None if table.times is None else Clock(table.times, table.utc)
    if not table.only_channels:
        found = Columns(table)
        if wide := pivot(path, table, found, columns, series):
            table, clock, columns, left_out = wide.table, wide.clock, wide.columns, wide.left_out
            notes += table.notes
        else:
            clock, left_out = found.clock, _not_channels(table, found)
            for place in [] if series else doubtful_keys(table, found.labels):
                name = column_names(table)[place]
                notes.append(
                    f"Read all rows as one series. If {name} names sensors, give --series."
                )
    names = column_names(table)
    chosen = [place for place in range(len(names)) if place not in left_out]
    if columns:
        chosen = select(path, names, columns)
        left_out = dict.fromkeys(set(range(len(names))) - set(chosen), "not chosen")
    reasons = _reasons(names, left_out)
    if not chosen:
        raise InputError(f"{path} has no signal. {' '.join(reasons)} Choose with --columns.")
    _refuse_text(path, table, names, chosen)
    names, samples = [names[place] for place in chosen], _taken(table.samples, chosen)
    marks = [] if table.only_channels else note_marks(names, samples)
    times, uneven = (table.times, []) if table.times is not None else evenly_timed(clock)
    notes += [*reasons, *marks, *fill_gaps(path, names, samples), *uneven]
    return in_memory(names, samples, tuple(notes), times, bool(clock and clock.utc))


def _not_channels(table: Table, found: Columns) -> dict[int, str]:
    """The places of the columns that are no signal, each with the reason."""
    reasons = dict.fromkeys(found.text, "text")
    for place, count in enumerate(found.counts):
        if place not in reasons and count < len(table.samples) / 2:
            reasons[place] = _SPARSE if count else "empty"
        elif place in found.numbers and is_only_a_mark(table.samples[:, place]):
            reasons[place] = f"nothing but {table.samples[0, place]:g}, a mark of no reading"
    # A table of nothing but ramps is more likely a test signal than a set of clocks.
    only_ramps = not found.numbers and _SPARSE not in reasons.values()
    for place, kind in found.bookkeeping.items():
        if kind != RAMP or not only_ramps:
            reasons[place] = TIME if kind == RAMP else kind
    return reasons


def _reasons(names: list[str], left_out: dict[int, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for place in sorted(left_out):
        by_reason.setdefault(left_out[place], []).append(names[place])
    return [f"Left out ({why}): {listed(those, most=64)}." for why, those in by_reason.items()]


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


def fill_gaps(path: Path, names: list[str], samples: Array) -> list[str]:
    """Bridge missing samples with straight lines, in place, and say so."""
    filled = []
    for name, channel in zip(names, samples.T, strict=True):
        if not len(lost := np.flatnonzero(~np.isfinite(channel))):
            continue
        if np.isinf(channel[lost]).any():
            raise _infinite(path, name, np.isinf(channel).argmax())
        if len(lost) == len(channel):
            raise InputError(f"{path}: column {name} holds no numbers. Choose other --columns.")
        starts, ends = lost[np.diff(lost, prepend=-2) > 1], lost[np.diff(lost, append=-1) != 1]
        known = np.column_stack([starts - 1, ends + 1]).ravel()
        known = known[(known >= 0) & (known < len(channel))]
        channel[lost] = np.interp(lost, known, channel[known])
        longest = (ends - starts).max() + 1
        filled.append(f"{name} ({len(lost)} missing, at most {longest} in a row)")
    return [f"Filled gaps by linear interpolation: {listed(filled, most=64)}."] if filled else []


def _infinite(path: Path, name: str, place: np.intp) -> InputError:
    return InputError(
        f"{path}: sample {place + 1} of column {name} is infinite. Correct it, treat it as a gap "
        "with --missing inf, or choose other --columns."
    )


def in_pieces(path: Path, stored: Stored, request: Request) -> Source | None:
    """Channels are chosen from the first piece. None if they are not columns of the file."""
    columns, taken = request.columns, set[str]()
    given = stored.names or [""] * stored.width
    names = [unused_name(name or str(place), " ", taken) for place, name in enumerate(given)]
    head = stored.read(*next(pieces(stored.length, stored.width)))
    notes = list(stored.notes)
    if stored.only_channels:  # then the names alone decide
        head = np.zeros_like(head[:2])
    else:
        notes.append(f"The file is long, so its columns are judged by {len(head):,} samples.")
    table = Table(stored.names and names, head, only_channels=stored.only_channels)
    chosen = choose_channels(path, table, columns, request.hints.series)
    if chosen.length != len(head) or not set(chosen.names) <= set(names):  # pivoted
        return None
    places = [names.index(name) for name in chosen.names]
    notes += [note for note in chosen.notes if not note.startswith("Filled gaps")]  # counted below

    def read(start: int, stop: int) -> Array:
        samples = stored.read(start, stop)
        return samples if chosen.names == names else samples[:, places]

    filled: Read = read
    if not stored.gapless:
        filled = _without_gaps(path, chosen.names, stored.length, read, notes)
    return Source(chosen.names, stored.length, filled, tuple(notes), stored.times, stored.utc)


def _without_gaps(path: Path, names: list[str], length: int, read: Read, notes: list[str]) -> Read:
    """One pass finds the samples on both sides of every gap, which may span several pieces."""
    edges: list[list[tuple[Array, Array]]] = [[] for _ in names]
    missing = np.zeros(len(names), int)
    for start, stop in pieces(length, len(names)):
        samples = read(start, stop)
        if len(infinite := np.argwhere(np.isinf(samples))):
            raise _infinite(path, names[infinite[0, 1]], start + infinite[0, 0])
        gaps = np.pad(np.isnan(samples), ((1, 1), (0, 0)), constant_values=True)
        missing += gaps[1:-1].sum(axis=0)
        for channel, is_edge in enumerate((~gaps[1:-1] & (gaps[:-2] | gaps[2:])).T):
            edges[channel].append((start + np.flatnonzero(is_edge), samples[is_edge, channel]))
    if empty := [name for name, count in zip(names, missing, strict=True) if count == length]:
        raise InputError(f"{path}: column {empty[0]} holds no numbers. Choose other --columns.")
    known = {
        channel: [np.concatenate(part) for part in zip(*edges[channel], strict=True)]
        for channel in np.flatnonzero(missing).tolist()
    }
    if known:
        counts = [f"{names[channel]} ({missing[channel]} missing)" for channel in known]
        notes.append(f"Filled gaps by linear interpolation: {listed(counts, most=64)}.")

    def filled(start: int, stop: int) -> Array:
        samples = read(start, stop)
        for channel, (places, values) in known.items():
            lost = np.flatnonzero(np.isnan(samples[:, channel]))
            samples[lost, channel] = np.interp(start + lost, places, values)
        return samples

    return filled
