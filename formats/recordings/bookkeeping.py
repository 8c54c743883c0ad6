"""Columns of numbers that keep the books: clocks, counters, calendar fields and identifiers."""

import re

import numpy as np

from cbdsbl.formats.recordings.stamps import date_seconds
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Table

TIME, IDENTIFIER = "time or index", "identifier"
RAMP = "ramp"  # counts as an index by its values alone
_CLOCK = re.compile(
    r"(?<![a-z])((up|unix|run)?time(stamp)?|date(time)?|epoch|elapsed|zeit(stempel)?|datum|temps"
    r"|tiempo|fecha|seconds|millis|micros|x value|unnamed|created at|last changed)"
    r"(?![a-z])|^(samples?|row|seq|#|no\.?|nr\.?|ts|unix|utc|mjd)$"
    r"|^\W*((sample|row|frame|packet|record|point|scan|data)\W?)?(index|idx)(?![a-z]| of )"
)
_SHORT_CLOCK = re.compile(r"(t|[mµun]?s|secs?|msec|ticks?)(\W.*)?")
_COUNTER = re.compile(
    r"(?<![a-z])(id|entry|rec(ord)?|rn|seq(uence)?|count(er)?|cnt|packet|frame|fcnt|scan|line|step"
    r"|sample|row|index|idx|n|no|nr|num(ber)?)\W*$"
)
# What a meter counts. At a steady rate it rises just as an index does.
_METERED = re.compile(
    r"(?<![a-z])((im)?pulses?|tips|clicks|revs|revolutions|rotations|turns|events|hits"
    r"|visitors|people|vehicles|cars|odometer|distance|energy|consumption|rain(fall)?|volume|water"
    r"|gas|k?wh|lit(re|er)s?|gallons?|total)(?![a-z])"
)
_NUMBERING = re.compile(r"(?<![a-z])(id|no|nr|num(ber)?|seq(uence)?)\W*$")
_IDENTIFIER = re.compile(r"(?<![a-z])(id|sta|stn|station|site|serial|device)(?![a-z])")
_LOOKED_AT = 4096  # values, which show most signals to be no clock
# Each field's plain names, its short ones, and its range.
CALENDAR = {
    "date": ("yyyymmdd|ymd", "date|datum", 19000101, 22001231),
    "year": ("year|yyyy|jahr|ann[ée]e|año", "yy|yr|y|an", 0, 2200),
    "month": ("month|monat|mois|mes", "mm|mo|mon|m", 1, 12),
    "day": ("day|jour|d[ií]a", "dd|dy|da|d|tag", 1, 31),
    "doy": ("doy|day ?of ?year|jday|julian ?day|yday", "day|jd", 1, 366),
    "hour": ("hour|stunde|heure|hora", "hh|hr|h", 0, 24),
    "hhmm": ("hhmm|hour ?minute|hr ?mn", "time|hour", 0, 2400),
    "minute": ("minute|minuto", "mm|mn|min|mi|m", 0, 59),
    "second": ("second|sekunde|seconde", "ss|sec|s|seconds", 0, 61),
    "milli": ("milliseconds?", "ms|msec|millis", 0, 999),
    "week": ("week|week ?day|day ?of ?week", "dow|wday", 0, 53),
}
_UNNAMED = [
    f"{date} {time}".split()
    for time in ("", "hour", "hhmm", "hour minute", "hour minute second")
    for date in ("year doy month day", "year month day", "year doy", "day month year")
] + [["month", "day", "year", "hour", "minute", "second"][:count] for count in (3, 4, 5, 6)]


