"""One frame from a cold start.

Both methods stop by themselves in the simulator, with n = 256, m = 40, k = 20 and 30 dB. The
figures are medians of 11 problems. Bytes are whole messages between sites, without TCP's headers.
Shipping takes far fewer bytes than either method.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from benchmarks.figures import Figure, Results, Row, shown
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem
from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.simulator import Simulation
from testbed import release

TRIALS, ROWS = 11, 40
NETWORKS = ((10, "er:0.8", 10), (30, "geo", 30))  # nodes, graph, and the least saving in bytes
METHODS: tuple[str, ...] = ("paper", "fast")
THEN = release.COMMITS[1]


def draw(nodes: int, graph: str, seed: int) -> Problem:
    return generate_problem(nodes=nodes, n=256, m=ROWS, k=20, snr=30, graph=graph, seed=seed)


def released(case: tuple[int, str, int]) -> list[float]:
    report = release.report(draw(*case), commit=THEN)
    return [report["exchanges"], report["bytes"], report["nmse_db"]]


def against_release(where: str, now: Array, then: Array) -> Results:
    """Of the same problems, as trials × the three figures of `measure`."""
    for column, what in enumerate(("Exchanges", "Bytes")):
        new, old = (float(np.median(each[:, column])) for each in (now, then))
        detail = f"{new:,.0f} against {old:,.0f}"
        yield Figure(f"{what} against {THEN}, {where}", new / old, most=0.5, detail=detail)
    loss = float(np.mean(now[:, 2] - then[:, 2]))
    yield Figure(f"Loss in NMSE against {THEN}, {where}", loss, " dB", most=0.1)


def measure(case: tuple[int, str, str, int]) -> list[float]:
    nodes, graph, method, seed = case
    problem = draw(nodes, graph, seed)
    report = (
        Simulation(problem.graph, problem.nodes, Settings(method=method)).run(problem.truth).report
    )
    return [report["exchanges"], report["bytes"], report["nmse_db"]]


def cell(figures: Array) -> str:
    return f"{shown(figures[0])} exchanges, {shown(figures[1] / 1000, ' kB')}"


def run(trials: int = TRIALS) -> Results:
    with ProcessPoolExecutor() as pool:
        for nodes, graph, saving in NETWORKS:
            cases = product([nodes], [graph], METHODS, range(trials))
            found = np.reshape(list(pool.map(measure, cases)), (2, trials, 3))
            paper, fast = np.median(found, 1)
            where = f"{nodes} nodes, {graph}"
            detail = f"{paper[0]:g} against {fast[0]:g}; NMSE {paper[2]:.2f} and {fast[2]:.2f} dB"
            yield Figure(f"Fewer exchanges, {where}", paper[0] / fast[0], least=3, detail=detail)
            detail = f"{paper[1] / 1000:,.0f} kB against {fast[1] / 1000:,.0f} kB"
            yield Figure(f"Fewer bytes, {where}", paper[1] / fast[1], least=saving, detail=detail)
            cells = {"`fast`": cell(fast), "`paper`": cell(paper)}
            shipping = shown(4 * ROWS * nodes / 1000, " kB")
            old = np.array(list(pool.map(released, product([nodes], [graph], range(trials)))))
            then = np.median(old, 0)
            cells["`fast` in 0.2"] = cell(then)
            yield Row(f"{nodes} nodes, `{graph}`", cells | {"Shipping": shipping})
            yield from against_release(where, found[1], old)
