"""Reading a CSV file.

50 MB of text in 8 channels is read as `compress` reads it, and by `pandas.read_csv` with its
defaults. Both may use every core. Times are medians of five, with the libraries loaded.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.figures import Figure, Results, Row
from benchmarks.timing import race
from cbdsbl.formats.recordings.reader import read_recording

BYTES, CHANNELS, DISTINCT_ROWS = 50_000_000, 8, 20_000
FORMS = ("numbers", "full precision", "dates and gaps", "decimal commas")


def write(path: Path, form: str, size: int) -> Path:
    rng = np.random.default_rng(0)
    spelling = "%.17g" if form == "full precision" else "%.4f"
    cells = np.char.mod(spelling, 20 + rng.standard_normal((DISTINCT_ROWS, CHANNELS)))
    names = [f"sensor{place}" for place in range(CHANNELS)]
    if dated := form == "dates and gaps":
        cells[rng.random(cells.shape) < 0.01] = ""
    rows = [",".join(row) for row in cells.tolist()]
    count = int(size / (np.mean([len(row) + 1 for row in rows]) + 20 * dated))
    lines = [rows[at % DISTINCT_ROWS] for at in range(count)]
    if dated:
        times = (np.datetime64("2024-03-01T00:00:00") + np.arange(count)).astype(str).tolist()
        names, lines = ["time", *names], list(map(",".join, zip(times, lines, strict=True)))
    text = "\n".join([",".join(names), *lines, ""])
    path.write_text(text.replace(",", ";").replace(".", ",") if form == "decimal commas" else text)
    return path


def run() -> Results:
    with tempfile.TemporaryDirectory() as folder:
        for form in FORMS:
            large = write(Path(folder, "large.csv"), form, BYTES)
            usual = write(Path(folder, "usual.csv"), form, BYTES // 10)
            marks = {"sep": ";", "decimal": ","} if form == "decimal commas" else {}
            ours, theirs, tenth = race(
                partial(read_recording, large),
                partial(pd.read_csv, large, **marks),
                partial(read_recording, usual),
                rounds=5,
            )
            for name, other, most in (("pandas.read_csv", theirs, 2), ("5 MB", tenth, 12)):
                detail = f"{ours:.3f} s against {other:.3f} s"
                name = f"50 MB of CSV against {name}, {form}"
                yield Figure(name, ours / other, most=most, detail=detail)
            cells = {"Time": f"{ours:.2f} s", "Against pandas": f"{ours / theirs:.1f}×"}
            yield Row(form.capitalize(), cells)
