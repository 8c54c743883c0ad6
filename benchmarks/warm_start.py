"""A stream in lockstep.

Ten simulated nodes (n = 50, m = 10, 30 dB) solve 40 frames, and one of five indices changes every
ten frames. The table gives the median exchanges of a frame that starts from the last frame's γ, and
of one that starts cold.
"""

from typing import Any

import numpy as np

from benchmarks.figures import Figure, Results, Row, shown
from cbdsbl.problems.problem import Problem
from testbed import release
from testbed.drift import drifting, warm_and_cold


def against_release(name: str, problem: Problem, exchanges: float) -> Figure:
    old = np.median(release.simulate(problem)["0"].exchanges)
    title, detail = f"Exchanges against {release.COMMIT}, {name}", f"{exchanges:g} against {old:g}"
    return Figure(title, exchanges / float(old), most=1.2, detail=detail)


def run(frames: int = 40) -> Results:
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
        if options:
            yield Row(name, {"Warm": shown(warm[0]), "Cold": shown(cold[0])})
        yield against_release(f"slow drift, {name}", slow, warm[0])
        jumping = drifting(frames // 2, every=1, changes=5, **options)
        warm, cold = warm_and_cold(jumping)
        yield against_release(f"new supports, {name}", jumping, warm[0])
        yield Figure(f"Loss in NMSE, new supports, {name}", warm[1] - cold[1], " dB", most=0.1)
