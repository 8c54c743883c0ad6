"""Real processes for tests: free ports, deadlines, and nothing left behind."""

import json
import os
import random
import socket
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np

from cbdsbl import solve_centralized
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.problems.generated import generate_problem
from cbdsbl.recovery.metrics import decibels, nmse

COMMAND = [sys.executable, "-P", "-m", "cbdsbl"]
ENVIRONMENT = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
DEADLINE = 90


def free_address(host="127.0.0.1"):
    """Below the ports that the system hands out, so that no other socket is given it meanwhile."""
    for port in random.SystemRandom().sample(range(10_000, 32_000), 100):
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.socket(family) as probe, suppress(OSError):
            probe.bind((host, port))
            return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"
    raise OSError(f"No port is free on {host}")


def until(condition, what="the condition", seconds=DEADLINE):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def cbdsbl(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    options = {"env": ENVIRONMENT, "timeout": DEADLINE, **options}
    return subprocess.run(command, capture_output=True, text=True, **options)


def assert_one_error(log, *words):
    errors = [line for line in log.splitlines() if line.startswith("error: ")]
    assert len(errors) == 1 and "Traceback" not in log, log
    assert all(word in errors[0] for word in words), log


def make_problem(folder, **options):
    problem = generate_problem(**options)
    write_problem(folder, *problem)
    return problem


def arrays_of(problem):
    """phi, y and noise_var, as the Python API takes them."""
    nodes = problem.nodes.values()
    return [np.array([getattr(data, name) for data in nodes]) for name in ("phi", "y", "noise_var")]


class Process(subprocess.Popen):
    def __init__(self, command, log_path, **options):
        self.log_path = log_path
        with log_path.open("w") as log:
            options = {"stdout": log, "env": ENVIRONMENT, **options}
            super().__init__(list(map(str, command)), stderr=log, **options)

    @property
    def log(self):
        return self.log_path.read_text()

    def says(self, text):
        until(lambda: text in self.log or self.poll() is not None, f"{text!r} in {self.log_path}")
        assert text in self.log, self.log

    def ends(self, status=0, seconds=DEADLINE):
        assert self.wait(seconds) == status, self.log
        assert "Traceback" not in self.log, self.log


class Cluster:
    """Starts the commands one by one, as a user with several machines would."""

    def __init__(self, folder):
        self.folder, self.problem, self.out = folder, folder / "problem", folder / "out"
        self.address = free_address()
        self.processes = []

    def spawn(self, command, name="process", **options):
        log_path = self.folder / f"{len(self.processes)}-{name}.log"
        self.processes.append(Process(command, log_path, **options))
        return self.processes[-1]

    def start(self, *arguments, **options):
        return self.spawn([*COMMAND, *arguments], arguments[0], **options)

    def coordinator(self, *extra, **options):
        topology = self.problem / "topology.edgelist"
        flags = "--topology", topology, "--bind", self.address, "--out", self.out
        return self.start("coordinator", *flags, *extra, **options)

    def bridge(self, site, *extra, **options):
        flags = "--id", site, "--bind", "tcp://127.0.0.1:*", "--coordinator", self.address
        return self.start("bridge", *flags, *extra, **options)

    def node(self, site, *extra, **options):
        """A later option replaces an earlier one, so `extra` can change any of these."""
        files = "--data", self.problem / "nodes" / f"{site}.npz", "--out", self.folder / "own"
        joining = "--id", site, "--coordinator", self.address
        return self.start("node", *joining, *files, *extra, **options)

    def report(self):
        return json.loads((self.out / "report.json").read_text())

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                pipe.close()


def fusion_centre(problem, sites, **settings):
    """Centralized M-SBL's x on some nodes' frames: sites × frames × n."""
    nodes = [problem.nodes[site] for site in sites]
    phi, noise_var = [data.phi for data in nodes], [data.noise_var for data in nodes]
    frames = np.stack([data.frames for data in nodes], axis=1)
    return np.stack([solve_centralized(phi, y, noise_var, **settings).x for y in frames], axis=1)


def error_db(found, truth):
    return decibels(np.mean(nmse(np.array(found), np.array(truth))))
