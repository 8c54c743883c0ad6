"""What a node and a bridge have in common: their dealings with the coordinator."""

import logging
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from typing import Literal

import numpy as np

from cbdsbl.agents.compat import absorbing_noise
from cbdsbl.errors import MalformedError, SetupError, UnreachableError, listed
from cbdsbl.protocol.codec import decode, encode
from cbdsbl.protocol.keepalive import IDLE_PAUSE, Keepalive, keepalive_for
from cbdsbl.protocol.machine import COORDINATOR, REGISTER_EVERY, Dialled, Machine, Peer, Phase
from cbdsbl.protocol.messages import (
    Assignment,
    BridgeEntry,
    Health,
    MemberEntry,
    Message,
    Refusal,
    Register,
    RegisterReply,
    RunConfig,
)
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.config import NOISE_MODEL, SolverConfig
from cbdsbl.recovery.methods import METHODS

log = logging.getLogger("cbdsbl")

DEFAULT_WAIT = 45.0  # seconds, for the coordinator to appear
_REMIND_EVERY = 10.0
_RESUME_AFTER = 1.0  # seconds, in which the coordinator may send a newer plan than the saved one
HEARTBEATS_PER_TIMEOUT = 10


def solver_config_of(run_config: RunConfig) -> SolverConfig:
    shared = {field.name: getattr(run_config, field.name) for field in fields(SolverConfig)}
    method = METHODS[run_config.method]
    if run_config.learn_noise and run_config.noise_model != NOISE_MODEL:
        method = absorbing_noise(method)
    return SolverConfig(**{**shared, "method": method})


def _news_in(message: Register) -> tuple[object, ...]:
    """What `status` should show soon after it changes."""
    progress, health = message.progress, message.health
    counts = progress and (progress.statuses, progress.rejected)
    return counts, health and (health.silent, health.lag_ms, health.trouble)


