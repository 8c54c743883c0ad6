"""From rows that each hold one sensor's reading to a column for each sensor."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import InputError, counted, listed
from cbdsbl.formats.limits import MAX_SITES, check_count
from cbdsbl.formats.recordings.clocks import Clock
from cbdsbl.formats.recordings.columns import Columns, column_names, select
from cbdsbl.formats.recordings.grid import Series, grid_times, on_grid
from cbdsbl.formats.recordings.long_tables import Key, find_key, key_of
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.text.tables import Table, Text

_FILLED = 0.75  # of the rows: a column with numbers in fewer may have times of its own


class Pivoted(NamedTuple):
    table: Table
    clock: Clock | None
    columns: list[str] | None  # those that the user chose, by their new names
    left_out: dict[int, str]


class _Part(NamedTuple):
    """One channel to be."""

    name: str
    aliases: tuple[str, ...]  # its series and its column, either of which chooses it
    place: int
    rows: Array


def pivot(
    path: Path, table: Table, found: Columns, columns: Sequence[str] | None, series: Sequence[str]
) -> Pivoted | None:
    """None if each row is a sample of all channels already."""
    if list(series) == ["none"]:
        return None
    names, clock = column_names(table), found.clock
    if series:
        key: Key | None = key_of(table, select(path, names, series))
    else:
        key = find_key(table, found.labels, found.numbers, clock)
    if key and (parts := _by_key(table, found, key, names)):
        by = listed([names[place] for place in key.places])
        did = f"The table has a row per sensor and reading. Made a channel for each {by}"
    elif parts := _by_column(table, found, names):
        did = "Each row holds readings of only some columns. Made a channel of each column"
    else:
        return None
    check_count(f"channels in {path}", len(parts), MAX_SITES)
    chosen = _chosen(path, parts, columns) if columns else None
    wide, clock = _gridded(path, table, parts, clock, chosen)
    wide.notes.insert(0, f"{did}. If that is wrong, give --series none.")
    unused = {*range(len(names))} - {part.place for part in parts} - {*(key.places if key else ())}
    if unused:
        wide.notes.append(
            f"Left out (no readings): {listed([names[at] for at in sorted(unused)])}."
        )
    left_out = {}
    for place, count in enumerate(np.isfinite(wide.samples).sum(axis=0)):
        if place in wide.text and wide.text[place].count > len(parts[place].rows) / 2:
            left_out[place] = "text"
        elif count < len(wide.samples) / 2:
            left_out[place] = "mostly missing" if count else "empty"
    if len(left_out) == len(parts) and not chosen:
        raise InputError(
            f"{path} has a row per sensor and reading, but no sensor covers half of the time: "
            f"{listed([part.name for part in parts])}. Choose some with --columns, or join the "
            "rows as they are with --series none."
        )
    return Pivoted(wide, clock, chosen, left_out)


def _by_key(table: Table, found: Columns, key: Key, names: list[str]) -> list[_Part]:
    codes = key.codes.astype(np.uint16) if len(key.names) < 2**16 else key.codes  # sorts faster
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    mixed = [at for at in found.labels if found.counts[at] > 1]  # some sensors report a state
    places = [at for at in sorted({*found.numbers, *mixed}) if at not in key.places]
    # What never changes within a series, as a position or a number, only describes it.
    places = [at for at in places if _varies(table.samples[:, at], groups)] or places
    parts = []
    for label, rows in sorted(zip(key.names, groups, strict=True), key=lambda pair: pair[1][0]):
        own = [
            at for at in places if len(places) == 1 or np.isfinite(table.samples[rows, at]).any()
        ]
        for place in own:
            name = label or names[place] if len(places) == 1 else f"{label} {names[place]}".strip()
            parts.append(_Part(name, (label, names[place]), place, rows))
    return parts


def _varies(column: Array, groups: list[Array]) -> bool:
    return any(np.fmax.reduce(column[rows]) > np.fmin.reduce(column[rows]) for rows in groups)


def _by_column(table: Table, found: Columns, names: list[str]) -> list[_Part]:
    """For columns that take turns, which are the only ones in a table with no full channel."""
    counts, length = [found.counts[at] for at in found.numbers], len(table.samples)
    if len(counts) < 2 or length < 8 or max(counts) > _FILLED * length:
        return []
    known = ~np.isnan(table.samples[:, found.numbers])
    if known.any(axis=1).mean() < 0.9 or known.all(axis=1).mean() > 0.05:
        return []
    return [
        _Part(names[place], (str(place),), place, np.flatnonzero(rows))
        for place, rows in zip(found.numbers, known.T, strict=True)
    ]


def _chosen(path: Path, parts: list[_Part], columns: Sequence[str]) -> list[str]:
    chosen = []
    for column in columns:
        exact = [part.name for part in parts if part.name == column]
        if not (named := exact or [part.name for part in parts if column in part.aliases]):
            raise InputError(
                f"{path} has a row per sensor and reading, and no channel {column}. Choose from "
                f"{listed([part.name for part in parts])}, or give --series none."
            )
        chosen += named
    return chosen


def _gridded(
    path: Path, table: Table, parts: list[_Part], clock: Clock | None, chosen: list[str] | None
) -> tuple[Table, Clock | None]:
    notes = []
    if clock and not _tells_times(clock, parts):
        clock = None
    if clock is None:
        notes.append("No clock tells the readings apart, so they are matched by their order.")
    elif untimed := np.count_nonzero(np.isnan(clock.times)):
        notes.append(f"Dropped {counted(int(untimed), 'row')} with no time.")
    series = [_series(table, part, clock) for part in parts]
    wanted = [one for part, one in zip(parts, series, strict=True) if part.name in (chosen or ())]
    wanted = wanted or [one for one in series if not np.isnan(one.values).all()]
    times, step = grid_times([one for one in wanted if len(one.times)] or series)
    check_size(path, len(times) * len(parts) * table.samples.itemsize)
    samples = np.empty((len(times), len(parts)), table.samples.dtype, order="F")
    wide, between, thinned = Table([part.name for part in parts], samples, notes), [], []
    for place, (part, one) in enumerate(zip(parts, series, strict=True)):
        samples[:, place], count = on_grid(one, times, step)
        between += [f"{part.name} ({count:,} of {len(times):,})"] if count else []
        if (own := np.count_nonzero(~np.isnan(one.values))) > (1.1 if step else 1) * len(times):
            thinned.append(f"{part.name} ({own:,} readings)")
        if part.place in table.words and len(text := _text(table, part)):
            wide.text[place] = Text(0, text[0].decode(errors="replace"), len(text))
    if step and clock:
        unit = " s" if clock.in_seconds else ""
        notes.append(
            f"The readings have times of their own. Put them on one grid of {len(times):,} "
            f"samples, {step:.6g}{unit} apart."
        )
    if between:
        notes.append(f"Interpolated between readings: {listed(between, most=64)}.")
    if thinned:
        notes.append(f"Reduced to {len(times):,} samples: {listed(thinned, most=64)}.")
    return wide, clock and clock._replace(times=times)


def _tells_times(clock: Clock, parts: list[_Part]) -> bool:
    """Not if it is too coarse for one sensor's readings, or only numbers the rows."""
    times = clock.times[max(parts, key=lambda part: len(part.rows)).rows]
    numbers_rows = not clock.in_seconds and np.mean(np.abs(np.diff(clock.times)) == 1) > 0.9
    restarts = np.ptp(clock.times) < len(clock.times) * 0.75
    return not (numbers_rows and not restarts) and np.sum(np.diff(times) == 0) <= len(times) / 4


def _series(table: Table, part: _Part, clock: Clock | None) -> Series:
    values = table.samples[:, part.place][part.rows]
    if clock is None:
        return Series(np.arange(len(values), dtype=float), values)
    timed = ~np.isnan(times := clock.times[part.rows])
    return Series(times[timed], values[timed])


def _text(table: Table, part: _Part) -> Array:
    cells = table.words[part.place][part.rows]
    text: Array = cells[cells != b""]
    return text
