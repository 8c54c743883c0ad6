"""Frame rate in lockstep.

Five node processes (n = 50, m = 15, a steady support) get a frame through pipes as soon as all have
answered the last. The rate is the median of 12 turns of 25 frames.
"""

import asyncio
import tempfile
import time
from pathlib import Path
from statistics import mean, median

import numpy as np

from benchmarks.figures import Figure, Results, Row
from cbdsbl.problems.problem import Problem
from testbed import release
from testbed.drift import drifting
from testbed.piped_cluster import Answer, Piped, PipedCluster, piped_cluster, play

TURNS, FRAMES_A_TURN = 12, 25  # after one more turn, which starts the run and is not timed


class Stream:
    """One cluster's nodes, with the rate of each turn and all answers."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._nodes: list[Piped] = []
        self._answers: list[Answer] = []
        self.rates: list[float] = []

    async def start(self, cluster: PipedCluster) -> None:
        await cluster.hubs()
        self._nodes = [await cluster.node(site, self._keep) for site in self._problem.nodes]
        await play(self._nodes, range(FRAMES_A_TURN))

    async def take_turn(self) -> None:
        first, began = (1 + len(self.rates)) * FRAMES_A_TURN, time.perf_counter()
        await play(self._nodes, range(first, first + FRAMES_A_TURN))
        self.rates.append(FRAMES_A_TURN / (time.perf_counter() - began))

    def __str__(self) -> str:
        support = np.flatnonzero(self._problem.truth["0"][0]).tolist()
        right = mean(a["status"] == "complete" and a["support"] == support for a in self._answers)
        exchanges = mean(answer["exchanges"] for answer in self._answers)
        return f"{median(self.rates):.0f} a second, {exchanges:.1f} exchanges, {right:.1%} right"

    def _keep(self, answer: Answer, latency: float) -> None:
        self._answers.append(answer)


async def compare(known: bool, first_release: dict[str, str]) -> tuple[Figure, Row]:
    """Both clusters stay up and take turns, so that a change in the host's load meets both."""
    frames = (1 + TURNS) * FRAMES_A_TURN
    problem = drifting(frames, frames, 0, graph="complete", known=known, nodes=5, m=15)
    now, then = Stream(problem), Stream(problem)
    async with piped_cluster(problem) as new, piped_cluster(problem, first_release) as old:
        await now.start(new)
        await then.start(old)
        for _ in range(TURNS):
            await now.take_turn()
            await then.take_turn()
    row = Row(
        f"Noise {'given' if known else 'learnt'}", {"Frames a second": f"{median(now.rates):.0f}"}
    )
    return Figure(
        f"Frames a second against {release.COMMIT}, noise {'given' if known else 'learnt'}",
        float(np.median(np.divide(now.rates, then.rates))),
        least=1.5 if known else None,
        detail=f"{now}; against {then}",
    ), row


def run() -> Results:
    with tempfile.TemporaryDirectory() as scratch:
        first_release = release.unpack(Path(scratch))
        # Not on uvloop, which gives its children sockets in place of pipes.
        for known in True, False:
            yield from asyncio.run(compare(known, first_release))
