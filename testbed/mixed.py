"""Nodes of the first release and of today in one run, on real processes."""

import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.results.files import read_results
from cbdsbl.problems.problem import Problem
from testbed import release
from testbed.solving import results_db

DEADLINE = 600


def on_processes(problem: Problem, old_nodes: int) -> float:
    """NMSE in dB. The coordinator and the bridge are of the release that most nodes are."""
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder, processes = Path(name), []
        old = release.unpack(folder / "release")
        write_problem(folder / "problem", *problem)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
        log = stack.enter_context((folder / "log").open("w"))

        def start(is_old: bool, line: str) -> None:
            command, env = [*release.COMMAND, *line.split()], old if is_old else None
            process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)

        mostly_old, joining = 2 * old_nodes > len(problem.nodes), f"--coordinator {address}"
        plan = "--topology problem/topology.edgelist --bridges 0 --redundancy 0"
        start(mostly_old, f"coordinator {plan} --bind {address} --out out")
        start(mostly_old, f"bridge --id 0 --bind tcp://127.0.0.1:* {joining}")
        for j, site in enumerate(problem.nodes):
            start(
                j < old_nodes,
                f"node --id {site} --data problem/nodes/{site}.npz --out own {joining}",
            )
        if any(process.wait(DEADLINE) for process in processes):
            raise RuntimeError(f"An agent failed:\n{(folder / 'log').read_text()}")
        return results_db(read_results(folder / "own"), problem)