def spaced(name: str) -> str:
    """In lower case, with its words apart: `SampleIndex` is `sample index`."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", name).lower().strip()


def spaced_name(table: Table, place: int) -> str:
    return spaced(table.names[place] if table.names else "")


def finite(column: Array) -> Array:
    known = np.isfinite(column)
    return column if known.all() else column[known]


def varies(column: Array) -> bool:
    return bool(np.fmax.reduce(column) > np.fmin.reduce(column))


def find_bookkeeping(table: Table, places: list[int], calendar: dict[str, int]) -> dict[int, str]:
    """Those of `places` that are no signal, each with its kind."""
    found = dict.fromkeys(calendar.values(), TIME)
    for place in places:
        name = spaced_name(table, place)
        if place in found or _wanders(finite(table.samples[:_LOOKED_AT, place]), name):
            continue
        values = finite(table.samples[:, place])
        if len(values) < 2 or (np.iscomplexobj(values) and values.imag.any()):
            continue
        # An oscilloscope puts its time after the cells of its settings.
        first = place == 0 or (not name and place == places[0] and _empty_before(table, place))
        if kind := _counts_time(values.real, name, first):
            found[place] = kind
        elif _IDENTIFIER.search(name) and (values == values[0]).all():
            found[place] = IDENTIFIER
        elif any(_same(table, place, other) for other in found if found[other] in (TIME, RAMP)):
            found[place] = RAMP
    return found


def _wanders(values: Array, name: str) -> bool:
    steps = np.diff(values.real)
    turns = int(min(np.sum(steps > 0), np.sum(steps < 0)))
    return turns > len(steps) / 4 and not _CLOCK.search(name)


def _empty_before(table: Table, place: int) -> bool:
    return min(table.text, default=place) >= place and bool(
        np.isnan(table.samples[0, :place]).all()
    )


def _same(table: Table, place: int, other: int) -> bool:
    a, b = table.samples[:, place], table.samples[:, other]
    return len(a) >= 8 and a[0] == b[0] and a[0] != a[-1] and np.array_equal(a, b)


def _counts_time(values: Array, name: str, first: bool) -> str | None:
    named = bool(_CLOCK.search(name))
    if named and values[0] >= 1e9:
        return TIME
    steps = np.diff(values)
    if not steps.any():
        return TIME if named else None
    rising, usual = np.mean(steps >= 0), np.median(steps[:: len(steps) // _LOOKED_AT + 1])
    even = usual > 0 and np.mean(np.abs(steps - usual) <= usual / 20) >= 0.9
    if named:  # in a table with a row per sensor, a clock starts again with each sensor
        least = 0.75 if _CLOCK.fullmatch(name) and len(values) >= 8 else 0.9
        return TIME if rising >= least or (steps <= 0).all() else None
    if len(values) < 8:
        return TIME if first and even and name in ("t", "n") else None
    if values.min() >= 1e9 and (rising >= 0.99 or _is_recent(values, float(rising))):
        return TIME  # seconds since 1970, or 20140101000000
    if _SHORT_CLOCK.fullmatch(name) and (even or _is_short_clock(name, first, steps)):
        return TIME
    if not first and _METERED.search(name) and not _NUMBERING.search(name):
        return None
    whole = not (values[:_LOOKED_AT] % 1).any()
    if whole and _COUNTER.search(name) and (even or (steps == -1).all() or _skips(steps, name)):
        return TIME
    if first and not name and len(values) >= 32 and (steps > 0).all():
        return RAMP
    counts = whole and (usual == 1 or (not name and len(values) >= 16))
    return RAMP if even and (first or counts) else None


def _is_recent(values: Array, rising: float) -> bool:
    """Whether these are times since 1970 that run backwards, or start again with each sensor."""
    scaled = values[0] / 1000 ** round(np.log10(values[0] / 1.5e9) / 3)
    return bool(1e9 <= scaled <= 2.2e9 and (rising >= 0.9 or rising <= 0.1))


def _is_short_clock(name: str, first: bool, steps: Array) -> bool:
    """A lone T is a temperature too, so it must be the first column to be a clock."""
    if len(steps) < 31 or not (first or re.search(r"\b([mµun]?s|secs?|msec|ticks?)\b", name)):
        return False
    onward = steps[steps != 0]
    regular = np.mean(np.abs(onward - np.median(onward)) <= np.median(onward) / 20) >= 0.9
    return bool((steps > 0).all() or (regular and len(onward) >= 16 and np.mean(steps == 0) >= 0.4))


def _skips(steps: Array, name: str) -> bool:
    """A record's number may skip. A count of pulses, which is a signal, may too."""
    return bool((steps >= 1).all() and not re.search("count|cnt", name))


