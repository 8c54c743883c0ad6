"""Frames as they travel in a stream: one JSON object each."""

import json
import math
import re
import time
from collections import Counter
from typing import Any, NamedTuple, Protocol

import numpy as np
import orjson

from cbdsbl.errors import InputError, log
from cbdsbl.formats.problem.node_data import numeric
from cbdsbl.formats.storage import Array

MAX_PAYLOAD_BYTES = 2**24
LONGEST_TIMESTAMP = 256  # characters
_FORM = 'Send one JSON object, as {"frame": 7, "y": [0.1, 0.2]}.'
DECIMAL = r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?>(?:[eE][-+]?[0-9]++)?)"
_LOST = {"", "nan", "-nan", "null", "none", "n/a", "unavailable", "unknown", "undefined"}
# As printf and Arduino write what is no number. A string is matched only to be passed over.
_BARE_WORD = re.compile(
    r'("(?>(?:\\.|[^\\"])*)"?)|(-?nan\b|undefined\b)|(-?inf\b|ovf\b)', re.IGNORECASE
)

Timestamp = float | str | None


class Frame(NamedTuple):
    number: int | None  # None for the one after the last
    y: Array
    timestamp: Timestamp = None


class Received(bytes):
    """A payload from a source that knows when it came, and on which topic."""

    arrival: float  # Unix time, or NaN for a line of a file
    topic: str
    untimed = False  # set once a reading in it has been given the time of arrival

    def __new__(cls, payload: bytes, arrival: float, topic: str = "") -> "Received":
        self = super().__new__(cls, payload)
        self.arrival, self.topic = arrival, topic
        return self


def arrival_of(payload: bytes) -> float:
    return payload.arrival if isinstance(payload, Received) else time.time()


def topic_of(payload: bytes) -> str:
    return payload.topic if isinstance(payload, Received) else ""


class Decoder(Protocol):
    """Turns a stream's payloads into frames, in rising order. Times are in seconds."""

    dropped: Counter[str]  # single readings that it left out, by the reason

    @property
    def held(self) -> int:
        """How many of the latest payloads must be fed again to rebuild the frames not given yet."""

    @property
    def kept(self) -> int:
        """How many single readings it has put in a window."""

    def feed(self, payload: bytes, now: float) -> list[Frame]:
        """The frames that this payload completes. Raises InputError for a bad one."""

    def expire(self, now: float) -> list[Frame]:
        """The frames that have waited long enough. At the end of input, `now` is infinite."""


class WholeFrames:
    """Each payload is a frame. `null` marks a lost value, and `y_imag` makes y complex."""

    held = kept = 0

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self._warned = self._counting = False

    def feed(self, payload: bytes, now: float) -> list[Frame]:
        fields = parse_json(payload)
        if not isinstance(fields, dict) or not isinstance(fields.get("y"), list):
            raise InputError(f'It has no list "y". {_FORM}')
        y = _numbers(fields["y"], "y")
        if "y_imag" in fields:
            imaginary = _numbers(fields["y_imag"], "y_imag")
            if imaginary.shape != y.shape:
                raise InputError('"y_imag" and "y" differ in shape. Give both the same.')
            y = y.astype(complex)
            y.imag = imaginary
        number, given = self._label(fields, payload)
        timestamp = as_timestamp(given)
        if timestamp is not given and not self._warned:  # the frame itself is good
            self._warned = True
            log.warning(
                'Left out a "timestamp" of %.40r. Give a finite number, or up to %d characters.',
                given, LONGEST_TIMESTAMP,
            )  # fmt: skip
        return [Frame(number, y, timestamp)]

    def expire(self, now: float) -> list[Frame]:
        return []

    def _label(self, fields: dict[str, Any], payload: bytes) -> tuple[int | None, object]:
        """The frame's number and its timestamp."""
        number = fields.get("frame")
        if isinstance(number, str) and re.fullmatch(r" *[0-9]{1,16}(\.0*)? *", number):
            number = int(number.partition(".")[0])
        if isinstance(number, float) and number.is_integer():
            number = int(number)
        if number is not None and (type(number) is not int or not 0 <= number <= 2**53):
            raise InputError(f'"frame" is {number!r:.40}. Give a whole number from 0 to 2^53.')
        if number is None and not self._counting and "timestamp" in fields:
            self._counting = True
            log.info(
                'Frames with no "frame" are counted, whatever their "timestamp". In lockstep, add '
                "--window SECONDS to match them with other nodes' by time"
            )
        return number, fields.get("timestamp")


def as_timestamp(value: object) -> Timestamp:
    """The value itself, if an estimate's line can carry it."""
    if isinstance(value, str):
        return value if len(value) <= LONGEST_TIMESTAMP else None
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if type(value) is int else None


def resembles_frame(payload: bytes) -> bool:
    """Whether a bad payload was meant as a frame, even if it lost its start or its end."""
    text = payload.strip()
    return b'"y"' in text or text.endswith(b"]}") or (text[:1] == b"{" and text[-1:] != b"}")


def is_lost(value: object) -> bool:
    """Whether it is one of the ways in which devices say that they have no measurement."""
    if isinstance(value, str):
        return value.strip().lower() in _LOST
    return value is None or (isinstance(value, float) and math.isnan(value))


def as_text(payload: bytes) -> str:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"It is over {MAX_PAYLOAD_BYTES // 2**20} MiB. Send smaller frames.")
    try:
        return payload.decode(
            "utf-16" if payload[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:  # digits are the same in every other encoding that devices use
        return payload.decode("cp1252", "replace")


def parse_json(payload: bytes) -> Any:
    try:
        if len(payload) <= MAX_PAYLOAD_BYTES:
            return orjson.loads(memoryview(payload))  # it takes no subclass of bytes
    except orjson.JSONDecodeError:
        pass  # `json` is slower, but also takes NaN
    text = as_text(payload).strip("\0")  # C's end of a string is often sent along
    text = _BARE_WORD.sub(lambda word: word[1] or ("NaN" if word[2] else "Infinity"), text)
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"It is not JSON ({error!s:.80}). Send one whole JSON value in each line or message."
        ) from None


def _is_plain(row: object) -> bool:
    return isinstance(row, list) and set(map(type, row)) <= {float, int}


def _numbers(values: object, name: str) -> Array:
    def filled(value: object, depth: int) -> object:
        if isinstance(value, list) and depth:
            return [filled(each, depth - 1) for each in value]
        if isinstance(value, str) and re.fullmatch(DECIMAL, value.strip()):
            return float(value)
        if is_lost(value):
            return math.nan
        if isinstance(value, str | bool):
            raise InputError(f'"{name}" is not numeric: it holds {value!r:.40}. Send numbers.')
        return value

    if isinstance(values, list) and set(map(type, values)) == {float}:  # as nearly always
        return np.array(values)
    if isinstance(values, list) and all(map(_is_plain, values)):  # rows of snapshots
        return numeric(values, name, "The frame")
    return numeric(filled(values, 2), name, "The frame")
