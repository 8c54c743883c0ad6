"""Bearings from antenna arrays.

Six lines of 10 antennas hear 3 sources among 91 bearings, in 4 complex snapshots, over 100 trials.
The noise is learnt. A cell gives the share of trials in which γ's three largest peaks are the true
bearings, and the NMSE. Textbook M-SBL runs to convergence at a fusion centre.
"""

from itertools import product

import numpy as np

from benchmarks.figures import Figure, Results, Row, db
from cbdsbl.simulation.scenes import Scene, draw_arrays
from testbed.arrays import peaks_right, textbook
from testbed.solving import error_db, in_lockstep, in_parallel

SOLVERS = "learnt", "textbook", "fast", "paper"  # the last two are given the noise


def score(scene: Scene, solver: str) -> tuple[float, float, float]:
    """Exact peaks and peaks within a step, in percent, and NMSE in dB."""
    if solver == "textbook":
        x, gamma = map(np.array, zip(*map(textbook, scene.phi, scene.y), strict=True))
    else:
        trials = (
            in_lockstep(scene) if solver == "learnt" else in_lockstep(scene, True, method=solver)
        )
        x, gamma = trials.found.x, trials.found.gamma[:, 0]
    exact, near = (peaks_right(gamma, scene.support, slack) for slack in (0, 1))
    return exact, near, error_db(x, scene.x)


def run(trials: int = 100) -> Results:
    for snr in (20, 5):
        scene = draw_arrays(np.random.default_rng(snr), snr=snr, trials=trials)
        ours, book, fast, paper = rows = list(in_parallel(score, product([scene], SOLVERS)))
        for solver, (exact, near, error) in zip(SOLVERS, rows, strict=True):
            print(f"{snr} dB, {solver}: {exact:.0f}% exact, {near:.0f}% within 2°, {error:.2f} dB")
        pair = {"The network": ours, "Textbook M-SBL": book}
        yield Row(f"{snr} dB", {name: f"{row[0]:.0f}%, {db(row[2])}" for name, row in pair.items()})
        yield Figure(f"Exact peaks at {snr} dB", ours[0], "%", least=book[0])
        yield Figure(f"Peaks within a step at {snr} dB", ours[1], "%", least=book[1])
        yield Figure(f"Loss to textbook M-SBL at {snr} dB", ours[2] - book[2], " dB", most=0)
        yield Figure(f"Loss of fast to paper at {snr} dB", fast[2] - paper[2], " dB", most=0.5)
