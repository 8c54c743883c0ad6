"""Nodes of the first release and of today in one run, on real processes, against only old ones."""

import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import release
from benchmarks.figures import Figure
from benchmarks.signals import shaped
from benchmarks.solving import as_problem, noise_label, results_db
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.results.files import read_results
from cbdsbl.problems.problem import Problem
from cbdsbl.recovery.scenes import draw_scene

NODES = 6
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


def run(trials: int = 30) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    scenes = {
        f"sparse at {snr} dB": draw_scene(
            rng, nodes=NODES, m=14, snr=snr, values="gaussian", trials=trials, same_phi=True
        )
        for snr in (15, 30)
    } | {"compressible": shaped(rng, "power law", trials, nodes=NODES)}
    for (name, scene), known in product(scenes.items(), (True, False)):
        problem = as_problem(scene, known, "complete")
        old = on_processes(problem, NODES)
        for count in (1, NODES // 2, NODES - 1):
            where = f"{count} of {NODES} old, {name}, {noise_label(known)}"
            loss = on_processes(problem, count) - old
            yield Figure(f"Loss to all old ({old:.2f} dB), {where}", loss, " dB", most=1)
