"""Raw temperatures, and their verdicts.

All 52 motes of the Intel Lab recording report raw readings, in networks of 13. A window is one
hour of 120 samples, unless it says 256. Each cell gives lockstep, then track mode. "Wrong" is the
share of `good` windows above −3 dB, "hopeful" the share of them that are 6 dB worse than they
claim, and "doubted" the share of windows under −10 dB that are `poor`. It needs
`CBDSBL_RECORDINGS`.
"""

import logging
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, MissingInputError, Results, Row, db
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.recovery.arrays import Array
from testbed.readings import MODES, Played, error_db, on_change, play

NETWORKS = 4
LIMITS = {"Wrong": 1, "Hopeful": 3, "Doubted": 8}  # percent


def case(label: str, samples: Array, n: int, report: Callable[[Array], Array]) -> Results:
    groups = [samples[first::NETWORKS] for first in range(NETWORKS)]
    times = [[report(mote) for mote in group] for group in groups]
    cells: dict[str, list[str]] = {name: [] for name in ("NMSE", "Interpolation", *LIMITS)}
    for mode, settings in zip(("lockstep", "track"), MODES, strict=True):
        parts = [play(*each, n, settings) for each in zip(groups, times, strict=True)]
        whole = Played._make(map(np.concatenate, zip(*parts, strict=True)))
        ours, lines = (db(error_db(each, whole.truth)) for each in (whole.signal, whole.lines))
        name, detail = f"{label}, {mode}", f"{ours} against {lines}"
        yield Figure(f"{name}: behind lines", whole.behind_db, " dB", most=0.5, detail=detail)
        cells["NMSE"].append(ours)
        cells["Interpolation"] = [lines]
        for (word, most), share in zip(LIMITS.items(), whole.honesty(), strict=True):
            yield Figure(f"{name}: {word.lower()}", share, "%", most=most)
            cells[word].append(f"{share:.1f}%")
    yield Row(label, {name: ", ".join(each) for name, each in cells.items()})


def run() -> Results:
    logging.getLogger("cbdsbl").setLevel(logging.ERROR)
    if (folder := os.environ.get("CBDSBL_RECORDINGS")) is None:
        raise MissingInputError("set CBDSBL_RECORDINGS to the folder of the recordings")
    samples = read_recording(Path(folder, "intel_lab.csv")).samples.T
    random, length = np.random.default_rng(0), samples.shape[1]
    yield from case(
        "Every 300 s", samples, 120, lambda _: np.arange(random.integers(10), length, 10)
    )
    yield from case(
        "At random, 300 s apart on average",
        samples,
        120,
        lambda _: np.flatnonzero(random.random(length) < 0.1),
    )
    yield from case("On a change of 0.1 °C", samples, 120, lambda mote: on_change(mote, 0.1))
    yield from case("On a change of 0.2 °C, 256", samples, 256, lambda mote: on_change(mote, 0.2))
