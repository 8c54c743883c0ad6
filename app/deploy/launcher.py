"""Launches a run on this machine: the coordinator here, and a process for each agent."""

import asyncio
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import networkx as nx

from cbdsbl.coordinator.report import Report
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import UnreachableError, log
from cbdsbl.formats.problem.folder import node_paths
from cbdsbl.problems.problem import fit_settings, read_problem
from cbdsbl.protocol.keys import Security
from cbdsbl.protocol.messages import Overview
from cbdsbl.recovery.arrays import ONE_THREAD, Array

_ANY_PORT = "tcp://127.0.0.1:*"
_SUMMARISED = "--max-iter", "has a poor fit", "keeps disagreeing"  # said once, at the end
_GRACE = 3.0  # seconds from being asked to stop to being killed


class Processes:
    """Agents that cannot outlive this process: they leave when their stdin closes."""

    def __init__(self) -> None:
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._stdin, self._lifeline = os.pipe()
        logs, self._stderr = os.pipe()
        self._log_thread = threading.Thread(target=_forward_logs, args=(logs,), daemon=True)
        self._log_thread.start()
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("CBDSBL_")}
        self._environment = inherited | ONE_THREAD | {"CBDSBL_LIFELINE": "1"}

    def start(self, role: str, site: str, *options: str) -> None:
        # -P keeps the user's own files, such as a random.py, off the import path.
        command = [sys.executable, "-P", "-m", "cbdsbl", role, f"--id={site}", "--quiet", *options]
        try:
            self.running[f"{role} {site}"] = subprocess.Popen(
                command,
                stdin=self._stdin,
                stderr=self._stderr,
                env=self._environment,
                start_new_session=True,  # Ctrl-C is for the launcher, which stops them in order
            )
        except OSError as error:
            raise UnreachableError(
                f"Cannot start {role} {site}: {error.strerror}. Raise this account's limits, or "
                "use `cbdsbl simulate`."
            ) from None

    def failures(self) -> list[str]:
        return [
            f"{name} ended with status {process.returncode}"
            for name, process in self.running.items()
            if process.poll()
        ]

    def stop(self) -> None:
        for descriptor in (self._lifeline, self._stdin, self._stderr):
            os.close(descriptor)
        deadline = time.monotonic() + _GRACE
        try:
            for process in self.running.values():
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0))
        finally:
            for process in self.running.values():
                process.kill()
                process.wait()
        self._log_thread.join(1)


async def run_folder(
    folder: Path,
    out: Path,
    settings: Settings,
    show: Callable[[Overview], None] = lambda _: None,
    topology: Path | None = None,
    radius: str | None = None,
) -> Report:
    """Solve a problem folder into `out`. No process is left, however this ends."""
    log.addFilter(only_errors)  # each node warns about its own file
    try:
        problem = read_problem(folder, topology, radius)
    finally:
        log.removeFilter(only_errors)
    settings = fit_settings(problem, settings)
    files = node_paths(folder).items()
    nodes = {site: [f"--data={path}", f"--out={out}"] for site, path in files}
    stopping = f"Stopping. The nodes save their finished frames in {out}."
    truth = problem.truth, folder / "truth"
    return await run_agents(problem.graph, settings, nodes, out, show, stopping, *truth)


async def run_agents(
    graph: nx.Graph,
    settings: Settings,
    nodes: Mapping[str, Sequence[str]],
    out: Path,
    show: Callable[[Overview], None],
    stopping: str = "Stopping the agents.",
    truth: Mapping[str, Array] | None = None,
    truth_folder: Path | None = None,
) -> Report:
    """`nodes` has each one's own options, and `stopping` is logged if the run is cut short."""
    wait = 30.0 + 2 * len(graph)
    server = Coordinator(graph, settings, _ANY_PORT, out, Security(), wait, complete=True)
    processes = Processes()
    running = asyncio.create_task(server.run(truth or {}, truth_folder))
    try:
        common = f"--coordinator={server.address}", f"--wait={wait}"
        agents = [("bridge", site, f"--bind={_ANY_PORT}") for site in server.machine.plan.members]
        masking = ["--require-masking"] if settings.masked and not settings.allow_exposed else []
        for agent in [*agents, *(("node", site, *own, *masking) for site, own in nodes.items())]:
            await asyncio.sleep(0)
            processes.start(*agent, *common)
        while not running.done():
            show(server.overview())
            failures = processes.failures()
            if failures and (not server.machine.run or len(failures) == len(processes.running)):
                raise UnreachableError(f"The run failed: {failures[0]}. Its log is above.")
            await asyncio.wait([running], timeout=0.1)
        return running.result()
    finally:
        try:
            if not running.done():
                if server.machine.run:
                    log.warning("%s", stopping)
                    log.addFilter(only_errors)  # every agent is about to miss the others
                running.cancel()
                await asyncio.wait([running])
        finally:
            processes.stop()
            log.removeFilter(only_errors)


def only_errors(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR


def _forward_logs(descriptor: int) -> None:
    with os.fdopen(descriptor, errors="replace") as lines:
        for line in lines:
            if any(words in line for words in _SUMMARISED):
                continue
            level = logging.ERROR if line.startswith("error: ") else logging.WARNING
            log.log(level, "%s", line.rstrip().removeprefix("warning: ").removeprefix("error: "))
