"""The simulator with streaming nodes: frames come by the clock, and a dead node misses them."""

from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.problem import Problem
from cbdsbl.protocol.machine import Machine
from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.network import Name
from cbdsbl.simulation.simulator import Simulation
from testbed.solving import error_db


class Answer(NamedTuple):
    row: int  # of the problem's frames
    latency: float
    estimate: Estimate


class LiveFeed:
    """In track mode it numbers its frames from 0, as a node does with unnumbered input."""

    def __init__(self, simulation: "LiveSimulation", site: str) -> None:
        self.waiting: deque[tuple[int, float]] = deque()  # row, and when it came
        self.ended = False
        self._simulation, self._site, self._count = simulation, site, 0

    def start(self, run: int) -> list[Estimate]:
        return []

    def next(self) -> tuple[int, Array] | None:
        data = self._simulation.problem.nodes[self._site]
        return (self._number, data.measurements(self.waiting[0][0])) if self.waiting else None

    @property
    def _number(self) -> int:
        return self._count if self._simulation.coordinator.settings.tracking else self.waiting[0][0]

    def take(self, estimate: Estimate) -> None:
        assert estimate.frame == self._number, "an answer for another frame"
        row, came = self.waiting.popleft()
        self._count += 1
        answer = Answer(row, self._simulation.network.now - came, estimate)
        self._simulation.answers[self._site].append(answer)


class LiveSimulation(Simulation):
    """A site with a stride sees only every so-manyth frame."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        rate: float,
        strides: Mapping[str, int] | None = None,
        **options: Any,
    ) -> None:
        self.problem = problem
        self.answers: dict[str, list[Answer]] = {site: [] for site in problem.nodes}
        self.sent: Counter[str] = Counter()  # bytes that leave each site; "" is the coordinator's
        self.live_feeds: dict[Machine, LiveFeed] = {}
        self._period, self._strides, self._ended = 1 / rate, strides or {}, False
        super().__init__(problem.graph, problem.nodes, settings, tap=self._count, **options)
        self.network.later(self._period, partial(self._emit, 0))

    def play(self, until: float = np.inf) -> "LiveSimulation":
        self.network.run(until)
        return self

    def error_db(self, first_row: int = 0) -> float:
        pairs = [
            (answer.estimate.x, self.problem.truth[site][answer.row])
            for site, answers in self.answers.items()
            for answer in answers
            if answer.row >= first_row
        ]
        found, truth = (np.array(column)[:, None] for column in zip(*pairs, strict=True))
        return error_db(found, truth)

    def shipping_bytes(self) -> int:
        """Of the frames that were answered, each sent once as float32."""
        sizes = {site: data.measurements(0) for site, data in self.problem.nodes.items()}
        return sum(
            len(self.answers[site]) * y.size * (8 if y.dtype.kind == "c" else 4)
            for site, y in sizes.items()
        )

    def launch(self, name: Name) -> None:
        role, site = name
        if role != "node":
            super().launch(name)
        elif name not in self.network.machines:
            data = replace(self.problem.nodes[site], frames=None, offset=None)
            feed, token = LiveFeed(self, site), self.network.random.getrandbits(32)
            node = NodeMachine(site, data, feed, "tcp://simulated:1", token)
            self.live_feeds[node], feed.ended = feed, self._ended
            self.network.start(name, node)

    def _count(self, sender: Name, receiver: Name, data: bytes) -> None:
        if sender[1] != receiver[1]:
            self.sent[sender[1]] += len(data)

    def _emit(self, row: int) -> None:
        network = self.network
        self._ended = row + 1 == len(next(iter(self.problem.truth.values())))
        for index, site in enumerate(self.problem.nodes):
            if isinstance(node := network.machines.get(("node", site)), NodeMachine):
                feed = self.live_feeds[node]
                if (row + index) % self._strides.get(site, 1) == 0:
                    feed.waiting.append((row, network.now))
                feed.ended = self._ended
                node.advance(network.now)
                network.step(("node", site))
        if not self._ended:
            network.later(self._period, partial(self._emit, row + 1))

    def _watch(self, name: Name, machine: Machine) -> None:
        super()._watch(name, machine)
        feed = self.live_feeds.get(machine)
        if isinstance(machine, NodeMachine) and feed and feed.ended and not feed.waiting:
            feed.ended = False
            machine.report(None, self.network.now)
