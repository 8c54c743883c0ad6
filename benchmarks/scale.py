"""Large networks.

Each network solves one frame with the default settings. The first places its nodes as
`CBDSBL_POSITIONS` says, a CSV file with a header and then id, x and y in metres, and links those
under 8 m apart. Here these are the motes of the Intel Berkeley Lab. On the geometric graph, the
time is that of the solve, and in brackets with the start of every process. Memory and bytes are for
each site: the PSS of the node and bridge processes during the solve, and what it sends to others.
"""

import csv
import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from statistics import fmean

import networkx as nx
import psutil

from benchmarks.exchange import solve
from benchmarks.figures import Figure, MissingInputError, Results, Row, shown
from cbdsbl.coordinator.report import Report
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem
from cbdsbl.protocol.messages import Overview
from cbdsbl.simulation.simulator import Simulation

SITES = 250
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


def converged(name: str, report: Report, more: dict[str, str] | None = None) -> Results:
    nodes = report["nodes"].values()
    count = sum(node["status"] == "complete" and node["converged"] for node in nodes)
    detail = (
        f"{len(report['bridges'])} working bridges, {report['exchanges']} exchanges, "
        f"{report['seconds']:.1f} s, NMSE {report['nmse_db']:.1f} dB, NSER {report['nser']:.3g}"
    )
    percent = 100 * count / len(nodes)
    yield Figure(f"Converged, {name}", percent, "%", least=100, detail=detail)
    cells = {"Converged": shown(percent, "%"), "Exchanges": shown(report["exchanges"])}
    yield Row(name, cells | (more or {}))


def memory_of_agents() -> tuple[int, float]:
    """Their number, and their PSS in bytes. Any that end meanwhile count at the others' mean."""
    agents = [each for each in psutil.Process().children() if "cbdsbl" in each.cmdline()]
    sizes = []
    for agent in agents:
        with suppress(psutil.NoSuchProcess):
            sizes.append(agent.memory_full_info().pss)
    return len(agents), len(agents) * fmean(filter(None, sizes))


def geometric(sites: int) -> Results:
    problem, name = generate_problem(nodes=sites, graph="geo", seed=1), f"{sites} sites"
    measured: list[Future[tuple[int, float]]] = []

    def watch(overview: Overview) -> None:
        if overview.started and not measured:  # in a thread, so that the coordinator goes on
            measured.append(thread.submit(memory_of_agents))

    with ThreadPoolExecutor(1) as thread:
        began = time.perf_counter()
        report = solve(problem, Settings(), watch)
        whole = time.perf_counter() - began
    processes, pss = measured[0].result()
    memory, sent = pss / sites / 1e6, report["bytes"] / sites / 1000
    most = max(report["bytes_sent"].values()) / 1000
    yield Figure(f"Time, {name}", report["seconds"], " s", detail=f"{whole:.0f} s with the start")
    yield Figure(f"PSS of a site, {name}", memory, " MB", detail=f"{processes} processes")
    yield Figure(f"Sent by a site, {name}", sent, " kB", detail=f"{most:,.0f} kB at most")
    cells = {
        "Time": f"{shown(report['seconds'], ' s')} ({shown(whole, ' s')})",
        "Memory": shown(memory, " MB"),
        "Bytes": f"{shown(sent, ' kB')}, and at most {shown(most, ' kB')}",
    }
    yield from converged(f"{name} as processes, on a geometric graph", report, cells)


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
    yield from geometric(SITES)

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
