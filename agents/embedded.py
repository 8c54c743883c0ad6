"""A node and a bridge that live in the user's own event loop."""

import asyncio
import time
from collections.abc import Callable
from numbers import Integral
from pathlib import Path
from typing import Self

from numpy.typing import ArrayLike

from cbdsbl.agents.base import DEFAULT_WAIT
from cbdsbl.agents.feeds.frame_queue import FrameQueue
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.fit_log import FitLog
from cbdsbl.agents.node.stats import Stats
from cbdsbl.agents.runtime import agent_driver, bridge_driver, credentials, node_machine
from cbdsbl.errors import InputError, SetupError
from cbdsbl.formats.problem.node_data import check_node_data, check_y
from cbdsbl.formats.streams.payloads import Timestamp
from cbdsbl.protocol.driver import Driver
from cbdsbl.protocol.limits import LAST_FRAME
from cbdsbl.protocol.machine import Throttle
from cbdsbl.recovery.arrays import Array


class _Embedded:
    """A driver that runs as a task, once, for the length of an `async with`."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._driver: Driver | None = None
        self._task: asyncio.Task[None] | None = None

    async def wait_closed(self) -> None:
        """Return when this agent has ended, and raise what ended it, if it failed.

        A bridge ends when the run has no more need of it.
        """
        if self._task is not None:
            await asyncio.shield(self._task)

    async def _open(self, make_driver: Callable[[], Driver]) -> "asyncio.Task[None]":
        if self._task is not None:
            raise SetupError(f"{self._name} has been opened before. Make a new one.")
        self._driver = make_driver()
        task = self._task = asyncio.create_task(self._driver.run())
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # raised elsewhere
        try:
            await asyncio.sleep(0)  # a task that never started would not close its sockets
        except asyncio.CancelledError:
            task.cancel()
            self._task = None
            raise
        return task

    async def _close(self, goodbye: Callable[[float], None]) -> None:
        assert self._driver is not None and self._task is not None
        self._driver.act(goodbye)
        try:
            await asyncio.wait([self._task])
        finally:
            self._task.cancel()


class Node(_Embedded):
    """One sensor's node, for `async with`. Its estimates stay in this process.

    Args:
        id: This site's id in the coordinator's topology.
        phi: The m×n measurement matrix, real or complex. All nodes have the same n.
        coordinator: The coordinator's address, as tcp://HOST:PORT.
        noise_var: The noise variance of one measurement, or None to learn it.
        keys: The path of this site's bundle from `cbdsbl keys`. It encrypts every link.
        insecure: Allow addresses other than loopback without `keys`.
        wait: Seconds that the coordinator may stay silent before the run starts.
        require_masking: Refuse a run in which another site's bridge could see this node's offers.
        state: A folder in which to keep the plan, γ and the counts. The agent then restarts with
            no coordinator.
    """

    def __init__(
        self,
        id: str | int,
        phi: ArrayLike,
        coordinator: str,
        *,
        noise_var: float | None = None,
        keys: str | Path | None = None,
        insecure: bool = False,
        wait: float = DEFAULT_WAIT,
        require_masking: bool = False,
        state: str | Path | None = None,
    ) -> None:
        self._who = credentials(id, coordinator, keys, insecure, wait, state)
        super().__init__(f"Node {self._who.site}")
        self._data = check_node_data({"phi": phi, "noise_var": noise_var}, self._name, stream=True)
        self._queue = FrameQueue(self.skip, lambda done: self._fit_log.add(done, time.monotonic()))
        self._machine = node_machine(self._who, self._data, self._queue, True, require_masking)
        self._last_frame = -1
        self._gaps = Throttle()
        self._fit_log = FitLog(self._name)

    async def __aenter__(self) -> Self:
        task = await self._open(lambda: agent_driver(self._who, self._machine))
        task.add_done_callback(lambda _: self._queue.fail(self._closed()))
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._close(lambda now: self._machine.report(None, now, hurry=True))

    @property
    def mode(self) -> str | None:
        """The run's mode, "lockstep" or "track". It is None until the run has started."""
        if not self._machine.run:
            return None
        return "track" if self._machine.config.tracking else "lockstep"

    async def recover(
        self, y: ArrayLike, frame: int | None = None, timestamp: Timestamp = None
    ) -> Estimate:
        """Solve one frame: in lockstep with the network, in track mode from the γ at hand.

        If this is cancelled, a frame that has begun is still finished for the others' sake.

        Args:
            y: The m measurements, or m×T snapshots with one support. NaN marks a lost value.
            frame: The frame's number, which must rise from call to call. In lockstep, frames with
                the same number are solved together. None takes the next number, counting from 0.
            timestamp: When the frame was measured, in any form. The estimate carries it unchanged.
        """
        self._open_driver()
        if not isinstance(frame, Integral | None):
            raise InputError(f"{self._name} cannot take frame {frame!r:.40}. Give a whole number.")
        number = self._last_frame + 1 if frame is None else int(frame)
        if not self._last_frame < number <= LAST_FRAME:
            raise InputError(
                f"{self._name} cannot take frame {number}. Frame numbers must rise, and the next "
                f"may be from {self._last_frame + 1} to 2^53."
            )
        if frame is None:  # even a bad frame uses up its number, or counting nodes would slip apart
            self._last_frame = number
        measured = self._checked(y, f"{self._name}, frame {number}")
        answer = self._submit(number, measured.copy(), timestamp)
        if answer.done():  # a caller that never waits would keep the network's messages out
            await asyncio.sleep(0)
        return await answer

    def skip(self) -> None:
        """Count a frame that was dropped before it reached this node, for the run's report."""
        self._stats.statuses["skipped"] += 1

    async def wait_ready(self) -> None:
        """Return when the network has gathered. `recover` waits for that by itself."""
        if self._task is not None:
            await self._queue.ready.wait()
        if self._task is None or self._task.done():
            raise self._closed()

    def _checked(self, y: ArrayLike, source: str) -> Array:
        return check_y(y, len(self._data.phi), source, self._warn)

    @property
    def _stats(self) -> Stats:
        return self._machine.stats

    def _expect(self, number: int) -> None:
        """A frame has joined a stream's queue, and its latency counts from now."""
        self._open_driver().act(self._stats.backlog.add, number)

    def _submit(self, number: int, y: Array, timestamp: Timestamp) -> "asyncio.Future[Estimate]":
        """Hand a checked frame to the machine. In track mode, most are answered on return."""
        driver, self._last_frame = self._open_driver(), number
        answer = self._queue.put(number, y, timestamp)
        driver.act(self._machine.advance)
        return answer

    def _open_driver(self) -> Driver:
        if self._driver is None or self._task is None or self._task.done():
            raise self._closed()
        return self._driver

    def _warn(self, text: str) -> None:
        self._gaps.warn(text, time.monotonic())

    def _closed(self) -> BaseException:
        closed = SetupError(f"{self._name} is not open. Use it inside `async with`.")
        return self._machine.failure or closed


