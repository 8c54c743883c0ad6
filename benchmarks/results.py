"""The file of published figures, and the page that is made from it."""

import ast
import json
import os
import platform
import re
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TypedDict

from benchmarks.figures import Row

FILE = Path(__file__).with_name("results.json")
PAGE = Path(__file__).parents[1] / "docs" / "results.md"
FORMAT = 1

# A benchmark that yields no row, such as one that only compares releases, has no section.
GROUPS = {
    "Accuracy": (
        "accuracy", "paper_accuracy", "levels", "noise", "arrays", "rooms", "radio", "recordings",
        "fitted", "raw_signals", "raw_temperatures",
        "hard_streams", "raw_readings", "constants", "structure",
    ),
    "Traffic": ("traffic", "warm_start", "tracking", "idle_traffic", "masking", "eavesdropping"),
    "Speed": (
        "kernels", "peers", "exchange", "lockstep_speed", "track_speed", "track_latency",
        "text_speed", "commands", "scale",
    ),
    "Faults": ("fault_schedules", "fit", "soak", "track_soak", "mixed", "live_locating"),
    "Footprint": ("footprint", "site_memory", "long_files", "containers"),
}  # fmt: skip
NAMES = tuple(name for names in GROUPS.values() for name in names)

_INTRODUCTION = """\
# Results

`make bench` runs every benchmark, saves the figures in `benchmarks/results.json`, and writes this
page, so do not edit it. Run nothing else meanwhile. Each benchmark prints more than is shown here.

A signal has n entries, of which k are nonzero, and a node takes m measurements of it. NMSE is the
error's energy over the signal's, so lower is better. *Shipping* is every node sending its
measurements once, as float32. Both sides of a ratio run on one machine, with one BLAS thread."""


class Measurement(TypedDict):
    version: str
    hardware: str
    rows: dict[str, dict[str, str]]  # cells, by the row's label and the column's heading


def read() -> dict[str, Measurement]:
    stored = json.loads(FILE.read_text(encoding="utf-8"))
    if stored["format"] != FORMAT:
        raise ValueError(f"{FILE} has format {stored['format']}; these benchmarks read {FORMAT}.")
    return dict(stored["benchmarks"])


def record(name: str, rows: Iterable[Row]) -> None:
    """Replace one benchmark's figures, and keep the others'."""
    measured = read()
    measured[name] = Measurement(version=version("cbdsbl"), hardware=_hardware(), rows=dict(rows))
    stored = {"format": FORMAT, "benchmarks": dict(sorted(measured.items()))}
    FILE.write_text(json.dumps(stored, ensure_ascii=False, indent=1) + "\n", encoding="utf-8")
    write_page()


def write_page() -> None:
    PAGE.write_text(page(), encoding="utf-8")


def page() -> str:
    measured, blocks = read(), [_INTRODUCTION]
    for group, names in GROUPS.items():
        blocks.append(f"## {group}")
        for name in filter(measured.__contains__, names):
            blocks.extend(_section(name, measured[name]))
    return "\n\n".join(blocks) + "\n"


def _section(name: str, measured: Measurement) -> Iterator[str]:
    # Parsed and not imported, since some benchmarks need packages that the tests do not.
    source = Path(__file__).with_name(f"{name}.py").read_text(encoding="utf-8")
    title, _, method = (ast.get_docstring(ast.parse(source)) or name).partition("\n")
    yield f"### {title.removesuffix('.')}"
    stamp = f"version {measured['version']}, on {measured['hardware']}"
    yield f"{' '.join(method.split())} (`make bench ONLY={name}`; {stamp}.)"
    columns = list(dict.fromkeys(column for cells in measured["rows"].values() for column in cells))
    lines = [["", *columns], ["---"] * (1 + len(columns))]
    for label, cells in measured["rows"].items():
        lines.append([label, *(cells.get(column, "") for column in columns)])
    yield "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor() or platform.machine()
    python = ".".join(platform.python_version_tuple()[:2])
    return f"{os.cpu_count()} cores of {processor}, Python {python}"
