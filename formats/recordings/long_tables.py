"""Tables with a row per sensor and reading: which columns say whose reading a row is."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from cbdsbl.formats.limits import MAX_SITES
from cbdsbl.formats.recordings.bookkeeping import RAMP, spaced_name
from cbdsbl.formats.recordings.clocks import Clock
from cbdsbl.formats.recordings.columns import Columns, references, some_rows
from cbdsbl.formats.recordings.stamps import distinct, is_calendar_word
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Table

BY_COLUMN = "by-column"  # for --series: each column is a series with rows of its own
_SENSOR = (
    r"sensor|entity|series|channel|topic|field|measurement|metric|variable|param(eter)?|quantity"
    r"|device|dev|node|mote|station|sta|stn|probe|meter|feed|item|signal|statistic|datapoint|host"
)
_ID = r"id|no|nr|num(ber)?|name|key|code|addr(ess)?|eui|mac|serial|label|type"
_OF_A_SENSOR = re.compile(
    rf"(?!(signal|feed|item)$)({_SENSOR})\W?({_ID})?|tag ?(name|id)|friendly name|numer sta"
)
_NUMBERS_A_SENSOR = re.compile(rf"({_SENSOR})\W?({_ID})|mote|station|sta|stn|numer sta")
_MAY_BE = re.compile(rf"(?<![a-z])({_SENSOR}|{_ID}|tags?|ch|source|location|site|room)(?![a-z])")
_OF_A_RUN = re.compile(r"(?<![a-z])(trial|run|session|segment|cycle|sweep|lap|day|date)(?![a-z])")
_MOST_UNNAMED = 64  # sensors that take turns in a table with no names
_LOOKED_AT = 20_000  # rows, which show most columns of numbers to be no key


class Key(NamedTuple):
    """The series that each row belongs to."""

    places: tuple[int, ...]
    names: list[str]
    codes: Array  # by row, a place in `names`


class Keys:
    """A column is a key by its name, or by how times and values behave. A state is not."""

    def __init__(self, found: Columns, clock: Clock | None) -> None:
        self.found, self.clock = found, clock
        self._column = cache(partial(_column_key, found.table))
        self._name = partial(spaced_name, found.table)
        # The rows that do not just repeat the one before, as a radio's sensor sends them.
        self.fresh = np.ones(len(found.table.samples), bool)
        self._onward = clock is None or bool((clock.times[1:] > clock.times[:-1]).all())
        if clock and not self._onward:
            same, words = self.fresh[1:].copy(), (found.table.words[at] for at in found.labels)
            numbers = (found.table.samples[:, at] for at in found.numbers)
            for column in (clock.times, *numbers, *words):
                if same.any():
                    before, after = column[:-1], column[1:]
                    same &= (before == after) | ((before != before) & (after != after))
            self.fresh[1:] = ~same
        self._uneven = self._evenness(None) < 0.7

    def of(self, places: Sequence[int]) -> Key:
        return reduce(_joined, map(self._column, places))

    def guess(self, notes: list[str]) -> list[str]:
        """What --series would say."""
        found = self.found
        if key := self._find():
            return references(found.names, key.places)
        if _columns_take_turns(found):
            return [BY_COLUMN]
        named = [
            at for at in found.labels if _MAY_BE.search(self._name(at)) and self._plausible(at)
        ]
        for name in references(found.names, named or self._parting_levels()):
            notes.append(f"Read all rows as one series. If {name} names sensors, give --series.")
        return ["none"]

    def _parting_levels(self) -> list[int]:
        """A column of a few numbers, between whose rows some signal leaps to and fro."""
        head = some_rows(self.found.table, np.arange(min(len(self.fresh), 256)))
        for key in (_column_key(head, at) for at in self.found.numbers[:8]):
            busy = len(key.names) <= len(key.codes) / 8 and np.mean(np.diff(key.codes) != 0) >= 0.4
            if busy and self._roughness(key) < 0.1:
                return list(key.places)
        return []

    def telling_apart(self, pairs: Array) -> list[int]:
        """The first column of few values in which the two rows of every pair differ, if any."""
        keys = self._candidates([*self.found.numbers, *self.found.counters])
        return [key.places[0] for key in keys if np.diff(key.codes[pairs]).all()][:1]

    def _candidates(self, numbers: list[int]) -> list[Key]:
        whole = [at for at in numbers if _few_whole(self.found.table.samples[:, at])]
        return [self._column(at) for at in (*self.found.labels, *whole) if self._plausible(at)]

    def _plausible(self, place: int) -> bool:
        words = self.found.table.words.get(place)
        if (words is not None and words.dtype.kind != "S") or _OF_A_RUN.search(self._name(place)):
            return False
        _, names, codes = self._column(place)
        few = 1 < len(names) <= min(len(codes) / 2, MAX_SITES)
        return few and not all(map(is_calendar_word, names))

    def _find(self) -> Key | None:
        found = self.found
        # Sensors' numbers that go round, as a sweep's frequencies do, look like a counter.
        rounds = [
            at
            for at in found.counters
            if found.bookkeeping[at] == RAMP or _NUMBERS_A_SENSOR.fullmatch(self._name(at))
        ]
        numbers = sorted([*found.numbers, *rounds]) if found.numbers else []
        # Where no time comes twice, only a name or uneven times suggest a key of numbers.
        numbered = [at for at in numbers if not self._onward or self._may_take_turns(at)]
        # A key must leave a column of values.
        candidates, chosen = (
            self._candidates([at for at in numbered if [at] != found.numbers]),
            None,
        )
        for key in candidates:
            pattern = _OF_A_SENSOR if key.places[0] in found.labels else _NUMBERS_A_SENSOR
            if pattern.fullmatch(self._name(key.places[0])):
                chosen = _finer(chosen, key)
        known = chosen.places if chosen else ()
        others = [key for key in candidates if key.places[0] not in known]
        if not self._onward and others and (shared := self._by_shared_times(chosen, others)):
            is_text = set(shared.places) <= {*found.labels, *known} and self.fresh.all()
            if (
                is_text
                or self._is_named(shared)
                or _are_settings(shared, self.clock)
                or self._roughness(shared) < 0.7
            ):
                return shared
        for key in others:
            if (finer := _finer(chosen, key)) is not chosen and self._takes_turns(key):
                chosen = finer
        return chosen

    def _may_take_turns(self, place: int) -> bool:
        named = bool(_MAY_BE.search(self._name(place)))
        if named or (self.found.table.names and not self._uneven):
            return named
        return len(np.unique(self.found.table.samples[:_LOOKED_AT, place])) <= _MOST_UNNAMED

    def _is_named(self, key: Key) -> bool:
        return all(_MAY_BE.search(self._name(place)) for place in key.places)

    def _by_shared_times(self, key: Key | None, others: list[Key]) -> Key | None:
        """The key under which rows that share a time belong to series that run side by side."""
        assert self.clock
        times = self.clock.times
        moments, moment = np.unique(times, return_inverse=True)

        def repeats(key: Key | None) -> float:
            pairs = moment if key is None else key.codes * len(moments) + moment
            return float(np.mean(np.diff(np.sort(pairs[self.fresh])) == 0))

        left = repeats(key)
        if left < 0.25:
            return None if key else next((each for each in others if _restarts(each, times)), None)
        for _ in range(3):
            # Of the keys that separate the rows about as well, the one with the fewest series.
            finer = (_finer(key, other) for other in others)
            useful = [
                (repeats(k), k) for k in finer if len(k.names) * len(moments) <= 3 * len(times)
            ]
            share, best = min(useful, key=lambda pair: round(pair[0], 2), default=(1.0, None))
            if share >= left - 0.02:
                break
            left, key = share, best
            if left < 0.05:
                return key
        return None

    def _takes_turns(self, key: Key) -> bool:
        """Whether rows go from one series to another, each with a time of its own or with none."""
        codes, count, place = key.codes[self.fresh], len(key.names), key.places[0]
        changes, is_text = np.count_nonzero(np.diff(codes)), place in self.found.labels
        if len(codes) < 8 or "" in key.names:
            return False
        is_id = re.fullmatch(f"id|{_SENSOR}", self._name(place))
        if changes < 0.4 * (len(codes) - 1):  # one sensor may send far more often than the others
            return bool(is_id and changes >= 4 * count and self._roughness(key) < 0.25)
        few = count <= min(_MOST_UNNAMED, len(codes) / 8)
        own_pace = self._uneven and few and self._evenness(key) > 0.9
        if own_pace and (is_id or self._roughness(key) < 0.25):
            return True
        in_turn = len(codes) >= 4 * count and np.mean(codes[count:] == codes[:-count]) >= 0.9
        if in_turn and is_text and self.fresh.all():
            return True
        roughness, named = self._roughness(key), self._is_named(key)
        if is_text or named:
            return roughness < (0.7 if is_text and named else 0.25)
        # Numbers with no name may be a switch or a counter that the signal follows.
        dated, has_names = self.clock and self.clock.utc, self.found.table.names
        return bool(in_turn and dated and not has_names and count > 2 and roughness < 0.1)

    def _evenness(self, key: Key | None) -> float:
        """The share of the clock's steps, within each series, that are its usual one."""
        if self.clock is None or len(rows := np.flatnonzero(self.fresh[: _LOOKED_AT // 10])) < 8:
            return 1
        codes, usual = key.codes[rows] if key else 0 * rows, [True]
        for steps in (np.diff(self.clock.times[rows[codes == code]]) for code in np.unique(codes)):
            if len(steps := steps[np.abs(steps) > 0]):
                median = np.quantile(steps, 0.5, method="lower")
                usual += (np.abs(steps / median - 1) < 0.1).tolist()
        return float(np.mean(usual))

    def _roughness(self, key: Key) -> float:
        """The steps within series against those from row to row, in the column where that is least.

        Series in blocks have the same steps both ways. They count as smooth if a clock with dates
        starts again for each, since any other clock may do so for one sensor.
        """
        codes = key.codes[:_LOOKED_AT]
        if np.count_nonzero(np.diff(key.codes)) == len(key.names) - 1:
            return 0 if self.clock and self.clock.utc and _restarts(key, self.clock.times) else 1
        order = np.argsort(codes, kind="stable")
        same, ratios = np.diff(codes[order]) == 0, [np.inf]
        for place in set(self.found.numbers) - set(key.places):
            column = self.found.table.samples[: len(codes), place]
            within, across = np.abs(np.diff(column[order]))[same], np.abs(np.diff(column))
            # A column that is constant within each series only repeats the key.
            if 0 < np.nansum(within) < np.inf and np.nansum(across) > 0:
                ratios.append(np.nanmean(within) / np.nanmean(across))
        return float(min(ratios))


def _columns_take_turns(found: Columns) -> bool:
    """Whether no column is full, and each row has a reading of some."""
    counts, length = [found.counts[at] for at in found.numbers], len(found.table.samples)
    if len(counts) < 2 or length < 8 or max(counts) > 0.75 * length:
        return False
    known = ~np.isnan(found.table.samples[:, found.numbers])
    return bool(known.any(axis=1).mean() >= 0.9 and known.all(axis=1).mean() <= 0.05)


def _are_settings(key: Key, clock: Clock | None) -> bool:
    """Numbers such as a sweep's frequencies. Samples within a second are counted from zero."""
    starts = np.flatnonzero(key.codes == key.codes[0])[1:]
    if not clock or np.sum(clock.times[starts] == clock.times[starts - 1]) > len(starts) / 10:
        return False  # each sweep starts at a new time, and a sawtooth need not
    with suppress(ValueError):
        first, second = map(float, key.names[:2])
        return len(key.names) > 3 and first > 5 * (second - first)
    return False


def _few_whole(column: Array) -> bool:
    """Or fractions that rise and then come round again exactly."""
    turn = int(np.argmax(np.diff(column[:MAX_SITES].real, append=-np.inf) <= 0)) + 1
    if turn > 3 and np.array_equal(column[: 3 * turn], column[turn : 4 * turn]):
        return True
    if column[0].real != np.round(column[0].real):
        return False
    values = column[:: len(column) // _LOOKED_AT + 1].real
    if not np.isfinite(values).all() or (values != np.round(values)).any():
        return False
    return len(np.unique(values)) <= min(len(values) / 4, MAX_SITES)


def _column_key(table: Table, place: int) -> Key:
    column, words = table.samples[:, place].real, table.words.get(place)
    if words is None:
        values, codes = distinct(np.nan_to_num(column))
        names = [np.format_float_positional(value, trim="-") for value in values]
        return Key((place,), names, codes)
    if (numbered := np.isfinite(column)).any():
        words = np.where(numbered, np.char.mod(b"%.17g", column), words)
    values, codes = distinct(words)
    names = [value.decode(errors="replace").rstrip(":=") for value in values.tolist()]
    return Key((place,), names, codes)


def _joined(a: Key, b: Key) -> Key:
    pairs, codes = distinct(a.codes * len(b.names) + b.codes)
    names = [f"{a.names[pair // len(b.names)]} {b.names[pair % len(b.names)]}" for pair in pairs]
    return Key(a.places + b.places, [name.strip() for name in names], codes)


def _finer(key: Key | None, other: Key) -> Key:
    """Both together, unless one of them tells the series apart as well."""
    if key is None:
        return other
    both = _joined(key, other)
    return next((k for k in (key, other) if len(k.names) == len(both.names)), both)


def _restarts(key: Key, times: Array) -> bool:
    """Whether the series follow one another, and the clock starts again with each."""
    changes = np.flatnonzero(np.diff(key.codes))
    if len(changes) != len(key.names) - 1:
        return False
    steps = np.diff(times)
    forward = 1 if np.nanmedian(steps) >= 0 else -1
    return bool(np.mean(forward * steps[changes] < 0) > 0.5)
