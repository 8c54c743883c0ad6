"""A node that stays up between a source of payloads and a sink for its estimates."""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, NamedTuple

from cbdsbl.agents.base import log
from cbdsbl.agents.feeds.lines import Lines, SignalLines
from cbdsbl.agents.feeds.live_node import LiveNode
from cbdsbl.errors import InputError, listed
from cbdsbl.formats.problem.node_data import is_raw
from cbdsbl.formats.streams.order import FrameOrder, Numbered
from cbdsbl.formats.streams.payloads import Decoder, Frame, Timestamp, resembles_frame
from cbdsbl.protocol.limits import LAST_FRAME
from cbdsbl.protocol.machine import Throttle
from cbdsbl.recovery.arrays import Array

Send = Callable[[list[bytes]], Awaitable[None]]

BACKLOG = 1024  # frames that may wait; after an outage, Mosquitto sends up to 1,000 at once
_BACKLOG_VALUES = 2**22
_MOST_UNREPORTED = 100_000
_TURN = 0.005  # seconds of answering a backlog, after which the lines go out and messages come in


class _Accepted(NamedTuple):
    number: int
    y: Array
    timestamp: Timestamp
    serial: int = 0  # from 1; unlike the number, it never goes back


class _Backlog(asyncio.Queue[_Accepted | None]):
    """Bounded in values as well as in frames, since a frame may have any number of snapshots."""

    def __init__(self, frames: int | None = None) -> None:
        super().__init__(frames or BACKLOG)
        self._values = 0

    def full(self) -> bool:
        return self._values >= _BACKLOG_VALUES or super().full()

    def put_nowait(self, item: _Accepted | None) -> None:
        super().put_nowait(item)
        self._values += item.y.size if item else 0

    def get_nowait(self) -> _Accepted | None:
        item = super().get_nowait()
        self._values -= item.y.size if item else 0
        return item


class Progress(NamedTuple):
    """The first `lines` that were sent answer the first `taken` payloads, but for the last few."""

    lines: int
    taken: int
    held: int  # those few, which open windows still need
    next_frame: int  # the number that an unnumbered frame would get next


class Source:
    """Payloads that wait to be read, as in a file or a pipe. A broker's inbox extends it."""

    live = False  # they come regardless, may be repeated, and are never blank
    is_text = True  # so that a payload of only white space is no payload
    most_waiting: int | None = None  # frames, if not BACKLOG

    def __init__(self, payloads: AsyncIterator[bytes]) -> None:
        self.payloads = payloads
        self.first_frame = 0  # the number for the first unnumbered frame

    @property
    def owed(self) -> bool:
        """Whether any unanswered payload must not be dropped."""
        return False

    @property
    def flowing(self) -> bool:
        """Whether silence means that the sensor is silent."""
        return True

    def settle(self, progress: Progress) -> None:
        """Told only to a live source."""

    def timed_out(self) -> None:
        """A window was closed because no more readings came."""

    def came_late(self) -> None:
        """A reading came after its window was closed."""


