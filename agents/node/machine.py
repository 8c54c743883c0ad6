"""The node: takes frames from its feed, solves each with its bridges, and reports."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from cbdsbl.agents.base import DEFAULT_WAIT, Agent, log
from cbdsbl.agents.node.connections import Connections, FromBridge
from cbdsbl.agents.node.feed import Estimate, Feed
from cbdsbl.agents.node.frame import Frame, Step
from cbdsbl.agents.node.frame_solver import FrameSolver
from cbdsbl.agents.node.masked_plan import insist_on_masking, set_up_masking
from cbdsbl.agents.node.playback import Playback
from cbdsbl.agents.node.raw import filled_in, system_of
from cbdsbl.agents.node.stats import Stats
from cbdsbl.agents.node.tracking import Tracking
from cbdsbl.errors import MalformedError, counted
from cbdsbl.formats.problem.node_data import NodeData, is_raw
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
    RunConfig,
)
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.config import LEVELS, NOISE_MODEL
from cbdsbl.recovery.estimate import Recovered, recover, recover_and_remember
from cbdsbl.recovery.memory import Memory, memory_from_arrays, memory_to_arrays
from cbdsbl.recovery.methods import make_learner

_LONG_JOB = 5e6  # multiplications, past which a step would hold up the event loop
_HURRIED_REPORT = 0.7  # seconds that a node which was told to stop spends on reporting


def profile_of(data: NodeData, private: bool = False) -> Profile:
    m, n = data.phi.shape
    return Profile(n, m, data.frame_count, data.noise_var is not None, private, None, NOISE_MODEL)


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
        self._connections: Connections | None = None
        self._tracking: Tracking | None = None  # in track mode
        self._answering = False  # the latest job was for an answer, and not for a round
        self._playback = Playback(None, 0.0)
        self._saved_state: tuple[Mapping[str, Array], float] | None = None  # and the downtime
        self._carried: tuple[int, Array] | None = None  # the frame that a change of plan cut off
        self._memory: Memory | None = None  # of the frames before
        self._after_job: Callable[[float], None] = self.advance
        self._result: bytes | None = None
        self._reporting_since, self._hurry = 0.0, False
        self._chunk_sent = (-1, 0.0)  # offset and time
        if require_masking:
            from cbdsbl.protocol.masks import Identity

            Identity(0)  # loads `cryptography` now, which takes longer than a small frame

    @property
    def connections(self) -> Connections:
        assert self._connections is not None, "there are no bridges while JOINING"
        return self._connections

    def receive(self, peer: Peer, data: bytes, now: float) -> None:
        if peer.site is not None and peer.site != self.site:
            self.stats.received[peer.site] += len(data)
        if peer.site is not None and self._tracking is not None:
            self._tracking.budget.count(peer.site, False, len(data))
        super().receive(peer, data, now)

    def reconnected(self, peer: Dialled, now: float) -> None:
        super().reconnected(peer, now)
        if self.phase is Phase.RUNNING and peer.site in self.connections.bridges:
            self.connections.bridges[peer.site].keepalive.hurry()

    def advance(self, now: float) -> None:
        """Take the frame's next step, if nothing is being waited for."""
        if self.job is not None or self.phase is not Phase.RUNNING:
            return
        if self._tracking is not None:
            self._track(self._tracking, now)
        elif self.connections.frame is not None:
            self._continue(self.connections.frame, now)
        elif (arrived := self._next_frame(now)) is not None:
            self._begin(*arrived, now)

    def job_done(self, seconds: float, now: float) -> None:
        self.job = None
        if self._answering:
            self.stats.computing += seconds
        elif frame := self.connections.frame:
            frame.computing += seconds
        self._after_job(now)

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

    def leave(self, now: float) -> None:
        self.report(None, now)
        self.enter(Phase.DONE)

    def peers(self, now: float) -> dict[str, bool | None]:
        bridges = {} if self._connections is None else self._connections.bridges
        return {site: each.alive and (each.answered or None) for site, each in bridges.items()}

    def _health(self, silent: list[str] | None, now: float) -> Health:
        return self.stats.health(silent, now)

    def _describe(self, blank: Register) -> Register:
        finished = self.phase is Phase.REPORTING
        profile = self.profile._replace(private=self._result is None) if finished else self.profile
        progress = None if self.phase is Phase.JOINING else self.stats.progress(self.dropped.count)
        return blank._replace(profile=profile, progress=progress, finished=finished)

    def _state(self, now: float) -> dict[str, Array]:
        state = {"counts": np.array(json.dumps(self.stats.progress(self.dropped.count)))}
        if self._memory is not None:
            state |= memory_to_arrays(self._memory)
        return state if self._tracking is None else state | self._tracking.state(now)

    def _restore(self, state: Mapping[str, Array], plan: Assignment, downtime: float) -> bool:
        if plan.run_config.n != self.profile.n:
            log.warning("%s starts afresh: its saved state is for another n", self.name)
            return False
        if self.data.frame_count is None:  # a file's counts come from its saved result
            progress = Progress(*json.loads(state["counts"].item()))
            self.stats.resume(progress)
            self.dropped.count = progress.dropped
        self._memory, self.plan = memory_from_arrays(state), plan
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
        config, before = assignment.run_config, self._connections
        if config.n != self.profile.n or assignment.member >= config.nodes:
            raise MalformedError("the plan does not fit this node")
        if self.profile.needs_masking:
            insist_on_masking(self.site, assignment)
        if before is not None:
            self._leave_run(before, config)
        if self.plan is not None and self.plan.run_config.method != config.method:
            self._memory = None  # its γ is on another scale
        self._join(assignment)
        self.addresses = {COORDINATOR: self.addresses[COORDINATOR]}
        connections = Connections(self.name, assignment, self.incarnation, self._to_bridge, now)
        self._connections = connections
        if config.masked:
            self.private = True
            set_up_masking(self.site, assignment, connections)
        if before is not None and not (before.tracking or config.tracking):
            connections.idle_at = before.idle_at
        self._set_mode(config, now)
        if self.data.frame_count is not None:
            self._playback = Playback(config.frame_rate, now)
        for estimate in self.feed.start(self.run):
            self.stats.add(estimate, self.data.measurements(estimate.frame))
            self.stats.events.add("restarted")
        self.advance(now)
        connections.send_heartbeats(now)

    def _set_mode(self, config: RunConfig, now: float) -> None:
        saved, self._saved_state = self._saved_state, None
        if not config.tracking:
            self._tracking = None
        elif self._tracking is not None:
            self._tracking.switch(config, self.connections, now)
        else:
            self._tracking = Tracking(self.data, config, self.connections, now)
            if saved is not None:
                self._tracking.restore(*saved)

    def _leave_run(self, connections: Connections, config: RunConfig) -> None:
        """The open frame is begun again under the next plan."""
        log.info("%s switches to a new plan, for %s", self.name, counted(config.nodes, "node"))
        if self._tracking is None and (frame := connections.frame):
            self._carried = frame.number, frame.y
        elif self._tracking is not None and not config.tracking and (held := self._tracking.held):
            self._carried = held.number, held.y

    def _on_register_reply(self, reply: RegisterReply, now: float) -> None:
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
        if self._tracking is not None:
            self._tracking.budget.count(site, True, len(data))
        self.outbox.append((Dialled(site), data))

    def _run_job(self, job: Callable[[], None], then: Callable[[float], None]) -> None:
        self.job, self._after_job, self._answering = job, then, False

    def _next_frame(self, now: float) -> tuple[int, Array] | None:
        if self._carried is not None:
            carried, self._carried = self._carried, None
            return carried
        if now < self._playback.due:
            self.wake_at = self._playback.due
            return None
        self._playback.step()
        if arrived := self.feed.next():
            self.stats.backlog.add(arrived[0], now)
        return arrived

    def _track(self, tracking: Tracking, now: float) -> None:
        """Answers and the steps of a round take turns."""
        frame, self.wake_at = self.connections.frame, None
        if frame is None and (brought := tracking.next_round(now)) is not None:
            tracking.begin_round(brought[0])
            self._begin(*brought, now)
            return
        if frame is not None and self._answering:
            self._continue(frame, now)
        if self.job is None and tracking.held is None and (arrived := self._next_frame(now)):
            tracking.hold(*arrived, now)
            self._track(tracking, now)
        elif self.job is None and (job := tracking.answer_job(now)) is not None:
            self._run_job(job, partial(self._answered, tracking))
            self._answering = True
        elif self.job is None:
            if frame is not None:
                self._continue(frame, now)
            if (end := tracking.wake_at()) is not None and end > now:
                self.wake_at = min(end, self.wake_at or end)

    def _answered(self, tracking: Tracking, now: float) -> None:
        held = tracking.held if tracking is self._tracking else None
        if self.phase is Phase.RUNNING and held and (estimate := tracking.take_answer(now)):
            self._deliver(estimate, held.y, now)
        self.advance(now)

    def _continue(self, frame: Frame, now: float) -> None:
        if frame.final is not None:
            self._conclude(frame, frame.final[0].nodes)
        elif frame.sitting_out and not frame.give_up_waiting():
            return
        elif frame.step is Step.COMPUTING:
            self._open(frame, now)
        elif frame.solver.answered:
            frame.step = Step.COMPUTING
            frame.cut_short = self._tracking is not None and self._tracking.budget.rounds(now) < 0
            if frame.solver.close() or frame.cut_short:
                self._conclude(frame, frame.solver.membership.count)
            elif frame.solver.needs_computing:
                self._run_job(frame.solver.compute, self.advance)
            else:
                self._open(frame, now)

    def _begin(self, number: int, y: Array, now: float) -> None:
        solver = FrameSolver(self.config, self.connections.member, trace=not self.stats.statuses)
        self.connections.begin(Frame(number, y, solver, began=now))
        data, m, n = self.data, len(y), self.profile.n
        self.job_is_long = n * (m * m + y.size) > _LONG_JOB

        def first_step() -> None:
            config, memory = solver.solver_config, self._memory
            learner = make_learner(*system_of(data, y), data.noise_var, config, memory)
            if is_raw(y):  # the plan cannot know how many readings come
                learner.rows = float(learner.sensor.rows)
            solver.begin(learner, None if memory is None else memory.state)

        self._run_job(first_step, self.advance)

    def _open(self, frame: Frame, now: float) -> None:
        self.connections.open_exchange(frame, now)
        if not frame.solver.couplings:  # no bridge is left; a job lets other work in between steps
            self._run_job(lambda: None, self.advance)

    def _conclude(self, frame: Frame, nodes: int) -> None:
        learner, nodes = frame.solver.learner, max(nodes, 1)
        final, state, active = frame.final or (None, None, None)  # one that comes later is ignored

        def last_step() -> None:
            if state is not None:
                learner.resume(state, None if active is None else active[:-LEVELS])
            if frame.solver.config.cold_start or frame.solver.solver_config.faithful:
                found = recover(learner, nodes)
            else:
                found, self._memory = recover_and_remember(learner, nodes)
            if self._tracking is not None:
                self._tracking.learn(frame, learner, found)
            self._after_job = partial(deliver, found)

        def deliver(found: Recovered, now: float) -> None:
            if self.phase is not Phase.RUNNING or frame is not self.connections.frame:
                self.advance(now)
                return
            solved = frame.estimate(found, nodes, final, first=not self.stats.statuses)
            self.stats.computing += frame.computing
            self.stats.waiting += max(now - frame.began - frame.computing, 0)
            self.connections.end(frame, now)
            tracking = self._tracking
            if estimate := solved if tracking is None else tracking.end_round(frame, solved, now):
                self._deliver(estimate, frame.y, now)
            self.advance(now)

        self._run_job(last_step, self.advance)

    def _deliver(self, estimate: Estimate, y: Array, now: float) -> None:
        if self.coordinator_silence(now) > self.config.peer_timeout:
            estimate = replace(estimate, events=(*estimate.events, "coordinator_lost"))
        self.connections.answered_at = now
        if is_raw(y):
            estimate = filled_in(estimate, self.data, y)
        self.stats.add(estimate, y)
        self.stats.note_answer(estimate, now)
        self.feed.take(estimate)
