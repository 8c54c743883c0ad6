"""InfluxDB's line protocol, read into records of the shape that Telegraf gives them in JSON."""

import re
from collections.abc import Iterator
from typing import Any

from cbdsbl.errors import InputError
from cbdsbl.formats.streams.payloads import as_text

_KEY = r"(?>(?:\\.|[^\\,= ])+)"
_VALUE = r'"(?>(?:\\.|[^\\"])*)"|[^," ]++'
_TAG = re.compile(rf",({_KEY})=({_KEY})")
_FIELD = re.compile(rf"({_KEY})=({_VALUE})")
_LINE = re.compile(
    rf"(?P<name>(?>(?:\\.|[^\\, ])+))(?P<tags>(?>(?:{_TAG.pattern})*))"
    rf" +(?P<fields>{_FIELD.pattern}(?>(?:,{_FIELD.pattern})*))(?: +(?P<time>-?\d+))?"
)
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}


def line_records(payload: bytes) -> Iterator[dict[str, Any] | InputError]:
    for text in as_text(payload).split("\n"):
        line = text.strip()
        if not line or line.startswith("#"):
            continue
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
