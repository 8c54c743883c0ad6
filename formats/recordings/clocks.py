"""The time of each row: a guess at the columns that tell it and their formats, and its reading."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import InputError, counted, listed
from cbdsbl.formats.recordings.bookkeeping import CALENDAR, calendar_seconds, finite, spaced, varies
from cbdsbl.formats.recordings.columns import Columns, references, select
from cbdsbl.formats.recordings.stamps import ORDERS, date_seconds, read_stamps
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Hints, Table
from cbdsbl.formats.zones import DAY, HOUR, ZONES, zone_in_name

_DATES = {"date"}, {"year", "doy"}, {"year", "month", "day"}
_UNIX = {"unix": 1, "unix-ms": 1e3, "unix-us": 1e6, "unix-ns": 1e9}  # ticks in a second
_UNITS = {  # the seconds in each, and its other names
    "ms": (1e-3, "msecs?|millis(econds?)?"),
    "us": (1e-6, "[µμ]s|usecs?|micros(econds?)?"),
    "ns": (1e-9, "nanos(econds?)?"),
    "min": (60, "minutes?"),
    "h": (3600, "hrs?|hours?"),
    "d": (DAY, "days?|mjd"),
    "s": (1, "secs?|seconds?|^(elapsed( time)?|x value)$"),
}
_BARE_TIME = "t", "time", "zeit", "temps"  # in seconds, unless the values are serial dates
_NUMBERS = (*_UNIX, *_UNITS, "serial", "digits", "count", *CALENDAR)
_SERIAL_1970 = 25_569  # spreadsheets count days from 30 December 1899
_SERIALS = 36_526, 55_000  # from the year 2000 to 2050
_LOGGING_STEPS = np.r_[
    np.outer([1, 60], [1, 2, 3, 5, 10, 15, 20, 30]).ravel(), HOUR * np.r_[1:5, 6, 8, 12, 24]
]
_ZONE_IN_CELL = r":\d\d\S* (?:[AP]M )?\(?([A-Z][A-Za-z]{2,3})\b"

Parts = dict[int, str]  # the format of each column, by its place. Their times add up


class Clock(NamedTuple):
    times: Array  # NaN for a row that has none
    utc: bool = False  # whether they count from 1970
    in_seconds: bool = True  # or in a unit that the file does not name
    local: bool = False  # they state no zone


def guess_time(path: Path, found: Columns, hints: Hints, notes: list[str]) -> Hints:
    """Fills in the time's columns, formats and zone."""
    if list(hints.time_columns) == ["none"]:
        return hints
    formats = {at: part for part, at in found.calendar.items()} | found.stamps
    places = select(path, found.names, hints.time_columns)
    for at in {*found.counters, *places} - {*formats, *found.text}:
        formats[at] = number_format(found.glance.samples[:, at].real, spaced(found.names[at]))
    parts = {at: formats.get(at, "ymd") for at in places} or _likeliest(found, formats)
    if len(hints.time_format) > len(parts):
        raise InputError(f"{path}: give --time-columns a column for each --time-format.")
    for at in list(parts)[len(hints.time_format) :]:
        first, name = found.glance.samples[0, at].real, found.names[at]
        is_bare = spaced(name) in (*_BARE_TIME, "timestamp")
        if is_bare and _SERIALS[0] <= first < _SERIALS[1]:
            notes.append(
                f"{name} may hold seconds (s) or a spreadsheet's dates (serial). Read it as "
                f"{parts[at]}. If that is wrong, give --time-format."
            )
    zones = (zone_in_name(found.names[at]) for at in parts)
    return replace(
        hints,
        time_columns=references(found.names, list(parts)) or ["none"],
        time_format=[*hints.time_format, *list(parts.values())[len(hints.time_format) :]],
        time_zone=hints.time_zone or next(filter(None, zones), None),
    )


