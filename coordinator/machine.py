"""The coordinator: registers agents, hands out the plan, and collects results. Nothing else."""

import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

import networkx as nx

from cbdsbl.coordinator.admission import check_agent
from cbdsbl.coordinator.assignments import Assignments
from cbdsbl.coordinator.history import History
from cbdsbl.coordinator.overview import build_overview
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.registry import Claim, Key, Registry, patience
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, MalformedError, SetupError, UnreachableError, listed, log
from cbdsbl.protocol.machine import REGISTER_EVERY, Caller, Machine, Peer, Phase
from cbdsbl.protocol.messages import (
    Assignment,
    Message,
    Overview,
    Query,
    Refusal,
    Register,
    RegisterReply,
    ResultChunk,
    RunConfig,
)


class Membership(ABC):
    """A policy on who takes part in a run, and when one begins."""

    expected: dict[Key, None]  # who may register, in the order of an overview
    sites: list[str]  # the nodes that a report covers
    callers: int  # the most agents that may come

    def __init__(self, hub: "CoordinatorMachine") -> None:
        self._hub = hub

    @abstractmethod
    def expects(self, message: Register, now: float) -> bool:
        """Whether there is a place for the sender."""

    @abstractmethod
    def admit(self, message: Register, now: float) -> None:
        """Raise SetupError if the run that the sender is in rules it out."""

    @abstractmethod
    def welcome(self, message: Register, now: float) -> None:
        """The sender holds its id. Have the coordinator `acknowledge` it."""

    @abstractmethod
    def tick(self, now: float) -> None: ...

    @abstractmethod
    def state(self, key: Key, now: float) -> str:
        """The agent's state in an overview."""

    @abstractmethod
    def all_assigned(self) -> bool:
        """Whether the agents have the plan of the current run."""

    def has_plan_for(self, key: Key) -> bool:
        return bool(self._hub.run)

    def is_over(self, now: float) -> bool:
        return all(self.state(("node", site), now) != "running" for site in self._hub.plan.nodes)

    def reload(self, graph: nx.Graph, keys: dict[str, str] | None, now: float) -> None:
        """Take another topology and keys. If they are bad, raise InputError and change nothing."""
        raise InputError("Only a coordinator with --serve or --quorum takes another topology.")


