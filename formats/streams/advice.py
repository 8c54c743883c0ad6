"""When no payload can be used, shows one and the options that would read it."""

import shlex
from contextlib import suppress
from typing import Any

from cbdsbl.errors import InputError, listed, log, printable
from cbdsbl.formats.streams.line_protocol import line_records
from cbdsbl.formats.streams.payloads import Decoder, Frame, as_text, topic_of
from cbdsbl.formats.streams.readings import measurement
from cbdsbl.formats.streams.records import TIME_KEYS, json_records, leaves, number_records

_REJECTED, _IGNORED = 3, 30  # payloads, after which it speaks
_UPTIME_KEYS = ("millis", "uptime", "uptime_ms", "ms", "ticks")
_SHOWN = 200  # characters


class Advising:
    """A Decoder that watches another, until that has used a payload."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self._used = self._said = False
        self._rejected = self._ignored = 0
        self._sample, self._fault = b"", ""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._decoder, name)

    def feed(self, payload: bytes, now: float) -> list[Frame]:
        if self._used:
            return self._decoder.feed(payload, now)
        try:
            frames = self._decoder.feed(payload, now)
        except InputError as error:
            self._rejected += 1
            self._unused(payload, str(error))
            raise
        self._used = bool(frames or self.held or self.dropped.total())
        if not self._used:
            self._ignored += 1
            self._unused(payload, "It is not of the series that --names or --where asks for.")
        return frames

    def conclude(self) -> None:
        """At the end of the input."""
        if self._sample and not self._used:
            raise InputError(f"Nothing in the input could be used. {self._advice()}")

    def _unused(self, payload: bytes, fault: str) -> None:
        if not self._said:
            if not self._sample or options_for(payload):
                self._sample, self._fault = payload, fault
            if self._rejected >= _REJECTED or self._ignored >= _IGNORED:
                self._said = True
                log.warning("No message could be used so far. %s", self._advice())

    def _advice(self) -> str:
        text = self._sample[: _SHOWN + 1].decode(errors="replace").strip()
        shown = printable(text[:_SHOWN]) + "..." * (len(self._sample) > _SHOWN)
        topic = printable(topic_of(self._sample))
        options = options_for(self._sample)
        remedy = "No --payload reads its form; docs/formats.md has those that are read"
        if options:
            remedy = f"Its form is read by: {printable(options)}"
        return f"One is{f', on {topic}' if topic else ''}: `{shown}`. {self._fault} {remedy}"


def options_for(payload: bytes) -> str:
    """The options of `cbdsbl node` for payloads like this one, or nothing."""
    with suppress(InputError):
        records = json_records(payload)
        if records and all(isinstance(each, dict) for each in records):
            if isinstance(records[0].get("y"), list):
                return "--payload frame"
            packed = as_text(payload).lstrip().startswith("[")
            if packed and any("v" in each for each in records):
                return "--payload senml --window SECONDS"
            return _with_fields("json", records[0], "")
    with suppress(InputError):
        if _is_measurement(number_records(payload)[0]["value"]):
            return "--payload number --window SECONDS"
        for record in line_records(payload):
            if isinstance(record, dict):
                return _with_fields("influx", record["fields"], record["name"])
    return ""


def _with_fields(form: str, record: dict[str, Any], name: str) -> str:
    fields = leaves(record)
    keys = {path: path.rpartition(".")[2].lower() for path in fields}
    times = [path for path in fields if keys[path] in TIME_KEYS]
    uptimes = [path for path in fields if keys[path] in _UPTIME_KEYS]
    values = [
        path
        for path, value in fields.items()
        if path not in times + uptimes and not path.startswith("tags.") and _is_measurement(value)
    ]
    if not values:
        return ""
    values.sort(key=lambda path: (keys[path] != "value", keys[path] == "id"))
    words = ["--payload", form, "--window", "SECONDS", "--value-field", values[0]]
    if name:
        words += ["--names", name]
    elif times:
        words += ["--time-field", times[0]]
    elif uptimes and _is_measurement(fields[uptimes[0]]):
        words += ["--time-field", uptimes[0], "--uptime"]
    others = f" (or the field {listed(values[1:], 6)})" if values[1:] else ""
    return f"{shlex.join(words)}{others}"[: 2 * _SHOWN]


def _is_measurement(value: object) -> bool:
    try:
        number, _ = measurement(value, "")
    except InputError:
        return False
    return number == number
