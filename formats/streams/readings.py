"""Single readings, and the numbers that they hold."""

import math
import re
import unicodedata
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

from cbdsbl.errors import InputError
from cbdsbl.formats.streams.payloads import DECIMAL, Timestamp, is_lost

# A unit holds no digit but a power, so that dates, lists and hexadecimal are not cut short.
_WITH_UNIT = re.compile(
    rf"\s*({DECIMAL})\s*((?![xX]|[eE]\b)(?:[^\W\d_]|[%°℃℉])(?:[^\d,;:=]{{0,11}}[^\d\s,;:=])?[23]?)?\s*"
)
SWITCH = ("true", "false", "on", "off")


class Reading(NamedTuple):
    time: Fraction  # seconds, exact so that no slot's edge is rounded
    value: float  # NaN if the sensor says that it is lost
    row: int | None = None  # of y; None to go by the time
    stamp: Timestamp = None  # the time as it was written


class TwoSeriesError(InputError):
    """`others` has the stamps and values of the readings that were given before it showed."""

    others: frozenset[tuple[Timestamp, float]] = frozenset()


def rows_by_name(names: list[str]) -> dict[str, int | None]:
    """One name picks a series. Several pick a series each, for the rows of y in order."""
    return {as_label(name): row if len(names) > 1 else None for row, name in enumerate(names)}


def as_label(value: object) -> str:
    """As it would be typed in an option, with one spelling for each accent."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return unicodedata.normalize("NFC", text.strip())


def exact(number: object, name: str) -> Fraction:
    """The decimal that was written, quoted or not: 0.1 is one tenth."""
    with suppress(ValueError, OverflowError):
        if isinstance(number, str):
            number = int(number) if number.strip().isdigit() else float(number)
        if isinstance(number, int | float) and math.isfinite(number):
            return Fraction(repr(number))  # refuses True and False
    raise InputError(f'"{name}" is {number!r:.40}. Give a finite number.')


def measurement(value: object, name: str) -> tuple[float, str]:
    """The number, or NaN for a lost one, and the unit that was written after it."""
    if is_lost(value):
        return math.nan, ""
    if isinstance(value, str) and (found := _WITH_UNIT.fullmatch(value.replace("\u2212", "-"))):
        return float(exact(found[1], name)), found[2] or ""
    if isinstance(value, bool | str) and str(value).lower() in SWITCH:
        remedy = "It is a switch's state: choose a finite number, or send 0 and 1"
    elif isinstance(value, dict | list) and value:
        step = next(iter(value)) if isinstance(value, dict) else 0
        remedy = f"Give the path to a finite number, as --value-field {name}.{step!s:.40}"
    elif isinstance(value, str):
        remedy = "Give one finite number, with a point for its decimals"
    else:
        return float(exact(value, name)), ""
    raise InputError(f'"{name}" is {value!r:.40}. {remedy}.')
