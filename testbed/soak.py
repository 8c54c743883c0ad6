"""Many frames through real processes' pipes, while nodes leave, die and return."""

import asyncio
import time
from asyncio.subprocess import Process
from collections import Counter
from typing import NamedTuple

import numpy as np
import psutil

from cbdsbl.problems.problem import Problem
from testbed.drift import drifting
from testbed.piped_cluster import DEADLINE, Answer, PipedCluster, piped_cluster

FRAMES, NODES = 10_000, 5
STEADY = "0"  # the node that never leaves, and whose answers are timed


class Outcome(NamedTuple):
    latencies: list[float]  # of each burst
    usage: list[tuple[int, int]]  # bytes and descriptors of the lasting processes, by cycle
    statuses: Counter[str]
    unanswered: int
    wrong: Counter[tuple[str, str]]  # answers whose support is not the true one, by status and flaw


class Soak:
    """In each cycle one node ends its input or is killed, and returns a fifth of a cycle later.

    In track mode, the first cycle also kills a working bridge, and starts it again.
    """

    def __init__(self, cluster: PipedCluster, problem: Problem, mode: str) -> None:
        self._cluster, self._mode = cluster, mode
        self._supports = [np.flatnonzero(x).tolist() for x in problem.truth[STEADY]]
        self._statuses: Counter[str] = Counter()
        self._wrong: Counter[tuple[str, str]] = Counter()

    async def run(self, frames: int, cycle: int, burst: int) -> Outcome:
        cluster, sites = self._cluster, list(self._cluster.plan.nodes)
        lasting = await cluster.hubs("--mode", self._mode)
        nodes = {site: await cluster.node(site, self._count) for site in sites}
        lasting.append(nodes[STEADY].process)
        latencies, usage, unanswered = [], [], 0
        returning: set[str] = set()
        for frame in range(0, frames, burst):
            turn, phase = divmod(frame, cycle)
            visitor = sites[1 + turn % (len(sites) - 1)]
            if phase == cycle // 10:
                unanswered += await nodes.pop(visitor).end(kill=turn % 2 == 1)
            elif phase == 3 * cycle // 10:
                nodes[visitor] = await cluster.node(visitor, self._count)
                returning.add(visitor)
            elif frame == cycle // 2 and self._mode == "track":
                await self._restart_bridge(lasting)
            began = time.perf_counter()
            for node in nodes.values():
                node.give(range(frame, frame + burst))
            await nodes[STEADY].catch_up()
            latencies.append(time.perf_counter() - began)
            if self._mode == "track":  # nothing else keeps the nodes on one stretch of the scene
                for site in nodes.keys() - returning:
                    await nodes[site].catch_up()
                returning = {site for site in returning if nodes[site].owed}
            if phase == cycle - burst:
                await nodes[visitor].catch_up()
                usage.append(_usage(lasting))
        unanswered += sum(await asyncio.gather(*(node.end() for node in nodes.values())))
        for process in lasting:
            assert await asyncio.wait_for(process.wait(), DEADLINE) == 0
        return Outcome(latencies[1:], usage, self._statuses, unanswered, self._wrong)

    async def _restart_bridge(self, hubs: list[Process]) -> None:
        site = self._cluster.plan.bridges[0]
        place = 1 + list(self._cluster.plan.members).index(site)
        hubs[place].kill()
        hubs[place] = await self._cluster.bridge(site)

    def _count(self, answer: Answer, latency: float) -> None:
        self._statuses[answer["status"]] += 1
        found, true = answer["support"], self._supports[answer["frame"] % len(self._supports)]
        if found != true:
            flaw = "an index too many" if set(true) <= set(found) else "an index missing"
            self._wrong[answer["status"], f"{flaw} and a {answer['fit']} fit"] += 1


def _usage(processes: list[Process]) -> tuple[int, int]:
    seen = [psutil.Process(process.pid) for process in processes]
    return sum(p.memory_info().rss for p in seen), sum(p.num_fds() for p in seen)


def soak(
    frames: int, cycle: int, mode: str = "lockstep", burst: int = 1, drift_every: int = 10
) -> Outcome:
    """`burst` must divide a tenth of `cycle`. The scene starts again after FRAMES frames."""
    scene = min(frames, FRAMES)
    problem = drifting(scene, drift_every, changes=1, graph="complete", nodes=NODES, m=15)

    async def main() -> Outcome:
        async with piped_cluster(problem) as cluster:
            return await Soak(cluster, problem, mode).run(frames, cycle, burst)

    return asyncio.run(main())
