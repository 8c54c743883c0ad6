"""Whole commands on real recordings.

Each is timed once from start to end, right after the same command of version 0.2, with the
bytecode of both cached. `run` solves what `compress` makes of the recording with its defaults.
It needs `CBDSBL_RECORDINGS`.
"""

import compileall
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import cbdsbl
from benchmarks.figures import Figure, MissingInputError, Results, Row, db, shown
from testbed import release

RUNS = {"ecg_long.npy": (5, 10), "microphones.wav": (2, 2)}  # the least gains in time and bytes
ASSESSED, ASSESS_GAIN = "ecg.csv", 3
MOST_LOSS = 0.1  # dB
THEN = release.COMMITS[1]

Environment = dict[str, str]


def timed(environment: Environment, *words: str | Path) -> tuple[float, str]:
    """The seconds that a command takes, and what it prints."""
    command, began = [*release.COMMAND, *map(str, words)], time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return time.perf_counter() - began, done.stdout


def faster(name: str, then: float, now: float, least: float) -> Figure:
    detail = f"{now:.1f} s against {then:.1f} s"
    return Figure(f"Faster than {THEN}, {name}", then / now, least=least, detail=detail)


def compare_run(recording: Path, sides: list[Environment], scratch: Path) -> Results:
    name, problem = f"`run` on {recording.name}", scratch / recording.stem
    timed(sides[0], "compress", recording, "--out", problem)  # which both sides can read
    outs = [scratch / f"{recording.stem}-{when}" for when in ("then", "now")]
    seconds = [
        timed(side, "run", problem, "--out", out)[0] for side, out in zip(sides, outs, strict=True)
    ]
    then, now = (json.loads((out / "report.json").read_bytes()) for out in outs)
    least_speed, least_saving = RUNS[recording.name]
    yield faster(name, seconds[0], seconds[1], least_speed)
    detail = f"{now['bytes'] / 1e6:.2f} MB against {then['bytes'] / 1e6:.2f} MB"
    saving, loss = then["bytes"] / now["bytes"], now["nmse_db"] - then["nmse_db"]
    yield Figure(f"Fewer bytes, {name}", saving, least=least_saving, detail=detail)
    detail = f"{now['nmse_db']:.2f} dB against {then['nmse_db']:.2f} dB"
    yield Figure(f"Loss in NMSE, {name}", loss, " dB", most=MOST_LOSS, detail=detail)
    for label, spent, report in (name, seconds[1], now), (f"{name}, 0.2", seconds[0], then):
        cells = shown(spent, " s"), shown(report["bytes"] / 1e6, " MB"), db(report["nmse_db"], 2)
        yield Row(label, dict(zip(("Time", "Bytes", "NMSE"), cells, strict=True)))


def compare_assess(recording: Path, sides: list[Environment]) -> Results:
    name = f"`assess` on {recording.name}"
    seconds, texts = zip(
        *(timed(side, "assess", recording, "--json") for side in sides), strict=True
    )
    yield faster(name, seconds[0], seconds[1], ASSESS_GAIN)
    rows = [json.loads(text)["recommended"] or {} for text in texts]
    then, now = ([row.get(key) for key in ("method", "basis", "frame", "m")] for row in rows)
    yield Figure(f"The same advice, {name}", now == then, "", 1, detail=f"{now} against {then}")
    yield Row(name, {"Time": shown(seconds[1], " s")})
    yield Row(f"{name}, 0.2", {"Time": shown(seconds[0], " s")})


def run(folder: str | None = None) -> Results:
    if not (folder := folder or os.environ.get("CBDSBL_RECORDINGS")):
        raise MissingInputError("set CBDSBL_RECORDINGS to the folder of the recordings")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sides = [release.unpack(scratch / "release", THEN), dict(os.environ)]
        for package in scratch / "release", Path(cbdsbl.__file__).parent:
            compileall.compile_dir(package, quiet=1)
        for side in sides:  # compiles the libraries too, and brings them into the disk's cache
            timed(side, "assess", "--help")
        for file in RUNS:
            yield from compare_run(Path(folder, file), sides, scratch)
        yield from compare_assess(Path(folder, ASSESSED), sides)
