"""Large networks.

Each network solves one frame with the default settings. The first places its nodes as
`CBDSBL_POSITIONS` says, a CSV file with a header and then id, x and y in metres, and links those
under 8 m apart. Here these are the motes of the Intel Berkeley Lab.
"""

import csv
import os
from pathlib import Path

import networkx as nx

from benchmarks.exchange import solve
from benchmarks.figures import Figure, MissingInputError, Results, Row, shown
from cbdsbl.coordinator.report import Report
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem
from cbdsbl.simulation.simulator import Simulation

REACH = 8.0  # metres; a link is shorter than this
FLAT = 1.5  # most growth of a node's cost, over a tenfold growth of the network


def deployment(path: Path) -> Problem:
    with path.open(newline="") as file:
        _, *rows = csv.reader(file)
    places = [complex(float(x), float(y)) for _, x, y in rows]
    graph = nx.empty_graph(map(str, range(len(places))))
    graph.add_edges_from(
        (str(a), str(b))
        for a in range(len(places))
        for b in range(a)
        if abs(places[a] - places[b]) < REACH
    )
    return generate_problem(nodes=len(places), graph="line", seed=1)._replace(graph=graph)


def grid(nodes: int) -> Problem:
    return generate_problem(nodes=nodes, graph="grid", seed=1)


def simulate(problem: Problem) -> Report:
    return Simulation(problem.graph, problem.nodes, Settings()).run(problem.truth).report


def converged(name: str, report: Report) -> Results:
    nodes = report["nodes"].values()
    count = sum(node["status"] == "complete" and node["converged"] for node in nodes)
    detail = (
        f"{len(report['bridges'])} working bridges, {report['exchanges']} exchanges, "
        f"{report['seconds']:.1f} s, NMSE {report['nmse_db']:.1f} dB, NSER {report['nser']:.3g}"
    )
    percent = 100 * count / len(nodes)
    yield Figure(f"Converged, {name}", percent, "%", least=100, detail=detail)
    yield Row(name, {"Converged": shown(percent, "%"), "Exchanges": shown(report["exchanges"])})


def share(report: Report, total: str) -> float:
    """Of the whole network's seconds or bytes, the part for one node in one exchange."""
    return float(report[total] / sum(node["exchanges"] for node in report["nodes"].values()))


def run() -> Results:
    positions = Path(os.environ.get("CBDSBL_POSITIONS", ""))
    if positions.is_file():
        problem = deployment(positions)
        name = f"{len(problem.nodes)} node processes, placed as a real deployment"
        yield from converged(name, solve(problem, Settings()))
    yield from converged("100 node processes on a grid", solve(grid(100), Settings()))

    small, large = simulate(grid(100)), simulate(grid(1000))
    yield from converged("1,000 simulated nodes on a grid", large)
    for what, total, unit, scale in (("time", "seconds", "µs", 1e6), ("bytes", "bytes", "B", 1)):
        before, after = scale * share(small, total), scale * share(large, total)
        yield Figure(
            f"A node's {what} per exchange, 1,000 nodes against 100",
            after / before,
            most=FLAT,
            detail=f"{after:.0f} {unit} against {before:.0f} {unit}",
        )
    if not positions.is_file():
        raise MissingInputError("set CBDSBL_POSITIONS to a CSV file of id, x and y")
