"""From the time on a wall clock to UTC."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.storage import Array

HOUR, DAY = 3600, 86_400
# Hours east of Greenwich. CST, CDT, BST and IST each stand for several zones.
ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
    "eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "awst": 8, "aest": 10, "aedt": 11,
    "nzst": 12, "nzdt": 13, "hst": -10, "akst": -9, "akdt": -8, "pst": -8, "pdt": -7, "mst": -7,
    "mdt": -6, "est": -5, "edt": -4,
}  # fmt: skip
_QUARTER = 900  # clocks change at a quarter of an hour


def time_zone(name: str) -> tzinfo:
    try:
        if name[:1] in ("+", "-"):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        raise InputError(
            f"--time-zone {name!r:.60} is unknown here. Give a name such as Europe/Paris (without "
            "a zone database, run: pip install tzdata), or an offset such as +01:00."
        ) from None


def zone_in_name(name: str) -> str | None:
    """As in `Date Time, GMT-07:00`, `time (CET)` or `time (Europe/Paris)`."""
    if (found := re.search(r"[A-Z]\w+(/[A-Z][\w-]+)+", name)) and found[0] in available_timezones():
        return found[0]
    if found := re.search(r"(?:utc|gmt) ?([-+])(\d\d?):?(\d\d)?", name.lower()):
        return f"{found[1]}{found[2]:0>2}:{found[3] or '00'}"
    words = map(str.lower, re.findall("[A-Z]{3,}", name))
    return next((f"{ZONES[word]:+03}:00" for word in words if word in ZONES), None)


def in_utc(times: Array, series: Iterable[Array], zone: str | None, notes: list[str]) -> Array:
    """`series` has the rows of each sensor. With no zone, only autumn's second hour is moved."""
    if zone and (fixed := time_zone(zone).utcoffset(None)) is not None:
        return times - fixed.total_seconds()
    again = np.zeros(len(times), bool)
    for rows in series:
        again[rows[_second_pass(times[rows])]] = True
    if zone:
        rules, quarters = time_zone(zone), np.nan_to_num(times).clip(-(2**35), 2**35) // _QUARTER
        moments, which = np.unique(2 * quarters + again, return_inverse=True)
        walls = (
            (datetime(1970, 1, 1) + timedelta(seconds=quarter * _QUARTER)).replace(fold=int(fold))
            for quarter, fold in (divmod(moment, 2) for moment in moments.tolist())
        )
        offsets = np.array(
            [(rules.utcoffset(wall) or timedelta()).total_seconds() for wall in walls]
        )
        return np.asarray(times - offsets[which])
    hours = np.unique(times[again] // HOUR)
    hours = hours[(hours + 4 * 24) % (7 * 24) < 4]  # early on a Sunday; 1970 began on a Thursday
    if not len(hours):
        return times
    notes.append(
        "The clock repeats an hour, as when summer time ends. Kept both hours, and counted the "
        "later times an hour on. For true times, give --time-zone."
    )
    shift = np.searchsorted(hours, times // HOUR) + (again & np.isin(times // HOUR, hours))
    return np.asarray(times + HOUR * shift)


def _second_pass(times: Array) -> Array:
    """The places of the readings made after the clock went back an hour, until it caught up."""
    steps = np.diff(times)
    few = steps[:: len(steps) // 4096 + 1]
    usual = np.median(few[np.abs(few) > 0]) if (np.abs(few) > 0).any() else np.inf
    if usual < 0:
        return len(times) - 1 - _second_pass(times[::-1])
    turns = np.flatnonzero((steps > -HOUR) & (steps <= min(max(1.5 * usual, HOUR / 2) - HOUR, 0)))
    hours = times // HOUR if len(turns) else times
    found = [np.zeros(0, int)]
    for turn in turns[: 100 if usual <= HOUR else 0]:
        found.append(turn + 1 + np.flatnonzero(hours[turn + 1 :] == hours[turn]))
    return np.concatenate(found)