class Agent(Machine):
    """Registers until it has a plan, and from then on needs the coordinator for nothing."""

    def __init__(
        self,
        role: Literal["node", "bridge"],
        site: str,
        coordinator: str,
        incarnation: int,
        wait: float,
    ) -> None:
        super().__init__(f"{role} {site}")
        self.role, self.site, self.incarnation, self.wait = role, site, incarnation, wait
        self.addresses = {COORDINATOR: coordinator}
        self.run = self._revision = 0
        self.plan: Assignment | None = None
        self._saved_plan: Assignment | None = None  # until the coordinator has sent one
        self._config: RunConfig | None = None
        self._keepalive = Keepalive(REGISTER_EVERY, 0.0)
        self._told: tuple[object, ...] = ()  # in the latest Register
        self._started = self._reminded = 0.0
        self._coordinator_forgot = False
        self._missing: list[str] = []
        self.refusal: str | None = None  # why the coordinator turns it away, though it has a plan

    @property
    def config(self) -> RunConfig:
        assert self._config is not None, "there is no plan while JOINING"
        return self._config

    def start(self, now: float) -> None:
        self._keepalive.hear(now)
        self._started = self._reminded = now
        self.register(now)

    @property
    def milestone(self) -> object:
        """Changes when the state gains something that a restart should not be without."""
        return self.plan

    def state(self, now: float) -> dict[str, Array]:
        """What `restore` needs after a restart. Empty if there is nothing yet."""
        if self.plan is None or self.phase is Phase.JOINING:
            return {}
        return {"plan": np.frombuffer(encode(self.plan), np.uint8), **self._state(now)}

    def restore(self, state: Mapping[str, Array], downtime: float) -> None:
        """Before `start`. The plan is used only if the coordinator has none to give."""
        plan = decode(state["plan"].tobytes())
        if not isinstance(plan, Assignment) or plan.run_config.method not in METHODS:
            raise MalformedError("it holds no plan")
        if self._restore(state, plan, downtime):
            self._saved_plan = plan

    def handle(self, peer: Peer, message: Message, now: float) -> None:
        if peer != COORDINATOR:
            if self.phase is not Phase.JOINING:  # a peer may get its plan first, and will ask again
                self._on_peer_message(peer, message, now)
        elif isinstance(message, Assignment):
            self._on_assignment(message, now)
        elif isinstance(message, RegisterReply):
            self._keepalive.hear(now)
            self.refusal = None
            self._missing = message.missing
            self._coordinator_forgot = not (message.started or self.phase is Phase.JOINING)
            self._on_register_reply(message, now)
        elif isinstance(message, Refusal):
            self._on_refusal(message, now)
        else:
            raise MalformedError(f"a coordinator sends no {type(message).__name__}")

    def tick(self, now: float) -> None:
        if self._keepalive.has_slowed:
            self._keepalive.hurry(self._longest_pause(self._registration(now)))
        if self._keepalive.is_due(now):
            self.register(now)
        if self.phase is not Phase.JOINING:
            self._on_tick(now)
        elif (saved := self._saved_plan) is not None and self._may_resume(saved, now):
            log.info("%s goes on with its saved plan", self.name)
            self._take_plan(saved, now)
        elif self.coordinator_silence(now) > self.wait:
            self.fail(
                UnreachableError(
                    f"{self.name} heard nothing from the coordinator at "
                    f"{self.addresses[COORDINATOR]} for {self.wait:g} s. Start it, check the "
                    "address and the firewall, or allow longer with --wait."
                )
            )
        elif now - self._reminded > _REMIND_EVERY:
            self._reminded = now
            whom = listed(self._missing) or f"the coordinator at {self.addresses[COORDINATOR]}"
            log.info("%s is waiting for %s", self.name, whom)

    def reconnected(self, peer: Dialled, now: float) -> None:
        if peer == COORDINATOR:
            self._keepalive.hurry()
            self.register(now)

    def turned_away(self, reason: str, now: float) -> None:
        self.dropped.warn(f"{self.name} goes on without the coordinator: {reason}", now)
        self.refusal = reason

    def doubts_key(self, now: float) -> bool:
        if self.phase is not Phase.RUNNING or not self.config.served:
            return False
        return self.coordinator_silence(now) > self.config.peer_timeout / 2

    def trouble(self, now: float) -> str | None:
        """What keeps it from its work, besides silent peers."""
        return self.refusal and f"the coordinator turns it away: {self.refusal[:300].rstrip('.')}"

    def register(self, now: float) -> None:
        message = self._with_summary(self._registration(now))
        next_in = self._keepalive.note_sent(len(encode(message)), self._longest_pause(message), now)
        if self.role == "bridge" and not message.run:
            next_in = 0  # which tells it from a bridge that cannot serve track mode
        self._told = _news_in(message)
        self.send(COORDINATOR, message._replace(next_in=next_in))

    def coordinator_silence(self, now: float) -> float:
        return self._keepalive.silence(now)

    @property
    def heartbeat_every(self) -> float:
        return self.config.peer_timeout / HEARTBEATS_PER_TIMEOUT

    @property
    def linger(self) -> float:
        """How long an agent with nothing left to do waits for a lost coordinator."""
        return 2 * self.config.peer_timeout

    def _registration(self, now: float) -> Register:
        config = self.config if self._coordinator_forgot else None
        run = 0 if self._saved_plan is not None and self.phase is Phase.RUNNING else self.run
        basics = run, self._revision, self.role, self.site, self.incarnation
        health = None if self.phase is Phase.JOINING else self._health(self._silent(now), now)
        health = health and health._replace(trouble=self.trouble(now))
        return self._describe(Register(*basics, None, None, None, False, config, health=health))

    def _with_summary(self, message: Register) -> Register:
        return message

    def _silent(self, now: float) -> list[str] | None:
        peers = self.peers(now)
        return None if None in peers.values() else [site for site in peers if not peers[site]]

    def _health(self, silent: list[str] | None, now: float) -> Health:
        return Health(silent, 0, 0, None)

    def _longest_pause(self, message: Register) -> float:
        if self.phase is not Phase.RUNNING or self._coordinator_forgot:
            return REGISTER_EVERY
        if _news_in(message) != self._told:
            return min(self.config.peer_timeout, IDLE_PAUSE)
        return IDLE_PAUSE

    def _on_assignment(self, assignment: Assignment, now: float) -> None:
        self._keepalive.hear(now)
        if not assignment.run:
            raise MalformedError("an assignment names no run")
        if assignment.run_config.method not in METHODS:
            raise MalformedError(f"unknown method {assignment.run_config.method!r:.40}")
        self._saved_plan = self.refusal = None
        self._take_plan(assignment, now)

    def _may_resume(self, saved: Assignment, now: float) -> bool:
        """A coordinator that answers, but serves no network, is gathering for another run."""
        since = now - self._started if saved.run_config.served else self.coordinator_silence(now)
        return since > _RESUME_AFTER

    def _take_plan(self, assignment: Assignment, now: float) -> None:
        run_before = self.run
        self._assign(assignment, now)
        self.plan = assignment
        if self.run != run_before:
            self._keepalive = keepalive_for(self.config, REGISTER_EVERY, now)
        self._revision = assignment.revision
        entries: list[BridgeEntry | MemberEntry] = [*assignment.bridges, *assignment.members]
        if keys := {entry.site: entry.key for entry in entries if entry.key}:
            self.peer_keys = keys
        self.tick_every = min(self.heartbeat_every / 2, 0.25)
        self.register(now)

    def _join(self, assignment: Assignment) -> None:
        self.run, self._config = assignment.run, assignment.run_config
        self.enter(Phase.RUNNING)

    def _on_refusal(self, refusal: Refusal, now: float) -> None:
        if self.phase is Phase.JOINING:
            self.fail((UnreachableError if refusal.unreachable else SetupError)(refusal.reason))
        else:
            self.turned_away(refusal.reason, now)

    @abstractmethod
    def peers(self, now: float) -> dict[str, bool | None]:
        """Whether it hears each of its bridges or nodes; None for one that still has time."""

    @abstractmethod
    def _state(self, now: float) -> dict[str, Array]: ...

    @abstractmethod
    def _restore(self, state: Mapping[str, Array], plan: Assignment, downtime: float) -> bool:
        """Whether the state fits this agent."""

    @abstractmethod
    def _describe(self, blank: Register) -> Register: ...

    @abstractmethod
    def _assign(self, assignment: Assignment, now: float) -> None:
        """Take a first plan, or a revision of it; calls `_join` for a new run."""

    @abstractmethod
    def _on_register_reply(self, reply: RegisterReply, now: float) -> None: ...

    @abstractmethod
    def _on_peer_message(self, peer: Peer, message: Message, now: float) -> None:
        """A message from another agent."""

    @abstractmethod
    def _on_tick(self, now: float) -> None: ...
