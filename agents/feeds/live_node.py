"""A node whose frames arrive one by one. `Node`, pipes and MQTT all reach it through this."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.fit_log import FitLog
from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.agents.node.models import ArrayData
from cbdsbl.agents.node.supply import Supply
from cbdsbl.agents.runtime import AgentTask, Credentials, agent_driver, node_machine
from cbdsbl.errors import DiskFullError, SetupError
from cbdsbl.formats.problem.node_data import NodeData, check_y
from cbdsbl.protocol.driver import Driver
from cbdsbl.protocol.machine import Throttle
from cbdsbl.recovery.arrays import Array

# Is shown each stream's node in this context before it has a driver, as while it awaits a broker.
early_observer: ContextVar[Callable[[NodeMachine], None] | None] = ContextVar(
    "early_observer", default=None
)


class _Request(NamedTuple):
    frame: int
    y: Array
    answer: "asyncio.Future[Estimate]"


class LiveNode(AgentTask):
    """For `async with`, and its own machine's `Feed`. Only `checked` looks at a frame's shape.

    It holds a frame only while someone waits for the estimate, so its queue cannot grow.
    """

    def __init__(
        self,
        who: Credentials,
        data: NodeData,
        require_masking: bool = False,
        fit_log: FitLog | None = None,
    ) -> None:
        super().__init__(f"Node {who.site}")
        self.site, self.data, self._who = who.site, data, who
        self._machine = node_machine(who, data, self, True, require_masking)
        self._waiting: deque[_Request] = deque()
        self._begun: deque[_Request] = deque()
        self._ready = asyncio.Event()  # the run has started, or never will
        self.began = math.inf  # Unix time at which its first run started
        self._gaps, self._fit_log = Throttle(), fit_log or FitLog(self.name)

    async def __aenter__(self) -> Self:
        task = await self.open(lambda: agent_driver(self._who, self._machine))
        task.add_done_callback(lambda _: self._fail_requests())
        return self

    async def __aexit__(self, *error: object) -> None:
        if any(isinstance(each, DiskFullError) for each in error):
            await self.close(self._machine.break_off)
        else:
            await self.close(lambda now: self._machine.report(None, now, hurry=True))

    @property
    def mode(self) -> str | None:
        return self._machine.config.mode if self._machine.run else None

    @property
    def traffic(self) -> int:
        """Bytes to and from other sites' bridges."""
        return self._machine.stats.sent.total() + self._machine.stats.received.total()

    async def wait_ready(self) -> None:
        if self._task is not None:
            await self._ready.wait()
        self.require_open()

    def require_open(self) -> Driver:
        if self.driver is None or self._task is None or self._task.done():
            raise self._why_closed()
        return self.driver

    def use_data(self, data: NodeData) -> None:
        """Before the first frame. It must have the profile with which the node registered."""
        self.data = self._machine.data = data

    def checked(self, y: ArrayLike, source: str) -> Array:
        """Raises an InputError, which starts with `source`, if y does not suit this node."""
        if isinstance(self.data, ArrayData):  # its own feed has checked the channels
            return np.asarray(y)
        return check_y(
            y, len(self.data.phi), source, lambda text: self._gaps.warn(text, time.monotonic())
        )

    def expect_stream(self) -> Supply:
        """From now on, a lack of input is a fault. Returns where to name others."""
        supply = self._machine.stats.supply
        supply.is_stream = True
        if observe := early_observer.get():
            observe(self._machine)
        return supply

    def note_input(self) -> None:
        """A frame or a reading has come, and could be used."""
        if self.driver is not None:
            self._machine.stats.supply.hear(self.driver.clock())

    def expect(self, frame: int) -> None:
        """A frame has joined the caller's own queue, and its latency counts from now."""
        self.require_open().act(self._machine.stats.backlog.add, frame)

    def submit(self, frame: int, y: Array) -> "asyncio.Future[Estimate]":
        """Numbers must rise. In track mode, most frames are answered on return."""
        driver = self.require_open()
        self._forget_withdrawn()
        answer: asyncio.Future[Estimate] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Request(frame, y, answer))
        driver.act(self._machine.advance)
        return answer

    def count_skipped(self, expected: int | None = None) -> None:
        """A frame will get no estimate. Give its number if `expect` was told of it."""
        self._machine.stats.statuses["skipped"] += 1
        if expected is not None:
            self._machine.stats.backlog.drop(expected)

    def count_refused(self) -> None:
        self._machine.stats.refused += 1

    def count_readings_in(self, dropped: Counter[str]) -> None:
        """Report this tally of dropped readings, which the caller keeps up."""
        self._machine.stats.dropped_readings = dropped

    def start(self, run: int) -> list[Estimate]:
        self.began = min(self.began, time.time())
        self._ready.set()
        return []

    def next(self) -> tuple[int, Array] | None:
        self._forget_withdrawn()
        if not self._waiting:
            return None
        self._begun.append(request := self._waiting.popleft())
        return request.frame, request.y

    def take(self, estimate: Estimate) -> None:
        answer = self._begun.popleft().answer
        self._fit_log.add(estimate, time.monotonic())
        if not answer.done():
            answer.set_result(estimate)

    def _forget_withdrawn(self) -> None:
        while self._waiting and self._waiting[0].answer.done():
            self._waiting.popleft()
            self.count_skipped()

    def _fail_requests(self) -> None:
        for request in (*self._begun, *self._waiting):
            if not request.answer.done():
                request.answer.set_exception(self._why_closed())
        self._waiting.clear()
        self._ready.set()

    def _why_closed(self) -> BaseException:
        closed = SetupError(f"{self.name} is not open. Use it inside `async with`.")
        return self._machine.failure or closed
