"""InfluxDB's line protocol, read into records of the shape that Telegraf gives them in JSON."""

import re
from collections.abc import Iterator
from typing import Any

from cbdsbl.errors import InputError
from cbdsbl.formats.streams.payloads import as_text, topic_of

_KEY = r"(?>(?:\\.|[^\\,= ])+)"
_OPEN_STRING = r'"(?>(?:\\[\s\S]|[^\\"])*)'
_VALUE = rf'{_OPEN_STRING}"|[^," ]++'
_TAG = re.compile(rf",({_KEY})=({_KEY})")
_FIELD = re.compile(rf"({_KEY})=({_VALUE})")
_LINE = re.compile(
    rf"(?P<name>(?>(?:\\.|[^\\, ])+))(?P<tags>(?>(?:{_TAG.pattern})*))"
    rf" +(?P<fields>{_FIELD.pattern}(?>(?:,{_FIELD.pattern})*))(?: +(?P<time>-?\d+))?"
)
_UNFINISHED = re.compile(
    rf"(?>(?:\\.|[^\\ ])+) +(?>(?:{_FIELD.pattern},)*){_KEY}={_OPEN_STRING}\\?"
)
_LONGEST_STRING = 2**16  # InfluxDB's limit
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}


def _lines(payload: bytes, begun: list[str]) -> Iterator[str]:
    """A string may hold line breaks. One that runs into a whole record was cut off instead."""
    for line in as_text(payload).split("\n"):
        whole = _LINE.fullmatch(line.strip()) if begun else None
        if whole and (whole["time"] or begun[0].startswith(whole["name"])):
            yield begun.pop()
        line = f"{begun.pop()}\n{line}" if begun else line.lstrip()
        if len(line) < _LONGEST_STRING and _UNFINISHED.fullmatch(line) and line[0] != "#":
            begun.append(line)
        elif line and line[0] != "#":
            yield line.rstrip()
    if begun and topic_of(payload):  # a message is whole, but a file comes line by line
        yield begun.pop()


def line_records(payload: bytes, begun: list[str] | None = None) -> Iterator[Any]:
    """`begun` carries a record that is unfinished from one payload to the next."""
    for line in _lines(payload, [] if begun is None else begun):
        if not (found := _LINE.fullmatch(line)):
            yield InputError(
                f"{line!r:.60} is not in line protocol. Send NAME,TAG=A FIELD=1.5 TIME."
            )
            continue
        fields = _FIELD.findall(found["fields"])
        yield {
            "name": _unescaped(found["name"]),
            "tags": {_unescaped(key): _unescaped(tag) for key, tag in _TAG.findall(found["tags"])},
            "fields": {_unescaped(key): _value(value) for key, value in fields},
            **({"timestamp": _whole(found["time"])} if found["time"] else {}),
        }


def _unescaped(text: str) -> str:
    return re.sub(r"\\([,= ])", r"\1", text)


def _whole(digits: str) -> int | str:
    return int(digits) if len(digits) <= 20 else digits


def _value(text: str) -> object:
    if text.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", text[1:-1])
    if re.fullmatch(r"-?\d+[iu]", text):
        return _whole(text[:-1])
    return _BOOLEANS.get(text.lower(), text)
