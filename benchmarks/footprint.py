"""An agent's start-up and memory.

The yardstick is a Python that only imports NumPy, `scipy.linalg` and pyzmq. Start-up lasts until
the agent's first message, and is the median of seven. Memory is the peak during a small solve. The
raw node fills in 256 samples from raw readings.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import networkx as nx
import numpy as np
import zmq

from benchmarks.figures import Figure, Results, Row
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.folder import node_paths, write_problem
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem
from cbdsbl.protocol.keys import Security
from cbdsbl.protocol.loop import run_blocking

ROUNDS = 7
ANY_PORT = "tcp://127.0.0.1:*"
RAW = "raw node"
IMPORTS = "import numpy, scipy.linalg, zmq"
# A child inherits its parent's peak memory, so a small Python does the weighing.
WEIGH = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


def agent(role: str, site: str, coordinator: str, folder: Path) -> list[str]:
    command = [sys.executable, "-P", "-m", "cbdsbl", role, f"--id={site}", "--quiet"]
    if role == RAW:
        command[4:5] = "node", "--raw", "--window=1", "--samples=256", "--input=-"
    elif role == "node":
        command += [f"--data={node_paths(folder)[site]}", f"--out={folder / 'result'}"]
    else:
        command += [f"--bind={ANY_PORT}"]
    return [*command, f"--coordinator={coordinator}"]


def seconds_to_import() -> float:
    began = time.perf_counter()
    command = [sys.executable, "-c", f"{IMPORTS}; print(flush=True)"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        process.stdout.readline()
        return time.perf_counter() - began


def seconds_to_first_message(role: str, folder: Path) -> float:
    with zmq.Context() as context, context.socket(zmq.ROUTER) as sock:
        sock.rcvtimeo = 30_000
        sock.bind(ANY_PORT)
        command = agent(role, "0", sock.get_string(zmq.LAST_ENDPOINT), folder)
        began = time.perf_counter()
        with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
            try:
                sock.recv_multipart()
                return time.perf_counter() - began
            finally:
                process.kill()


def weighed(command: Sequence[str]) -> "subprocess.Popen[bytes]":
    return subprocess.Popen([sys.executable, "-c", WEIGH, *command], stdout=subprocess.PIPE)


def megabytes(process: "subprocess.Popen[bytes]") -> float:
    return int(process.communicate(timeout=60)[0]) * MAXRSS_BYTES / 1e6


async def peaks(problem: Problem, folder: Path) -> dict[str, float]:
    """The most memory that any node, and any bridge, holds during a solve."""
    out = folder / "result"
    server = Coordinator(problem.graph, Settings(), ANY_PORT, out, Security(), 60, True)
    sites = {"node": server.machine.plan.nodes, "bridge": server.machine.plan.members}
    agents = {
        role: [weighed(agent(role, site, str(server.address), folder)) for site in sites[role]]
        for role in sites
    }
    await server.run({})
    return {role: max(map(megabytes, processes)) for role, processes in agents.items()}


async def raw_peak(folder: Path) -> float:
    """Of a lone node that fills in 256 samples from 64 readings."""
    random, source = np.random.default_rng(0), folder / "readings.jsonl"
    readings = ({"timestamp": 2e9 + t, "value": np.cos(20 * t)} for t in np.sort(random.random(64)))
    source.write_text("".join(f"{json.dumps(reading)}\n" for reading in readings))
    graph, out = nx.complete_graph(["0"]), folder / "raw"
    server = Coordinator(graph, Settings(), ANY_PORT, out, Security(), 60, True)
    files = "--payload=json", f"--input={source}", f"--output={folder / 'estimates.jsonl'}"
    node = weighed([*agent(RAW, "0", str(server.address), folder), *files])
    bridge = weighed(agent("bridge", "0", str(server.address), folder))
    await server.run({})
    megabytes(bridge)
    return megabytes(node)


def run() -> Results:
    problem = generate_problem(nodes=3, seed=1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_problem(folder, *problem)
        memory = run_blocking(peaks(problem, folder)) | {RAW: run_blocking(raw_peak(folder))}
        rounds = [
            [seconds_to_import(), *(seconds_to_first_message(role, folder) for role in memory)]
            for _ in range(ROUNDS)
        ]
    bare_seconds, *seconds = map(median, zip(*rounds, strict=True))
    bare_memory = megabytes(weighed([sys.executable, "-c", IMPORTS]))
    for (role, peak), start in zip(memory.items(), seconds, strict=True):
        detail = f"{1000 * start:.0f} ms against {1000 * bare_seconds:.0f} ms"
        slower, larger = start / bare_seconds, peak / bare_memory
        yield Figure(f"Start-up, {role}", slower, most=1.3, detail=detail)
        detail = f"{peak:.1f} MB against {bare_memory:.1f} MB"
        yield Figure(f"Peak memory, {role}", larger, most=1.3, detail=detail)
        cells = {"Start-up": f"{slower:.2f}× ({1000 * start:.0f} ms)"}
        yield Row(role.capitalize(), cells | {"Memory": f"{larger:.2f}× ({peak:.0f} MB)"})
