"""The membership of a plain run: one plan, whose run begins when its agents are all there."""

from dataclasses import replace

from cbdsbl.coordinator.machine import CoordinatorMachine, Membership
from cbdsbl.coordinator.registry import Key
from cbdsbl.coordinator.settings import check_agreement
from cbdsbl.errors import InputError, SetupError, UnreachableError, listed, log
from cbdsbl.protocol.keepalive import longest_idle_pause
from cbdsbl.protocol.machine import Phase
from cbdsbl.protocol.messages import Register

_GRACE = 4.0  # seconds, for standbys that nobody may be going to start
_NODELESS_GRACE = 15.0  # for the nodes of sites that the user named as bridges
_REMIND_EVERY = 5.0
_REGISTER_BYTES = 512  # enough for a node with a dozen bridges
_START_THEM = "Start them, or allow longer with --wait. A site with no node needs --bridge-only."


class FixedMembership(Membership):
    def __init__(self, hub: CoordinatorMachine, complete: bool) -> None:
        super().__init__(hub)
        self._complete = complete
        self._reminded = self._last_arrival = 0.0
        self._pushed_keys = hub.peer_keys
        self._unseen_pause = 0.0
        self._expect_planned()

    def expects(self, message: Register, now: float) -> bool:
        return (message.role, message.site) in self.expected

    def admit(self, message: Register, now: float) -> None:
        if message.role == "node" and message.run and not self._may_join(message):
            raise SetupError(
                f"Node {message.site} is in another run. Restart it, or restart the coordinator "
                "with that run's topology and options."
            )
        if (message.role, message.site) not in self._hub.registry:
            self._last_arrival = now

    def welcome(self, message: Register, now: float) -> None:
        hub = self._hub
        if not hub.run and message.role == "node" and message.run and message.run_config:
            log.info("The coordinator picks up a run that is under way")
            hub.enter_run(message.run_config, now, message.run)
            self._unseen_pause = longest_idle_pause(_REGISTER_BYTES, message.run_config)
        hub.acknowledge(message, now)
        if hub.phase is Phase.GATHERING and len(hub.registry) == len(self.expected):
            self._gather(now)

    def tick(self, now: float) -> None:
        hub = self._hub
        if hub.phase is Phase.RUNNING:
            if hub.peer_keys is not self._pushed_keys:
                self._pushed_keys = hub.peer_keys
                hub.outdated |= dict.fromkeys(hub.registry, now)
            if hub.push_is_due(now):
                hub.push_plans(now)
            hub.end_if_over(now)
        elif hub.phase is Phase.GATHERING:
            self._gather(now)

    def state(self, key: Key, now: float) -> str:
        if self._hub.run:
            return self._hub.state_in_run(key, now, self._unseen_pause)
        entry = self._hub.registry.get(key)
        return "missing" if entry is None else "finished" if entry.settled else "ready"

    def all_assigned(self) -> bool:
        return all(entry.latest.run == self._hub.run for entry in self._hub.registry.values())

    def _expect_planned(self) -> None:
        plan = self._hub.plan
        keys = [("node", site) for site in plan.nodes] + [("bridge", site) for site in plan.members]
        self.expected, self.sites, self.callers = dict.fromkeys(keys), plan.nodes, len(keys)

    def _may_join(self, message: Register) -> bool:
        hub = self._hub
        if not hub.run:
            return message.run & 0xFFFF == hub.digest
        # A node that joined here may have taken the last coordinator's plan, which came late.
        entry = hub.registry.get(("node", message.site))
        joined = entry and entry.latest.incarnation == message.incarnation
        may_switch = message.profile and message.profile.can_track and not message.finished
        return message.run == hub.run or bool(joined and may_switch)

    def _gather(self, now: float) -> None:
        """Start once everyone is here, or once it is clear that only standbys are not."""
        hub = self._hub
        absent = [key for key in self.expected if key not in hub.registry]
        needed = [key for key in absent if key[0] == "node" or key[1] not in hub.plan.standby_set]
        lull, overdue = now - max(self._last_arrival, hub.born), now - hub.born > hub.wait
        if not absent or (lull > _GRACE and not self._complete) or overdue:
            self._try_start(needed, now)
        if hub.phase is Phase.GATHERING:
            self._keep_waiting(needed, lull, overdue, now)

    def _try_start(self, needed: list[Key], now: float) -> None:
        hub = self._hub
        nodes = {site: entry.latest for site, entry in hub.registry.nodes().items()}
        profiles = {site: node.profile for site, node in nodes.items() if node.profile}
        try:
            check_agreement(profiles)
        except InputError as error:
            hub.abort(error)
            return
        if needed or any(node.run for node in nodes.values()):  # a run under way is picked up
            return
        if missing := hub.missing():
            log.warning("Starting without the standby %s", listed(missing))
        hub.enter_run(hub.settings.run_config(hub.plan, list(profiles.values())), now)
        for key in sorted(hub.registry):  # bridges first, to be ready for the first offers
            hub.reply(key)

    def _keep_waiting(self, needed: list[Key], lull: float, overdue: bool, now: float) -> None:
        hub = self._hub
        if needed and (overdue or lull > _NODELESS_GRACE) and self._replan_without(needed):
            return
        if overdue and needed:
            lack = f"After {hub.wait:g} s the coordinator still lacks {listed(hub.missing())}."
            refusals = [hub.refusals[key] for key in needed if key in hub.refusals]
            hub.abort(UnreachableError(f"{lack} {refusals[0] if refusals else _START_THEM}"))
        elif now - max(self._reminded, hub.born) > _REMIND_EVERY and not self._complete:
            self._reminded = now
            log.info("Waiting for %s", listed(hub.missing()))

    def _replan_without(self, needed: list[Key]) -> bool:
        """A site named in --bridges that has started only a bridge is taken as just that."""
        hub = self._hub
        named = set(map(str, hub.settings.bridges or ()))
        sites = [site for role, site in needed if role == "node" and site in named]
        if self._complete or len(sites) < len(needed) or len(sites) == len(hub.plan.nodes):
            return False
        log.warning("No node came at %s: going on as with --bridge-only", listed(sites))
        hub.settings = replace(hub.settings, bridge_only=[*hub.settings.bridge_only, *sites])
        hub.use_plan(hub.settings.plan(hub.graph))
        self._expect_planned()
        for key in hub.registry.keys() - self.expected.keys():
            del hub.registry[key]
        return True
