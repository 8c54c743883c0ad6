"""A stream whose support drifts, and what starting a frame from the last one's γ gains on it."""

from typing import Any

import numpy as np

from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.problem import Problem
from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.scenes import draw_scene
from cbdsbl.simulation.simulator import Simulation
from testbed.solving import (
    as_problem,
    in_simulator,
    results_db,
)


def drifting(
    frames: int, every: int, changes: int, graph: str = "er:0.8", known: bool = True, **scene: Any
) -> Problem:
    """Fresh values in each frame, on a support that swaps `changes` indices `every` so often."""
    rng = np.random.default_rng(0)
    drawn = draw_scene(rng, trials=frames, same_phi=True, **scene)
    support, x = drawn.support[0, 0].copy(), np.zeros_like(drawn.x)
    for frame in range(frames):
        if frame % every == 0:
            sides = [rng.choice(np.flatnonzero(s), changes, False) for s in (support, ~support)]
            support[np.concatenate(sides)] ^= True
        x[frame][:, support] = drawn.x[frame][:, drawn.support[frame, 0]]
    return as_problem(drawn._replace(x=x, y=drawn.y + drawn.phi @ (x - drawn.x)), known, graph)


def warm_and_cold(problem: Problem) -> Array:
    """The median frame's exchanges, NMSE in dB and NSER: a row for each way of starting."""
    rows = []
    for cold in (False, True):
        run = Simulation(problem.graph, problem.nodes, Settings(cold_start=cold))
        results, report, _ = run.run(problem.truth)
        rows.append([np.median(results["0"].exchanges), report["nmse_db"], report["nser"]])
    return np.array(rows)


def warm_and_cold_db(snr: int, known: bool, frames: int) -> tuple[float, float]:
    """NMSE in dB on a steady support, with each way of starting."""
    problem = drifting(frames, frames, 0, known=known, nodes=4, snr=snr, values="gaussian")
    warm, cold = (results_db(in_simulator(problem, cold_start=c), problem) for c in (False, True))
    return warm, cold
