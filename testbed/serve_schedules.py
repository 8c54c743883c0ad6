"""Random joins, removals and faults in a served network, in both modes.

`python -m testbed.serve_schedules SEED` replays one schedule.
"""

import logging
import math
import random
import sys
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import networkx as nx

from cbdsbl.agents.base import Agent
from cbdsbl.coordinator.settings import MODES, Settings
from cbdsbl.problems.problem import Problem
from cbdsbl.simulation.network import HUB, LinkFaults, Name
from cbdsbl.simulation.simulator import Fault
from testbed.live_simulation import LiveSimulation
from testbed.random_faults import GRAPHS, draw_faults, struck_by
from testbed.track_scenes import tracking_scene

_FRAMES, _RATE = 20, 0.4
_CHANGES_END = 20.0  # seconds
_RECOVERY = 20.0  # seconds after the last change or fault, from which all must be well
_MESSAGES = 200  # for each node, about what the first 15 s take


class Served(LiveSimulation):
    """Each site runs a node and a bridge. With `saving`, an agent restarts from its state."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        rate: float,
        absent: Collection[str] = (),
        unlisted: Collection[str] = (),
        saving: bool = False,
        **options: Any,
    ) -> None:
        self.calm_from = 0.0
        self._absent, self._saving = {*absent, *unlisted}, saving
        self._agents: dict[Name, Agent] = {}
        listed = problem.graph.subgraph(set(problem.graph) - set(unlisted))
        super().__init__(problem._replace(graph=listed), settings, rate, **options)
        self.problem = problem
        for site in problem.nodes:
            self.launch(("bridge", site))

    def launch(self, name: Name) -> None:
        if name[1] in self._absent or name in self.network.machines:
            return
        super().launch(name)
        if isinstance(agent := self.network.machines[name], Agent):
            before, self._agents[name] = self._agents.get(name), agent
            if self._saving and before and (state := before.state(self.network.now)):
                agent.restore(state, downtime=-self.network.now)

    def start_site(self, site: str) -> None:
        self._absent.discard(site)
        self.launch(("bridge", site))
        self.launch(("node", site))

    def add_site(self, site: str) -> None:
        self.edit_topology({*self._graph, site})
        self.start_site(site)

    def remove_site(self, site: str) -> None:
        self.edit_topology(set(self._graph) - {site})
        self._absent.add(site)
        self.network.kill(("node", site))
        self.network.kill(("bridge", site))

    def edit_topology(self, sites: Collection[str]) -> None:
        """As an operator's edit and SIGHUP. A coordinator that is down reads it when it is back."""
        self._graph = self.problem.graph.subgraph(sites)
        if HUB in self.network.machines:
            self.coordinator.membership.reload(self._graph, None, self.network.now)
            self.network.step(HUB)

    def _inject(self, fault: Fault) -> None:
        slow = self._settings.timeouts().round + self._settings.timeouts().peer
        end = self.network.now + fault.seconds + (slow if fault.kind == "slow" else 0)
        self.calm_from = max(self.calm_from, end)
        super()._inject(fault)


def _spare_site(graph: nx.Graph, rng: random.Random) -> str:
    return str(rng.choice(sorted(set(graph) - set(nx.articulation_points(graph)))))


def check(seed: int) -> Counter[str]:
    """One site starts late, one is added and one is removed. Raises AssertionError on a failure."""
    rng = random.Random(seed)
    nodes, graph = rng.randint(5, 7), rng.choice(GRAPHS)
    problem = tracking_scene(
        "jumps", _FRAMES, nodes=nodes, n=20, m=10, k=2, graph=graph, jump_every=8, seed=seed
    )
    added = _spare_site(problem.graph, rng)
    first = problem.graph.subgraph(set(problem.graph) - {added})
    late, removed = rng.choice(sorted(first)), _spare_site(problem.graph, rng)
    settings = Settings(mode=MODES[seed % 2], serve=True, quorum=2, round_timeout=5)
    if seed % 3 == 2:
        settings = replace(settings, masked=True, allow_exposed=True)
    names = [HUB, *((role, site) for role in ("node", "bridge") for site in problem.nodes)]
    faults = [
        fault._replace(seconds=min(fault.seconds, 8))
        for fault in draw_faults(rng, names, _MESSAGES * nodes)
    ]
    link_faults = LinkFaults(0, rng.choice([0, 0.2]), rng.choice([0, 0.02]))
    run = Served(
        problem, settings, _RATE, [late], [added], rng.random() < 0.5,
        faults=faults, link_faults=link_faults, seed=seed,
    )  # fmt: skip
    start, addition, removal = sorted(rng.uniform(0, _CHANGES_END) for _ in range(3))
    run.network.later(start, partial(run.start_site, late))
    run.network.later(addition, partial(run.add_site, added))
    run.network.later(removal, partial(run.remove_site, removed))
    run.pass_time(_FRAMES / _RATE + 30)

    struck = {site for role, site in struck_by(faults) if role == "node"}
    calm = max(run.calm_from, removal) + _RECOVERY
    statuses: Counter[str] = Counter()
    for site in set(problem.nodes) - {removed}:
        if ("node", site) in run.failures:  # it came while the coordinator had an older topology
            assert site == added and "no site" in str(run.failures["node", site])
            calm = math.inf
    for site in sorted(set(problem.nodes) - {removed} - {site for _, site in run.failures}):
        rows = [answer.row for answer in run.answers[site]]
        assert rows == sorted(set(rows)), f"{site} answered twice"
        if site not in struck:
            assert rows == list(range(rows[0], _FRAMES)), f"{site} lost a frame"
        for row, _, estimate in run.answers[site]:
            statuses[estimate.status] += 1
            if calm < (row + 1) / _RATE and row < _FRAMES - 1:
                assert estimate.status == "complete", f"{site}, frame {row}: {estimate.status}"
                assert settings.tracking or estimate.nodes == nodes - 1, f"{site} lacks a node"
                statuses["checked after the changes"] += 1
    return statuses


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    print(check(int(sys.argv[1])))
