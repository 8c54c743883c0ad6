"""What the page shows. It is copied in the coordinator's loop, and drawn outside it."""

from dataclasses import dataclass
from typing import Literal

from cbdsbl.coordinator.history import bytes_of
from cbdsbl.coordinator.machine import CoordinatorMachine
from cbdsbl.errors import listed
from cbdsbl.formats.results.fit import fit_of
from cbdsbl.protocol.messages import AgentState, RunConfig, Summary

Tone = Literal["bad", "warn", "good", "idle"]
TONES: tuple[Tone, ...] = "bad", "warn", "good", "idle"  # the most urgent first

_FAULTS = ("lost", "missing", "isolated", "refused")
_AT_WORK = ("running", "standby", "isolated")


@dataclass(frozen=True)
class Site:
    name: str
    node: AgentState | None
    bridge: AgentState | None
    spare: bool  # its bridge is planned as a standby
    trouble: str | None  # as the site itself gives it
    input_age: float | None  # seconds, when its node last reported
    heard: float | None  # seconds since then, or since its bridge did
    rate: float | None  # bytes a second, between its node and other sites' bridges

    @property
    def agents(self) -> list[AgentState]:
        return [agent for agent in (self.node, self.bridge) if agent is not None]

    @property
    def role(self) -> str:
        roles = ["node"] if self.node else []
        if self.bridge and self.spare:
            roles.append("bridge (took over)" if self.bridge.state == "running" else "standby")
        elif self.bridge and self.bridge.state != "ready":
            roles.append("bridge")
        return ", ".join(roles) or "not in the plan"

    @property
    def fit(self) -> str | None:
        return None if self.node is None or self.node.poor is None else fit_of(self.node.poor)

    def health(self, started: bool) -> tuple[Tone, str]:
        if faulty := [agent for agent in self.agents if agent.state in _FAULTS]:
            words = ", ".join(f"{agent.role} {agent.state}" for agent in faulty)
            if len(faulty) == len(self.agents) and len({agent.state for agent in faulty}) == 1:
                words = faulty[0].state
            awaited = not started and all(agent.state == "missing" for agent in faulty)
            return "idle" if awaited else "bad", ": ".join(filter(None, [words, self.trouble]))
        if self.trouble:
            return "bad", self.trouble
        if not self.agents or self.agents[0].state not in _AT_WORK:
            return "idle", self.agents[0].state if self.agents else "idle"
        if self.node and self.node.poor:
            return "warn", "poor fit"
        if self.node and self.node.cut_off_from:
            return "warn", f"misses bridge {listed(self.node.cut_off_from)}"
        return "good", "healthy"


@dataclass(frozen=True)
class View:
    config: RunConfig | None  # None until there is a plan
    sites: list[Site]
    edges: list[tuple[str, str]]
    source: str
    summaries: list[Summary]
    microphones: dict[str, list[list[float]]]
    traffic: list[float]  # bytes a second, for each recent second
    total_bytes: int
    coordinator_bytes: int

    @property
    def started(self) -> bool:
        return self.config is not None


def view_of(hub: CoordinatorMachine, now: float) -> View:
    history = hub.history
    assert history is not None
    agents = {(agent.role, agent.site): agent for agent in hub.overview(now).agents}

    def site_of(name: str) -> Site:
        node, bridge = agents.get(("node", name)), agents.get(("bridge", name))
        entry = hub.registry.get(("node", name)) or hub.registry.get(("bridge", name))
        age = node.input_age_ms if node else None
        return Site(
            name, node, bridge,
            spare=name in hub.plan.standby_set,
            trouble=next((own.trouble for own in (node, bridge) if own and own.trouble), None),
            input_age=None if age is None else age / 1000,
            heard=now - entry.heard if entry else None,
            rate=history.rates.get(name) if node and node.state in _AT_WORK else None,
        )  # fmt: skip

    return View(
        config=hub.config if hub.run else None,
        sites=[site_of(name) for name in hub.graph],
        edges=list(hub.graph.edges),
        source=history.source,
        summaries=list(history.summaries),
        microphones=dict(history.microphones),
        traffic=list(history.traffic),
        total_bytes=sum(bytes_of(entry.latest) for entry in hub.registry.values()),
        coordinator_bytes=hub.traffic,
    )
