"""Where raw readings beat linear interpolation, and where not. The real agents, simulated."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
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


def figure(name: str, lockstep: float, track: float, lines: float) -> Figure:
    detail = f"lockstep {lockstep:.1f} dB, track {track:.1f} dB, interpolation {lines:.1f} dB"
    return Figure(f"Gain in lockstep, {name}", lines - lockstep, " dB", detail=detail)


def run() -> Iterator[Figure]:
    logging.getLogger("cbdsbl").setLevel(logging.ERROR)
    for kind in tones, off_grid, slow:
        for m, even in (64, False), (16, False), (4, False), (64, True), (16, True), (4, True):
            random = np.random.default_rng(0)
            signal, times = kind(random), draw_times(random, m, even)
            name = f"{kind.__name__}, {m} {'even' if even else 'random'} times"
            yield figure(name, *errors(times, *sampled(signal, times, random)))
    if (folder := os.environ.get("CBDSBL_RECORDINGS")) is None:
        print("No recordings: set CBDSBL_RECORDINGS.")
        return
    for file in RECORDINGS:
        samples = read_recording(Path(folder, file)).samples
        spread = samples[:, :: samples.shape[1] // SENSORS][:, :SENSORS]
        truth = spread.T.reshape(SENSORS, -1, SAMPLES)
        for m in 64, 16:
            windows = range(truth.shape[1])
            times = np.array([random_times(j, windows, m, SAMPLES) for j in range(SENSORS)])
            values = np.take_along_axis(truth, times, axis=-1)
            yield figure(f"{file}, {m} random times", *errors(times, values, truth))
