"""Frames that start from the last one's γ, against cold starts, in the simulator."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import release
from benchmarks.figures import Figure
from benchmarks.solving import as_problem
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.problem import Problem
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.scenes import draw_scene
from cbdsbl.simulation.simulator import Simulation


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


def against_release(name: str, problem: Problem, exchanges: float) -> Figure:
    old = np.median(release.simulate(problem)["0"].exchanges)
    return release.exchanges_figure(name, exchanges, float(old))


def run(frames: int = 40) -> Iterator[Figure]:
    cases: dict[str, dict[str, Any]] = {
        "±1 values": {},
        "Gaussian values": {"values": "gaussian"},
        "Gaussian values on a ring": {"values": "gaussian", "graph": "ring"},
        "Gaussian values, unknown noise": {"values": "gaussian", "known": False},
    }
    for name, options in cases.items():
        slow = drifting(frames, every=10, changes=1, **options)
        warm, cold = warm_and_cold(slow)
        detail = f"exchanges, NMSE and NSER {warm.round(3)} against {cold.round(3)}"
        yield Figure(f"Exchanges, slow drift, {name}", warm[0] / cold[0], most=0.5, detail=detail)
        yield against_release(f"slow drift, {name}", slow, warm[0])
        jumping = drifting(frames // 2, every=1, changes=5, **options)
        warm, cold = warm_and_cold(jumping)
        yield against_release(f"new supports, {name}", jumping, warm[0])
        yield Figure(f"Loss in NMSE, new supports, {name}", warm[1] - cold[1], " dB", most=0.1)
