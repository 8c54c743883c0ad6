"""The membership under --serve or --quorum: plan for those who are there, and plan again.

Each plan is a run of its own. Agents switch to it, and keep their γ and their frames.
"""

from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import networkx as nx

from cbdsbl.coordinator.bridges import node_groups
from cbdsbl.coordinator.machine import CoordinatorMachine, Membership
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.registry import Entry, Key, patience
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, UnreachableError, listed, log
from cbdsbl.formats.ids import check_id, in_order
from cbdsbl.protocol.messages import Profile, Register, RunConfig

_SETTLE = 1.0  # seconds without an arrival, so that agents that start together share one plan
_LONGEST_SETTLE = 3.0  # also what the agents of an earlier coordinator need to find this one
_REMIND_EVERY = 30.0


class ElasticMembership(Membership):
    def __init__(self, hub: CoordinatorMachine) -> None:
        super().__init__(hub)
        if (hub.settings.quorum or 0) > len(hub.plan.nodes):
            raise InputError(
                f"--quorum is {hub.settings.quorum}, and the topology has {len(hub.plan.nodes)} "
                "nodes. Give at most that many."
            )
        self._expect(hub.plan.nodes, [])
        self._considered: set[Key] = set()  # those who were there at the last try for a plan
        self._arrivals: tuple[float, float] | None = None  # the first and the latest since then
        self._unreachable: set[tuple[str, int]] = set()  # bridges, with their incarnation
        self._obstacle, self._reminded = "", 0.0  # why that try gave no plan, and when it was said

    def expects(self, message: Register, now: float) -> bool:
        hub, key = self._hub, (message.role, message.site)
        if message.role == "bridge" and message.site in hub.graph:
            self.expected.setdefault(key)
        if hub.run and message.role == "node" and self._begins_anew(message, now):
            hub.run, hub.outdated, self._considered = 0, {}, set()
        return key in self.expected

    def admit(self, message: Register, now: float) -> None:
        """An agent of another run switches to this one, or hands in what it made there."""
        if message.finished:
            self._hub.runs.add(message.run)

    def welcome(self, message: Register, now: float) -> None:
        self._hub.acknowledge(message, now)
        key = message.role, message.site
        placed = self._has_part(key) and not self._obstacle
        if self._hub.registry[key].latest.finished or key in self._considered or placed:
            return
        self._considered.add(key)
        self._arrivals = (self._arrivals or (now, now))[0], now
        if len(self._considered) == self.callers:  # nobody else can come
            self._replan(now)

    def tick(self, now: float) -> None:
        hub = self._hub
        if self._arrivals is not None:
            first, latest = self._arrivals
            if now >= min(latest + _SETTLE, first + _LONGEST_SETTLE):
                self._replan(now)
        if hub.run:
            if hub.push_is_due(now):
                hub.push_plans(now)
                self._avoid_unreachable_bridges(now)
            hub.end_if_over(now)
        elif not hub.settings.serve and now - hub.born > hub.wait:
            hub.abort(UnreachableError(f"No run began within {hub.wait:g} s. {self._obstacle}"))
        if self._obstacle and now - self._reminded > _REMIND_EVERY:
            self._reminded = now
            log.info("%s", self._obstacle)

    def state(self, key: Key, now: float) -> str:
        if self._has_part(key):
            return self._hub.state_in_run(key, now)
        if (entry := self._hub.registry.get(key)) is None:
            return "refused" if key in self._hub.refusals else "missing"
        return "finished" if entry.settled else "lost" if self._is_lost(entry, now) else "ready"

    def all_assigned(self) -> bool:
        return not self._hub.outdated

    def has_plan_for(self, key: Key) -> bool:
        return bool(self._hub.run) and (key[0] == "bridge" or self._has_part(key))

    def is_over(self, now: float) -> bool:
        return not self._hub.settings.serve and super().is_over(now)

    def reload(self, graph: nx.Graph, keys: dict[str, str] | None, now: float) -> None:
        hub, settings = self._hub, self._hub.settings
        kept = [site for site in map(check_id, settings.bridge_only) if site in graph]
        named = [site for site in map(check_id, settings.bridges or ()) if site in graph]
        nodes = replace(settings, bridge_only=kept, bridges=None).plan(graph).nodes
        if keys is not None and (keyless := [site for site in graph if site not in keys]):
            raise InputError(
                f"The key bundle has no key for {listed(keyless)}. Run `cbdsbl init` again, or "
                "`cbdsbl keys --update`, and copy the new coordinator.key here."
            )
        before = hub.peer_keys or {}
        rekeyed = {site for site in before if keys is not None and keys.get(site) != before[site]}
        hub.graph, hub.settings = graph, replace(settings, bridges=named or None)
        hub.peer_keys = None if keys is None else {site: keys[site] for site in graph}
        bridges = [key for key in self.expected if key[0] == "bridge" and key[1] in graph]
        self._expect(nodes, bridges)
        for key in list(hub.registry):
            if key not in self.expected or key[1] in rekeyed:
                del hub.registry[key]
        self._unreachable.clear()
        self._replan(now)
        if hub.run:  # the keys must reach the bridges, even if the plan stands
            self._push_to_all(now)

    def _expect(self, nodes: list[str], bridges: list[Key]) -> None:
        self.sites, self.callers = nodes, len(nodes) + len(self._hub.graph)
        self.expected = dict.fromkeys([*(("node", site) for site in nodes), *bridges])

    def _begins_anew(self, message: Register, now: float) -> bool:
        """With every node gone, a new file or another n is a new job, and no misfit."""
        profile = message.profile
        if message.run or profile is None or ("node", message.site) not in self.expected:
            return False
        fits = _problem_of(profile) == _problem_of(self._hub.config)
        if fits and (profile.frames is None or not self._files_done()):
            return False
        return not any(self._is_present(("node", site), now) for site in self._hub.plan.nodes)

    def _files_done(self) -> bool:
        entries = [self._hub.registry.get(("node", site)) for site in self._hub.plan.nodes]
        return all(
            e and e.latest.profile and e.frames_done == e.latest.profile.frames for e in entries
        )

    def _has_part(self, key: Key) -> bool:
        (role, site), plan = key, self._hub.plan
        return bool(self._hub.run) and site in (plan.numbers if role == "node" else plan.members)

    def _is_present(self, key: Key, now: float) -> bool:
        entry = self._hub.registry.get(key)
        return entry is not None and not entry.latest.finished and not self._is_lost(entry, now)

    def _is_lost(self, entry: Entry, now: float) -> bool:
        hub = self._hub
        timeout = hub.config.peer_timeout if hub.run else hub.settings.timeouts().peer
        return entry.silence(now) > patience(timeout)

    def _avoid_unreachable_bridges(self, now: float) -> None:
        """Those that are up, while they and all their nodes at other sites miss each other."""
        hub = self._hub

        def misses(key: Key, other: str) -> bool:
            if not self._is_present(key, now):
                return False
            latest = hub.registry[key].latest
            silent = latest.health.silent if latest.health and latest.run == hub.run else None
            return other in (silent or ())

        for bridge in hub.plan.bridges:
            remote = [node for node in hub.plan.members[bridge] if node != bridge]
            cut = (misses(("bridge", bridge), n) and misses(("node", n), bridge) for n in remote)
            if remote and all(cut):
                latest = hub.registry["bridge", bridge].latest
                if (bridge, latest.incarnation) not in self._unreachable:
                    self._unreachable.add((bridge, latest.incarnation))
                    log.warning(
                        "No node reaches bridge %s at %s. Check its --advertise and its firewall",
                        bridge, latest.address,
                    )  # fmt: skip
                    self._arrivals = self._arrivals or (now, now)

    def _replan(self, now: float) -> None:
        hub = self._hub
        present = {key for key in hub.registry if self._is_present(key, now)}
        under_way = any(hub.registry[key].latest.run for key in present if key[0] == "node")
        everyone = len(present) == self.callers
        if under_way and not hub.run and not everyone and now < hub.born + _LONGEST_SETTLE:
            self._arrivals = now, now
            return
        self._considered, self._arrivals = present, None
        try:
            plan, profiles = self._plan_for(present, begun=bool(hub.run) or under_way)
        except InputError as error:
            if str(error) != self._obstacle:
                self._obstacle, self._reminded = str(error), now
                log.info("%s", error)
            return
        self._obstacle = ""
        config = hub.settings.run_config(plan, profiles)
        if hub.run and (plan.members, config) == (hub.plan.members, hub.config):
            return
        hub.use_plan(plan)
        hub.nonce += 1
        hub.enter_run(config, now)
        self._announce(present)
        self._push_to_all(now)

    def _plan_for(self, present: set[Key], begun: bool) -> tuple[Plan, list[Profile]]:
        """Raises InputError, saying what is lacking."""
        hub = self._hub
        latest = {site: hub.registry[role, site].latest for role, site in present if role == "node"}
        profiles = {site: message.profile for site, message in latest.items() if message.profile}
        # Before a run, the problem of most nodes is taken to be the right one.
        counts = Counter(_problem_of(profile) for _, profile in sorted(profiles.items()))
        commonest = max(counts, key=counts.__getitem__, default=None)
        problem = _problem_of(hub.config) if hub.run else commonest
        fitting = {site for site, profile in profiles.items() if _problem_of(profile) == problem}
        misfits = {site for _, site in hub.refusals.keys() - present} | profiles.keys() - fitting
        awaited = [site for site in self.sites if site not in misfits]
        whole = max(len(awaited), len(self.sites) // 2 + 1)
        needed = 1 if begun else min(hub.settings.quorum or whole, len(self.sites))
        if len(fitting) < needed:
            absent = listed([site for site in self.sites if site not in fitting])
            raise InputError(f"Waiting for {needed - len(fitting)} more of the nodes {absent}.")
        bridges = in_order(site for role, site in present if role == "bridge")
        plan = _plan_largest_group(hub.graph, hub.settings, fitting, bridges)
        incarnations = {(s, hub.registry["bridge", s].latest.incarnation) for s in bridges}
        if incarnations & self._unreachable:  # they are left out, unless some node needs them
            reachable = in_order(site for site, _ in incarnations - self._unreachable)
            with suppress(InputError):
                without = _plan_largest_group(hub.graph, hub.settings, fitting, reachable)
                plan = without if without.nodes == plan.nodes else plan
        if len(plan.nodes) < needed:
            apart = listed(in_order(fitting - set(plan.nodes)))
            raise InputError(f"No bridge joins the nodes {apart} to the others. Start one.")
        return plan, [profiles[site] for site in plan.nodes]

    def _announce(self, present: set[Key]) -> None:
        hub, plan = self._hub, self._hub.plan
        log.info(
            "New plan for the nodes %s. Bridges: %s. Standby: %s",
            listed(plan.nodes), listed(plan.bridges), listed(plan.standby) or "none",
        )  # fmt: skip
        for key in sorted(present):
            profile = hub.registry[key].latest.profile
            if profile is not None and _problem_of(profile) != _problem_of(hub.config):
                del hub.registry[key]  # it is turned away when it next registers
            elif not self.has_plan_for(key):
                log.warning("Node %s waits for a bridge that joins it to the others", key[1])

    def _push_to_all(self, now: float) -> None:
        """Bridges first, to be ready for the first offers."""
        hub = self._hub
        running = [key for key, entry in sorted(hub.registry.items()) if not entry.latest.finished]
        hub.outdated = {key: now for key in running if self.has_plan_for(key)}
        hub.push_plans(now)


def _plan_largest_group(
    graph: nx.Graph, settings: Settings, nodes: Collection[str], bridges: Collection[str]
) -> Plan:
    """For the largest group of these nodes that these bridges join."""
    reach = {site: [near for near in (site, *graph[site]) if near in nodes] for site in bridges}
    reach = {site: served for site, served in reach.items() if served}
    served = in_order({node for members in reach.values() for node in members})
    if not served:
        raise InputError("No node has a bridge at its own site or at a neighbour. Start one.")
    largest = max(node_groups(served, reach), key=len)
    group = set(largest)
    usable = {site for site, members in reach.items() if members[0] in group}
    part = graph.subgraph(group | usable)
    settings = replace(settings, bridge_only=in_order(usable - group))
    if named := [site for site in map(check_id, settings.bridges or ()) if site in usable]:
        with suppress(InputError):  # those that are left may not be enough
            return replace(settings, bridges=named).plan(part, usable)
    return replace(settings, bridges=None).plan(part, usable)


def _problem_of(source: Profile | RunConfig) -> tuple[int, int | None]:
    """What all nodes of a run must have alike."""
    return source.n, source.grid
