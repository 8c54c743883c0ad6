"""From rows that each hold some sensor's readings to a row for each sample."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import InputError, counted, listed
from cbdsbl.formats.limits import MAX_SITES, check_count
from cbdsbl.formats.recordings.bookkeeping import varies
from cbdsbl.formats.recordings.clocks import Clock
from cbdsbl.formats.recordings.columns import references, select, some_rows, sparse
from cbdsbl.formats.recordings.grid import Merged, Series, grid_times, is_in_order, merged, on_grid
from cbdsbl.formats.recordings.long_tables import BY_COLUMN, Keys
from cbdsbl.formats.recordings.stored import left_out_notes
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.text.tables import Hints, Table, Text
from cbdsbl.formats.zones import in_utc

_LOOKED_AT = 2048  # rows, which tell repeats from a coarse clock


class _Part(NamedTuple):
    """One channel to be."""

    name: str
    aliases: tuple[str, ...]  # its series and its column, either of which chooses it
    place: int
    rows: Array


class Readings:
    """A table's readings by sensor, as its description divides them."""

    def __init__(self, path: Path, keys: Keys, hints: Hints, notes: list[str]) -> None:
        self._path, self._keys, self._hold, self._notes = path, keys, hints.hold, notes
        found, series = keys.found, list(hints.series)
        self._found, self._table, self._clock = found, found.table, keys.clock
        self.are_samples = series == ["none"] and not (hints.hold and keys.clock and found.numbers)
        by_column = series == [BY_COLUMN]
        self._key = [] if by_column or series == ["none"] else select(path, found.names, series)
        self._parts = self._by_key() if self._key else self._by_column(by_column)
        self.zone = hints.time_zone
        if (clock := self._clock) and clock.utc and clock.local:
            sensors = {id(part.rows): part.rows for part in self._parts}.values()
            self._clock = clock._replace(times=in_utc(clock.times, sensors, hints.time_zone, notes))
            self.zone = self.zone or ("UTC" if self._clock.times is clock.times else None)

    def as_they_are(self) -> tuple[Table, Clock | None]:
        """For rows that are samples already: only mere repeats are dropped."""
        table, clock, fresh = self._table, self._clock, self._keys.fresh
        if clock is None or (np.diff(clock.times) != 0).all():
            return table, clock
        found = self._repeated([part._replace(rows=part.rows[:_LOOKED_AT]) for part in self._parts])
        self._notes += [self._two_series(part, one) for part, one in found if one.is_two][:1]
        copies = any(one.is_repeated for _, one in found)
        if fresh.all() or not copies or any(one.differing for _, one in found):
            return table, clock
        count = counted(int(np.sum(~fresh)), "row")
        self._notes.append(f"Dropped {count} as exact repeats. --time-columns none keeps them.")
        return some_rows(table, fresh), clock._replace(times=clock.times[fresh])

    def pivoted(self, columns: Sequence[str] | None) -> tuple[Table, Clock | None]:
        """A column for each channel, or for those in `columns`."""
        names, notes = self._found.names, self._notes
        check_count(f"channels in {self._path}", len(self._parts), MAX_SITES)
        by = listed([names[at] for at in self._key]) if self._key else "column, at its own times"
        notes.append(
            f"The table has a row per sensor and reading. Made a channel for each {by}. If that is "
            f"wrong, give --series none{'' if self._hold else '; for a log of changes, --hold'}."
        )
        used = {*self._key, *(part.place for part in self._parts)}
        left_out = [(name, "no readings") for at, name in enumerate(names) if at not in used]
        parts = self._chosen(columns) if columns else self._parts
        chosen = {part.name for part in parts}
        left_out += [(part.name, "not chosen") for part in self._parts if part.name not in chosen]
        while parts:  # what is left out has no say in the grid, so that is made again
            said = list[str]()
            wide, clock, unfit = self._gridded(parts, self._checked_clock(parts, said), said)
            if columns or not unfit:
                notes += [*said, *left_out_notes(left_out)]
                return wide, clock
            left_out += unfit.items()
            parts = [part for part in parts if part.name not in unfit]
        raise InputError(
            f"{self._path} has a row per sensor and reading, but no sensor covers half the time: "
            f"{listed([part.name for part in self._parts])}. Choose some with --columns, or join "
            "the rows as they are with --series none."
        )

    def _by_key(self) -> list[_Part]:
        found, samples, key = self._found, self._table.samples, self._keys.of(self._key)
        codes = key.codes.astype(np.uint16) if len(key.names) < 2**16 else key.codes  # sorts faster
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        mixed = [at for at in found.labels if found.counts[at] > 1]  # some sensors report a state
        places = [at for at in sorted({*found.numbers, *mixed}) if at not in key.places]
        # What never changes within a series, as a position or a number, only describes it.
        places = [
            at for at in places if any(varies(samples[rows, at]) for rows in groups)
        ] or places
        parts, alone = [], len(places) == 1
        for label, rows in sorted(zip(key.names, groups, strict=True), key=lambda pair: pair[1][0]):
            for at in (at for at in places if alone or np.isfinite(samples[rows, at]).any()):
                name = label if alone and label else f"{label} {found.names[at]}".strip()
                parts.append(_Part(name, (label, found.names[at]), at, rows))
        return parts

    def _by_column(self, own_rows: bool) -> list[_Part]:
        parts, every = [], np.arange(len(self._table.samples))
        for at in self._found.numbers:
            rows = every[~np.isnan(self._table.samples[:, at])] if own_rows else every
            parts.append(_Part(self._found.names[at], (str(at),), at, rows))
        return parts

    def _chosen(self, columns: Sequence[str]) -> list[_Part]:
        chosen, parts = dict[int, _Part](), self._parts
        for column in columns:
            exact = [part for part in parts if part.name == column]
            if not (named := exact or [part for part in parts if column in part.aliases]):
                raise InputError(
                    f"{self._path} has a row per sensor and reading, and no channel {column}. "
                    f"Choose from {listed([part.name for part in parts])}, or give --series none."
                )
            chosen |= {id(part): part for part in named}
        return list(chosen.values())

    def _series(self, part: _Part, clock: Clock | None) -> Series:
        values = self._table.samples[:, part.place][part.rows]
        return Series(
            clock.times[part.rows] if clock else np.arange(len(values), dtype=float), values
        )

    def _repeated(self, parts: list[_Part]) -> list[tuple[_Part, Merged]]:
        """The parts that have several readings at one time."""
        clock = self._clock
        mixed = (part for part in parts if clock and not is_in_order(clock.times[part.rows]))
        found = ((part, merged(self._series(part, clock))) for part in mixed)
        return [(part, one) for part, one in found if one.repeats]

    def _two_series(self, part: _Part, one: Merged) -> str:
        places = self._keys.telling_apart(part.rows[one.clashes])
        key = ",".join(references(self._found.names, [*self._key, *places]))
        return (
            f"{part.name} has readings of one time that differ far more than it moves, as two "
            f"sensors' would ({counted(len(one.clashes), 'time')}). "
        ) + (
            f"Give --series {key} to keep them apart." if places else "No column tells them apart."
        )

    def _checked_clock(self, parts: list[_Part], notes: list[str]) -> Clock | None:
        """None if it only numbers the rows, or is too coarse for a sensor's readings."""
        clock, longest = self._clock, max(len(part.rows) for part in parts)
        if clock and not clock.in_seconds and np.ptp(clock.times) >= len(clock.times) * 0.75:
            clock = None if np.mean(np.abs(np.diff(clock.times)) == 1) > 0.9 else clock
        found = self._repeated(parts) if clock else []
        if two := [self._two_series(part, one) for part, one in found if one.is_two][:1]:
            raise InputError(f"{self._path}: {two[0]} To match by order, give --time-columns none.")
        busy = [one for part, one in found if 4 * one.repeats > len(part.rows) == longest]
        if clock is None or (busy and not any(one.is_repeated for _, one in found)):
            notes.append("No clock tells the readings apart, so they are matched by their order.")
            return None
        if untimed := np.count_nonzero(np.isnan(clock.times)):
            notes.append(f"Dropped {counted(int(untimed), 'row')} with no time.")
        if counts := listed([f"{part.name} ({one.repeats:,})" for part, one in found], most=64):
            notes.append(f"Merged readings of one time, by their mean if they are close: {counts}.")
        clashing = [(part, one) for part, one in found if len(one.clashes)]
        notes += [f"{self._two_series(*each)} Took the first of each." for each in clashing[:8]]
        return clock

    def _gridded(
        self, parts: list[_Part], clock: Clock | None, notes: list[str]
    ) -> tuple[Table, Clock | None, dict[str, str]]:
        """With the channels that are no signal, and why."""
        series = [self._series(part, clock).timed() for part in parts]
        filled = [one for one in series if not np.isnan(one.values).all()]
        times, step = grid_times(filled or series, self._hold)
        check_size(self._path, len(times) * len(parts) * self._table.samples.itemsize)
        samples = np.empty((len(times), len(parts)), self._table.samples.dtype, order="F")
        wide, between, thinned, unfit = Table([part.name for part in parts], samples), [], [], {}
        most, words = (1.1 if step else 1) * len(times), self._table.words
        for place, (part, one) in enumerate(zip(parts, series, strict=True)):
            samples[:, place], count = on_grid(one, times, step, self._hold)
            between += [f"{part.name} ({count:,} of {len(times):,})"] if count else []
            if len(one.times) > most and (own := len(merged(one).times)) > most:
                thinned.append(f"{part.name} ({own:,} readings)")
            if why := sparse(np.count_nonzero(np.isfinite(samples[:, place])), len(times)):
                unfit[part.name] = why
            cells = words[part.place][part.rows] if part.place in words else np.zeros(0, "S")
            if len(text := cells[cells != b""]):
                wide.text[place] = Text(0, text[0].decode(errors="replace"), len(text))
                unfit |= {part.name: "text"} if len(text) > len(part.rows) / 2 else {}
        if step and clock:
            notes.append(
                f"The readings have times of their own. Put them on one grid of {len(times):,} "
                f"samples, {step:.6g}{' s' if clock.in_seconds else ''} apart."
            )
        if between:
            how = "Held" if self._hold else "Interpolated"
            notes.append(f"{how} between readings: {listed(between, most=64)}.")
        if thinned:
            notes.append(f"Reduced to {len(times):,} samples: {listed(thinned, most=64)}.")
        return wide, clock and clock._replace(times=times), unfit
