"""A node and a bridge that live in the user's own event loop."""

import asyncio
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Self

from numpy.typing import ArrayLike

from cbdsbl.agents.base import DEFAULT_WAIT
from cbdsbl.agents.feeds.live_node import LiveNode
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.runtime import AgentTask, bridge_driver, credentials
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.node_data import check_node_data
from cbdsbl.formats.streams.payloads import Timestamp
from cbdsbl.protocol.limits import LAST_FRAME


class Node:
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
        who = credentials(id, coordinator, keys, insecure, wait, state)
        self._name, self._last_frame = f"Node {who.site}", -1
        data = check_node_data({"phi": phi, "noise_var": noise_var}, self._name, stream=True)
        self._live = LiveNode(who, data, require_masking)

    async def __aenter__(self) -> Self:
        await self._live.__aenter__()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._live.__aexit__(*error)

    @property
    def mode(self) -> str | None:
        """The run's mode, "lockstep" or "track". It is None until the run has started."""
        return self._live.mode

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
        self._live.require_open()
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
        measured = self._live.checked(y, f"{self._name}, frame {number}")
        self._last_frame = number
        answer = self._live.submit(number, measured.copy())
        if answer.done():  # a caller that never waits would keep the network's messages out
            await asyncio.sleep(0)
        estimate = await answer
        return estimate if timestamp is None else replace(estimate, timestamp=timestamp)

    def skip(self) -> None:
        """Count a frame that was dropped before it reached this node, for the run's report."""
        self._live.count_skipped()

    async def wait_ready(self) -> None:
        """Return when the network has gathered. `recover` waits for that by itself."""
        await self._live.wait_ready()

    async def wait_closed(self) -> None:
        """Return when this node has ended, and raise what ended it, if it failed."""
        await self._live.wait_closed()


class Bridge:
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
        who = credentials(id, coordinator, keys, insecure, wait, state)
        self._task = AgentTask(f"Bridge {who.site}")
        self._make_driver = lambda: bridge_driver(who, bind, advertise)

    async def __aenter__(self) -> Self:
        await self._task.open(self._make_driver)
        return self

    async def __aexit__(self, kind: object, *error: object) -> None:
        assert self._task.driver is not None
        machine = self._task.driver.machine
        await self._task.close(machine.leave)
        if kind is None and machine.failure is not None:
            raise machine.failure

    async def wait_closed(self) -> None:
        """Return when the run has no more need of this bridge. If it failed, raise the cause."""
        await self._task.wait_closed()
