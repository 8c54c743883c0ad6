"""Dates and times of day that are written as text, a column at a time."""

import calendar
import re

import numpy as np

from cbdsbl.formats.storage import Array
from cbdsbl.formats.zones import DAY, ZONES

ORDERS = "ymd", "dmy", "mdy", "dmy-or-mdy", "hms"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_FIRST_YEAR, _LAST_YEAR = 1900, 2200
_MONTH_STARTS = np.arange(f"{_FIRST_YEAR}", f"{_LAST_YEAR + 1}", dtype="M8[M]").astype("M8[D]")
_MOST_FORMS = 500
# These match a cell whose digits are all replaced by 0.
_DATES = [
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<first>00?)[-/.](?P<second>00?)[-/.](?P<third>0000|00)",
    r"(?P<day>00?)[-/. ]*(?P<name>[a-z]{3})[a-z]*[-/., ]*(?P<year>0000|00)",
    r"(?P<name>[a-z]{3})[a-z.]*[- ]+(?P<day>00?)[-, ]+(?P<year>0000)",
]
_TIME = (
    r"(?P<h>00?){0}(?P<m>00)(?:{0}(?P<s>00)(?:[.,:](?P<part>0{{1,9}})0*)?)? ?(?P<half>[ap]m)? ?"
    r"\(?(?P<zone>z|[a-z]{{3,4}})?(?:(?P<sign>[-+])(?P<zone_h>00?):?(?P<zone_m>00)?)?"
    r"(?: \(?[a-z]{{3,4}})?\)?"
)
_FORMS = [
    re.compile(rf"[\[ ]*{form}[\] ]*")
    for form in (
        *(rf"(?:[a-z]+,? )?{date}(?:[-t_, ]+{_TIME.format('[-:.]?')})?" for date in _DATES),
        rf"[a-z]+ (?P<name>[a-z]+) +(?P<day>00?) {_TIME.format(':')} (?P<year>0000)",  # as ctime
        _TIME.format(":"),
    )
]


def date_order(cells: Array) -> str | None:
    """One of the `ORDERS`, or None unless most cells are dates or times.

    The right order of day and month reads most dates, and leaves the smallest steps.
    """
    if cells.dtype.kind == "M":
        return "ymd"
    tried = {re.sub(rb"\d", b"0", cell) for cell in cells[:: len(cells) // 20 + 1].tolist()}
    if not any(map(_match, tried)) or not (fields := _all_fields(cells)):
        return None
    dotted = any(b"00.00" in form[:6] for form in tried)
    # With dots the day comes first, unless that leaves far larger steps than the year does.
    weights = {"dmy": 1, "ymd": 20} if dotted else {"dmy": 1, "mdy": 1, "ymd": 1}
    if "year" in fields or "first" not in fields:
        weights = {"ymd" if "year" in fields else "hms": 1}
    dates = {order: _dates(fields, order) for order in weights}
    costs = {
        order: (np.isnan(date).sum(), weights[order] * np.nansum(np.abs(np.diff(date))))
        for order, date in dates.items()
    }
    best, *ties = (order for order in costs if costs[order] == min(costs.values()))
    if costs[best][0] >= len(cells) / 2:
        return "hms" if b"00.00.00" in tried else None
    sure = dotted or all(np.array_equal(dates[best], dates[tie], equal_nan=True) for tie in ties)
    return best if sure else "dmy-or-mdy"


def read_stamps(cells: Array, order: str) -> tuple[Array, bool]:
    """Seconds, with NaN where a cell cannot be read; and whether no cell states its zone."""
    if cells.dtype.kind == "M":
        return (cells - np.datetime64(0, "s")) / np.timedelta64(1, "s"), True
    if len(cells) > 1000 and np.mean(cells[1:1000] == cells[:999]) > 0.4:  # sensors share a stamp
        starts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]])
        seconds, local = read_stamps(cells[starts], order)
        return np.repeat(seconds, np.diff(starts, append=len(cells))), local
    fields = _all_fields(cells, order)
    seconds = _dates(fields, order) if fields else np.full(len(cells), np.nan)
    if order != "hms" and "time" in fields:
        seconds += np.where(np.isnan(fields["time"]), 0, fields["time"])
    return seconds, "zoned" not in fields


