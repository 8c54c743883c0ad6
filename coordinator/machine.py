"""The coordinator: registers agents, hands out the plan, and collects results. Nothing else."""

import logging
import zlib
from collections import deque
from dataclasses import replace

import networkx as nx

from cbdsbl.coordinator.admission import check_agent
from cbdsbl.coordinator.overview import build_overview
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.registry import Claim, Entry, Key, Registry
from cbdsbl.coordinator.settings import Settings, check_agreement
from cbdsbl.errors import InputError, MalformedError, SetupError, UnreachableError, listed
from cbdsbl.protocol.keepalive import IDLE_PAUSE, pause_for_budget
from cbdsbl.protocol.machine import REGISTER_EVERY, Caller, Machine, Peer, Phase
from cbdsbl.protocol.messages import (
    Assignment,
    BridgeEntry,
    MemberEntry,
    Message,
    Overview,
    Query,
    Refusal,
    Register,
    RegisterReply,
    ResultChunk,
    RunConfig,
)

log = logging.getLogger("cbdsbl")

_GRACE = 4.0  # seconds, for standbys that nobody may be going to start
_NODELESS_GRACE = 15.0  # for the nodes of sites that the user named as bridges
_REMIND_EVERY = 5.0
_REGISTER_BYTES = 512  # enough for a node with a dozen bridges
_START_THEM = "Start them, or allow longer with --wait. A site with no node needs --bridge-only."


