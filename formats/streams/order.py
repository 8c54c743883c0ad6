"""Keeps a stream's frame numbers rising, without letting a wrong one end the stream."""

import math
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from cbdsbl.errors import log
from cbdsbl.formats.storage import Array
from cbdsbl.formats.streams.payloads import Timestamp

_LEAP = 64  # of the stream's usual steps; a bridge follows no single node further
_WILD_LEAP = 1_000_000  # frames; only a further frame makes this one credible
_FRAMES_TO_GO_BACK = 3
_PATIENCE, _LEAST_PATIENCE = 3, 2.0  # for the frame after a leap: periods, and seconds
_REMEMBERED = 16  # frames, and gaps
OVERTAKEN_WITHIN = 1.0  # seconds; what was overtaken follows by one round trip of the sensor's link


class Numbered(NamedTuple):
    number: int
    y: Array
    timestamp: Timestamp


class FrameOrder:
    """A frame that leaps ahead waits for the next to bear it out. If numbers that were leapt over
    come after all, the leap was the error, and the stream goes back to them.

    A sensor that reconnects may send a new frame before those that it had kept, as paho does. So
    a frame that may have overtaken others waits a moment for them.
    """

    def __init__(self, refuse: Callable[[str], None]) -> None:
        self.last = -1  # that was let through
        self._refuse = refuse
        self._ahead: Numbered | None = None
        self._ahead_since = 0.0
        self._behind: list[Numbered] = []
        self._early: dict[int, Numbered] = {}  # by number
        self._early_since = 0.0
        self._unconfirmed = False  # the last frame leapt, and was let through for want of another
        self._recent: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED)  # with their times
        self._gaps: deque[range] = deque(maxlen=_REMEMBERED)

    @property
    def doubted(self) -> list[Numbered]:
        return [*(self._behind if self._ahead is None else [self._ahead]), *self._early.values()]

    @property
    def newest(self) -> int:
        """The number from which an unnumbered frame counts on."""
        if self._ahead is None or self._is_wild():
            return max([self.last, *self._early])
        return self._ahead.number

    def add_unsorted(self, frame: Numbered, now: float) -> list[Numbered]:
        """Like `add`, for a frame that may have overtaken others or been overtaken."""
        if frame.number <= self.last:
            return self._add_behind(frame, now)
        if not self._may_wait(frame.number, now):
            return self.add(frame, now)
        if not self._early:
            self._early_since = now
        if self._early.setdefault(frame.number, frame) is not frame:
            self._refuse(f"frame {frame.number}: it came twice")
        due = []
        while self.last + 1 in self._early:
            due += self._add(self._early.pop(self.last + 1), now)
        return due

    def add(self, frame: Numbered, now: float, counted: bool = False) -> list[Numbered]:
        """The frames to answer now. A number that the node `counted` itself is never a leap."""
        return self._release(now) + self._add(frame, now, counted)

    def _may_wait(self, number: int, now: float) -> bool:
        """Only in a stream that counts by one does a gap show that frames are missing."""
        if self._ahead is not None or len(self._early) >= _LEAP:
            return False
        if not self._recent:
            return abs(number - next(iter(self._early), number)) <= _LEAP
        if number == self.last + 1:
            return bool(self._early)
        return median_low(self._steps() or [1]) == 1 and not self._leaps(number, now)

    def _release(self, now: float) -> list[Numbered]:
        """Gives up waiting for overtaken frames. None of these was a leap when it came."""
        early, self._early = self._early, {}
        return [each for number in sorted(early) for each in self._add(early[number], now, True)]

    def _add(self, frame: Numbered, now: float, counted: bool = False) -> list[Numbered]:
        if frame.number <= self.last:
            return self._add_behind(frame, now)
        self._refuse_behind()
        due = []
        if (ahead := self._ahead) is not None:
            if frame.number == ahead.number:
                self._refuse(f"frame {frame.number}: it came twice")
                return []
            step = frame.number - ahead.number
            due = self._decide(step > 0 and not (self._is_wild() and step > _WILD_LEAP), now)
        if not counted and self._leaps(frame.number, now):
            self._ahead, self._ahead_since = frame, now
            return due
        return [*due, self._pass(frame, now)]

    def expire(self, now: float) -> list[Numbered]:
        """The frames that have waited long enough. At the end of input, `now` is infinite."""
        if now == math.inf:
            self._refuse_behind()
        if self._early and now - self._early_since >= OVERTAKEN_WITHIN:
            return self._release(max([self._early_since, *(then for _, then in self._recent)]))
        if self._ahead is None or (self._is_wild() and now < math.inf):
            return []
        if now - self._ahead_since < max(_PATIENCE * self._period(), _LEAST_PATIENCE):
            return []
        due = self._decide(not self._is_wild(), self._ahead_since)
        self._unconfirmed = True
        return due

    def _is_wild(self) -> bool:
        return self._ahead is not None and self._ahead.number - self.last > _WILD_LEAP

    def _leaps(self, number: int, now: float) -> bool:
        """Beyond what the time since the last frame explains."""
        if (leap := number - self.last) <= _LEAP or not self._recent:
            return False
        steps = self._steps()
        missed = (now - self._recent[-1][1]) / self._period() if steps else 0.0
        return leap > min(median_low(steps or [1]) * (_LEAP + 2 * missed), _WILD_LEAP)

    def _steps(self) -> list[int]:
        return [b - a for (a, _), (b, _) in pairwise(self._recent)]

    def _period(self) -> float:
        """A burst counts as spread over a second."""
        span = self._recent[-1][1] - self._recent[0][1]
        return max(span, 1.0) / max(len(self._recent) - 1, 1)

    def _decide(self, believed: bool, now: float) -> list[Numbered]:
        frame, self._ahead = self._ahead, None
        assert frame is not None
        if believed:
            return [self._pass(frame, now)]
        self._refuse(f"frame {frame.number}: it is too far ahead of frame {self.last}")
        return []

    def _pass(self, frame: Numbered, now: float) -> Numbered:
        if frame.number - self.last > _FRAMES_TO_GO_BACK:
            self._gaps.append(range(self.last + 1, frame.number))
        self.last, self._unconfirmed = frame.number, False
        self._recent.append((frame.number, now))
        return frame

    def _add_behind(self, frame: Numbered, now: float) -> list[Numbered]:
        gap = next((gap for gap in self._gaps if frame.number in gap), None)
        if gap is None or self._ahead is not None:
            self._refuse_late(frame)
            return []
        if self._behind and not gap.start <= self._behind[-1].number < frame.number:
            self._refuse_behind()
        self._behind.append(frame)
        lone_leap = self._unconfirmed and gap.stop == self.last
        if len(self._behind) < _FRAMES_TO_GO_BACK and not lone_leap:
            return []
        due, self._behind = self._behind, []
        log.warning(
            "The frames go back from %d to %d, so those from %d on had wrong numbers",
            self.last, due[0].number, gap.stop,
        )  # fmt: skip
        while self._gaps.pop() is not gap:
            pass
        self.last = gap.start - 1
        self._recent.clear()
        return [self._pass(each, now) for each in due]

    def _refuse_behind(self) -> None:
        while self._behind:
            self._refuse_late(self._behind.pop(0))

    def _refuse_late(self, frame: Numbered) -> None:
        self._refuse(f"frame {frame.number}: frame {self.last} came before it, and they must rise")
