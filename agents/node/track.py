"""Track mode at a node: when to answer, when to wait, and when to ask for a round.

A round is an ordinary solve with the bridges, on one frame from each node. It runs beside the
answers, which come from the `Tracker`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cbdsbl.agents.base import solver_config_of
from cbdsbl.agents.node.budget import Budget
from cbdsbl.agents.node.connections import Connections
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.frame import Frame, Role, estimate_from
from cbdsbl.agents.node.mode import Host, Mode
from cbdsbl.agents.node.raw import Window, system_of, window_of
from cbdsbl.formats.results.fit import POOR
from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.estimate import Recovered, has_tail
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.model import EarlyStop
from cbdsbl.recovery.tracking.tracker import Tracker

_NEXT_FRAME_PATIENCE = 1 / 8  # of the frame timeout, before an invited node brings an old frame
_SAME_TIME = 1 / 8  # of a period: a frame that came so shortly before an invitation belongs to it
_LONGEST_BACKOFF = 4096  # frames
_MOST_TURNS = 16  # that a node waits for others to ask about earlier frames


@dataclass(slots=True)
class Held:
    """A frame that has no answer yet."""

    number: int
    y: Array
    deadline: float
    stale: bool  # the γ at hand will not do for it
    refine: bool  # it would, but the budget pays for a better one
    found: Recovered | None = None
    window: Window | None = None


class _RoughSpectrum:
    """Nodes refine a compressible signal's γ by themselves, so a round need not settle it.

    A sparse signal also shows a tail once the annealing has begun to fit the noise, and for a while
    after it. Only a real tail is there from the first checkpoint on.
    """

    def __init__(self) -> None:
        self._tail_throughout = True

    def __call__(self, learner: Learner, nearly_settled: bool) -> bool:
        self._tail_throughout = self._tail_throughout and has_tail(learner)
        return self._tail_throughout and nearly_settled and learner.iteration > constants.ANNEALING


class Track(Mode):
    def __init__(self, node: Host, connections: Connections, now: float) -> None:
        super().__init__(node, connections, now)
        data, config = node.data, connections.config
        self.held: Held | None = None
        self.budget = Budget(config, now)
        self._tracker = Tracker(data.phi, data.noise_var, solver_config_of(config))
        self._latest: tuple[int, Array, float] | None = None  # frame, and when it came
        self._period = 0.0  # from the frame before that
        self._surprised = False  # by the latest frame, which so shows what a round is about
        self._last_round = self._waited_out = -1
        self._in_step = False  # it knows how far the others have counted the rounds
        self._may_be_over = False  # the open round, for the others
        self._void = False  # and so it was, so that this node asks again
        self._memory = node.memory  # from before the open round
        self._invited_at: float | None = None
        self._agreed_at: float | None = None
        self._nodes = 1
        self._lacks_nodes = True  # its γ is from no round, or from one that lacked it or others
        self._backoff = self._quiet_frames = 0  # after rounds that did not help
        self._bridge_was_lost = False
        self._refine_from = 0.0
        self._round_ended, self._turn = now, 0.0  # a turn is the time for an invitation to come
        self._effort = (0, 0)  # iterations and exchanges that no estimate has counted yet

    def advance(self, now: float) -> None:
        """Answers and the steps of a round take turns."""
        node, frame = self.node, self.connections.frame
        node.wake_at = None
        if frame is None and (brought := self._next_round(now)) is not None:
            self._in_step |= 0 <= self._last_round < brought[0] > self.connections.latest_round
            self._last_round, self._invited_at, self._surprised = brought[0], None, False
            can_repeat = not self._by_number and self.budget.rounds(now) >= 2
            self._may_be_over = can_repeat and not self._in_step
            self._memory = node.memory
            self.budget.begin_round()
            self.begin(*brought, now)
            return
        if frame is not None and node.answered_last:
            self.step(frame, now)
        if node.job is not None:
            return
        if self.held is None and (arrived := node.next_frame(now)):
            self._hold(*arrived, now)
            self.advance(now)
        elif (job := self._answer_job(now)) is not None:
            node.run_job(job, self._answered, answers=True)
        else:
            if frame is not None:
                self.step(frame, now)
            if (end := self._wait_ends(now)) is not None and end > now:
                node.wake_at = min(end, node.wake_at or end)

    def unanswered(self) -> tuple[int, Array] | None:
        held, self.held = self.held, None
        return None if held is None else (held.number, held.y)

    def switch(self, connections: Connections, now: float) -> None:
        """It keeps its γ, and the held frame."""
        config = connections.config
        self.connections, self.budget = connections, Budget(config, now)
        self._last_round = self._waited_out = -1
        self._invited_at, self._quiet_frames, self._in_step = None, 0, False
        self._nodes = min(self._nodes, config.nodes)
        self._lacks_nodes = self._nodes < config.nodes
        if self.held is not None:
            self.held.stale = self.held.refine = False

    @property
    def has_gamma(self) -> bool:
        return self._agreed_at is not None

    def state(self, now: float) -> dict[str, Array]:
        if (age := self._age(now)) is None:
            return {}
        return {"gamma_age": np.array(age), "nodes": np.array(self._nodes), **self._tracker.state()}

    def restore(self, state: Mapping[str, Array], downtime: float) -> None:
        """`downtime` ended when the clock was at 0."""
        if "gamma_age" in state:
            self._agreed_at = -state["gamma_age"].item() - downtime
            self._nodes = min(state["nodes"].item(), self.config.nodes)
            self._lacks_nodes = self._nodes < self.config.nodes
            self._tracker.restore(state)

    def count(self, bridge: str, outgoing: bool, size: int) -> None:
        self.budget.count(bridge, outgoing, size)

    def forget_company(self) -> None:
        """It counts as alone until a round shows otherwise."""
        self._nodes, self._lacks_nodes, self._quiet_frames = 1, True, 0

    def recount(self) -> None:
        self._lacks_nodes = True

    def early_stop(self) -> EarlyStop:
        return _RoughSpectrum()

    def cuts_short(self, now: float) -> bool:
        return self.budget.rounds(now) < 0

    def _hold(self, number: int, y: Array, now: float) -> None:
        self._period = 0.0 if self._latest is None else now - self._latest[2]
        self._latest, self._surprised = (number, y, now), False
        refine = self._refines(now)
        self.held = Held(number, y, now + self.config.frame_timeout, refine, refine)

    def _answer_job(self, now: float) -> Callable[[], None] | None:
        """The work that the held frame needs, unless it is to wait for a round."""
        held = self.held
        if held is None or now < self._turn_of(held) or (held.stale and self._waits(held, now)):
            return None
        if hints := self.connections.take_changes():
            self._tracker.hints.update(hints)
            self._agreed_at = None if self._agreed_at is None else now
        if held.stale and (running := self.connections.frame):
            self._waited_out = running.number
        return partial(self._solve, held)

    def _answered(self, now: float) -> None:
        if (held := self.held) and (estimate := self._take_answer(held, now)):
            self.node.deliver(held.window.onto(estimate) if held.window else estimate, held.y, now)

    def _take_answer(self, held: Held, now: float) -> Estimate | None:
        tracker = self._tracker
        if held.found is None:
            held.stale = True
            return None
        self._surprised = any(tracker.changes.values())
        if tracker.changes:
            if not self.config.masked and self.budget.rounds(now) >= 1:
                self.connections.tell_changes(tracker.changes)
            tracker.changes = {}
        unexplained = held.stale and not held.refine
        if not (unexplained or held.found.poor or self._lacks_nodes):
            self._backoff = max(self._backoff - 1, 0)
        status, nodes = "complete", self._nodes
        events = () if self.connections.all_working else ("bridge_lost",)
        if self._bridge_was_lost and not events:  # rounds may help again
            self._quiet_frames = 0
        self._bridge_was_lost = bool(events)
        if self._agreed_at is None or nodes < self._fewest or not self.connections.any_alive:
            status, nodes = "alone", 1
        elif events or unexplained:
            status = "degraded"
        effort, self._effort = self._effort, (0, 0)
        return self._release(
            estimate_from(
                held.found, held.number, held.y, status, events, nodes, True, *effort,
                gamma_age=self._age(now),
            )
        )  # fmt: skip

    def _next_round(self, now: float) -> tuple[int, Array] | None:
        """The round to begin now, and the frame to bring to it."""
        held, latest = self.held, self._latest
        if latest is None:
            return None
        number, y, arrived = latest
        invited, wanted = self._is_invited(now), self.connections.latest_round
        if self._by_number and invited and wanted <= number:
            return wanted, y if wanted == number else self.node.data.measurements(wanted)
        if held is not None and (not held.stale or now < self._turn_of(held)):
            return None
        if (held is not None or self._lacks_nodes) and self._may_ask(number, now):
            if self._by_number:
                return number, y
            known = max(wanted, self._last_round)
            return known if invited else known + 1, y
        if not invited or self._by_number:
            return None
        if self._invited_at is None:
            self._invited_at = now
        as_new = self._invited_at - arrived <= _SAME_TIME * self._period
        fresh = held is not None or self._surprised or as_new
        return (wanted, y) if fresh or now >= self._invited_at + self._patience else None

    def _came_too_late(self, frame: Frame) -> bool:
        """After a restart, a node and its bridge can hold a round that the others have had."""
        alone = frame.final is None and max(frame.solver.membership.count, 1) < self._fewest
        return self._may_be_over and alone and Role.IN_USE in frame.roles.values()

    def learn(self, frame: Frame, found: Recovered) -> None:
        """Part of the job that ends a round."""
        self._void = self._came_too_late(frame)
        if self._void:
            return
        current = self.held is not None and self.held.y is frame.y
        self._tracker.agreed(found, self._measured(frame.y), current)

    def answer(self, frame: Frame, solved: Estimate, now: float) -> Estimate | None:
        """The round's own estimate, if it answers the held frame."""
        self.connections.send_heartbeats(now)  # the bridges wait to learn that the round is over
        self.budget.end_round(frame.cut_short)
        if self._void:
            self.node.memory = self._memory
            return None
        self._refine_from = now if self._by_number else 2 * now - frame.began
        self._round_ended, self._turn = now, 2 * (now - frame.began) / max(solved.exchanges, 1)
        shared = solved.nodes >= self._fewest
        left_out = solved.status == "late"  # the others do not count it, and may have split
        self._nodes, self._lacks_nodes = solved.nodes, left_out or not shared
        if shared:
            self._agreed_at, self._in_step = now, True
        if not self._lacks_nodes and self._tracker.helped:
            self._backoff //= 2
        elif not self._is_invited(now):
            self._quiet_frames = self._backoff
            self._backoff = min(2 * self._backoff + 1, _LONGEST_BACKOFF)
        iterations, exchanges = self._effort
        self._effort = iterations + solved.iterations, exchanges + solved.exchanges
        held = self.held
        if held is None:
            return None
        if held.y is not frame.y or (solved.fit == POOR and solved.status == "late"):
            held.stale = held.refine = False
            return None
        (iterations, exchanges), self._effort = self._effort, (0, 0)
        counted = replace(solved, iterations=iterations, exchanges=exchanges)
        return self._release(replace(counted, frame=held.number, gamma_age=self._age(now)))

    def _turn_of(self, held: Held) -> float:
        """When a node that reads a file at full speed may ask, or answer its last frame.

        Rounds never go back, so a node that is ahead would be lost to those about earlier frames.
        """
        is_last = held.number + 1 == self.node.data.frame_count
        if not (self._by_number and (held.stale or is_last)):
            return -math.inf
        if self.connections.frame is not None:
            return -math.inf if held.stale else held.deadline
        turns = min(held.number - self._last_round - 1, _MOST_TURNS)
        return min(self._round_ended + turns * self._turn, held.deadline)

    def _wait_ends(self, now: float) -> float | None:
        if self.held is not None:
            return turn if (turn := self._turn_of(self.held)) > now else self.held.deadline
        return None if self._invited_at is None else self._invited_at + self._patience

    @property
    def _by_number(self) -> bool:
        """Files that are read at full speed share no time, so their rounds go by frame number."""
        return self.node.data.frame_count is not None and self.config.frame_rate is None

    @property
    def _fewest(self) -> int:
        """The nodes that make a round the network's."""
        return min(2, self.config.nodes)

    @property
    def _patience(self) -> float:
        return _NEXT_FRAME_PATIENCE * self.config.frame_timeout

    def _solve(self, held: Held) -> None:
        answer = self._tracker.alone if held.stale else self._tracker.follow
        held.found = answer(self._measured(held.y))
        held.window = held.found and window_of(held.found, self.node.data, held.y)

    def _measured(self, y: Array) -> Array:
        """y as the tracker takes it, once that has the frame's Φ."""
        phi, columns = system_of(self.node.data, y)
        self._tracker.measured_with(phi, columns)
        return columns

    def _release(self, estimate: Estimate) -> Estimate:
        self.held, self._quiet_frames = None, max(self._quiet_frames - 1, 0)
        self._surprised |= estimate.fit == POOR
        return estimate

    def _age(self, now: float) -> float | None:
        return None if self._agreed_at is None else now - self._agreed_at

    def _waits(self, held: Held, now: float) -> bool:
        """Frames that queued up behind one that waited in vain do not wait for the same round."""
        running = self.connections.frame
        if running is None or now >= held.deadline:
            return False
        if held.y is running.y:
            return True
        return not self._quiet_frames and (self._by_number or running.number != self._waited_out)

    def _is_invited(self, now: float) -> bool:
        is_new = self.connections.latest_round > self._last_round
        if is_new and self.budget.rounds(now) >= 1 / 2:
            return True
        self._invited_at = None
        return False

    def _may_ask(self, number: int, now: float) -> bool:
        if self._by_number and number <= self._last_round:
            return False
        if self._quiet_frames and not (self.held and self.held.refine):
            return False
        return self.connections.any_alive and self.budget.rounds(now) >= 1

    def _refines(self, now: float) -> bool:
        """No γ ever explains a compressible frame in full, so only a budget says when to ask."""
        if self.config.link_budget is None or not self._tracker.compressible:
            return False
        return self.connections.frame is None and now >= self._refine_from
