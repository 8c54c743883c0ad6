"""`cbdsbl assess`."""

import json
import os
import shlex
import sys
import textwrap
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from cbdsbl.assessment.advice import DEFAULT_TARGET, LONE
from cbdsbl.assessment.comparison import Assessment, assess_recording
from cbdsbl.assessment.examples import as_bars, error_table, error_title
from cbdsbl.assessment.runs import FRAME_RATE
from cbdsbl.assessment.table import table_of
from cbdsbl.cli.shared.options import argument, flag, option, split_names
from cbdsbl.cli.shared.output import check_page
from cbdsbl.cli.shared.progress import progress_bar
from cbdsbl.cli.shared.reading import Reading, as_options, with_reading
from cbdsbl.errors import InputError, SetupError, log, printable
from cbdsbl.formats.storage import make_folder, write_atomically
from cbdsbl.study.sweep import local_workers

_WIDTH = 96
_MOST_WORKERS = 6  # the default choices


@with_reading
def assess(
    path: Annotated[Path, argument("A row per sample, a column per channel.", "RECORDING")],
    frame: Annotated[
        list[str] | None, option("Samples per frame.", "N,…", "256, or less if the file is short")
    ] = None,
    m: Annotated[
        list[str] | None, option("Measurements kept.", "M,…", "1/16, 1/8 and 1/4 of the frame")
    ] = None,
    basis: Annotated[
        list[str] | None,
        option("Of dct, dft, wavelet and identity.", "NAME,…", "dct, and the sparsest other"),
    ] = None,
    raw: Annotated[bool, flag("--raw", "Keep m samples of each frame, at random times.")] = False,
    target: Annotated[float, option("The NMSE that is good enough.", "DB")] = DEFAULT_TARGET,
    seed: Annotated[int, option("Seed of the projections and the topology.")] = 0,
    as_json: Annotated[bool, flag("--json", "Print the rows and the advice as JSON.")] = False,
    out: Annotated[Path | None, option("Also write a page with plots.", "FILE.html")] = None,
    *,
    reading: Reading,
) -> None:
    """Find out whether cbdsbl pays on a recording, and with which m and basis."""
    if out is not None:
        check_page(out, "cbdsbl assess --out")
        make_folder(out.parent)
    choices = _numbers(frame, "--frame"), _numbers(m, "--m"), split_names(basis, "--basis")
    with _workers() as workers:
        recording = reading.read(path)
        for note in recording.notes:
            log.info("%s", note)
        with progress_bar() as show:
            found = assess_recording(recording, *choices, target, seed, show, raw, workers)
    commands = _next_commands(found, path, reading, target, seed, raw)
    if as_json:
        print(json.dumps({**asdict(found), "next": commands}, indent=1, allow_nan=False))
    else:
        _print(found, commands)
    if out is not None:
        from cbdsbl.assessment.page import render

        write_atomically(out, render(found, path.name, commands).encode())
        log.info("The page is %s.", out)


@contextmanager
def _workers() -> Iterator[Executor | None]:
    """A process for each core, or None where processes would not help or cannot be had."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with ExitStack() as stack:
        workers = None
        if cores > 1:
            with suppress(OSError, NotImplementedError):  # no shared memory, or too many processes
                workers = stack.enter_context(local_workers(min(cores, _MOST_WORKERS), fork=True))
        try:
            yield workers
        except BrokenExecutor:
            raise SetupError(
                "A worker process was ended, perhaps for lack of memory. Give a shorter recording, "
                "fewer --columns, or more memory."
            ) from None


def _numbers(given: list[str] | None, name: str) -> list[int] | None:
    texts = split_names(given, name)
    try:
        return None if texts is None else [int(text) for text in texts]
    except ValueError:
        raise InputError(f"{name} takes whole numbers, as in `{name} 32,64`.") from None


def _next_commands(
    found: Assessment, path: Path, reading: Reading, target: float, seed: int, raw: bool
) -> list[str]:
    def on_recording(command: str, **options: object) -> str:
        options = {**options, "seed": seed or None}
        words = ["cbdsbl", command, str(path)] + ["--raw"] * raw
        words += [f"--columns={','.join(reading.columns)}"] if reading.columns else []
        words += [f"--{name}={value}" for name, value in options.items() if value is not None]
        return shlex.join(words + as_options(reading.hints))

    row, own_target = found.recommended, None if target == DEFAULT_TARGET else target
    if row is None:
        frame = max(each["frame"] for each in found.rows)
        bases = None if raw else "dct,dft,identity"
        return [on_recording("assess", frame=frame, m=frame // 2, basis=bases, target=own_target)]
    frame, m, basis = row["frame"], row["m"], row["basis"]
    if row["method"] in (*LONE, "server"):  # no network to run; what is left is to tune m
        factors = (0.5, 0.75, 1) if row["nmse_db"] <= target else (1, 2, 4)
        nearby = sorted({max(round(m * factor), 1) for factor in factors})
        tried = ",".join(str(each) for each in nearby if each < frame)
        return [on_recording("assess", frame=frame, m=tried, basis=basis, target=own_target)]
    fit = path if row["method"] == "fitted" else None
    compress = on_recording("compress", frame=frame, m=m, basis=basis, fit=fit, out="problem")
    mode = f" --mode track --frame-rate {FRAME_RATE}" if row["method"] == "track" else ""
    return [compress, f"cbdsbl run problem --out result{mode}"]


def _print_table(title: str, cells: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}:")
    for texts in cells:
        print(printable("  ".join(map(str.rjust, texts, widths))))


def _print(found: Assessment, commands: list[str]) -> None:
    print(textwrap.fill(printable(" ".join(found.notes)), _WIDTH))
    heads, lines = table_of(found)
    for title, field in (
        ("NMSE in dB; lower is better, and * is recommended", "error"),
        ("Traffic for the whole recording", "traffic"),
    ):
        cells = [heads] + [
            [*choice, *("*" * cell.recommended + getattr(cell, field) for cell in own)]
            for choice, own in lines
        ]
        _print_table(title, cells)
    _print_table(error_title(found.signal), error_table(found.signal))
    print("", *map(printable, as_bars(found.signal["stretches"][0])), sep="\n")
    print(f"\n{textwrap.fill(found.advice, _WIDTH)}")
    purpose = "Next, to try other choices" if len(commands) == 1 else "Next"
    print(f"{purpose}: {printable(' && '.join(commands))}")
