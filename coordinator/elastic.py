"""The coordinator under --serve or --quorum: it plans for those who are there, and plans again.

Each plan is a run of its own. Agents switch to it, and keep their γ and their frames.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import networkx as nx

from cbdsbl.coordinator.machine import CoordinatorMachine, log
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.presence import plan_for
from cbdsbl.coordinator.registry import Entry, Key
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, UnreachableError, listed
from cbdsbl.formats.ids import check_id, in_order
from cbdsbl.protocol.machine import REGISTER_EVERY, Caller
from cbdsbl.protocol.messages import Profile, Register

_SETTLE = 1.0  # seconds without an arrival, so that agents that start together share one plan
_LONGEST_SETTLE = 3.0  # also what the agents of an earlier coordinator need to find this one
_REMIND_EVERY = 30.0


def coordinator_for(
    graph: nx.Graph, settings: Settings, nonce: int, wait: float, complete: bool = False
) -> CoordinatorMachine:
    kind = ElasticCoordinator if settings.elastic else CoordinatorMachine
    return kind(graph, settings, nonce, wait, complete)


class ElasticCoordinator(CoordinatorMachine):
    def __init__(
        self, graph: nx.Graph, settings: Settings, nonce: int, wait: float, complete: bool = False
    ) -> None:
        super().__init__(graph, settings, nonce, wait, complete)
        if (settings.quorum or 0) > len(self.plan.nodes):
            raise InputError(
                f"--quorum is {settings.quorum}, and the topology has {len(self.plan.nodes)} "
                "nodes. Give at most that many."
            )
        self._nodes = self.plan.nodes  # of the whole topology
        self._expected = dict.fromkeys(("node", site) for site in self._nodes)
        self._considered: set[Key] = set()  # those who were there at the last try for a plan
        self._arrivals: tuple[float, float] | None = None  # the first and the latest since then
        self._unreachable: set[tuple[str, int]] = set()  # bridges, with their incarnation
        self._obstacle = ""  # why that try gave no plan

    @property
    def sites(self) -> list[str]:
        return self._nodes

    @property
    def callers(self) -> int:
        return len(self._nodes) + len(self.graph)

    def reload(self, graph: nx.Graph, keys: dict[str, str] | None, now: float) -> None:
        """Take another topology and keys. If they are bad, raise InputError and change nothing."""
        settings = self.settings
        kept = [site for site in map(check_id, settings.bridge_only) if site in graph]
        named = [site for site in map(check_id, settings.bridges or ()) if site in graph]
        nodes = replace(settings, bridge_only=kept, bridges=None).plan(graph).nodes
        if keys is not None and (keyless := [site for site in graph if site not in keys]):
            raise InputError(
                f"The key bundle has no key for {listed(keyless)}. Run `cbdsbl keys --update`."
            )
        before = self.peer_keys or {}
        rekeyed = {site for site in before if keys is not None and keys.get(site) != before[site]}
        self.graph, self._nodes = graph, nodes
        self.peer_keys = None if keys is None else {site: keys[site] for site in graph}
        self.settings = replace(settings, bridges=named or None)
        bridges = [key for key in self._expected if key[0] == "bridge" and key[1] in graph]
        self._expected = dict.fromkeys([*(("node", site) for site in nodes), *bridges])
        for key in list(self.registry):
            if key not in self._expected or key[1] in rekeyed:
                del self.registry[key]
        self._unreachable.clear()
        self._replan(now)
        if self.run:  # the keys must reach the bridges, even if the plan stands
            self._push_to_all(now)

    def tick(self, now: float) -> None:
        if self._arrivals is not None:
            first, latest = self._arrivals
            if now >= min(latest + _SETTLE, first + _LONGEST_SETTLE):
                self._replan(now)
        if self.run:
            if now - self._pushed >= REGISTER_EVERY:
                self._push_plans(now)
                self._avoid_unreachable_bridges(now)
            self._end_if_over(now)
        elif not self.settings.serve and now - self._born > self.wait:
            self._abort(UnreachableError(f"No run began within {self.wait:g} s. {self._obstacle}"))
        if self._obstacle and now - self._reminded > _REMIND_EVERY:
            self._reminded = now
            log.info("%s", self._obstacle)

    def _register(self, caller: Caller, message: Register, now: float) -> None:
        key = message.role, message.site
        if message.role == "bridge" and message.site in self.graph:
            self._expected.setdefault(key)
        if self.run and message.role == "node" and self._begins_anew(message, now):
            self.run, self._considered = 0, set()
            self._outdated.clear()
        super()._register(caller, message, now)
        entry = self.registry.get(key)
        if entry is None or entry.heard != now or entry.latest.finished:
            return
        if key in self._considered or (self.run and self._has_part(key) and not self._obstacle):
            return
        self._considered.add(key)
        self._arrivals = (self._arrivals or (now, now))[0], now
        if len(self._considered) == self.callers:  # nobody else can come
            self._replan(now)

    def _begins_anew(self, message: Register, now: float) -> bool:
        """With every node gone, a new file or another n is a new job, and no misfit."""
        profile = message.profile
        if message.run or profile is None or ("node", message.site) not in self._expected:
            return False
        if profile.n == self.config.n and (profile.frames is None or not self._files_done()):
            return False
        return not any(self._is_present(("node", site), now) for site in self.plan.nodes)

    def _files_done(self) -> bool:
        entries = [self.registry.get(("node", site)) for site in self.plan.nodes]
        return all(
            e and e.latest.profile and e.frames_done == e.latest.profile.frames for e in entries
        )

    @property
    def all_assigned(self) -> bool:
        return bool(self.run) and not self._outdated

    def _has_part(self, key: Key) -> bool:
        role, site = key
        return site in (self._number if role == "node" else self.plan.members)

    def _has_plan_for(self, key: Key) -> bool:
        return bool(self.run) and (key[0] == "bridge" or key[1] in self._number)

    def _is_present(self, key: Key, now: float) -> bool:
        entry = self.registry.get(key)
        return entry is not None and not entry.latest.finished and not self._is_lost(entry, now)

    def _state(self, key: Key, now: float) -> str:
        if self.run and self._has_part(key):
            return super()._state(key, now)
        entry = self.registry.get(key)
        if entry is None:
            return "refused" if key in self._refusals else "missing"
        return "finished" if entry.settled else "lost" if self._is_lost(entry, now) else "ready"

    def _is_lost(self, entry: Entry, now: float) -> bool:
        return entry.silence(now) > max(self.settings.peer_timeout, 10 * REGISTER_EVERY)

    def _check_run(self, message: Register) -> None:
        """An agent of another run switches to this one, or hands in what it made there."""
        if message.finished:
            self.runs.add(message.run)

    def _pick_up(self, message: Register, now: float) -> None:
        """A restarted coordinator makes a new plan."""

    def _gather(self, now: float) -> None:
        """`tick` starts the run."""

    def _end_if_over(self, now: float) -> None:
        if not self.settings.serve:
            super()._end_if_over(now)

    def _avoid_unreachable_bridges(self, now: float) -> None:
        """Those that are up, while they and all their nodes at other sites miss each other."""

        def misses(key: Key, other: str) -> bool:
            if not self._is_present(key, now):
                return False
            latest = self.registry[key].latest
            silent = latest.health.silent if latest.health and latest.run == self.run else None
            return other in (silent or ())

        for bridge in self.plan.bridges:
            remote = [node for node in self.plan.members[bridge] if node != bridge]
            cut = (misses(("bridge", bridge), n) and misses(("node", n), bridge) for n in remote)
            if remote and all(cut):
                latest = self.registry["bridge", bridge].latest
                if (bridge, latest.incarnation) not in self._unreachable:
                    self._unreachable.add((bridge, latest.incarnation))
                    log.warning(
                        "No node reaches bridge %s at %s. Check its --advertise and its firewall",
                        bridge, latest.address,
                    )  # fmt: skip
                    self._arrivals = self._arrivals or (now, now)

    def _replan(self, now: float) -> None:
        present = {key for key in self.registry if self._is_present(key, now)}
        under_way = any(self.registry[key].latest.run for key in present if key[0] == "node")
        everyone = len(present) == self.callers
        if under_way and not self.run and not everyone and now < self._born + _LONGEST_SETTLE:
            self._arrivals = now, now
            return
        self._considered, self._arrivals = present, None
        try:
            plan, profiles = self._plan_for(present, begun=bool(self.run) or under_way)
        except InputError as error:
            if str(error) != self._obstacle:
                self._obstacle, self._reminded = str(error), now
                log.info("%s", error)
            return
        self._obstacle = ""
        config = self.settings.run_config(plan, profiles)
        if self.run and (plan.members, config) == (self.plan.members, self.config):
            return
        self._use_plan(plan)
        self._nonce += 1
        self._enter_run(self._new_run(), config, now)
        self._announce(present)
        self._push_to_all(now)

    def _plan_for(self, present: set[Key], begun: bool) -> tuple[Plan, list[Profile]]:
        """Raises InputError, saying what is lacking."""
        latest = {
            site: self.registry[role, site].latest for role, site in present if role == "node"
        }
        profiles = {site: message.profile for site, message in latest.items() if message.profile}
        # Before a run, the n of most nodes is taken to be the right one.
        sizes = Counter(profile.n for _, profile in sorted(profiles.items()))
        n = self.config.n if self.run else max(sizes, key=sizes.__getitem__, default=0)
        fitting = {site for site, profile in profiles.items() if profile.n == n}
        misfits = {site for _, site in self._refusals.keys() - present} | profiles.keys() - fitting
        awaited = [site for site in self._nodes if site not in misfits]
        whole = max(len(awaited), len(self._nodes) // 2 + 1)
        needed = 1 if begun else min(self.settings.quorum or whole, len(self._nodes))
        if len(fitting) < needed:
            absent = listed([site for site in self._nodes if site not in fitting])
            raise InputError(f"Waiting for {needed - len(fitting)} more of the nodes {absent}.")
        bridges = in_order(site for role, site in present if role == "bridge")
        plan = plan_for(self.graph, self.settings, fitting, bridges)
        incarnations = {(s, self.registry["bridge", s].latest.incarnation) for s in bridges}
        if incarnations & self._unreachable:  # they are left out, unless some node needs them
            reachable = in_order(site for site, _ in incarnations - self._unreachable)
            with suppress(InputError):
                without = plan_for(self.graph, self.settings, fitting, reachable)
                plan = without if without.nodes == plan.nodes else plan
        if len(plan.nodes) < needed:
            apart = listed(in_order(fitting - set(plan.nodes)))
            raise InputError(f"No bridge joins the nodes {apart} to the others. Start one.")
        return plan, [profiles[site] for site in plan.nodes]

    def _announce(self, present: set[Key]) -> None:
        plan = self.plan
        log.info(
            "New plan for the nodes %s. Bridges: %s. Standby: %s",
            listed(plan.nodes), listed(plan.bridges), listed(plan.standby) or "none",
        )  # fmt: skip
        for key in sorted(present):
            profile = self.registry[key].latest.profile
            if profile is not None and profile.n != self.config.n:
                del self.registry[key]  # it is turned away when it next registers
            elif not self._has_plan_for(key):
                log.warning("Node %s waits for a bridge that joins it to the others", key[1])

    def _push_to_all(self, now: float) -> None:
        """Bridges first, to be ready for the first offers."""
        running = [key for key, entry in sorted(self.registry.items()) if not entry.latest.finished]
        self._outdated = {key: now for key in running if self._has_plan_for(key)}
        self._push_plans(now)
