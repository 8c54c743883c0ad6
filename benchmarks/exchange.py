"""One exchange.

Ten node processes exchange γ at n = 50. The yardstick is a blocking pyzmq echo over the same links,
with messages of the same size. With more processes than cores, the ratio is one of processor time,
and varies with the machine's load.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from queue import Queue
from statistics import median

import zmq

from benchmarks.figures import Figure, Results, published
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.report import Report
from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.launcher import run_folder
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem
from cbdsbl.protocol.loop import run_blocking
from cbdsbl.protocol.messages import Overview

ROUNDS = 3
EXCHANGES = 1000
FRAMES = 20


def solve(
    problem: Problem, settings: Settings, show: Callable[[Overview], None] = lambda _: None
) -> Report:
    """With a real `cbdsbl node` or `cbdsbl bridge` process for each agent."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "problem")
        write_problem(folder, *problem)
        return run_blocking(run_folder(folder, Path(scratch, "result"), settings, show))


def seconds_per_exchange(report: Report) -> float:
    """By the nodes' own clocks, from the start of a frame to its estimate."""
    nodes = report["nodes"].values()
    return float(
        median((n["computing_seconds"] + n["waiting_seconds"]) / n["exchanges"] for n in nodes)
    )


def echo_bridge(members: int, size: int, ports: Queue[int]) -> None:
    with zmq.Context() as context, context.socket(zmq.ROUTER) as sock:
        ports.put(sock.bind_to_random_port("tcp://127.0.0.1"))
        answer = bytes(size)
        for _ in range(1 + EXCHANGES):
            routes = []
            for _ in range(members):
                routes.append(sock.recv())
                sock.recv()
            for route in routes:
                sock.send(route, zmq.SNDMORE)
                sock.send(answer)


def echo_node(ports: list[int], size: int) -> float:
    with zmq.Context() as context:
        socks, offer = [context.socket(zmq.DEALER) for _ in ports], bytes(size)
        for sock, port in zip(socks, ports, strict=True):
            sock.connect(f"tcp://127.0.0.1:{port}")
        for exchange in range(1 + EXCHANGES):
            if exchange == 1:  # everyone has now started and connected
                began = time.perf_counter()
            for sock in socks:
                sock.send(offer)
            for sock in socks:
                sock.recv()
        seconds = time.perf_counter() - began
        for sock in socks:
            sock.close()
    return seconds / EXCHANGES


def echo(plan: Plan, size: int) -> float:
    """Seconds per exchange, with a blocking process for each node and each working bridge."""
    spawn = multiprocessing.get_context("spawn")
    processes = len(plan.nodes) + len(plan.bridges)
    with spawn.Manager() as manager, ProcessPoolExecutor(processes, spawn) as pool:
        ports, dialled = manager.Queue(), {node: list[int]() for node in plan.nodes}
        for bridge in plan.bridges:
            pool.submit(echo_bridge, len(plan.members[bridge]), size, ports)
            port = ports.get(timeout=60)
            for node in plan.members[bridge]:
                dialled[node].append(port)
        return median(pool.map(echo_node, dialled.values(), [size] * len(dialled)))


def run() -> Results:
    one, many = generate_problem(seed=1), generate_problem(seed=1, frames=FRAMES)
    amortised = Settings(admm_iter=1000, max_iter=EXCHANGES // 1000)
    plan = amortised.plan(one.graph)
    links = sum(node != bridge for bridge in plan.bridges for node in plan.members[bridge])
    rounds = []
    for _ in range(ROUNDS):
        report = solve(one, amortised)
        size = round(report["bytes"] / (2 * links * report["exchanges"]))
        bare = echo(plan, size)
        whole = seconds_per_exchange(solve(many, Settings()))
        rounds.append((bare, seconds_per_exchange(report), whole))
    bare, exchange, whole = (1000 * median(times) for times in zip(*rounds, strict=True))
    shape = f"10 nodes, {len(plan.bridges)} working bridge(s), {size} bytes a message"
    return published(
        Figure(
            "One exchange, against a bare echo",
            exchange / bare,
            most=2,
            detail=f"{exchange:.2f} ms against {bare:.2f} ms; {shape}",
        ),
        Figure(
            "A whole iteration with its E-step, against the same echo",
            whole / bare,
            most=4,
            detail=f"{whole:.2f} ms, over {FRAMES} frames",
        ),
    )
