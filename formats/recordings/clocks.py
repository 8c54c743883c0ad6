"""The time of each row of a table, from whichever columns tell it."""

import re
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import counted
from cbdsbl.formats.recordings.bookkeeping import calendar_seconds, finite, spaced_name
from cbdsbl.formats.recordings.stamps import DAY, Stamps, date_seconds, read_stamps
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Table

_DATES = {"date"}, {"year", "doy"}, {"year", "month", "day"}
_UNITS = {
    "ms|msecs?|millis(econds?)?": 1e-3,
    "[uµμ]s|usecs?|micros(econds?)?": 1e-6,
    "ns|nanos(econds?)?": 1e-9,
    "min|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?|mjd": DAY,
    "s|secs?|seconds?|^(t|time|zeit|temps|elapsed( time)?|x value)$": 1,
}


class Clock(NamedTuple):
    times: Array  # NaN for a row that has none
    utc: bool = False  # whether they count from 1970
    in_seconds: bool = True  # or in a unit that the file does not name


def find_clock(
    table: Table, stamps: dict[int, Stamps], calendar: dict[str, int], counters: list[int]
) -> Clock | None:
    """Of several clocks, the one that tells most rows apart, and then one with a date."""
    if table.times is not None:
        return Clock(table.times, table.utc)
    clocks = _stamped(list(stamps.values()))
    if calendar:
        seconds = calendar_seconds(table, calendar)
        dated = any(date <= calendar.keys() for date in _DATES)
        clocks.append(Clock(seconds, dated))
        for stamp in stamps.values():  # one has the date, and the other the time of day
            if (
                stamp.dated != dated
                and stamp.dated != stamp.timed
                and (dated or "year" not in calendar)
            ):
                clocks.append(Clock(seconds + stamp.seconds, dated or stamp.from_1970))
    others = (place for place in counters if place not in calendar.values())
    clocks += [_counted(table.samples[:, at].real, spaced_name(table, at)) for at in others]
    clocks = [
        clock for clock in clocks if np.fmax.reduce(clock.times) > np.fmin.reduce(clock.times)
    ]
    if len(clocks) < 2:
        return clocks[0] if clocks else None
    return max(clocks, key=lambda clock: (clock.in_seconds, _fineness(clock), clock.utc))


def stamp_columns(table: Table) -> dict[int, Stamps]:
    """The columns of text that hold dates or times, by place."""
    mostly = [at for at in sorted(table.words) if 2 * table.text[at].count > len(table.samples)]
    return {at: stamps for at in mostly if (stamps := read_stamps(table.words[at]))}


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
    odd = steps[np.abs(steps - usual) > 0.9 * abs(usual)]
    if usual and 0 < len(odd) <= len(steps) / 10:
        notes.append(
            f"Rows count as evenly spaced, but the clock leaves its step of {usual:.6g} s "
            f"{counted(len(odd), 'time')}. Its largest jump is {odd[np.abs(odd).argmax()]:.6g} s."
        )
    return np.array(times), notes


def _stamped(stamps: list[Stamps]) -> list[Clock]:
    clocks = [Clock(stamp.seconds, stamp.from_1970) for stamp in stamps if stamp.dated]
    date = next((stamp for stamp in stamps if stamp.dated and not stamp.timed), None)
    for time in (stamp.seconds for stamp in stamps if not stamp.dated):
        if date:
            clocks.append(Clock(date.seconds + time, date.from_1970))
        else:
            midnights = np.diff(time, prepend=time[0]) < -0.9 * DAY
            clocks.append(Clock(time + DAY * np.cumsum(midnights)))
    return clocks


def _counted(column: Array, name: str) -> Clock:
    column = np.where(np.isinf(column), np.nan, column)
    first = finite(column[:100] if np.isfinite(column[0]) else column)[0]
    for digits in (14, 12, 10, 8):  # as in 20140101000000
        if 1970 <= first / 10 ** (digits - 4) < 2100 and (digits > 10 or "dat" in name):
            date, time = np.divmod(column * 10 ** (14 - digits), 10**6)
            seconds = date_seconds(date // 10**4, date // 100 % 100, date % 100)
            seconds += time // 10**4 * 3600 + time // 100 % 100 * 60 + time % 100
            if np.isfinite(seconds).mean() > 0.9:
                return Clock(seconds, True)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 9e8 <= first / per_second < 2.9e9 and not re.search("millis|micros|up ?time", name):
            return Clock(column / per_second, True)
    for unit, seconds_each in _UNITS.items():
        if re.search(rf"(?<![a-z])({unit})(?![a-z])", name):
            return Clock(column * seconds_each)
    return Clock(column, in_seconds=False)


def _fineness(clock: Clock) -> int:
    """In steps of a half, so that a date is not given up for a few more distinct times."""
    return round(float(np.log2(len(np.unique(clock.times[:4096])))))