class Bridge(_Embedded):
    """One site's bridge, for `async with`. It serves its nodes until the block ends.

    Args:
        id: This site's id in the coordinator's topology.
        bind: The address to listen on, as tcp://HOST:PORT. A port of * takes a free one.
        coordinator: The coordinator's address, as tcp://HOST:PORT.
        advertise: The address that nodes dial, if not `bind`. Needed if its host is * or 0.0.0.0.
        keys: The path of this site's bundle from `cbdsbl keys`. It encrypts every link.
        insecure: Allow addresses other than loopback without `keys`.
        wait: Seconds that the coordinator may stay silent before the run starts.
        state: A folder in which to keep the plan, γ and the counts. The agent then restarts with
            no coordinator.
    """

    def __init__(
        self,
        id: str | int,
        bind: str,
        coordinator: str,
        *,
        advertise: str | None = None,
        keys: str | Path | None = None,
        insecure: bool = False,
        wait: float = DEFAULT_WAIT,
        state: str | Path | None = None,
    ) -> None:
        self._who = credentials(id, coordinator, keys, insecure, wait, state)
        super().__init__(f"Bridge {self._who.site}")
        self._bind, self._advertise = bind, advertise

    async def __aenter__(self) -> Self:
        await self._open(lambda: bridge_driver(self._who, self._bind, self._advertise))
        return self

    async def __aexit__(self, kind: object, *error: object) -> None:
        assert self._driver is not None
        machine = self._driver.machine
        await self._close(machine.leave)
        if kind is None and machine.failure is not None:
            raise machine.failure