class CoordinatorMachine(Machine):
    """`results` holds the uploaded files, for the runtime to take and store."""

    def __init__(
        self, graph: nx.Graph, settings: Settings, nonce: int, wait: float, complete: bool = False
    ) -> None:
        """With `complete`, every planned agent is known to be on its way."""
        super().__init__("coordinator", Phase.GATHERING)
        self.graph, self.settings, self.wait = graph, settings, wait
        self.registry = Registry()
        self.results: deque[tuple[str, bytes]] = deque()
        self.rejected: set[str] = set()  # nodes whose uploads the runtime could not use
        self.traffic = 0  # bytes in and out
        self.run = 0
        self.runs: set[int] = set()  # whose results it takes
        self._config: RunConfig | None = None
        self.started = self.ended = 0.0
        self._nonce, self._complete = nonce, complete
        self._born = self._reminded = self._last_arrival = 0.0
        self._addresses: dict[str, str] = {}
        self._refusals: dict[Key, str] = {}  # why an expected agent was last turned away
        self._incarnations: dict[str, int] = {}  # of the bridges, in track mode
        self._outdated: dict[Key, float] = {}  # agents with an old plan, and since when
        self._pushed = 0.0
        self._pushed_keys = self.peer_keys
        self._unseen_pause = 0.0  # for which agents may not notice that this is a new coordinator
        self._adopt_plan()

    @property
    def config(self) -> RunConfig:
        assert self._config is not None, "there is no run while GATHERING"
        return self._config

    @property
    def callers(self) -> int:
        return len(self.plan.nodes) + len(self.plan.members)

    @property
    def sites(self) -> list[str]:
        """The nodes that a report covers."""
        return self.plan.nodes

    @property
    def all_assigned(self) -> bool:
        return bool(self.run) and all(e.latest.run == self.run for e in self.registry.values())

    def receive(self, peer: Peer, data: bytes, now: float) -> None:
        self.traffic += len(data)
        super().receive(peer, data, now)

    def send(self, peer: Peer, message: Message) -> None:
        super().send(peer, message)
        self.traffic += len(self.outbox[-1][1])

    def handle(self, peer: Peer, message: Message, now: float) -> None:
        if not isinstance(peer, Caller) or not isinstance(message, Register | ResultChunk | Query):
            raise MalformedError(f"a coordinator is sent no {type(message).__name__}")
        if isinstance(message, Query):
            self.send(peer, self.overview(now))
        elif peer.site is not None and peer.site != message.site:
            owner = f"site {peer.site}" if peer.site else "the coordinator"
            self._refuse(peer, f"The key of {owner} cannot speak for {message.site}. Pass each "
                         "site its own bundle with --keys.", now)  # fmt: skip
        elif isinstance(message, Register):
            self._register(peer, message, now)
        else:
            self._on_chunk(peer, message, now)

    def start(self, now: float) -> None:
        self._born = self._reminded = self._last_arrival = now

    def tick(self, now: float) -> None:
        if self.phase is Phase.RUNNING:
            if self.peer_keys is not self._pushed_keys:
                self._pushed_keys = self.peer_keys
                self._outdated |= dict.fromkeys(self.registry, now)
            if now - self._pushed >= REGISTER_EVERY:
                self._push_plans(now)
            self._end_if_over(now)
        elif self.phase is Phase.GATHERING:
            self._gather(now)

    def leave(self, now: float) -> None:
        self.ended = now
        self.enter(Phase.DONE)

    def overview(self, now: float) -> Overview:
        states = {key: self._state(key, now) for key in self._expected}
        return build_overview(self.run, states, self.registry, self.plan, now)

    def _adopt_plan(self) -> None:
        self._use_plan(plan := self.settings.plan(self.graph))
        keys = [("node", site) for site in plan.nodes] + [("bridge", site) for site in plan.members]
        self._expected: dict[Key, None] = dict.fromkeys(keys)

    def _use_plan(self, plan: Plan) -> None:
        self.plan = plan
        self._number = {site: number for number, site in enumerate(plan.nodes)}
        self._relays, self._standby = set(plan.relays), set(plan.standby)
        # A run's id carries a digest of its plan, so a restarted coordinator knows its own runs.
        outline = plan.nodes, plan.members, plan.standby, plan.method, self.settings.masked
        self._digest = zlib.crc32(repr(outline).encode()) & 0xFFFF

    def _register(self, caller: Caller, message: Register, now: float) -> None:
        role, site = key = message.role, message.site
        if key not in self._expected:
            self._on_unplanned(caller, message, now)
            return
        try:
            check_agent(message, self.settings, self.config if self.run else None)
            self._check_run(message)
        except (InputError, SetupError) as error:
            self._refusals[key] = str(error)
            self._refuse(caller, str(error), now)
            return
        if key not in self.registry:
            self._last_arrival = now
        claim = self.registry.claim(caller, message, now)
        if claim is Claim.DUPLICATE:
            self._refuse(caller, _duplicate(key), now)
        holder = self.registry[key]
        if (
            claim is Claim.PENDING
            and self._has_plan_for(key)
            and holder.latest.next_in
            and holder.caller != caller
        ):
            self.send(holder.caller, self._assignment(*key))  # it answers at once
        if claim is not Claim.HOLDER:
            return
        if self.phase is Phase.GATHERING and role == "node":
            self._pick_up(message, now)
        if role == "bridge" and message.address:
            self._addresses[site] = message.address
        self._reply(key, holder)
        if role == "bridge" and self.settings.tracking:
            self._announce_if_new(site, message.incarnation, now)
        if self.phase is Phase.GATHERING and len(self.registry) == len(self._expected):
            self._gather(now)
        elif self.phase is Phase.RUNNING and holder.settled:
            self._end_if_over(now)

    def _check_run(self, message: Register) -> None:
        own = self.run or message.run & ~0xFFFF | self._digest
        entry = self.registry.get(("node", message.site))
        # A node that joined here may have taken the last coordinator's plan, which came late.
        may_switch = message.profile and message.profile.can_track and not message.finished
        if self.run and may_switch and entry and entry.latest.incarnation == message.incarnation:
            return
        if message.role == "node" and message.run and message.run != own:
            raise SetupError(
                f"Node {message.site} is in another run. Restart it, or restart the coordinator "
                "with that run's topology and options."
            )

    def _announce_if_new(self, bridge: str, incarnation: int, now: float) -> None:
        """Its nodes may be in a long pause, and it cannot reach them until they call."""
        if self._incarnations.get(bridge) != incarnation:
            self._incarnations[bridge] = incarnation
            if self.run:
                self._outdated |= {
                    ("node", site): now for site in self.plan.members.get(bridge, ())
                }
                self._push_plans(now)

    def _push_plans(self, now: float) -> None:
        """Repeat a revised plan until its node confirms it, or seems to be gone."""
        self._pushed = now
        for key, since in list(self._outdated.items()):
            entry = self.registry.get(key)
            if entry is None or self._revised_plan(key, entry) is None:
                del self._outdated[key]
                continue
            self._reply(key, entry)
            if now - since > self.config.peer_timeout:
                del self._outdated[key]

    def _on_unplanned(self, caller: Caller, message: Register, now: float) -> None:
        role, site = message.role, message.site
        if site not in self.graph:
            known = listed(self.plan.nodes)
            reason = f"The topology has no site {site[:128]}. Give --id one of {known}, or add it."
            self._refuse(caller, reason, now)
        elif role == "node":
            reason = f"Site {site} is planned as a bridge only. Restart the coordinator to add it."
            self._refuse(caller, reason, now)
        else:
            self.send(caller, RegisterReply(bool(self.run), [], 0, dismissed=True))

    def _refuse(self, caller: Caller, reason: str, now: float) -> None:
        self.dropped.warn(f"The coordinator turned an agent away: {reason}", now)
        self.send(caller, Refusal(reason[:1900], unreachable=False))

    def _reply(self, key: Key, entry: Entry) -> None:
        if assignment := self._revised_plan(key, entry):
            self.send(entry.caller, assignment)
            return
        latest = entry.latest
        started = self._has_plan_for(key) or (latest.finished and latest.run in self.runs)
        missing = [] if self.run else self._missing()[:13]
        reply = RegisterReply(started, missing, len(entry.upload), started and entry.settled)
        self.send(entry.caller, reply)

    def _has_plan_for(self, key: Key) -> bool:
        return bool(self.run)

    def _revised_plan(self, key: Key, entry: Entry) -> Assignment | None:
        """The agent's plan, unless it has it or needs none."""
        latest = entry.latest
        if latest.finished or not self._has_plan_for(key):
            return None
        assignment = self._assignment(*key)
        return None if (latest.run, latest.revision) == assignment[:2] else assignment

    def _assignment(self, role: str, site: str) -> Assignment:
        if role == "bridge":
            members = [
                MemberEntry(node, self._number[node], node in self._relays, self._key(node))
                for node in self.plan.members.get(site, ())
            ]
            revision = zlib.crc32("".join(member.key or "" for member in members).encode())
            own = [self._bridge_entry(site)]
            return Assignment(self.run, revision, self.config, 0, own, members)
        bridges = [self._bridge_entry(bridge) for bridge in self.plan.bridges_of(site)]
        known = [self._incarnations.get(bridge.site) for bridge in bridges]
        parts = [bridge.address for bridge in bridges] + [str(n) for n in known if n is not None]
        parts += [bridge.key for bridge in bridges if bridge.key]
        revision = zlib.crc32(" ".join(parts).encode())
        return Assignment(self.run, revision, self.config, self._number[site], bridges, [])

    def _bridge_entry(self, site: str) -> BridgeEntry:
        address, exposes = self._addresses.get(site, ""), site in self.plan.exposed or None
        return BridgeEntry(site, address, site in self._standby, exposes, self._key(site))

    def _key(self, site: str) -> str | None:
        return (self.peer_keys or {}).get(site)

    def _on_chunk(self, caller: Caller, chunk: ResultChunk, now: float) -> None:
        key = "node", chunk.site
        entry = self.registry.get(key)
        if entry is None or chunk.run not in self.runs or not entry.latest.finished:
            return  # it was meant for a coordinator before this one
        if chunk.offset + len(chunk.data) > chunk.size:
            raise MalformedError("a chunk reaches past the end of its file")
        entry.heard = now
        if chunk.offset == len(entry.upload) and not entry.collected:
            entry.upload += chunk.data
            if len(entry.upload) == chunk.size:
                self.results.append((chunk.site, bytes(entry.upload)))
                entry.upload, entry.collected = bytearray(), True
        self._reply(key, entry)
        self._end_if_over(now)

    def _missing(self) -> list[str]:
        return [" ".join(key) for key in self._expected if key not in self.registry]

    def _gather(self, now: float) -> None:
        """Start once everyone is here, or once it is clear that only standbys are not."""
        absent = [key for key in self._expected if key not in self.registry]
        needed = [key for key in absent if key[0] == "node" or key[1] not in self._standby]
        lull, overdue = now - self._last_arrival, now - self._born > self.wait
        if not absent or (lull > _GRACE and not self._complete) or overdue:
            self._try_start(needed, now)
        if self.phase is Phase.GATHERING:
            self._keep_waiting(needed, lull, overdue, now)

    def _try_start(self, needed: list[Key], now: float) -> None:
        nodes = {site: entry.latest for site, entry in self.registry.nodes().items()}
        profiles = {site: node.profile for site, node in nodes.items() if node.profile}
        try:
            check_agreement(profiles)
        except InputError as error:
            self._abort(error)
            return
        if needed or any(node.run for node in nodes.values()):  # a run under way is picked up
            return
        if missing := self._missing():
            log.warning("Starting without the standby %s", listed(missing))
        config = self.settings.run_config(self.plan, list(profiles.values()))
        self._enter_run(self._new_run(), config, now)
        for key in sorted(self.registry):  # bridges first, to be ready for the first offers
            self._reply(key, self.registry[key])

    def _keep_waiting(self, needed: list[Key], lull: float, overdue: bool, now: float) -> None:
        if needed and (overdue or lull > _NODELESS_GRACE) and self._replan_without(needed):
            return
        if overdue and needed:
            lack = f"After {self.wait:g} s the coordinator still lacks {listed(self._missing())}."
            refusals = [self._refusals[key] for key in needed if key in self._refusals]
            self._abort(UnreachableError(f"{lack} {refusals[0] if refusals else _START_THEM}"))
        elif now - self._reminded > _REMIND_EVERY and not self._complete:
            self._reminded = now
            log.info("Waiting for %s", listed(self._missing()))

    def _replan_without(self, needed: list[Key]) -> bool:
        """A site named in --bridges that has started only a bridge is taken as just that."""
        named = set(map(str, self.settings.bridges or ()))
        sites = [site for role, site in needed if role == "node" and site in named]
        if self._complete or len(sites) < len(needed) or len(sites) == len(self.plan.nodes):
            return False
        log.warning("No node came at %s: going on as with --bridge-only", listed(sites))
        self.settings = replace(self.settings, bridge_only=[*self.settings.bridge_only, *sites])
        self._adopt_plan()
        for key in self.registry.keys() - self._expected.keys():
            del self.registry[key]
        return True

    def _new_run(self) -> int:
        return (self._nonce % 0xFFFF + 1) << 16 | self._digest

    def _pick_up(self, message: Register, now: float) -> None:
        run, config = message.run, message.run_config
        if not run or config is None:
            return
        log.info("The coordinator picks up a run that is under way")
        self._enter_run(run, config, now)
        if config.tracking:
            self._unseen_pause = max(IDLE_PAUSE, pause_for_budget(_REGISTER_BYTES, config))

    def _enter_run(self, run: int, config: RunConfig, now: float) -> None:
        self.run, self._config, self.started = run, config, self.started if self.runs else now
        self.runs.add(run)
        self.enter(Phase.RUNNING)

    def _abort(self, error: Exception) -> None:
        refusal = Refusal(str(error)[:1900], isinstance(error, UnreachableError))
        for entry in self.registry.values():
            self.send(entry.caller, refusal)
        self.fail(error)

    def _state(self, key: Key, now: float) -> str:
        entry = self.registry.get(key)
        if entry is not None and entry.settled:
            return "finished"
        if not self.run:
            return "missing" if entry is None else "ready"
        patience = max(self.config.peer_timeout, 10 * REGISTER_EVERY)
        if self._silence(entry, now) > patience:
            return "missing" if entry is None else "lost"
        return "standby" if key[0] == "bridge" and key[1] in self._standby else "running"

    def _silence(self, entry: Entry | None, now: float) -> float:
        return now - self.started - self._unseen_pause if entry is None else entry.silence(now)

    def _end_if_over(self, now: float) -> None:
        if any(self._state(("node", site), now) == "running" for site in self.plan.nodes):
            return
        nodes = self.registry.nodes().values()
        if not any(entry.latest.finished for entry in nodes):
            if min((entry.silence(now) for entry in nodes), default=now - self.started) > self.wait:
                sites = listed(self.plan.nodes)
                cause = f"All nodes have been silent for {self.wait:g} s: {sites}"
                remedy = "Read their logs; `cbdsbl evaluate` scores what they saved."
                self._abort(UnreachableError(f"{cause}. {remedy}"))
            return
        by_site = self.registry.nodes().items()
        if left := [site for site, e in by_site if e.latest.finished and not e.settled]:
            log.warning(
                "No result came from %s, which finished and left. Each has it in its own --out.",
                listed(left),
            )
        for key, entry in self.registry.items():
            if key[0] == "bridge":
                self.send(entry.caller, RegisterReply(True, [], 0, dismissed=True))
            for caller, since in entry.rivals.values():
                if since < entry.heard:
                    self.send(caller, Refusal(_duplicate(key), unreachable=False))
        self.leave(now)


def _duplicate(key: Key) -> str:
    return (
        f"Duplicate id: another {' '.join(key)} is running. Stop it, or give this one its own --id."
    )
