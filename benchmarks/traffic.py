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
from cbdsbl.simulation.simulator import Simulation
from testbed import release

TRIALS, ROWS = 11, 40
NETWORKS = ((10, "er:0.8", 10), (30, "geo", 30))  # nodes, graph, and the least saving in bytes
METHODS: tuple[str, ...] = ("paper", "fast")


def exchanges_figure(where: str, now: float, then: float) -> Figure:
    name = f"Exchanges against {release.COMMIT}, {where}"
    return Figure(name, now / then, most=1.2, detail=f"{now:g} against {then:g}")


def draw(nodes: int, graph: str, seed: int) -> Problem:
    return generate_problem(nodes=nodes, n=256, m=ROWS, k=20, snr=30, graph=graph, seed=seed)


def released_exchanges(case: tuple[int, str, int]) -> int:
    return max(int(result.exchanges) for result in release.simulate(draw(*case)).values())


def measure(case: tuple[int, str, str, int]) -> list[float]:
    nodes, graph, method, seed = case
    problem = draw(nodes, graph, seed)
    report = (
        Simulation(problem.graph, problem.nodes, Settings(method=method)).run(problem.truth).report
    )
    return [report["exchanges"], report["bytes"], report["nmse_db"]]


def run(trials: int = TRIALS) -> Results:
    with ProcessPoolExecutor() as pool:
        for nodes, graph, saving in NETWORKS:
            cases = product([nodes], [graph], METHODS, range(trials))
            paper, fast = np.median(np.reshape(list(pool.map(measure, cases)), (2, trials, 3)), 1)
            where = f"{nodes} nodes, {graph}"
            detail = f"{paper[0]:g} against {fast[0]:g}; NMSE {paper[2]:.2f} and {fast[2]:.2f} dB"
            yield Figure(f"Fewer exchanges, {where}", paper[0] / fast[0], least=3, detail=detail)
            detail = f"{paper[1] / 1000:,.0f} kB against {fast[1] / 1000:,.0f} kB"
            yield Figure(f"Fewer bytes, {where}", paper[1] / fast[1], least=saving, detail=detail)
            cells = {
                f"`{method}`": f"{shown(exchanges)} exchanges, {shown(size / 1000, ' kB')}"
                for method, (exchanges, size, _) in (("fast", fast), ("paper", paper))
            }
            shipping = shown(4 * ROWS * nodes / 1000, " kB")
            yield Row(f"{nodes} nodes, `{graph}`", cells | {"Shipping": shipping})
            old = list(pool.map(released_exchanges, product([nodes], [graph], range(trials))))
            yield exchanges_figure(where, fast[0], float(np.median(old)))
