"""The node: takes frames from its feed, solves each with its bridges, and reports."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from cbdsbl.agents.base import DEFAULT_WAIT, Agent, log
from cbdsbl.agents.node.connections import Connections, FromBridge
from cbdsbl.agents.node.feed import Estimate, Feed
from cbdsbl.agents.node.lockstep import Lockstep
from cbdsbl.agents.node.masked_plan import insist_on_masking, set_up_masking
from cbdsbl.agents.node.mode import Mode
from cbdsbl.agents.node.models import grid_of, period_of
from cbdsbl.agents.node.stats import Stats
from cbdsbl.agents.node.summary import summary_of
from cbdsbl.agents.node.track import Track
from cbdsbl.errors import MalformedError, counted
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.protocol.codec import encode
from cbdsbl.protocol.limits import CHUNK_BYTES
from cbdsbl.protocol.machine import COORDINATOR, Dialled, Peer, Phase
from cbdsbl.protocol.messages import (
    Activity,
    Assignment,
    Change,
    Health,
    Message,
    Profile,
    Progress,
    Register,
    RegisterReply,
    ResultChunk,
)
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.config import NOISE_MODEL
from cbdsbl.recovery.memory import Memory, memory_from_arrays, memory_to_arrays

MODES: dict[str, type[Mode]] = {"lockstep": Lockstep, "track": Track}

_SHOW_EVERY = 1.0  # seconds between summaries in track mode, where registrations slow down
_HURRIED_REPORT = 0.7  # seconds that a node which was told to stop spends on reporting


def profile_of(data: NodeData, private: bool = False) -> Profile:
    m, n = data.phi.shape
    shape = n, m, data.frame_count, data.noise_var is not None, private
    return Profile(
        *shape, noise_model=NOISE_MODEL, own_levels=True, grid=grid_of(data), period=period_of(data)
    )


class NodeMachine(Agent):
    """Call `advance` when the feed has news, and `report` once the results are saved."""

    def __init__(
        self,
        site: str,
        data: NodeData,
        feed: Feed,
        coordinator: str,
        incarnation: int,
        private: bool = False,
        wait: float = DEFAULT_WAIT,
        require_masking: bool = False,
    ) -> None:
        super().__init__("node", site, coordinator, incarnation, wait)
        self.data, self.feed, self.private = data, feed, private
        self.profile = profile_of(data, private)._replace(
            needs_masking=require_masking or None, can_track=True
        )
        self.stats = Stats()
        self.memory: Memory | None = None  # of the frames before
        self.answered_last = False
        self.shows_gamma = False  # to a coordinator that asks, unless the run is masked
        self._is_asked = False
        self._unshown: Estimate | None = None  # the latest answer, until its summary is sent
        self._mode: Mode | None = None
        self._period = self._next_due = 0.0  # of the frames of a file that is played at a rate
        self._saved_state: tuple[Mapping[str, Array], float] | None = None  # and the downtime
        self._carried: tuple[int, Array] | None = None  # the frame that a change of plan cut off
        self._after_job: Callable[[float], None] | None = None
        self._result: bytes | None = None
        self._reporting_since, self._hurry = 0.0, False
        self._recount_at = 0.0  # while it is turned away, the others may leave it at any time
        self._chunk_sent = (-1, 0.0)  # offset and time
        if require_masking:
            from cbdsbl.protocol.masks import Identity

            Identity(0)  # loads `cryptography` now, which takes longer than a small frame

    @property
    def mode(self) -> Mode:
        assert self._mode is not None, "there is no mode while JOINING"
        return self._mode

    @property
    def connections(self) -> Connections:
        return self.mode.connections

    @property
    def milestone(self) -> object:
        return self.plan, self._mode is not None and self._mode.has_gamma

    def receive(self, peer: Peer, data: bytes, now: float) -> None:
        if peer.site is not None and peer.site != self.site:
            self.stats.received[peer.site] += len(data)
        if peer.site is not None and self._mode is not None:
            self._mode.count(peer.site, False, len(data))
        super().receive(peer, data, now)

    def reconnected(self, peer: Dialled, now: float) -> None:
        super().reconnected(peer, now)
        if self.phase is Phase.RUNNING and peer.site in self.connections.bridges:
            self.connections.bridges[peer.site].keepalive.hurry()

    def advance(self, now: float) -> None:
        """Take the frame's next step, if nothing is being waited for."""
        if self.job is None and self.phase is Phase.RUNNING:
            self.mode.advance(now)

    def next_frame(self, now: float) -> tuple[int, Array] | None:
        if self._carried is not None:
            carried, self._carried = self._carried, None
            return carried
        if now < self._next_due:
            self.wake_at = self._next_due
            return None
        self._next_due += self._period
        if arrived := self.feed.next():
            self.stats.backlog.add(arrived[0], now)
        return arrived

    def run_job(
        self,
        job: Callable[[], None],
        then: Callable[[float], None] | None = None,
        answers: bool = False,
    ) -> None:
        self.job, self._after_job, self.answered_last = job, then, answers

    def job_done(self, seconds: float, now: float) -> None:
        self.job = None
        if self.answered_last:
            self.stats.computing += seconds
        elif frame := self.connections.frame:
            frame.computing += seconds
        if self._after_job is not None and self.phase is Phase.RUNNING:
            self._after_job(now)
        self.advance(now)

    def deliver(self, estimate: Estimate, y: Array, now: float) -> None:
        if self.coordinator_silence(now) > self.config.peer_timeout:
            estimate = replace(estimate, events=(*estimate.events, "coordinator_lost"))
        if self.refusal is not None:
            estimate = replace(estimate, events=(*estimate.events, "turned_away"))
        self.connections.answered_at = now
        self.stats.add(estimate, y)
        self.stats.note_answer(estimate, now)
        self._unshown = estimate if self.shows_gamma and not self.config.masked else None
        self.feed.take(estimate)

    def stop(self, now: float) -> None:
        """Take no further part in any frame."""
        if self.phase is Phase.RUNNING:
            self.connections.send_heartbeats(now, Activity.LEFT)
            self.enter(Phase.STOPPED)
        elif self.phase is Phase.JOINING:
            self.enter(Phase.DONE)

    def report(self, result: bytes | None, now: float, hurry: bool = False) -> None:
        """Tell the coordinator that this node is finished, and hand over its result file."""
        self.stop(now)
        if not self.done:
            self.enter(Phase.REPORTING)
            self._result = None if self.private else result
            self._reporting_since, self._hurry = now, hurry
            self.register(now)

    def break_off(self, now: float) -> None:
        """End with its work unfinished, so the coordinator finds it lost, and awaits a restart."""
        self.stop(now)
        self.enter(Phase.DONE)

    def leave(self, now: float) -> None:
        self.report(None, now)
        self.enter(Phase.DONE)

    def peers(self, now: float) -> dict[str, bool | None]:
        bridges = {} if self._mode is None else self.connections.bridges
        return {site: each.alive and (each.answered or None) for site, each in bridges.items()}

    def turned_away(self, reason: str, now: float) -> None:
        if self.refusal is None and self._mode is not None and self.config.served:
            self._mode.forget_company()
        super().turned_away(reason, now)

    def trouble(self, now: float) -> str | None:
        return super().trouble(now) or self.stats.trouble(now)

    def _health(self, silent: list[str] | None, now: float) -> Health:
        return self.stats.health(silent, now)

    def _with_summary(self, message: Register) -> Register:
        if not self._is_asked or self._unshown is None:
            return message
        estimate, self._unshown = self._unshown, None
        return message._replace(summary=summary_of(estimate, self.data))

    def _longest_pause(self, message: Register) -> float:
        pause = super()._longest_pause(message)
        return min(pause, _SHOW_EVERY) if self._is_asked and self._unshown else pause

    def _describe(self, blank: Register) -> Register:
        finished = self.phase is Phase.REPORTING
        profile = self.profile._replace(private=self._result is None) if finished else self.profile
        progress = None if self.phase is Phase.JOINING else self.stats.progress(self.dropped.count)
        return blank._replace(profile=profile, progress=progress, finished=finished)

    def _state(self, now: float) -> dict[str, Array]:
        state = {"counts": np.array(json.dumps(self.stats.progress(self.dropped.count)))}
        if self.memory is not None:
            state |= memory_to_arrays(self.memory)
        return state | self.mode.state(now)

    def _restore(self, state: Mapping[str, Array], plan: Assignment, downtime: float) -> bool:
        if (plan.run_config.n, plan.run_config.grid) != (self.profile.n, self.profile.grid):
            log.warning("%s starts afresh: its saved state is for another n or grid", self.name)
            return False
        if self.data.frame_count is None:  # a file's counts come from its saved result
            progress = Progress(*json.loads(state["counts"].item()))
            self.stats.resume(progress)
            self.dropped.count = progress.dropped
        self.memory, self.plan = memory_from_arrays(state), plan
        self._saved_state = state, downtime
        return True

    def _assign(self, assignment: Assignment, now: float) -> None:
        if assignment.run != self.run and self.phase in (Phase.JOINING, Phase.RUNNING):
            self._begin_run(assignment, now)
        elif assignment.revision != self._revision:
            self.connections.hurry()
        for site, address, *_ in assignment.bridges:
            if address and site in self.connections.bridges:
                self.connections.bridges[site].address = address
                self.addresses = self.addresses | {Dialled(site): address}

    def _begin_run(self, assignment: Assignment, now: float) -> None:
        config = assignment.run_config
        fits = (config.n, config.grid) == (self.profile.n, self.profile.grid)
        if not fits or assignment.member >= config.nodes:
            raise MalformedError("the plan does not fit this node")
        if self.profile.needs_masking:
            insist_on_masking(self.site, assignment)
        if self._mode is not None:
            log.info("%s switches to a new plan, for %s", self.name, counted(config.nodes, "node"))
        if self.plan is not None and self.plan.run_config.method != config.method:
            self.memory = None  # its γ is on another scale
        self._join(assignment)
        self._is_asked, self._unshown = False, None
        self.addresses = {COORDINATOR: self.addresses[COORDINATOR]}
        connections = Connections(self.name, assignment, self.incarnation, self._to_bridge, now)
        if config.masked:
            self.private = True
            set_up_masking(self.site, assignment, connections)
        self._set_mode(MODES[config.mode], connections, now)
        if self.data.frame_count is not None:
            self._period, self._next_due = 1 / config.frame_rate if config.frame_rate else 0.0, now
        for estimate in self.feed.start(self.run):
            self.stats.add(estimate, self.data.measurements(estimate.frame))
            self.stats.events.add("restarted")
        self.advance(now)
        connections.send_heartbeats(now)

    def _set_mode(self, kind: type[Mode], connections: Connections, now: float) -> None:
        """A frame that has no answer yet is begun again under the new plan."""
        saved, self._saved_state = self._saved_state, None
        if isinstance(self._mode, kind):
            self._carried = self._mode.switch(connections, now) or self._carried
            return
        if self._mode is not None:
            self._carried = self._mode.unanswered() or self._carried
        self._mode = kind(self, connections, now)
        if saved is not None:
            self._mode.restore(*saved)

    def _on_register_reply(self, reply: RegisterReply, now: float) -> None:
        self._is_asked = bool(reply.wants_summary)
        if self.phase is not Phase.REPORTING:
            return
        if reply.dismissed:
            self.enter(Phase.DONE)
        elif self._result is not None and reply.started:
            offset, (last_offset, last_time) = reply.received, self._chunk_sent
            if offset != last_offset or now - last_time > 1:
                self._chunk_sent = offset, now
                size, chunk = len(self._result), self._result[offset : offset + CHUNK_BYTES]
                self.send(COORDINATOR, ResultChunk(self.run, self.site, offset, size, chunk))

    def _on_peer_message(self, peer: Peer, message: Message, now: float) -> None:
        if self.config.served and getattr(message, "run", self.run) != self.run:
            return  # one of the two has the new plan first
        bridge = self.connections.bridges.get(peer.site or "")
        if bridge is None or not isinstance(message, FromBridge | Change):
            raise MalformedError(f"a bridge sends no {type(message).__name__}")
        if message.run != self.run:
            raise MalformedError("it belongs to another run")
        if self.phase is Phase.RUNNING:
            self.connections.receive(bridge, message, now)
            self.advance(now)

    def _on_tick(self, now: float) -> None:
        silence = self.coordinator_silence(now)
        if silence > self.config.peer_timeout and "coordinator_lost" not in self.stats.events:
            self.stats.events.add("coordinator_lost")
            log.warning("%s lost the coordinator at %s", self.name, self.addresses[COORDINATOR])
        if self.phase is Phase.RUNNING:
            if self.refusal and self.config.served and now >= self._recount_at:
                self._recount_at = now + self.config.peer_timeout
                self.mode.recount()
            self.connections.tick(now)
            self.advance(now)
        elif self.phase is Phase.REPORTING:
            spent = now - self._reporting_since
            if min(spent, silence) > self.linger or (self._hurry and spent > _HURRIED_REPORT):
                self.enter(Phase.DONE)

    def _to_bridge(self, site: str, message: Message) -> None:
        data = encode(message)
        if site != self.site:
            self.stats.sent[site] += len(data)
        self.mode.count(site, True, len(data))
        self.outbox.append((Dialled(site), data))