class CoordinatorMachine(Machine):
    """`results` holds the uploaded files, for the runtime to take and store."""

    def __init__(
        self,
        graph: nx.Graph,
        settings: Settings,
        nonce: int,
        wait: float,
        policy: Callable[["CoordinatorMachine"], Membership],
        assignments: Assignments,
    ) -> None:
        super().__init__("coordinator", Phase.GATHERING)
        self.graph, self.settings, self.wait = graph, settings, wait
        self.registry = Registry()
        self.results: deque[tuple[str, bytes]] = deque()
        self.rejected: set[str] = set()  # nodes whose uploads the runtime could not use
        self.refusals: dict[Key, str] = {}  # why an expected agent was last turned away
        self.outdated: dict[Key, float] = {}  # agents with an old plan, and since when
        self.traffic = 0  # bytes in and out
        self.history: History | None = None  # kept only for a live page
        self.run, self.nonce = 0, nonce
        self.runs: set[int] = set()  # whose results it takes
        self.born = self.started = self.ended = self._pushed = 0.0
        self._config: RunConfig | None = None
        self._assignments = assignments
        self.use_plan(settings.plan(graph))
        self.membership = policy(self)

    @property
    def config(self) -> RunConfig:
        assert self._config is not None, "there is no run while GATHERING"
        return self._config

    @property
    def callers(self) -> int:
        return self.membership.callers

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
        self.born = now

    def tick(self, now: float) -> None:
        self.membership.tick(now)
        if self.history is not None and self.run:
            self.history.tick(self.registry, self.config, now)

    def leave(self, now: float) -> None:
        self.ended = now
        self.enter(Phase.DONE)

    def overview(self, now: float) -> Overview:
        states = {key: self.membership.state(key, now) for key in self.membership.expected}
        return build_overview(self.run, states, self.registry, self.plan, now)

    def use_plan(self, plan: Plan) -> None:
        # A run's id carries a digest of its plan, so a restarted coordinator knows its own runs.
        outline = plan.nodes, plan.members, plan.standby, plan.method, self.settings.masked
        self.plan, self.digest = plan, zlib.crc32(repr(outline).encode()) & 0xFFFF

    def enter_run(self, config: RunConfig, now: float, run: int = 0) -> None:
        """A new one, unless a `run` is given."""
        self.run = run or (self.nonce % 0xFFFF + 1) << 16 | self.digest
        self._config, self.started = config, self.started if self.runs else now
        self.runs.add(self.run)
        self.enter(Phase.RUNNING)

    def acknowledge(self, message: Register, now: float) -> None:
        urgent = message.role == "bridge" and self._assignments.note_bridge(message)
        if self.history is not None and message.role == "node" and 0 != message.run == self.run:
            self.history.note(message, self.config, now)
        self.reply(key := (message.role, message.site))
        if urgent and self.run:
            self.outdated |= {("node", site): now for site in self.plan.members.get(key[1], ())}
            self.push_plans(now)
        if self.phase is Phase.RUNNING and self.registry[key].settled:
            self.end_if_over(now)

    def reply(self, key: Key) -> None:
        entry = self.registry[key]
        if assignment := self._revised_plan(key):
            self.send(entry.caller, assignment)
            return
        finished_here = entry.latest.finished and entry.latest.run in self.runs
        started = self.membership.has_plan_for(key) or finished_here
        missing = [] if self.run else self.missing()[:13]
        reply = RegisterReply(started, missing, len(entry.upload), started and entry.settled)
        history = self.history if self.run and key[0] == "node" else None
        if history is not None and history.asks(key[1], self.config, entry.heard):
            reply = reply._replace(wants_summary=True)
        self.send(entry.caller, reply)

    def missing(self) -> list[str]:
        return [" ".join(key) for key in self.membership.expected if key not in self.registry]

    def push_is_due(self, now: float) -> bool:
        return now - self._pushed >= REGISTER_EVERY

    def push_plans(self, now: float) -> None:
        """Repeat a revised plan until its agent confirms it, or seems to be gone."""
        self._pushed = now
        for key, since in list(self.outdated.items()):
            if assignment := self._revised_plan(key):
                self.send(self.registry[key].caller, assignment)
            if not assignment or now - since > self.config.peer_timeout:
                del self.outdated[key]

    def state_in_run(self, key: Key, now: float, unseen: float = 0.0) -> str:
        """`unseen` is how long an agent may take to notice that this is a new coordinator."""
        entry = self.registry.get(key)
        if entry is not None and entry.settled:
            return "finished"
        silence = now - self.started - unseen if entry is None else entry.silence(now)
        if silence > patience(self.config.peer_timeout):
            return "missing" if entry is None else "lost"
        return "standby" if key[0] == "bridge" and key[1] in self.plan.standby_set else "running"

    def end_if_over(self, now: float) -> None:
        if not self.membership.is_over(now):
            return
        nodes = self.registry.nodes()
        if not any(entry.latest.finished for entry in nodes.values()):
            silences = (entry.silence(now) for entry in nodes.values())
            if min(silences, default=now - self.started) > self.wait:
                cause = f"All nodes have been silent for {self.wait:g} s: {listed(self.plan.nodes)}"
                remedy = "Read their logs; `cbdsbl evaluate` scores what they saved."
                self.abort(UnreachableError(f"{cause}. {remedy}"))
            return
        if left := [site for site, e in nodes.items() if e.latest.finished and not e.settled]:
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

    def abort(self, error: Exception) -> None:
        refusal = Refusal(str(error)[:1900], isinstance(error, UnreachableError))
        for entry in self.registry.values():
            self.send(entry.caller, refusal)
        self.fail(error)

    def _register(self, caller: Caller, message: Register, now: float) -> None:
        key = message.role, message.site
        if not self.membership.expects(message, now):
            self._on_unplanned(caller, message, now)
            return
        try:
            check_agent(message, self.settings, self.config if self.run else None)
            self.membership.admit(message, now)
        except (InputError, SetupError) as error:
            self.refusals[key] = str(error)
            self._refuse(caller, str(error), now)
            return
        claim = self.registry.claim(caller, message, now)
        holder = self.registry[key]
        if claim is Claim.HOLDER:
            self.membership.welcome(message, now)
        elif claim is Claim.DUPLICATE:
            self._refuse(caller, _duplicate(key), now)
        elif (
            self.membership.has_plan_for(key) and holder.latest.next_in and holder.caller != caller
        ):
            self.send(holder.caller, self._assignment(key))  # it answers at once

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

    def _revised_plan(self, key: Key) -> Assignment | None:
        """The agent's plan, unless it has it or needs none."""
        entry = self.registry.get(key)
        if entry is None or entry.latest.finished or not self.membership.has_plan_for(key):
            return None
        assignment = self._assignment(key)
        return None if (entry.latest.run, entry.latest.revision) == assignment[:2] else assignment

    def _assignment(self, key: Key) -> Assignment:
        return self._assignments.build(key, self.plan, self.run, self.config, self.peer_keys or {})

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
        self.reply(key)
        self.end_if_over(now)


def _duplicate(key: Key) -> str:
    return (
        f"Duplicate id: another {' '.join(key)} is running. Stop it, or give this one its own --id."
    )
