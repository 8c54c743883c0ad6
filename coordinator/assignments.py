"""Each agent's part of the plan. Its revision changes when the agent must be told again."""

import zlib
from collections.abc import Mapping

from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.registry import Key
from cbdsbl.protocol.messages import Assignment, BridgeEntry, MemberEntry, Register, RunConfig


class Assignments:
    def __init__(self) -> None:
        self._addresses: dict[str, str] = {}
        self._incarnations: dict[str, int] = {}  # of the bridges whose restarts nodes must hear of

    def note_bridge(self, message: Register) -> bool:
        """Returns whether its nodes must be told at once."""
        if message.address:
            self._addresses[message.site] = message.address
        return False

    def build(
        self, agent: Key, plan: Plan, run: int, config: RunConfig, keys: Mapping[str, str]
    ) -> Assignment:
        def entry(bridge: str) -> BridgeEntry:
            address, exposes = self._addresses.get(bridge, ""), bridge in plan.exposed or None
            standby = bridge in plan.standby_set
            return BridgeEntry(bridge, address, standby, exposes, keys.get(bridge))

        role, site = agent
        if role == "bridge":
            members = [
                MemberEntry(node, plan.numbers[node], node in plan.relays, keys.get(node))
                for node in plan.members.get(site, ())
            ]
            revision = zlib.crc32("".join(member.key or "" for member in members).encode())
            return Assignment(run, revision, config, 0, [entry(site)], members)
        bridges = [entry(bridge) for bridge in plan.bridges_of(site)]
        known = [self._incarnations.get(bridge.site) for bridge in bridges]
        parts = [bridge.address for bridge in bridges] + [str(n) for n in known if n is not None]
        parts += [bridge.key for bridge in bridges if bridge.key]
        revision = zlib.crc32(" ".join(parts).encode())
        return Assignment(run, revision, config, plan.numbers[site], bridges, [])


class TrackAssignments(Assignments):
    """Nodes may be in a long pause, and a restarted bridge cannot reach them until they call."""

    def note_bridge(self, message: Register) -> bool:
        super().note_bridge(message)
        before = self._incarnations.get(message.site)
        self._incarnations[message.site] = message.incarnation
        return before != message.incarnation
