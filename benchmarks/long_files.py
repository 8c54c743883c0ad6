"""Long recordings.

`compress` runs with its defaults on noise in 8 channels. The WAV files have 16 bits at 48 kHz.
Times are medians of three, without the start of Python, for 150 s against 15 s of WAV and 600,000
against 60,000 rows of CSV. The benchmark writes about 3 GB.
"""

import io
import shutil
import subprocess
import sys
import tempfile
import wave
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
from typer.main import get_command

from benchmarks.figures import Figure, Results, published
from benchmarks.timing import race
from cbdsbl.__main__ import _application

RATE, CHANNELS = 48_000, 8
# A child's ru_maxrss would count this process's memory too.
_PEAK = """
import atexit, runpy
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
runpy.run_module("cbdsbl", run_name="__main__")
"""


def run() -> Results:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_wav(folder / "long.wav", 660)
        command = [sys.executable, "-P", "-c", _PEAK, "compress", "long.wav", "--out", "problem"]
        done = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
        peak = int(done.stdout.split()[-1]) * 1024 / 1e6
        yield from published(Figure("Peak memory for an 11-minute WAV", peak, " MB", most=1000))
        shutil.rmtree(folder / "problem")
        yield from published(_growth(folder, ".wav", _write_wav, 15, "seconds"))
        yield from published(_growth(folder, ".csv", _write_csv, 60_000, "rows"))


def _growth(
    folder: Path, suffix: str, write: Callable[[Path, int], None], size: int, unit: str
) -> Figure:
    """In this process, since the start-up of another would flatter the ratio."""
    usual, long = folder / f"usual{suffix}", folder / f"long{suffix}"
    write(usual, size)
    write(long, 10 * size)
    short, tenfold = race(partial(_compress, usual), partial(_compress, long), rounds=3)
    detail = f"{size:,} {unit} in {short:.2f} s, {10 * size:,} in {tenfold:.2f} s"
    return Figure(f"Time for ten times the {suffix} file", tenfold / short, most=12, detail=detail)


def _compress(path: Path) -> None:
    words = ["compress", str(path), "--out", f"{path}.problem", "--overwrite"]
    with redirect_stdout(io.StringIO()):
        get_command(_application(words[:1])).main(words, standalone_mode=False)


def _write_wav(path: Path, seconds: int) -> None:
    second = np.random.default_rng(0).integers(-(2**14), 2**14, (RATE, CHANNELS)).astype("<i2")
    with wave.open(str(path), "wb") as file:
        file.setparams((CHANNELS, 2, RATE, 0, "NONE", ""))
        for _ in range(seconds):
            file.writeframesraw(second.tobytes())


def _write_csv(path: Path, rows: int) -> None:
    samples = np.random.default_rng(0).normal(size=(rows, CHANNELS))
    np.savetxt(path, samples, "%.7f", ",", header=",".join("abcdefgh"), comments="")
