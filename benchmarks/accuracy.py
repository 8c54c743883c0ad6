"""The default method against a fusion centre.

Ten nodes are compared with centralized M-SBL in 128 settings of 200 trials: 10 to 40 dB, m from 8
to 20, ±1 and Gaussian values, and four kinds of graph. The signals are exactly sparse (n = 50, k =
5), Φ is Gaussian and the noise is known. The figures do not carry over to other conditions.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from benchmarks.figures import Figure, Results, published
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.simulation.lockstep import Bridges, Consensus, FusionCentre, learner_for, solve_trials
from cbdsbl.simulation.scenes import Scene, Values, draw_scene

SNRS, ROWS = (10, 20, 30, 40), (8, 10, 14, 20)
VALUES: tuple[Values, ...] = ("rademacher", "gaussian")
GRAPHS = ("er:0.8", "geo", "grid", "ring")
TRIALS, PER_GRAPH = 200, 25  # a random graph is drawn anew every 25 trials
SITES = [str(site) for site in range(10)]


def outcome(scene: Scene, settings: Settings, consensus: Consensus) -> Array:
    """Mean NMSE, the share of trials with the exact support at every node, and iterations."""
    found, iterations, _ = solve_trials(learner_for(scene, settings), consensus)
    exact = (found.support == scene.support).all(axis=(1, 2))
    return np.array(
        [nmse(found.x[..., 0], scene.x[..., 0]).mean(), exact.mean(), iterations.mean()]
    )


def measure(cell: tuple[Values, int, int]) -> Array:
    """A row for the fusion centre, and then one for each graph."""
    values, m, snr = cell
    fast, batches = Settings(), []
    for seed in range(TRIALS // PER_GRAPH):
        rng = np.random.default_rng([seed, m, snr])
        scene = draw_scene(rng, m=m, snr=snr, values=values, trials=PER_GRAPH)
        rows = [outcome(scene, Settings(method="paper"), FusionCentre())]
        for kind in GRAPHS:
            rows.append(outcome(scene, fast, Bridges(fast.plan(make_graph(kind, SITES, seed)))))
        batches.append(rows)
    return np.asarray(np.mean(batches, axis=0))


def run() -> Results:
    cells = list(product(VALUES, ROWS, SNRS))
    losses, shortfalls = {}, {}
    print(f"NMSE in dB (exact supports, %) of M-SBL, then of fast on {', '.join(GRAPHS)}")
    with ProcessPoolExecutor() as pool:
        for (values, m, snr), rows in zip(cells, pool.map(measure, cells), strict=True):
            name = f"{values}, m={m}, {snr} dB"
            shown = (f"{decibels(error):7.2f} ({100 * exact:5.1f})" for error, exact, _ in rows)
            print(f"{name:<25}", *shown, flush=True)
            for kind, row in zip(GRAPHS, rows[1:], strict=True):
                losses[f"{name}, {kind}"] = decibels(row[0] / rows[0, 0])
                shortfalls[f"{name}, {kind}"] = 100 * (rows[0, 1] - row[1])
    for what, gaps, unit, most in (
        ("NMSE", losses, " dB", 0.3),
        ("exact supports", shortfalls, " points", 2),
    ):
        worst = max(gaps, key=gaps.__getitem__)
        over = sum(round(gap, 9) > most for gap in gaps.values())
        detail = f"at {worst}; {over} of {len(gaps)} settings are past the target"
        name = f"Largest loss in {what}"
        yield from published(Figure(name, round(gaps[worst], 9), unit, most=most, detail=detail))