def read_clock(path: Path, found: Columns, hints: Hints, notes: list[str]) -> Clock | None:
    """From a description. Its zone is left to be applied for each sensor."""
    if list(hints.time_columns) == ["none"]:
        return None
    places, table = select(path, found.names, hints.time_columns), found.table
    parts = dict(zip(places, hints.time_format, strict=True))
    for at, form in parts.items():
        if form not in (allowed := ORDERS if at in found.text else _NUMBERS):
            choices = listed(list(allowed), most=40)
            raise InputError(f"{path}: for {found.names[at]}, --time-format takes {choices}.")
        cell = table.text[at].cell if at in found.text else ""
        word = re.search(_ZONE_IN_CELL, cell) or re.search(r"[(\[]([A-Z]{2,3}T)\b", found.names[at])
        if word and word[1].lower() not in ZONES and not hints.time_zone:
            notes.append(f"{word[1]} names no one zone, so it counts as UTC. Give --time-zone.")
    if "dmy-or-mdy" in parts.values():
        notes.append("Day and month read either way. For dates, give --time-format dmy or mdy.")
    found.keep_time(places)
    clock = _read(table, parts)
    if np.isfinite(clock.times).mean() < 0.25:
        raise InputError(
            f"{path} has no times as {listed(hints.time_format)} in {listed(hints.time_columns)}. "
            "Correct --time-columns or --time-format."
        )
    return clock


