"""`cbdsbl inspect`."""

import json
import shlex
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from cbdsbl.cli.shared.options import argument, flag
from cbdsbl.cli.shared.reading import Reading, as_options, with_reading
from cbdsbl.errors import printable
from cbdsbl.formats.recordings.reader import open_recording
from cbdsbl.formats.recordings.source import Source

_FIRST = 4  # values shown of each channel


@with_reading
def inspect(
    paths: Annotated[list[Path], argument("A recording, or a file per sensor.", "RECORDING...")],
    as_json: Annotated[bool, flag("--json", "Print the same as JSON.")] = False,
    *,
    reading: Reading,
) -> None:
    """Show how a recording is read: what was guessed, its channels, and what was not used."""
    with open_recording(paths, reading.columns, reading.hints) as source:
        found = summary(source)
    if as_json:
        print(json.dumps(found, indent=1, allow_nan=False))
    else:
        print("\n".join(map(printable, _lines(found))))


def summary(source: Source) -> dict[str, Any]:
    """All channels share their times. `span` is in seconds, and `rate` in hertz."""
    timing: dict[str, Any] = dict.fromkeys(("rate", "start", "end", "span"))
    if (times := source.times) is not None and np.isfinite(times).all():
        span = float(np.ptp(times).round(6) if source.utc else np.ptp(times))
        steps = np.abs(np.diff(times)) if len(times) == source.length else np.zeros(1)
        step = float(np.median(steps) if span else 0) or span / max(source.length - 1, 1)
        start, end = (_moment(float(time), source.utc) for time in (times[0], times[-1]))
        timing = {"rate": 1 / step if step else None, "start": start, "end": end, "span": span}
    first = source.read(0, min(_FIRST, source.length)).T.tolist()
    channels = [
        {
            "name": name,
            "samples": source.length,
            **timing,
            "gaps": source.gaps[at] if source.gaps else 0,
            "first": [[v.real, v.imag] if isinstance(v, complex) else v for v in first[at]],
        }
        for at, name in enumerate(source.names)
    ]
    return {
        "description": asdict(source.description),
        "options": as_options(source.description),
        "channels": channels,
        "notes": list(source.notes),
    }


def _moment(seconds: float, utc: bool) -> str | float:
    if not utc or not 0 <= seconds < 2**37:
        return seconds
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def _lines(found: dict[str, Any]) -> list[str]:
    options = [f"  {shlex.quote(word)}" for word in found["options"]]
    lines = ["Read as:", *options, ""] if options else []
    if isinstance((one := found["channels"][0])["start"], str):
        lines += [f"From {one['start']} to {one['end']}", ""]
    rows = [["Channel", "Samples", "Rate", "Span", "Gaps", "First values"]]
    for each in found["channels"]:
        values = (complex(*value) if isinstance(value, list) else value for value in each["first"])
        rows.append([
            each["name"], f"{each['samples']:,}", _rate(each["rate"]),
            "-" if each["span"] is None else f"{each['span']:,.10g} s", f"{each['gaps']:,}",
            ", ".join(f"{value:.6g}" for value in values),
        ])  # fmt: skip
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return [*lines, "", *found["notes"]] if found["notes"] else lines


def _rate(rate: float | None) -> str:
    if rate is None:
        return "-"
    return f"{rate:.6g} Hz" if rate >= 1 else f"every {1 / rate:.6g} s"
