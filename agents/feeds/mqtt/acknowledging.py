"""When a broker's messages are acknowledged: once they are answered, or on disk."""

import asyncio
import math
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from functools import partial

from cbdsbl.agents.base import log
from cbdsbl.agents.feeds.mqtt.connection import MOST_UNACKNOWLEDGED, Connection
from cbdsbl.agents.feeds.mqtt.journal import MOST_BYTES, Journal, Message
from cbdsbl.agents.feeds.stream_runner import Progress
from cbdsbl.agents.feeds.waiting import Changes, first
from cbdsbl.errors import DiskFullError
from cbdsbl.protocol.loop import in_background
from cbdsbl.protocol.machine import Throttle

Delivered = Callable[[int], Awaitable[float]]  # waits for so many lines; returns how many are safe

_RESUMING = 0.5  # seconds in which a broker sends what it had kept back
_RETRY_AFTER = 1.0  # seconds, on a full disk
_MOST_HELD = 2**18  # messages; an open window that never closes must not keep all later ones
_LEAST_LIMIT = 10  # unacknowledged messages, which any broker allows


class Receipts:
    """What the broker is owed, in the order of arrival, and whether it waits for that."""

    def __init__(self) -> None:
        self.safe = 0  # the serial of the last message that a crash would not lose
        self.journalled = False  # messages are then safe without waiting for their window
        self.limited = False  # the broker would not send a whole window unacknowledged
        self._connection: Connection | None = None
        self._unsent: OrderedDict[int, int] = OrderedDict()  # serials, by packet id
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

    def owes(self, mid: int) -> bool:
        return mid in self._unsent

    def add(self, serial: int, mid: int) -> None:
        self._unsent[mid] = serial
        if len(self._unsent) > self._peak:
            self._peak, self._stalls = len(self._unsent), self._stalls * self.limited
        if serial <= self.safe:  # not from here, since paho is in the middle of reading
            asyncio.get_running_loop().call_soon(self.send)

    def send(self) -> None:
        crowded = len(self._unsent) >= _LEAST_LIMIT and self._may_be_awaited()
        mids = []
        while self._unsent and next(iter(self._unsent.values())) <= self.safe:
            mids.append(self._unsent.popitem(last=False)[0])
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


class Ledger:
    """Which of the messages that were read are safe. They are named by their serials."""

    def __init__(self, receipts: Receipts) -> None:
        self.promised = 0  # the last message at QoS 1
        self.next_frame = 0  # for the first unnumbered frame that is not answered
        self.untimed = False  # readings get their time from their arrival
        self._before = self._answered = 0  # the last answered: by an earlier process, and by now
        self._receipts = receipts
        self._journal: Journal | None = None
        self._unsaved: list[Message] = []
        self.disk_is_full = False
        self._unwritten: deque[Message] = deque()  # those that it had no room for
        self._unwritten_bytes, self._retry_at, self._failures = 0, 0.0, Throttle()
        self._progress: deque[Progress] = deque()
        self._saving = self._warned = False
        self._changes = Changes()

    @property
    def owed(self) -> bool:
        return self.promised > self._answered

    def resume(self, journal: Journal) -> tuple[int, list[Message]]:
        """The last answered message, and all that the journal holds."""
        self._before, self.next_frame, messages = journal.read()
        self._journal, self._answered, self._receipts.journalled = journal, self._before, True
        self._receipts.safe = max([self._before, *(each.serial for each in messages)])
        return self._before, messages

    def take(self, message: Message) -> None:
        if self._journal and message.serial > self._receipts.safe:
            self._unsaved.append(message)
            self._changes.set()

    def settle(self, progress: Progress) -> None:
        # A reading with no time is never late, so nothing would show that a broker kept it back.
        most = _LEAST_LIMIT if self.untimed else MOST_UNACKNOWLEDGED // 2
        self._receipts.limited |= progress.held >= most
        if self._progress and self._progress[-1].lines == progress.lines:
            self._progress.pop()
        self._progress.append(progress)
        self._changes.set()

    async def acknowledge(self, delivered: Delivered) -> None:
        """Runs for as long as the node does."""
        while True:
            news = self._changes.until(lambda: self._progress or self._unsaved)
            await (first(news, timeout=_RETRY_AFTER) if self.disk_is_full else news)
            answered, next_frame = self._answered, self.next_frame
            if self._progress:
                lines: float = self._progress[-1].lines
                if self.owed or self._journal:
                    lines = min(lines, await delivered(self._progress[0].lines))
                while self._progress and self._progress[0].lines <= lines:
                    _, taken, held, next_frame = self._progress.popleft()
                    answered = max(answered, self._before + taken - self._may_hold(held))
            safe = answered
            if self._journal:
                self._saving = True
                safe = max(safe, await self._save(self._journal, answered, next_frame))
                self._saving = False
            self._answered, self.next_frame = answered, next_frame
            self._receipts.safe = max(self._receipts.safe, safe)
            self._receipts.send()
            self._changes.set()

    async def _save(self, journal: Journal, answered: int, next_frame: int) -> int:
        """The last serial that it wrote, or 0. On a full disk, the broker keeps the messages."""
        messages, self._unsaved, waiting = self._unsaved, [], self._unwritten
        waiting.extend(messages)
        self._unwritten_bytes += sum(len(each.payload) for each in messages)
        while self.disk_is_full and waiting and waiting[0].serial <= answered:
            self._unwritten_bytes -= len(waiting.popleft().payload)
        if time.monotonic() < self._retry_at:
            return 0
        try:
            await in_background(partial(journal.write, list(waiting), answered, next_frame))
        except DiskFullError as error:
            if self._unwritten_bytes > MOST_BYTES:
                raise
            self.disk_is_full, self._retry_at = True, time.monotonic() + _RETRY_AFTER
            text = f"{error} Until then, messages are acknowledged only once they are answered"
            self._failures.warn(text, time.monotonic())
            self._receipts.journalled = False
            return 0
        last = waiting[-1].serial if waiting else 0
        waiting.clear()
        self._unwritten_bytes, self.disk_is_full, self._receipts.journalled = 0, False, True
        return last

    async def caught_up(self) -> None:
        await self._changes.until(lambda: not (self._progress or self._unsaved or self._saving))

    def _may_hold(self, held: int) -> int:
        """How many of the messages in open windows stay unacknowledged."""
        if not (held and self._receipts.limited and self.owed) or self._journal:
            return min(held, _MOST_HELD)
        if not self._warned:
            self._warned = True
            log.warning(
                "%s, so readings are acknowledged before their window is answered, and a crash "
                "can lose them. Add --state",
                "A reading with no time of its own must not wait at the broker"
                if self.untimed
                else "The broker limits its unacknowledged messages",
            )
        return 0
