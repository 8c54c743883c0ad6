"""Bearings from antenna arrays.

Six lines of 10 antennas hear 3 sources among 91 bearings, in 4 complex snapshots, over 100 trials.
The noise is learnt. A cell gives the share of trials in which γ's three largest peaks are the true
bearings, and the NMSE. The network's peaks count only if they are in its support. Textbook M-SBL
runs to convergence at a fusion centre. The rows with 50 snapshots have 20 trials, or 5 among 901
bearings, where a peak within 1° is right.
"""

from itertools import product

import numpy as np

from benchmarks.figures import Figure, Results, Row, db
from cbdsbl.simulation.scenes import BEARINGS, Scene, draw_arrays
from testbed.arrays import FINE, peaks_right, textbook
from testbed.solving import error_db, in_lockstep, in_parallel, noise_label

SOLVERS = ("fast", False), ("textbook", False), ("fast", True), ("paper", True)  # noise given?


def score(scene: Scene, solver: str, known: bool, slack: int = 1) -> tuple[float, float, float]:
    """Exact peaks and peaks within `slack` steps, in percent, and NMSE in dB."""
    if solver == "textbook":
        trials = zip(scene.phi, scene.y, scene.noise_var, strict=True)
        solved = (textbook(phi, y, noise_var=given if known else None) for phi, y, given in trials)
        x, gamma = map(np.array, zip(*solved, strict=True))
    else:
        found = in_lockstep(scene, known, method=solver).found
        x, gamma = found.x, (found.gamma * found.support)[:, 0]
    exact, near = (peaks_right(gamma, scene.support, steps) for steps in (0, slack))
    return exact, near, error_db(x, scene.x)


def many_snapshots(trials: int) -> Results:
    rng = np.random.default_rng()
    for grid, count, slack in (BEARINGS, trials // 5, 0), (FINE, trials // 20, 5):
        scene = draw_arrays(rng, snr=0, trials=max(count, 1), snapshots=50, grid=grid)
        for known in (False, True):
            label = f"0 dB, 50 snapshots, {len(grid)} bearings, {noise_label(known)}"
            ours, book = in_parallel(
                score, product([scene], ("fast", "textbook"), [known], [slack])
            )
            pair = {"The network": ours, "Textbook M-SBL": book}
            yield Row(label, {name: f"{row[1]:.0f}%, {db(row[2])}" for name, row in pair.items()})
            yield Figure(f"Right bearings at {label}", ours[1], "%", least=book[1])


def run(trials: int = 100) -> Results:
    for snr in (20, 5):
        scene = draw_arrays(np.random.default_rng(snr), snr=snr, trials=trials)
        ours, book, fast, paper = in_parallel(score, [(scene, *each) for each in SOLVERS])
        pair = {"The network": ours, "Textbook M-SBL": book}
        yield Row(f"{snr} dB", {name: f"{row[0]:.0f}%, {db(row[2])}" for name, row in pair.items()})
        yield Figure(f"Exact peaks at {snr} dB", ours[0], "%", least=book[0])
        yield Figure(f"Peaks within a step at {snr} dB", ours[1], "%", least=book[1])
        yield Figure(f"Loss to textbook M-SBL at {snr} dB", ours[2] - book[2], " dB", most=0)
        yield Figure(f"Loss of fast to paper at {snr} dB", fast[2] - paper[2], " dB", most=0.5)
    yield from many_snapshots(trials)
