"""A whole run in one process: coordinator, bridges and nodes on a simulated network."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple, Protocol

import networkx as nx

from cbdsbl.agents.base import DEFAULT_WAIT
from cbdsbl.agents.bridge.machine import BridgeMachine
from cbdsbl.agents.feeds.data_file import DataFileFeed
from cbdsbl.agents.node.feed import Feed
from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.coordinator.factory import coordinator_for
from cbdsbl.coordinator.machine import CoordinatorMachine
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.report import Report, build_report, report_from_results
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import UnreachableError
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.formats.results.files import NodeResult
from cbdsbl.protocol.machine import Machine
from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.network import HUB, LinkFaults, Name, Network, Tap

_NO_LINK_FAULTS = LinkFaults()
_NOWHERE = "tcp://simulated:1"


class Fault(NamedTuple):
    """Strikes when `after` messages have been sent, and is mended `seconds` later."""

    kind: Literal["kill", "stop", "slow", "partition"]
    victims: tuple[Name, ...]  # for a partition, their sites form one side
    after: int
    seconds: float = math.inf


class Stream(Feed, Protocol):
    @property
    def finished(self) -> bool: ...


class Outcome(NamedTuple):
    results: dict[str, NodeResult]
    report: Report
    plan: Plan


class Simulation:
    """Without `uploads`, nodes keep their results. Only the coordinator's traffic shows that."""

    def __init__(
        self,
        graph: nx.Graph,
        nodes: Mapping[str, NodeData],
        settings: Settings,
        *,
        faults: Sequence[Fault] = (),
        link_faults: LinkFaults = _NO_LINK_FAULTS,
        seed: int = 0,
        tap: Tap | None = None,
        uploads: bool = True,
        streams: Mapping[str, Stream] | None = None,
    ) -> None:
        """Nodes that have one of the `streams` take their frames from it, and save nothing."""
        self.network = Network(seed, link_faults, tap)
        self.network.on_step = self._watch
        self.saved: dict[str, NodeResult] = {}  # the nodes' disks
        self.failures: dict[Name, Exception] = {}
        self._graph, self._nodes, self._settings = graph, nodes, settings
        self._uploads = uploads
        self._faults = sorted(faults, key=lambda fault: -fault.after)
        self._feeds: dict[Machine, Stream] = {}
        self._streams = streams or {}
        self.coordinator = self._new_coordinator(self.network.random.getrandbits(32))
        self.network.start(HUB, self.coordinator)
        self.plan = self.coordinator.plan
        for name in [("bridge", site) for site in self.plan.members] + [("node", s) for s in nodes]:
            self.launch(name)

    def run(self, truth: Mapping[str, Array] | None = None, until: float = math.inf) -> Outcome:
        began = time.perf_counter()
        self.network.run(until)
        coordinator = self.coordinator
        if coordinator.run and coordinator.done and coordinator.failure is None:
            report = build_report(coordinator, self.saved, truth or {})
        elif self.saved:
            report = report_from_results(self.saved, truth or {}, self._nodes)
        else:
            raise coordinator.failure or UnreachableError("No node finished a frame.")
        report["seconds"] = round(time.perf_counter() - began, 4)
        results = {site: self.saved[site] for site in self._nodes if site in self.saved}
        return Outcome(results, report, self.plan)

    def run_streams(self) -> int:
        """In place of `run`, for nodes with streams. Returns the bytes between sites."""
        nodes = [machine for machine in self._feeds if isinstance(machine, NodeMachine)]
        self.network.run(math.inf)
        for failure in self.failures.values():
            raise failure
        return sum(node.stats.sent.total() + node.stats.received.total() for node in nodes)

    def pass_time(self, seconds: float) -> None:
        """In place of `run`, for a network that never ends."""
        with suppress(TimeoutError):
            self.network.run(self.network.now + seconds)

    def launch(self, name: Name) -> None:
        if name in self.network.machines:
            return
        role, site = name
        token = self.network.random.getrandbits(32)
        machine: Machine
        if role == "node":
            data = self._nodes[site]
            feed = self._streams.get(site) or DataFileFeed(site, data, self.saved.get(site))
            machine = NodeMachine(site, data, feed, _NOWHERE, token)
            self._feeds[machine] = feed
        elif role == "bridge":
            machine = BridgeMachine(site, _NOWHERE, _NOWHERE, token)
        else:
            machine = self.coordinator = self._new_coordinator(token)
        self.network.start(name, machine)

    def _new_coordinator(self, nonce: int) -> CoordinatorMachine:
        return coordinator_for(self._graph, self._settings, nonce, DEFAULT_WAIT, complete=True)

    def _watch(self, name: Name, machine: Machine) -> None:
        if machine.failure is not None:
            self.failures[name] = machine.failure
        if machine in self._feeds and self._feeds[machine].finished:
            self._save_and_report(machine, hurry=False)
        while self._faults and self._faults[-1].after <= self.network.messages:
            fault = self._faults.pop()
            self.network.later(0, lambda fault=fault: self._inject(fault))  # type: ignore[misc]

    def _save_and_report(self, machine: Machine, hurry: bool) -> None:
        assert isinstance(machine, NodeMachine)
        feed, payload = self._feeds.pop(machine), None
        if isinstance(feed, DataFileFeed) and feed.solved:
            self.saved[feed.site] = feed.result()
            payload = self.saved[feed.site].to_bytes() if self._uploads else None
        machine.report(payload, self.network.now, hurry)

    def _inject(self, fault: Fault) -> None:
        network, settings = self.network, self._settings
        if fault.kind == "partition":
            network.island = frozenset(site for _, site in fault.victims)
        for name in fault.victims:
            machine = network.machines.get(name)
            if fault.kind == "slow":
                network.job_seconds[name] = settings.timeouts().round + settings.timeouts().peer
            elif fault.kind == "kill":
                network.kill(name)
            elif fault.kind == "stop" and machine is not None:
                if machine in self._feeds:
                    self._save_and_report(machine, hurry=True)
                else:
                    machine.leave(network.now)
                network.step(name)
        if fault.seconds < math.inf:
            network.later(fault.seconds, lambda: self._repair(fault))

    def _repair(self, fault: Fault) -> None:
        if fault.kind == "partition":
            self.network.island = frozenset()
        for name in fault.victims:
            if fault.kind == "slow":
                self.network.job_seconds.pop(name, None)
            elif fault.kind != "partition":
                self.launch(name)
