"""The options of `cbdsbl node` that say what a stream's payloads hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction
from functools import partial
from typing import Annotated, Any

from cbdsbl.cli.shared.options import flag, option, split_names
from cbdsbl.errors import InputError
from cbdsbl.formats.streams.clocks import TICKS_PER_SECOND, Clock
from cbdsbl.formats.streams.line_protocol import line_records
from cbdsbl.formats.streams.payloads import Decoder
from cbdsbl.formats.streams.raw_windows import RawWindows
from cbdsbl.formats.streams.readings import exact, rows_by_name
from cbdsbl.formats.streams.records import ARRIVAL, RecordReadings, json_records, number_records
from cbdsbl.formats.streams.senml import SenmlReadings
from cbdsbl.formats.streams.series import Interleaving, TagTrial
from cbdsbl.formats.streams.timed_frames import TimedFrames
from cbdsbl.formats.streams.uptime import Uptime
from cbdsbl.formats.streams.windows import Parse, Windows
from cbdsbl.formats.zones import time_zone
from cbdsbl.protocol.machine import Throttle

MakeDecoder = Callable[[int], Decoder]  # given m
Payload = StrEnum("Payload", "frame number json influx senml")
TimeUnit = StrEnum("TimeUnit", "s ms us ns")

_LATENESS = 1.0
_TIME = {"time_field", "time_unit", "time_zone", "uptime"}
_GATHERING = {"lateness", "names"}
_FIELDS = {"value_field", "index_field", "name_field", "where"}
_TAKES = {
    Payload.frame: _TIME,
    Payload.number: _GATHERING,
    Payload.json: _GATHERING | _TIME | _FIELDS,
    Payload.influx: _GATHERING | _TIME | _FIELDS,
    Payload.senml: _GATHERING,
}


@dataclass(frozen=True)
class MakeRawDecoder:
    make: MakeDecoder  # given the samples in a window

    def __call__(self, n: int) -> Decoder:
        return self.make(n)


def payload_options(
    payload: Annotated[
        Payload, option("Whole frames, or single readings in one of these forms.")
    ] = Payload.frame,
    window: Annotated[float | None, option("The time that one frame covers.", "SECONDS")] = None,
    lateness: Annotated[
        float | None, option("Wait this long past a window.", "SECONDS", f"{_LATENESS:g}")
    ] = None,
    names: Annotated[
        list[str] | None, option("Take only this series, or one for each row of y.", "A,B")
    ] = None,
    value_field: Annotated[str | None, option("The measurement.", "PATH", "value")] = None,
    time_field: Annotated[
        str | None, option(f"Its time, or `{ARRIVAL}`.", "PATH", "timestamp, or else arrival")
    ] = None,
    time_unit: Annotated[TimeUnit | None, option("Of a numeric time.", shown="by size")] = None,
    time_zone: Annotated[str | None, option("Of a time that names none.", "ZONE", "UTC")] = None,
    uptime: Annotated[
        bool, flag("--uptime", "The time counts from the device's start, in ms or --time-unit.")
    ] = False,
    index_field: Annotated[str | None, option("Its row of y.", "PATH", "by time")] = None,
    name_field: Annotated[str | None, option("What --names matches.", "PATH", "name")] = None,
    where: Annotated[
        list[str] | None, option("Take only the records that have this.", "PATH=VALUE")
    ] = None,
    raw: Annotated[
        bool, flag("--raw", "A reading is the signal's value at its time; a number by default.")
    ] = False,
) -> MakeDecoder | None:
    """None for whole frames that need no clock."""
    payload = Payload.number if raw and payload == Payload.frame else payload
    given = _given(
        lateness=lateness, names=names or None, value_field=value_field, time_field=time_field,
        time_unit=time_unit, time_zone=time_zone, uptime=uptime or None, index_field=index_field,
        name_field=name_field, where=where or None,
    )  # fmt: skip
    _refuse_others(payload, given)
    if payload == Payload.frame and window is None and not given:
        return None
    if window is None or not 1e-6 <= window < math.inf:
        needy = _flag(next(iter(given), "payload frame")) if payload == Payload.frame else ""
        needy = "--raw" if raw else needy
        raise InputError(
            f"{needy or f'--payload {payload}'} needs --window: a frame's seconds, 1e-6 or more."
        )
    wait = _LATENESS if lateness is None else lateness
    if not 0 <= wait < math.inf:
        raise InputError(f"--lateness is {wait}. Give a number of seconds, zero or more.")
    rows = _rows(names, index_field, name_field, raw)

    def make(m: int) -> Decoder:
        if len(rows) not in (0, 1, m):
            raise InputError(f"--names has {len(rows)} names, but phi has {m} rows. Give 1 or {m}.")
        # A frame, or readings with a row of their own, may be stamped a window before they go.
        by_slot = payload != Payload.frame and not index_field and len(rows) < 2
        # The device's own count says which row of phi it measured, so it moves by whole windows.
        clock = _clock(given, window / m if by_slot else window, wait, exact(window, "window"))
        if payload == Payload.frame:
            return TimedFrames(window, clock, time_field or "timestamp")
        trial = TagTrial(m, window / m) if by_slot and not uptime else None
        search = Interleaving(exact(window, "window") / m) if by_slot else None
        parse = _parser(payload, rows, given, clock, search, trial)
        return Windows(parse, m, window, wait, Throttle().warn)

    def make_raw(n: int) -> Decoder:
        clock = _clock(given, window / n, wait, Fraction(0))
        parse = _parser(payload, rows, given, clock, Interleaving(None))
        return RawWindows(parse, n, window, wait, Throttle().warn)

    return MakeRawDecoder(make_raw) if raw else make


def _rows(
    names: list[str] | None, index_field: str | None, name_field: str | None, raw: bool
) -> dict[str, int | None]:
    series = split_names(names, "--names") or []
    rows = rows_by_name(series)
    if len(rows) < len(series):
        raise InputError("--names holds a name twice. Give each once.")
    if index_field and len(rows) > 1:
        raise InputError("Both --index-field and several --names say the row. Give only one.")
    if name_field and not rows:
        raise InputError("--name-field says where to look for --names. Add --names.")
    if raw and (index_field or len(rows) > 1):
        raise InputError("--raw takes one series. Give one of --names, and no --index-field.")
    return rows


def _clock(given: dict[str, Any], slot: float, lateness: float, step: Fraction) -> Clock:
    """An uptime is moved to the time of day by a multiple of `step`, or by any amount for 0."""
    unit, zone, uptime = given.get("time_unit"), given.get("time_zone"), None
    if "uptime" in given:
        if given.get("time_field") == ARRIVAL or zone:
            raise InputError(
                f"--uptime is a count, so it has no --time-zone and is not the {ARRIVAL}. "
                "Leave one out."
            )
        uptime = Uptime(TICKS_PER_SECOND[unit or "ms"], step)
    return Clock(slot, lateness, unit, time_zone(zone) if zone else None, uptime)


def _parser(
    payload: Payload,
    rows: dict[str, int | None],
    given: dict[str, Any],
    clock: Clock,
    search: Interleaving | None,
    trial: TagTrial | None = None,
) -> Parse:
    if payload == Payload.senml:
        return SenmlReadings(clock, rows)
    if payload == Payload.number:
        return RecordReadings(number_records, clock, rows=rows, interleaving=search)
    fields = {name: value for name, value in given.items() if name.endswith("_field")}
    if given.keys() & _TIME:  # they would have no effect on an arrival
        fields.setdefault("time_field", "timestamp")
    if not all("=" in each[1:] for each in given.get("where", [])):
        raise InputError("--where needs a path and a value, as in --where tags.host=pi.")
    where = dict(each.split("=", 1) for each in given.get("where", []))
    make = partial(RecordReadings, clock=clock, rows=rows, where=where, interleaving=search)
    if payload == Payload.json:
        return make(json_records, trial=trial, **fields)
    fields.setdefault("value_field", "value")
    for name, path in fields.items():  # a bare key is a field's
        if path not in ("name", "timestamp", ARRIVAL) and not path.startswith(("fields.", "tags.")):
            fields[name] = f"fields.{path}"
    begun: list[str] = []
    return make(partial(line_records, begun=begun), begun=begun, **fields)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _refuse_others(payload: Payload, given: dict[str, Any]) -> None:
    for name in given:
        if name not in _TAKES[payload]:
            forms = " or ".join(form for form, taken in _TAKES.items() if name in taken)
            raise InputError(
                f"{_flag(name)} is for --payload {forms}. Change --payload, or leave it out."
            )


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
