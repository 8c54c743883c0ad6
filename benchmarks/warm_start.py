"""Frames that start from the last one's γ, against cold starts, in the simulator."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.figures import Figure
from benchmarks.traffic import exchanges_figure
from cbdsbl.problems.problem import Problem
from testbed import release
from testbed.drift import drifting, warm_and_cold


def against_release(name: str, problem: Problem, exchanges: float) -> Figure:
    old = np.median(release.simulate(problem)["0"].exchanges)
    return exchanges_figure(name, exchanges, float(old))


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