def evenly_timed(clock: Clock | None) -> tuple[Array | None, list[str]]:
    """The times to keep with rows that count as evenly spaced, and where they are not."""
    if clock is None or not clock.in_seconds or len(clock.times) < 2:
        return None, []
    times, known = clock.times, np.isfinite(clock.times)
    if not known.all():
        times = np.interp(np.arange(len(times)), np.flatnonzero(known), times[known])
    steps = np.diff(times)
    usual = np.median(steps[:: len(steps) // 4096 + 1])
    notes = ["The times run backwards. The rows keep their order."] if usual < 0 else []
    usual = usual or np.median(steps[steps != 0] if steps.any() else 0)
    odd = steps[np.abs(steps - usual) > 0.9 * abs(usual)]
    if np.count_nonzero(odd == 0) > len(steps) / 10:  # the clock is coarser than the rows
        odd = odd[odd != 0]
    if len(odd):
        notes.append(
            f"Rows count as evenly spaced, but the clock leaves its step of {usual:.6g} s "
            f"{counted(len(odd), 'time')}. Its largest jump is {odd[np.abs(odd).argmax()]:.6g} s."
        )
    return np.array(times), notes


def named_clock(column: Array, name: str) -> Clock | None:
    """From numbers that are known to be times. None if they never change."""
    clock = read_column(column, number_format(column, spaced(name)))
    return clock if varies(clock.times) else None


def number_format(column: Array, name: str) -> str:
    values = finite(column)
    first, usual = values[0] if len(values) else 0, np.abs(np.diff(np.unique(values[:100])))
    dated = re.search("dat[eu]|fecha", name)
    if (first > 1e11 or dated) and np.isfinite(_from_digits(values[:100])).sum() > len(usual) * 0.9:
        return "digits"
    for form, ticks in _UNIX.items():
        if 9e8 <= first / ticks < 2.9e9 and not re.search("millis|micros|up ?time", name):
            return form
    named = (
        u for u, (_, also) in _UNITS.items() if re.search(rf"(?<![a-z])({u}|{also})(?![a-z])", name)
    )
    unit = next(named, None)
    of_days = unit in (None, "d") and _SERIALS[0] <= first < _SERIALS[1] and _are_days(values[:100])
    if (dated and 20_000 < first < 80_000) or of_days:
        return "d" if re.search("jd|julian", name) else "serial"
    return unit or ("s" if name in _BARE_TIME else "count")


def _are_days(values: Array) -> bool:
    """Whether their step, as a part of a day, is one that loggers use."""
    if not len(steps := np.diff(np.unique(values))):
        return False
    step = DAY * steps[steps < 1.5 * np.median(steps)].mean()
    nearest = _LOGGING_STEPS[np.abs(step / _LOGGING_STEPS - 1).argmin()]
    if not nearest % (3 * HOUR):  # 1/8, 1/4, 1/2 and 1 suit seconds too, so the start must tell
        minutes = values * 1440
        if np.abs(minutes - minutes.round()).max() > 0.02 or (values.round(3) == values).all():
            return False
    return bool(abs(step / nearest - 1) < 0.02)


def read_column(column: Array, form: str) -> Clock:
    """A column of numbers, or of text in one of the `ORDERS`."""
    if form in ORDERS:
        seconds, local = read_stamps(column, form)
        return Clock(seconds, form not in ("hms", "dmy-or-mdy"), local=local)
    column = np.where(np.isinf(column), np.nan, column.real)
    if form in _UNIX:
        return Clock(column / _UNIX[form], utc=True)
    if form in _UNITS:
        return Clock(column * _UNITS[form][0], local=True)
    if form == "serial":  # a spreadsheet saves too few digits for a whole second to stay whole
        seconds = (column - _SERIAL_1970) * DAY
        is_slow = np.nanmax(seconds) - np.nanmin(seconds) > 2 * len(np.unique(seconds))
        return Clock(np.round(seconds, 0 if is_slow else 3), utc=True, local=True)
    if form == "digits":
        return Clock(_from_digits(column), utc=True, local=True)
    return Clock(column, in_seconds=False)


def _read(table: Table, parts: Parts) -> Clock:
    clocks = [
        read_column(table.words[at] if form in ORDERS else table.samples[:, at], form)
        for at, form in parts.items()
        if form not in CALENDAR
    ]
    if calendar := {form: at for at, form in parts.items() if form in CALENDAR}:
        dated = any(date <= calendar.keys() for date in _DATES)
        clocks.append(Clock(calendar_seconds(table, calendar), dated, local=True))
    (times, *others), utc, in_seconds, local = zip(*clocks, strict=True)
    if list(parts.values()) == ["hms"]:
        others = [DAY * np.cumsum(np.diff(times, prepend=times[0]) < -0.9 * DAY)]  # midnights
    return Clock(sum(others, times), any(utc), all(in_seconds), all(local))


def _likeliest(found: Columns, formats: Parts) -> Parts:
    """Of several clocks, the one that tells most rows apart, and then one with a date."""
    table, calendar = found.glance, {at: part for part, at in found.calendar.items()}
    singles = [{at: formats[at]} for at in (*found.stamps, *found.counters)]
    singles.insert(len(found.stamps), calendar)
    dates, others, times_of_day = list[Parts](), list[Parts](), list[Parts]()
    for parts in filter(None, singles):
        clock = _read(table, parts)
        times, is_dated = finite(clock.times), clock.utc or "dmy-or-mdy" in parts.values()
        (dates if is_dated and not (times % DAY).any() else others).append(parts)
        if "hms" in parts.values() or (parts is calendar and "year" not in found.calendar):
            times_of_day.append(parts)
        elif "serial" in formats.values() and 0 <= times.min() <= times.max() <= 1:
            times_of_day.append(dict.fromkeys(parts, "d"))
    joined = [date | time for date in dates for time in times_of_day]
    ranks = []
    for parts in (candidates := [*dates, *joined, *others]):
        clock = _read(table, parts)
        # In steps of a half, so that a date is not given up for a few more distinct times.
        fineness = round(float(np.log2(len(np.unique(clock.times[:4096])))))
        ranks.append((varies(clock.times), clock.in_seconds, fineness, clock.utc, not clock.local))
    return candidates[ranks.index(max(ranks))] if ranks and max(ranks)[0] else {}


def _from_digits(column: Array) -> Array:
    """As in 20140101 or 20140101000000."""
    digits = len(f"{np.fmax.reduce(column, initial=0):.0f}")
    date, time = np.divmod(column * 10.0 ** (14 - digits), 10**6)
    date = np.where((digits in (8, 10, 12, 14)) & (date >= 197e5) & (date < 21e6), date, np.nan)
    seconds = date_seconds(date // 10**4, date // 100 % 100, date % 100)
    return np.asarray(seconds + time // 10**4 * 3600 + time // 100 % 100 * 60 + time % 100)
