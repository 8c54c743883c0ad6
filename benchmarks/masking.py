"""The cost of masking.

A masked run of ten node processes is compared with an unmasked one, by the medians of five runs.
Solving is timed by the nodes, and the whole run from launch to report. The nodes have
`--require-masking`, so they load the `cryptography` package at start-up.
"""

import time
from statistics import median

import numpy as np

from benchmarks.exchange import solve
from benchmarks.figures import Figure, Results, Row, shown
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem
from testbed.drift import drifting

ROUNDS = 5


def cost(problem: Problem, settings: Settings) -> tuple[float, float, float]:
    """Seconds solving, by the nodes' own clocks; seconds from launch to report; and bytes."""
    began = time.perf_counter()
    report = solve(problem, settings)
    nodes = report["nodes"].values()
    solving = median(n["computing_seconds"] + n["waiting_seconds"] for n in nodes)
    return solving, time.perf_counter() - began, report["bytes"]


def run() -> Results:
    cases: list[tuple[str, str, Problem]] = [
        ("fast, one frame", "fast", generate_problem(seed=1)),
        ("fast, n=256", "fast", generate_problem(n=256, m=40, k=20, seed=1)),
        ("fast, 40 warm frames", "fast", drifting(40, every=10, changes=1)),
        ("paper, one frame", "paper", generate_problem(seed=1)),
    ]
    for name, method, problem in cases:
        both = [Settings(method=method, masked=masked) for masked in (False, True)]
        rounds = [[cost(problem, settings) for settings in both] for _ in range(ROUNDS)]
        solving, whole, size = np.median(rounds, axis=0).T
        for what, (plain, masked) in (("Solving", solving), ("Whole run", whole)):
            detail = f"{masked:.2f} s against {plain:.2f} s"
            yield Figure(f"{what}, {name}", masked / plain, most=2, detail=detail)
        costs = {"Solving": solving, "Whole run": whole, "Bytes": size}
        yield Row(name, {what: shown(pair[1] / pair[0], "×") for what, pair in costs.items()})
        plain, masked = size / 1000
        detail = f"{masked:,.0f} kB against {plain:,.0f} kB"
        yield Figure(f"Bytes, {name}", masked / plain, most=3, detail=detail)
