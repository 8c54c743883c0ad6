"""Estimates as they travel in a stream: one JSON object each."""

import json
from typing import Any

import orjson

from cbdsbl.formats.storage import Array
from cbdsbl.formats.streams.payloads import Timestamp


def spaced_line(fields: dict[str, Any]) -> bytes:
    """NaN becomes null. No text among the `fields` may hold a comma or a colon."""
    compact = orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)
    # Scripts that search the lines as text expect json.dumps' spacing.
    return compact.replace(b",", b", ").replace(b":", b": ")


def estimate_line(
    fields: dict[str, Any], timestamp: Timestamp, filled_by: str | None = None
) -> bytes:
    stamp = b"null" if timestamp is None else json.dumps(timestamp).encode()
    last = b"" if filled_by is None else b', "filled_by": "%s"' % filled_by.encode()
    return b'%s, "timestamp": %s%s}' % (spaced_line(fields)[:-1], stamp, last)


def skipped_line(frame: int, timestamp: Timestamp) -> bytes:
    lists = "support", "values", "std", "appeared", "vanished", "events"
    unknown = dict.fromkeys(("error_db", "fit", "missing", "gamma_age"))
    head = {"frame": frame, "status": "skipped", "nodes": 0, "converged": False, "exchanges": 0}
    return estimate_line(head | {name: [] for name in lists} | unknown, timestamp)


def parts(name: str, values: Array) -> dict[str, Any]:
    if values.dtype.kind == "c":
        return {name: values.real.tolist(), f"{name}_imag": values.imag.tolist()}
    return {name: values.tolist()}
