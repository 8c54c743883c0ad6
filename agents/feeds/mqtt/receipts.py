"""The acknowledgements that a broker is owed, and whether it waits for them before it sends on."""

import asyncio
import math
import time
from collections import deque

from cbdsbl.agents.feeds.mqtt.connection import MOST_UNACKNOWLEDGED, Connection

_RESUMING = 0.5  # seconds in which a broker sends what it had kept back
_LEAST_LIMIT = 10  # unacknowledged messages, which any broker allows


class Receipts:
    """They go out in the order of arrival, once their messages are safe."""

    def __init__(self) -> None:
        self.safe = 0  # the serial of the last message that a crash would not lose
        self.journalled = False  # messages are then safe without waiting for their window
        self.limited = False  # the broker would not send a whole window unacknowledged
        self._connection: Connection | None = None
        self._unsent: deque[tuple[int, int]] = deque()  # serial and packet id
        self._peak = self._stalls = 0  # the most unsent ever, and time-outs with that many
        self._stalled = False
        self._flows_from = math.inf

    @property
    def flowing(self) -> bool:
        """Whether the broker has no reason to keep messages back."""
        return not self._may_be_awaited() and time.monotonic() >= self._flows_from

    def attach(self, connection: Connection) -> None:
        self._connection, self.limited = connection, not connection.mqtt5 or self._stalls > 1
        self._flows_from = time.monotonic() + _RESUMING * connection.resumed

    def detach(self) -> None:
        self._connection, self._flows_from = None, math.inf
        self._unsent.clear()

    def add(self, serial: int, mid: int) -> None:
        self._unsent.append((serial, mid))
        if len(self._unsent) > self._peak:
            self._peak, self._stalls = len(self._unsent), self._stalls * self.limited
        if serial <= self.safe:  # not from here, since paho is in the middle of reading
            asyncio.get_running_loop().call_soon(self.send)

    def send(self) -> None:
        crowded = len(self._unsent) >= _LEAST_LIMIT and self._may_be_awaited()
        mids = []
        while self._unsent and self._unsent[0][0] <= self.safe:
            mids.append(self._unsent.popleft()[1])
        if mids and self._connection:
            if crowded:
                self._flows_from = time.monotonic() + _RESUMING
            self._connection.acknowledge(mids)

    def timed_out(self) -> None:
        self._stalled = len(self._unsent) == self._peak >= _LEAST_LIMIT

    def came_late(self) -> None:
        """Twice after a stop at the same count, it was the broker that had kept readings back."""
        self._stalls += self._stalled
        self._stalled = False
        self.limited |= self._stalls > 1

    def _may_be_awaited(self) -> bool:
        """Whether the broker may be waiting for receipts that need no further reading."""
        return len(self._unsent) >= (1 if self.limited or self.journalled else MOST_UNACKNOWLEDGED)
