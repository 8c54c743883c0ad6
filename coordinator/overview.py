"""The coordinator's answer to `cbdsbl status`: who is up, and who works with whom."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.registry import Entry, Key, Registry
from cbdsbl.protocol.messages import AgentState, Health, Overview

_AT_WORK = ("running", "standby")


def build_overview(
    run: int, states: Mapping[Key, str], registry: Registry, plan: Plan, now: float
) -> Overview:
    """One line for each agent in `states`, which may hold some that are not in the plan."""
    healths = {
        key: entry.latest.health
        for key, entry in registry.items()
        if entry.latest.health and entry.latest.run == run and states.get(key) in _AT_WORK
    }
    peers: defaultdict[Key, dict[str, bool | None]] = defaultdict(dict)
    for node, bridge, works in _links(plan, registry, healths) if run else ():
        peers["node", node][bridge] = peers["bridge", bridge][node] = works
    agents, alarm = [], _standbys_are_in_use(plan, healths)
    for key, state in states.items():
        state = "running" if alarm and state == "standby" else state
        agent = AgentState(*key, state, 0, None)  # type: ignore[arg-type]
        if peers[key]:
            agent = _with_peers(agent, peers[key])
        if entry := registry.get(key):
            agent = _with_frames(agent, entry, healths.get(key))
        if health := healths.get(key):
            agent = agent._replace(input_age_ms=health.input_age_ms, trouble=health.trouble)
        agents.append(agent)
    return Overview(bool(run), agents)


def _standbys_are_in_use(plan: Plan, healths: Mapping[Key, Health]) -> bool:
    """They all are, while a node misses a working bridge, or such a bridge misses a relay."""
    working, relays = set(plan.bridges), set(plan.relays)
    return any(
        not (working if role == "node" else relays).isdisjoint(health.silent or ())
        for (role, site), health in healths.items()
        if role == "node" or site in working
    )


def _links(
    plan: Plan, registry: Registry, healths: Mapping[Key, Health]
) -> Iterator[tuple[str, str, bool | None]]:
    """A link works unless either end misses the other. It is unknown if neither has said."""
    silent = {key: set(own.silent) for key, own in healths.items() if own.silent is not None}
    finished = {site for site, entry in registry.nodes().items() if entry.latest.finished}
    for bridge, members in plan.members.items():
        for node in (node for node in members if node not in finished):
            ends = (("node", node), bridge), (("bridge", bridge), node)
            heard = [other not in silent[end] for end, other in ends if end in silent]
            yield node, bridge, all(heard) if heard else None


def _with_peers(agent: AgentState, peers: Mapping[str, bool | None]) -> AgentState:
    cut_off = [site for site, works in peers.items() if works is False]
    isolated = agent.state in _AT_WORK and len(cut_off) == len(peers)
    return agent._replace(
        state="isolated" if isolated else agent.state,
        working_with=[site for site, works in peers.items() if works],
        cut_off_from=cut_off,
    )


def _with_frames(agent: AgentState, entry: Entry, health: Health | None) -> AgentState:
    profile, progress = entry.latest.profile, entry.latest.progress
    if profile is None:
        return agent
    agent = agent._replace(frames_done=min(entry.frames_done, 2**53), frames=profile.frames)
    if progress is not None and progress.fit is not None:
        agent = agent._replace(poor_frames=progress.fit.poor_frames)
    if progress is not None and entry.latest.health is not None:  # an older node counts none
        agent = agent._replace(rejected=progress.rejected or 0)
    if health is not None:
        agent = agent._replace(queued=health.queued, lag_ms=health.lag_ms, poor=health.poor)
    return agent