def find_calendar(table: Table, places: list[int]) -> dict[str, int]:
    """The places of the year, the month and so on, where each has a column."""
    if np.iscomplexobj(table.samples):
        return {}
    if not table.names:
        return _unnamed_calendar(table, places)
    found: dict[str, int] = {}
    plain = set()
    for place in places:
        name = re.sub(r"^#|\W*\(?(utc|gmt|lst|local)\)?$", "", spaced_name(table, place))
        for part in (part for part in CALENDAR if part not in found):
            full, short, _, _ = CALENDAR[part]
            if part == "month" and "hour" in found and not re.fullmatch(full, name):
                continue  # mm after hh
            if re.fullmatch(f"{full}|{short}", name) and _fits(table.samples[:, place], part):
                found[part] = place
                plain |= {place} if re.fullmatch(full, name) else set()
                break
    near = {at for at in found.values() if {at - 1, at + 1} & set(found.values())}
    if not plain and not _runs_on(table, {p: at for p, at in found.items() if at in near}):
        return {}
    return {part: place for part, place in found.items() if place in plain | near}


def _unnamed_calendar(table: Table, places: list[int]) -> dict[str, int]:
    for start in places[:3] if len(table.samples) >= 8 else ():
        fitting = []
        for parts in _UNNAMED:
            found = {part: start + at for at, part in enumerate(parts)}
            if (
                set(found.values()) <= set(places)
                and 1900 <= table.samples[0, found["year"]] <= 2100
                and all(_fits(table.samples[:, at], part) for part, at in found.items())
                and _runs_on(table, found)
            ):
                fitting.append(found)
        if fitting:  # the fewest fields that tell the most rows apart, and then any zeros
            best = max(
                fitting, key=lambda f: (_moves(table, f), "doy" in f and "day" in f, -len(f))
            )
            longer = [f for f in fitting if f.items() >= best.items() and _zeros(table, f, best)]
            return max(longer, key=lambda f: ("minute" in f, len(f)))
    return {}


def _zeros(table: Table, longer: dict[str, int], shorter: dict[str, int]) -> bool:
    return not table.samples[:, [at for part, at in longer.items() if part not in shorter]].any()


def _fits(column: Array, part: str) -> bool:
    values, (_, _, low, high) = finite(column), CALENDAR[part]
    if not (len(values) and low <= values.min() and values.max() <= high):
        return False
    return part == "second" or np.array_equal(values, np.round(values))


def _moves(table: Table, calendar: dict[str, int]) -> int:
    """How many rows are one usual step after the row before."""
    steps = np.diff(calendar_seconds(table, calendar))
    return int(np.sum(steps == np.median(steps[steps != 0]))) if steps.any() else 0


def _runs_on(table: Table, calendar: dict[str, int]) -> bool:
    if len(calendar) < 2 or len(table.samples) < 2:
        return False
    steps = np.diff(calendar_seconds(table, calendar))
    steps = steps[steps != 0]
    return bool(len(steps) and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)


def calendar_seconds(table: Table, calendar: dict[str, int]) -> Array:
    """Since 1970. Fields that the table lacks are those of its first second."""

    def field(part: str, default: int = 0) -> Array:
        if part in calendar:
            return table.samples[:, calendar[part]]
        return np.full(len(table.samples), default)

    if "date" in calendar:
        date = date_seconds(field("date") // 10**4, field("date") // 100 % 100, field("date") % 100)
    elif "doy" in calendar and "month" not in calendar:
        date = date_seconds(field("year", 1970), field("month", 1), field("doy"))
    else:
        date = date_seconds(field("year", 1970), field("month", 1), field("day", 1))
    hours, minutes = np.divmod(field("hhmm"), 100)
    minutes = 60 * (hours + field("hour")) + minutes + field("minute")
    seconds: Array = date + 60 * minutes + field("second") + field("milli") / 1000
    return seconds