class StreamRunner:
    """When the backlog is full, the source waits. A `live` one that is owed nothing loses its
    oldest frame instead.
    """

    def __init__(
        self,
        node: LiveNode,
        source: Source,
        decoder: Decoder,
        send: Send,
        check: Callable[[Array, Array], None] | None = None,  # given a solved frame's y and γ
        lines: Lines | None = None,
    ) -> None:
        self._node, self._decoder, self._send = node, decoder, send
        node.count_readings_in(decoder.dropped)
        self._source, self._check = source, check
        self._backlog = _Backlog(source.most_waiting)
        self._in_order = asyncio.Lock()
        self._dropped: deque[tuple[int, int, Timestamp]] = deque(maxlen=_MOST_UNREPORTED)
        self._drops, self._refusals = Throttle(), Throttle()
        self._refused = 0
        self._order = FrameOrder(self._refuse)
        # Numbers used up since the last, as by bad frames: nodes that count must not slip apart.
        self._used_up = source.first_frame
        self._taken = self._sent = 0  # payloads, and lines
        self._done_with = 0  # payloads that no open window or doubted frame needs
        self._accepted = self._answered = self._last_sent = 0  # the frames' serials
        self._unsettled: deque[tuple[int, int, int, int]] = deque(maxlen=_MOST_UNREPORTED)
        self._solving: int | None = None
        self._format = lines or SignalLines(node.data)
        self._lines: list[bytes] = []  # not sent yet

    async def run(self, *others: Coroutine[Any, Any, None]) -> None:
        """Until the source has ended and its frames are solved, or anything fails, `others` too."""
        jobs = self._solve(), self._read(), self._expire(), self._node.wait_closed(), *others
        solving, *_ = pending = tasks = [asyncio.create_task(job) for job in jobs]
        try:
            while not solving.done():
                done, rest = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
                pending = list(rest)
                for task in done:
                    task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            self._report_unsolved()

    def _report_unsolved(self) -> None:
        """Name the frames that were taken in and will get no answer from this process."""
        left = [] if self._solving is None else [self._solving]
        while not self._backlog.empty():
            if frame := self._backlog.get_nowait():
                left.append(frame.number)
        left += [frame.number for frame in self._order.doubted]
        left += [number for number, *_ in self._decoder.expire(math.inf) if number is not None]
        if left and self._source.owed:
            log.info("Left for the next start: frames %s", listed(list(map(str, left))))
        elif left:
            for _ in left:
                self._node.count_skipped()
            log.warning("Skipped on stopping: frames %s", listed(list(map(str, left))))
        if self._drops.count:
            log.warning("%d frames were dropped in all", self._drops.count)
        if self._refused > 1:
            log.warning("%d inputs could not be used in all", self._refused)

    @property
    def _usable(self) -> int:
        return self._decoder.kept + self._accepted

    async def _read(self) -> None:
        count = 0
        async for payload in self._source.payloads:
            count += 1
            if not self._source.is_text or payload.strip():
                async with self._in_order:
                    late, usable = self._decoder.dropped["late"], self._usable
                    try:
                        await self._enqueue(self._decoder.feed(payload, time.monotonic()))
                    except InputError as error:
                        if resembles_frame(payload):
                            self._used_up += 1
                        unit = "message" if self._source.live else "line"
                        self._refuse(f"{unit} {count}: {error}")
                    if self._decoder.dropped["late"] > late:
                        self._source.came_late()
                    if self._usable > usable:
                        self._node.note_input()
                    self._taken = count
                    self._note_progress()
        async with self._in_order:
            await self._enqueue(self._decoder.expire(math.inf))
            await self._accept(self._order.expire(math.inf))
            await self._backlog.put(None)

    async def _expire(self) -> None:
        while True:
            await asyncio.sleep(0.1)
            async with self._in_order:
                if self._source.flowing and (frames := self._decoder.expire(time.monotonic())):
                    self._source.timed_out()
                    await self._enqueue(frames)
                    self._note_progress()
                if self._source.flowing and (leapt := self._order.expire(time.monotonic())):
                    await self._accept(leapt)
                    self._note_progress()

    def _note_progress(self) -> None:
        """What has been taken so far is answered once the last frame so far is."""
        if self._source.live:
            if self._unsettled and self._unsettled[-1][0] == self._accepted:
                self._unsettled.pop()
            if not self._order.doubted:
                self._done_with = self._taken - self._decoder.held
            held, next_frame = self._taken - self._done_with, self._order.last + 1 + self._used_up
            self._unsettled.append((self._accepted, self._taken, held, next_frame))
            self._settle()

    def _settle(self) -> None:
        while self._unsettled and self._unsettled[0][0] <= self._last_sent:
            self._source.settle(Progress(self._sent, *self._unsettled.popleft()[1:]))

    async def _enqueue(self, frames: list[Frame]) -> None:
        for given, y, timestamp in frames:
            if given is None and self._source.live:
                await self._insist_on_tracking()
            newest = self._order.newest
            number = newest + 1 + self._used_up if given is None else given
            try:
                y = y if is_raw(y) else self._node.checked(y, f"frame {number}")
            except InputError as error:
                self._used_up += 1
                self._node.count_skipped()
                self._refuse(str(error))
                continue
            if number > LAST_FRAME:
                self._refuse(f"frame {number}: numbers end at 2^53")
                continue
            frame, now = Numbered(number, y, timestamp), time.monotonic()
            # Only a sender that repeats what was lost reorders, and windows sort their readings.
            if given is not None and self._source.owed and not self._decoder.kept:
                due = self._order.add_unsorted(frame, now)
            else:
                due = self._order.add(frame, now, given is None)
            if number == self._order.newest != newest:
                self._used_up = 0
            await self._accept(due)

    async def _accept(self, frames: list[Numbered]) -> None:
        for frame in frames:
            self._accepted += 1
            if self._source.live and self._backlog.full() and not self._source.owed:
                await self._make_room()
            self._node.expect(frame.number)
            await self._backlog.put(_Accepted(*frame, self._accepted))

    async def _insist_on_tracking(self) -> None:
        """A broker may deliver a message twice, which would put counting nodes out of step."""
        await self._node.wait_ready()  # later messages wait at their source meanwhile
        if self._node.mode != "track":
            raise InputError(
                'It has no "frame", so it cannot be told from a repeated message. Number the '
                'frames, as {"frame": 7, "y": [0.1, 0.2]}, or number them by their "timestamp" '
                "with --window SECONDS, or give the coordinator --mode track."
            )

    async def _make_room(self) -> None:
        if self._node.mode == "track":  # one turn is enough, unless it waits for the network
            await asyncio.sleep(0)
        if (
            self._backlog.full()
            and not self._source.owed
            and (oldest := self._backlog.get_nowait())
        ):
            self._dropped.append((oldest.serial, oldest.number, oldest.timestamp))
            self._node.count_skipped(oldest.number)
            text = f"Dropped frame {oldest.number}: frames come faster than they are solved"
            self._drops.warn(text, time.monotonic())

    def _refuse(self, what: str) -> None:
        self._node.count_refused()
        self._refused += 1
        if self._source.live:
            self._refusals.warn(f"Skipped {what}", time.monotonic())
        else:
            log.warning("Skipped %s", what)

    async def _solve(self) -> None:
        """Lines are gathered only while further answers can be had without waiting."""
        turn_ends = 0.0
        while (frame := await self._backlog.get()) is not None:
            if not self._lines:
                turn_ends = time.monotonic() + _TURN
            while self._dropped and self._dropped[0][0] < frame.serial:
                self._lines.append(self._format.skipped(*self._dropped.popleft()[1:]))
            self._solving = frame.number
            answer = self._node.submit(frame.number, frame.y)
            if not answer.done():
                await self._flush()
            estimate = await answer
            self._solving, self._answered = None, frame.serial
            if self._check:
                self._check(frame.y, estimate.gamma)
            self._lines.append(self._format.answer(estimate, frame.y, frame.timestamp))
            if self._backlog.empty():
                await self._flush()
            elif time.monotonic() > turn_ends:
                await self._flush()
                await asyncio.sleep(0)
        await self._flush()
        await self._node.wait_ready()  # with no frames at all, the others must still see it leave

    async def _flush(self) -> None:
        if self._lines:
            lines, self._lines = self._lines, []
            await self._send(lines)
            self._sent, self._last_sent = self._sent + len(lines), self._answered
            self._settle()
