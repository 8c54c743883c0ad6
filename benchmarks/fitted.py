"""A fitted encoder.

An encoder is fitted to the first quarter of each of those recordings, and the NMSE is that of the
rest, with the same m and n. Two constants of the fitting were chosen with these five recordings in
view. It needs `CBDSBL_RECORDINGS`.
"""

import argparse
import os
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, MissingInputError, Results, Row, db
from benchmarks.recordings import CASES, TITLES, baselines
from cbdsbl.encoding.calibration import whole_frames
from cbdsbl.formats.recordings.reader import Recording, read_recording
from cbdsbl.problems.problem import Problem
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.bases import synthesise
from cbdsbl.recovery.metrics import nmse
from testbed.solving import error_db, in_parallel, in_simulator, results_db, stacked, truth_of

VARIANTS = "upright", "mirrored", "new tone"


def mirrored(samples: Array, n: int) -> Array:
    """Each frame without its mean, and with every second sample negated."""
    frames = whole_frames(samples, min(n, len(samples)))
    frames = (frames - frames.mean(axis=-1, keepdims=True)) * (-1) ** np.arange(frames.shape[-1])
    return np.reshape(frames, (len(frames), -1)).T


def with_tone(samples: Array, n: int, basis: str, index: int) -> Array:
    """Each frame with a tone that is as strong as all the rest of it."""
    frames = whole_frames(samples, n)
    strength = np.sqrt(n) * frames.std(axis=-1, keepdims=True)
    frames = frames + strength * synthesise(np.eye(n)[index], basis)
    return np.reshape(frames, (len(frames), -1)).T


def measure(folder: str, name: str, variant: str) -> tuple[float, list[Figure | Row]]:
    file, basis, n, m, _ = CASES[name]
    recording = read_recording(Path(folder, file))
    first, rest = np.split(recording.samples, [len(recording.samples) // 4])
    tone = n // 2 + n // 8  # far from the low frequencies in either basis
    if variant == "mirrored":
        first, rest = mirrored(first, n), mirrored(rest, n)
    elif variant == "new tone":
        rest = with_tone(rest, n, basis, tone)

    def compressed(calibration: Recording | None) -> Problem:
        scored = Recording(recording.names, rest)
        return compress_recording(scored, frame=n, m=m, basis=basis, calibration=calibration)

    problem = compressed(Recording(recording.names, first))
    results = in_simulator(problem)
    ours, x, truth = results_db(results, problem), stacked(results, problem), truth_of(problem)
    off = np.nanmedian(stacked(results, problem, "error_db") - 10 * np.log10(nmse(x, truth)))
    poor = 100 * (stacked(results, problem, "fit") == "poor").mean()
    detail = f"{poor:.1f}% poor; error_db is a median of {off:+.1f} dB from the truth"
    figures: list[Figure | Row] = [Figure(f"NMSE, {name}, {variant}", ours, " dB", detail=detail)]
    if variant == "upright":
        lowest, random = baselines(problem, basis)[2], compressed(None)
        unfitted = results_db(in_simulator(random), random)
        errors = {"Fitted": ours, "Random rows": unfitted, "The m lowest": lowest}
        figures += [
            Row(TITLES[name], {column: db(error) for column, error in errors.items()}),
            Figure(f"Loss to the lowest m ({lowest:.2f} dB), {name}", ours - lowest, " dB", most=1),
            Figure(f"Gain over random rows ({unfitted:.2f} dB), {name}", unfitted - ours, " dB"),
        ]
    elif variant == "mirrored":
        share = abs(truth) ** 2 / ((abs(truth) ** 2).sum(axis=-1, keepdims=True) + 1e-300)
        best = error_db(truth * ((-share.mean(axis=(0, 1))).argsort().argsort() < m), truth)
        rival = f"the best m in hindsight ({best:.2f} dB)"
        figures += [Figure(f"Loss to {rival}, {name}, mirrored", ours - best, " dB")]
    else:
        found = abs(x[..., tone] - truth[..., tone]) < abs(truth[..., tone]) / 2
        figures += [Figure(f"Frames with the tone found, {name}", 100 * found.mean(), "%", 90)]
    return ours, figures


def run(folder: str | None = None, names: Sequence[str] = tuple(CASES)) -> Results:
    if not (folder := folder or os.environ.get("CBDSBL_RECORDINGS")):
        raise MissingInputError("set CBDSBL_RECORDINGS to the folder of the recordings")
    cases, upright = list(product([folder], names, VARIANTS)), {}
    for (_, name, variant), (ours, figures) in zip(cases, in_parallel(measure, cases), strict=True):
        yield from figures
        if variant == "upright":
            upright[name] = ours
        elif variant == "mirrored":
            yield Figure(f"Loss when mirrored, {name}", ours - upright[name], " dB", most=0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fitted", description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--names", nargs="+", choices=CASES, default=tuple(CASES))
    for figure in run(**vars(parser.parse_args())):
        print(figure, flush=True)