def distinct(cells: Array) -> tuple[Array, Array]:
    """The sorted values, and each cell's place among them. Quick when they are few."""
    values = np.unique(cells[:: len(cells) // 997 + 1])
    if len(values) == 1 and cells.tobytes() == values.tobytes() * len(cells):
        return values, np.zeros(len(cells), np.intp)
    codes = np.searchsorted(values, cells).clip(max=len(values) - 1)
    if len(others := cells[values[codes] != cells]):
        values = np.union1d(values, others)
        codes = np.searchsorted(values, cells)
    return values, codes


def date_seconds(year: Array, month: Array, day: Array) -> Array:
    """Since 1970, and NaN for what is no date."""
    if len(year) > 1000:  # neighbouring rows mostly share their date
        new = (np.diff(year) != 0) | (np.diff(month) != 0) | (np.diff(day) != 0)
        starts = np.flatnonzero(np.r_[True, new])
        if len(starts) < len(year) / 2:
            seconds = date_seconds(year[starts], month[starts], day[starts])
            return np.repeat(seconds, np.diff(starts, append=len(year)))
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    valid = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, 12 * (year - _FIRST_YEAR) + month - 1, 0).astype(int)
    return np.where(valid, (_MONTH_STARTS[months].astype(int) + day - 1.0) * DAY, np.nan)


def _match(form: bytes) -> re.Match[str] | None:
    text = form.decode("latin-1").lower()
    found = next((found for pattern in _FORMS if (found := pattern.fullmatch(text))), None)
    return None if found and found.groupdict().get("name", "jan") not in _MONTHS else found


def _all_fields(cells: Array, order: str = "") -> dict[str, Array]:
    letters = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
    digits = letters - np.uint8(ord("0"))
    forms, codes = distinct((letters - digits * (digits < 10)).view(cells.dtype)[:, 0])
    fields: dict[str, Array] = {}
    for code, form in enumerate(forms.tolist() if len(forms) <= _MOST_FORMS else ()):
        if found := _match(form.replace(b"00.00.00", b"00:00:00") if order == "hms" else form):
            rows = slice(None) if len(forms) == 1 else np.flatnonzero(codes == code)
            for name, values in _fields(found, digits[rows]).items():
                if name not in fields:
                    fields[name] = np.full(len(cells), np.nan)
                fields[name][rows] = values
    return fields


def _fields(found: re.Match[str], digits: Array) -> dict[str, Array | float]:
    parts = {name: text for name, text in found.groupdict().items() if text}

    def number(name: str) -> Array:
        total = np.zeros(len(digits) if name in parts else 1, np.int32)
        for at in range(*found.span(name)):
            total *= 10
            total += digits[:, at]
        return total

    dates = parts.keys() & {"year", "month", "day", "first", "second", "third"}
    fields: dict[str, Array | float] = {name: number(name) for name in dates}
    if "name" in parts:
        fields["month"] = _MONTHS.index(parts["name"]) + 1
    if "h" in parts:
        hours = number("h") % 12 + 12 * (parts["half"] == "pm") if "half" in parts else number("h")
        zone = (60 * number("zone_h") + number("zone_m")) * (-1 if parts.get("sign") == "-" else 1)
        if "sign" in parts or parts.get("zone") in ZONES:
            fields["zoned"] = 1
            zone += 0 if "sign" in parts else 60 * ZONES[parts["zone"]]
        fraction = number("part") / 10 ** len(parts.get("part", ""))
        fields["time"] = 60 * (60 * hours + number("m") - zone) + number("s") + fraction
    return fields


def _dates(fields: dict[str, Array], order: str) -> Array:
    """In seconds; for `hms`, the times. Dates that read two ways count from the first."""
    nothing = np.broadcast_to(np.nan, len(next(iter(fields.values()))))
    if order == "hms":
        return fields.get("time", nothing)
    if order == "dmy-or-mdy":
        dates = min(
            (_dates(fields, each) for each in ("dmy", "mdy")), key=lambda d: np.isnan(d).sum()
        )
        return np.asarray(dates - np.fmin.reduce(dates))
    if "year" in fields:
        return date_seconds(fields["year"], fields["month"], fields["day"])
    given = zip(order, ("first", "second", "third"), strict=True)
    part = {letter: fields.get(name, nothing) for letter, name in given}
    return date_seconds(part["y"], part["m"], np.where(part["d"] <= 31, part["d"], 0))


def is_calendar_word(word: str) -> bool:
    names = (*calendar.day_name, *calendar.month_name[1:], "AM", "PM", "day", "night")
    return any(word.lower() in (name.lower(), name[:3].lower()) for name in names)
