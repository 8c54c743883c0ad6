"""Messages to and from msgpack: [version, kind, fields...], each field checked on receipt."""

import types
import typing
from collections.abc import Callable
from functools import cache
from operator import call
from typing import Annotated, Any, Literal

import msgpack

from cbdsbl.errors import MalformedError
from cbdsbl.protocol.limits import MAX_MESSAGE_BYTES, MAX_SITES, MAX_TEXT
from cbdsbl.protocol.messages import (
    FIRST_RELEASE_FIELDS,
    KINDS,
    VERSION,
    Assignment,
    Message,
    Overview,
    Register,
)

_NUMBER = {kind: number for number, kind in KINDS.items()}

_Reader = Callable[[Any], Any]


def encode(message: Message) -> bytes:
    """Optional fields that are None are left off the end."""
    fields: list[Any] = [
        VERSION,
        _NUMBER[type(message)],
        *_trimmed(message, len(message) - len(message._field_defaults)),
    ]
    if type(message) in (Register, Assignment, Overview):
        fields = [_shortest(field) for field in fields]
    data: bytes = msgpack.Packer(buf_size=1024).pack(fields)  # the default allocates 256 kB
    return data


def decode(data: bytes) -> Message:
    if len(data) > MAX_MESSAGE_BYTES:
        raise MalformedError(f"{len(data)} bytes, over the limit of {MAX_MESSAGE_BYTES}")
    try:
        array = msgpack.unpackb(
            data, use_list=False, max_array_len=2 * MAX_SITES, max_map_len=0, max_ext_len=0
        )
        version, number = array[:2] if type(array) is tuple else ()
    except (ValueError, TypeError, msgpack.UnpackException):
        raise MalformedError("not a msgpack array of version, kind and fields") from None
    if type(version) is not int or version != VERSION:
        raise MalformedError(
            f"protocol version {version!r:.20}, where this agent speaks {VERSION}; "
            "run the same release of cbdsbl on both sides"
        )
    if type(number) is not int or number not in KINDS:
        raise MalformedError(f"unknown kind {number!r:.20}")
    kind: type = KINDS[number]
    message: Message = _record_reader(kind)(array[2:])
    return message


def _shortest(field: Any) -> Any:
    if type(field) is list:
        return [_shortest(item) for item in field]
    least = FIRST_RELEASE_FIELDS.get(type(field))
    return field if least is None else _trimmed(field, least)


def _trimmed(record: tuple[Any, ...], least: int) -> tuple[Any, ...]:
    end = len(record)
    while end > least and record[end - 1] is None:
        end -= 1
    return record[:end]


@cache
def _record_reader(kind: Any) -> _Reader:
    readers = [_reader(hint, name) for name, hint in kind.__annotations__.items()]
    defaults = tuple(kind._field_defaults.values())
    required = len(readers) - len(defaults)

    def read(fields: Any) -> Any:
        if type(fields) is not tuple or len(fields) < required:
            raise MalformedError(f"{kind.__name__} needs {required} fields")
        # Extra fields are ignored, which is how a later release can add some.
        return tuple.__new__(
            kind, (*map(call, readers, fields), *defaults[len(fields) - required :])
        )

    return read


def _reader(hint: Any, name: str) -> _Reader:
    origin, args = typing.get_origin(hint), typing.get_args(hint)

    def refuse(value: Any) -> Any:
        raise MalformedError(f"bad {name}: {value!r:.40}")

    if origin is Annotated:
        base, low, high = args
        allowed = (int,) if base is int else (int, float)
        return lambda v: v if type(v) in allowed and low <= v <= high else refuse(v)
    if origin in (typing.Union, types.UnionType):
        present = _reader(args[0], name)
        return lambda v: None if v is None else present(v)
    if origin is Literal:
        return lambda v: v if type(v) is str and v in args else refuse(v)
    if origin is list:
        item = _reader(args[0], name)
        return lambda v: [item(each) for each in v] if type(v) is tuple else refuse(v)
    if origin is tuple:
        parts = [_reader(arg, name) for arg in args]
        return lambda v: (
            tuple(part(each) for part, each in zip(parts, v, strict=True))
            if type(v) is tuple and len(v) == len(parts)
            else refuse(v)
        )
    if hint is str:  # printable, since it may end up in a log
        return lambda v: (
            v if type(v) is str and len(v) <= MAX_TEXT and v.isprintable() else refuse(v)
        )
    if hint in (bytes, bool):
        return lambda v: v if type(v) is hint else refuse(v)
    return _record_reader(hint)
