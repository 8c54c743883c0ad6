"""What a node's modes share: solving one frame with the bridges. They differ in when they do."""
# ruff: noqa: B027  (a mode need not act on every event)

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol

from cbdsbl.agents.node.connections import Connections
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.frame import Frame, Step
from cbdsbl.agents.node.frame_solver import FrameSolver
from cbdsbl.agents.node.models import model_for
from cbdsbl.agents.node.raw import Window, window_of
from cbdsbl.agents.node.stats import Stats
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.protocol.messages import RunConfig
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.config import LEVELS
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.memory import Memory
from cbdsbl.recovery.model import EarlyStop

_LONG_JOB = 5e6  # multiplications, past which a step would hold up the event loop


class Host(Protocol):
    """The node, as its mode sees it."""

    data: NodeData
    stats: Stats
    memory: Memory | None
    job: Callable[[], None] | None
    job_is_long: bool
    answered_last: bool  # the latest job was for an answer, and not for a solve with the bridges
    wake_at: float | None

    @property
    def connections(self) -> Connections: ...

    def next_frame(self, now: float) -> tuple[int, Array] | None: ...

    def run_job(
        self,
        job: Callable[[], None],
        then: Callable[[float], None] | None = None,
        answers: bool = False,
    ) -> None:
        """After the job, `then` is called if the node is still running, and then `advance`."""

    def deliver(self, estimate: Estimate, y: Array, now: float) -> None: ...


class Mode(ABC):
    def __init__(self, node: Host, connections: Connections, now: float) -> None:
        self.node, self.connections = node, connections

    @property
    def config(self) -> RunConfig:
        return self.connections.config

    @abstractmethod
    def advance(self, now: float) -> None:
        """Take the next step, if nothing is being waited for. No job is running."""

    @abstractmethod
    def answer(self, frame: Frame, solved: Estimate, now: float) -> Estimate | None:
        """A solve has ended. Returns the estimate to deliver, if there is one."""

    @abstractmethod
    def unanswered(self) -> tuple[int, Array] | None:
        """Hand the frame that awaits an answer over to another mode."""

    @abstractmethod
    def switch(self, connections: Connections, now: float) -> tuple[int, Array] | None:
        """Go on under another plan. Returns a frame that must be begun again."""

    @property
    def has_gamma(self) -> bool:
        """Whether it answers from a γ that `state` holds."""
        return False

    def state(self, now: float) -> dict[str, Array]:
        return {}

    def restore(self, state: Mapping[str, Array], downtime: float) -> None:
        """Take back what `state` gave before a restart."""

    def count(self, bridge: str, outgoing: bool, size: int) -> None:
        """A message of this size has gone to a bridge, or come from it."""

    def learn(self, frame: Frame, found: Recovered) -> None:
        """Part of the job that ends a solve."""

    def forget_company(self) -> None:
        """The other nodes may have gone on to a plan without this one."""

    def recount(self) -> None:
        """Find out who still takes part, unless every frame shows that."""

    def early_stop(self) -> EarlyStop | None:
        return None

    def cuts_short(self, now: float) -> bool:
        """Whether the open solve must end now."""
        return False

    def begin(self, number: int, y: Array, now: float) -> None:
        node, data = self.node, self.node.data
        first = not node.stats.statuses
        solver = FrameSolver(self.config, self.connections.member, first)
        self.connections.begin(Frame(number, y, solver, began=now))
        node.job_is_long = self.config.n * (len(y) ** 2 + y.size) > _LONG_JOB

        def first_step() -> None:
            config, memory = solver.solver_config, None if solver.config.cold_start else node.memory
            suffices, admm_iter = self.early_stop(), solver.config.admm_iter
            solver.begin(model_for(data, y, config, memory, suffices, admm_iter))

        node.run_job(first_step)

    def step(self, frame: Frame, now: float) -> None:
        """Take the open solve's next step, if its bridges have answered."""
        if frame.final is not None:
            self._conclude(frame, frame.final[0].nodes)
        elif frame.sitting_out and not frame.give_up_waiting():
            return
        elif frame.step is Step.COMPUTING:
            self._open(frame, now)
        elif frame.solver.answered:
            frame.step, frame.cut_short = Step.COMPUTING, self.cuts_short(now)
            if frame.solver.close() or frame.cut_short:
                self._conclude(frame, frame.solver.membership.count)
            elif frame.solver.needs_computing:
                self.node.run_job(frame.solver.compute)
            else:
                self._open(frame, now)

    def _open(self, frame: Frame, now: float) -> None:
        self.connections.open_exchange(frame, now)
        if not frame.solver.couplings:  # no bridge is left; a job lets other work in between steps
            self.node.run_job(lambda: None)

    def _conclude(self, frame: Frame, nodes: int) -> None:
        node, nodes = self.node, max(nodes, 1)
        final, state, active = frame.final or (None, None, None)  # one that comes later is ignored
        found: Recovered
        window: Window | None

        def last_step() -> None:
            nonlocal found, window
            model = frame.solver.model
            if final is not None and state is not None:
                model = model.resume(state, None if active is None else active[:-LEVELS])
                model.ballot = final.ballot or b""
            found, memory = model.conclude(nodes)
            node.memory = None if frame.solver.config.cold_start else memory
            self.learn(frame, found)
            window = window_of(found, node.data, frame.y)

        def deliver(now: float) -> None:
            if frame is not node.connections.frame:  # the plan has changed
                return
            solved = frame.estimate(found, nodes, final, first=not node.stats.statuses)
            node.stats.computing += frame.computing
            node.stats.waiting += max(now - frame.began - frame.computing, 0)
            self.connections.end(frame)
            if estimate := self.answer(frame, solved, now):
                node.deliver(window.onto(estimate) if window else estimate, frame.y, now)

        node.run_job(last_step, deliver)
