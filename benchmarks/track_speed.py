"""Frame rate in track mode.

Five node processes (n = 50, m = 15, a steady support) each answer 10,000 frames through pipes. They
share the cores with the program that feeds them.
"""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.figures import Figure, Results, Row, shown
from cbdsbl.problems.problem import Problem
from cbdsbl.protocol.loop import run_blocking
from testbed import release
from testbed.drift import drifting
from testbed.piped_cluster import Answer, piped_cluster, play

SCENE = 1000  # frames, which repeat
WARM_UP = 30
FRAMES_THEN, FRAMES_NOW = 150, 10_000  # a few seconds for each


class Rates(NamedTuple):
    """Frames a second that every one of the nodes answers."""

    one_by_one: float
    backlog: float
    right: float  # the share of the timed answers that have the true support


async def rates(
    problem: Problem, frames: int, environment: dict[str, str] | None, *options: str
) -> Rates:
    support, right = np.flatnonzero(problem.truth["0"][0]).tolist(), list[bool]()

    def check(answer: Answer, latency: float) -> None:
        right.append(answer["support"] == support)

    async with piped_cluster(problem, environment) as cluster:
        await cluster.hubs(*options)
        nodes = [await cluster.node(site, check) for site in problem.nodes]
        await play(nodes, range(WARM_UP))
        right.clear()
        found = []
        for first, burst in (WARM_UP, 1), (WARM_UP + frames, frames):
            began = time.perf_counter()
            await play(nodes, range(first, first + frames), burst)
            found.append(frames / (time.perf_counter() - began))
    return Rates(found[0], found[1], sum(right) / len(right))


def run() -> Results:
    problem = drifting(SCENE, every=SCENE, changes=0, graph="complete", nodes=5, m=15)
    with tempfile.TemporaryDirectory() as scratch:
        then = run_blocking(rates(problem, FRAMES_THEN, release.unpack(Path(scratch))))
    now = run_blocking(rates(problem, FRAMES_NOW, None, "--mode=track"))
    for how, new, old in (
        ("Each when the last is answered", now.one_by_one, then.one_by_one),
        ("From a backlog", now.backlog, then.backlog),
    ):
        name = f"Frames a second against {release.COMMIT}, {how.lower()}"
        yield Figure(name, new / old, least=30, detail=f"{new:.0f} against {old:.1f}")
        yield Row(how, {"Frames a second": shown(new)})
    detail = f"{release.COMMIT}: {100 * then.right:.1f}%"
    yield Figure("Answers with the true support", 100 * now.right, "%", detail=detail)
