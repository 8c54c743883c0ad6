"""Which of the messages that a node has taken are answered or on disk, and so are safe."""

from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial

from cbdsbl.agents.base import log
from cbdsbl.agents.feeds.mqtt.connection import MOST_UNACKNOWLEDGED
from cbdsbl.agents.feeds.mqtt.journal import Journal, Message
from cbdsbl.agents.feeds.mqtt.receipts import Receipts
from cbdsbl.agents.feeds.mqtt.waiting import Changes
from cbdsbl.agents.feeds.stream_runner import Progress
from cbdsbl.protocol.loop import in_background

Delivered = Callable[[int], Awaitable[float]]  # waits for so many lines; returns how many are safe


class Ledger:
    """Messages are named by their serials."""

    def __init__(self, receipts: Receipts) -> None:
        self.promised = 0  # the last message at QoS 1
        self.next_frame = 0  # for the first unnumbered frame that is not answered
        self._before = self._answered = 0  # the last answered: by an earlier process, and by now
        self._receipts = receipts
        self._journal: Journal | None = None
        self._unsaved: list[Message] = []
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
        self._receipts.limited |= progress.held >= MOST_UNACKNOWLEDGED // 2
        if self._progress and self._progress[-1].lines == progress.lines:
            self._progress.pop()
        self._progress.append(progress)
        self._changes.set()

    async def acknowledge(self, delivered: Delivered) -> None:
        """Runs for as long as the node does."""
        while True:
            await self._changes.until(lambda: self._progress or self._unsaved)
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
                messages, self._unsaved, self._saving = self._unsaved, [], True
                await in_background(partial(self._journal.write, messages, answered, next_frame))
                self._saving = False
                safe = messages[-1].serial if messages else safe
            self._answered, self.next_frame = answered, next_frame
            self._receipts.safe = max(self._receipts.safe, safe)
            self._receipts.send()
            self._changes.set()

    async def caught_up(self) -> None:
        await self._changes.until(lambda: not (self._progress or self._unsaved or self._saving))

    def _may_hold(self, held: int) -> int:
        """How many of the messages in open windows stay unacknowledged."""
        if not (held and self._receipts.limited and self.owed) or self._journal:
            return held
        if not self._warned:
            self._warned = True
            log.warning(
                "The broker limits its unacknowledged messages, so readings are acknowledged "
                "before their window is answered, and a crash can lose them. Add --state"
            )
        return 0
