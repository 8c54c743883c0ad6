"""The estimates that a broker has not confirmed yet."""

import json
import time
from collections import deque
from functools import partial

from cbdsbl.agents.feeds.mqtt.url import Broker
from cbdsbl.agents.feeds.waiting import Changes
from cbdsbl.formats.streams.estimates import skipped_line
from cbdsbl.protocol.machine import Throttle

MOST_ESTIMATES = 10_000
MOST_BYTES = 2**26


class Outbox:
    """Bounded in both count and bytes. When it is full, `put` waits."""

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self._lines: deque[bytes] = deque()
        self._bytes = self._confirmed = 0
        self.changed = Changes()
        self._too_large = Throttle()

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, place: int) -> bytes:
        return self._lines[place]

    async def put(self, lines: list[bytes]) -> None:
        for line in lines:
            await self.changed.until(partial(self._has_room, line))
            self._lines.append(line)
            self._bytes += len(line)
            self.changed.set()

    def confirm(self) -> None:
        """The broker has the oldest."""
        self._bytes -= len(self._lines.popleft())
        self._confirmed += 1
        self.changed.set()

    def stand_in(self, place: int) -> bytes:
        fields = json.loads(self._lines[place])
        return skipped_line(fields["frame"], fields["timestamp"])

    def shrink(self, place: int, broker: Broker) -> None:
        """Put a `skipped` line in the place of an estimate that the broker cannot take."""
        line, self._lines[place] = self._lines[place], self.stand_in(place)
        frame = json.loads(self._lines[place])["frame"]
        self._bytes += len(self._lines[place]) - len(line)
        self._too_large.warn(
            f"Skipped the estimate of frame {frame}: its {len(line):,} bytes are too "
            f"many for {broker}. Raise the broker's max_packet_size and message_size_limit",
            time.monotonic(),
        )

    async def emptied(self) -> None:
        await self.changed.until(lambda: not self)

    async def delivered(self, count: int) -> int:
        """Wait until the broker has the first `count` of all lines. Returns how many it has."""
        await self.changed.until(lambda: self._confirmed >= count)
        return self._confirmed

    def _has_room(self, line: bytes) -> bool:
        return not self or (len(self) < MOST_ESTIMATES and self._bytes + len(line) <= MOST_BYTES)
