"""Raw readings against interpolation.

Four simulated nodes fill in windows of 256 samples from readings at random times. The figures are
NMSE on one draw, beside that of straight lines between the same readings. Those lines also
use the next window's first reading, which a node does not have yet. The recordings need
`CBDSBL_RECORDINGS`.
"""

import logging
import os
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, MissingInputError, Results, Row, db
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.recovery.readings import random_times
from testbed.readings import (
    SAMPLES,
    SENSORS,
    draw_times,
    errors,
    off_grid,
    sampled,
    slow,
    tones,
)

RECORDINGS = "intel_lab.csv", "molene.csv", "ecg.csv"
LABELS = {  # of the cases that are published
    "tones, 16 random times": "Five tones of the DCT, 16 readings",
    "off_grid, 64 random times": "Five tones of any frequency, 64 readings",
    "slow, 16 random times": "A slow drift, 16 readings",
    "intel_lab.csv, 64 random times": "Intel Lab temperatures, 64 readings",
}
# No loss, and on tones the gain of release 29cf3df, each to within 0.5 dB.
LEAST = dict(zip(LABELS, (40.4 - 0.5, 10.8 - 0.5, -0.5, -0.5), strict=True))


def compare(name: str, lockstep: float, track: float, lines: float) -> Results:
    detail = f"lockstep {lockstep:.1f} dB, track {track:.1f} dB, interpolation {lines:.1f} dB"
    gain = lines - max(lockstep, track)
    yield Figure(f"Gain in the worse mode, {name}", gain, " dB", LEAST.get(name), detail=detail)
    if name in LABELS:
        cells = {"Lockstep": db(lockstep), "Track": db(track), "Interpolation": db(lines)}
        yield Row(LABELS[name], cells)


def run() -> Results:
    logging.getLogger("cbdsbl").setLevel(logging.ERROR)
    for kind in tones, off_grid, slow:
        for m, even in (64, False), (16, False), (4, False), (64, True), (16, True), (4, True):
            random = np.random.default_rng(0)
            signal, times = kind(random), draw_times(random, m, even)
            name = f"{kind.__name__}, {m} {'even' if even else 'random'} times"
            yield from compare(name, *errors(times, *sampled(signal, times, random)))
    if (folder := os.environ.get("CBDSBL_RECORDINGS")) is None:
        raise MissingInputError("set CBDSBL_RECORDINGS to the folder of the recordings")
    for file in RECORDINGS:
        samples = read_recording(Path(folder, file)).samples
        spread = samples[:, :: samples.shape[1] // SENSORS][:, :SENSORS]
        truth = spread.T.reshape(SENSORS, -1, SAMPLES)
        for m in 64, 16:
            windows = range(truth.shape[1])
            times = np.array([random_times(j, windows, m, SAMPLES) for j in range(SENSORS)])
            values = np.take_along_axis(truth, times, axis=-1)
            yield from compare(f"{file}, {m} random times", *errors(times, values, truth))
