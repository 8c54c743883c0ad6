"""Readings in SenML's JSON form (RFC 8428)."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from cbdsbl.errors import InputError
from cbdsbl.formats.streams.clocks import Clock
from cbdsbl.formats.streams.payloads import is_lost, parse_json
from cbdsbl.formats.streams.readings import Reading, as_label, exact

_VERSION = 10
_FIRST_ABSOLUTE_TIME = 2**28
_OTHER_VALUES = {"vs", "vb", "vd", "s"}
_LARGEST = 10**308


class SenmlReadings:
    """A series is a name with a unit (section 5.1.3), and each row takes one series.

    `rows` picks records by their whole name or by `n` alone, perhaps followed by @UNIT.
    """

    def __init__(self, clock: Clock, rows: dict[str, int | None] | None = None) -> None:
        self._clock, self._rows = clock, rows
        self._series: dict[int | None, tuple[str, str]] = {}  # by row

    def __call__(self, payload: bytes) -> list[Reading | None]:
        series, absolute, arrival = dict(self._series), [], None
        readings: list[Reading | None] = []
        for record in _with_bases(parse_json(payload)):
            if "v" not in record:
                continue
            own, unit = _text(record, "n"), _text(record, "u") or _text(record, "bu")
            name, row = _text(record, "bn") + own, None
            if self._rows:
                ways = f"{name}@{unit}", f"{own}@{unit}", name, own
                if not (chosen := [way for way in ways if way in self._rows]):
                    readings.append(None)
                    continue
                row = self._rows[chosen[0]]
            series[row] = _same_series(series.get(row, (name, unit)), name, unit)
            when, value = _with_base(record, "t"), math.nan
            if not is_lost(record["v"]):
                value = float(_with_base(record, "v"))
            if when < _FIRST_ABSOLUTE_TIME:
                arrival = arrival or self._clock.arrival(payload, row)
                when += arrival
            else:
                absolute.append(when)
            readings.append(Reading(when, value, row, float(when)))
        self._series = series
        self._clock.place(absolute, payload)
        return readings


def _same_series(first: tuple[str, str], name: str, unit: str) -> tuple[str, str]:
    first_name, first_unit = first
    if name != first_name:
        raise InputError(
            f"The readings are of both {first_name!r:.80} and {name!r:.80}. Choose with --names."
        )
    if unit and first_unit and unit != first_unit:
        raise InputError(
            f"The readings of {name!r:.80} are in both {first_unit!r:.20} and {unit!r:.20}. "
            f"Choose one, as with --names {f'{name}@{first_unit}'!r:.110}."
        )
    return name, first_unit or unit


def _with_base(record: dict[str, Any], label: str) -> Fraction:
    total = exact(record.get(f"b{label}", 0), f"b{label}") + exact(record.get(label, 0), label)
    if abs(total) > _LARGEST:
        raise InputError("A value or time is too large with its base. Correct it.")
    return total


def _with_bases(pack: Any) -> Iterator[dict[str, Any]]:
    """Each record, with the base fields that are in force at it."""
    if not isinstance(pack, list) or not all(isinstance(record, dict) for record in pack):
        raise InputError('It is not a SenML pack. Send a list of records, as [{"n": "a", "v": 1}].')
    bases: dict[str, Any] = {}
    for record in pack:
        if must := next((label for label in record if label.endswith("_")), None):
            raise InputError(
                f"The field {must!r:.40} must be understood, and is not. Leave it out."
            )
        if exact(record.get("bver", _VERSION), "bver") > _VERSION:
            raise InputError(f"It is SenML version {record['bver']}. Send version {_VERSION}.")
        bases |= {label: record[label] for label in ("bn", "bt", "bu", "bv") if label in record}
        # A missing value counts as zero beside a base value, unless the record only sets bases.
        implied = "bv" in bases and record.keys() & {"n", "t"} and not record.keys() & _OTHER_VALUES
        yield bases | ({"v": 0} if implied else {}) | record


def _text(record: dict[str, Any], label: str) -> str:
    text = record.get(label, "")
    if not isinstance(text, str):
        raise InputError(f'"{label}" is {text!r:.40}. Give a string.')
    return as_label(text)
