"""Whether a streaming node is being supplied: when its input last came, and what is in the way."""

import math
from collections import deque
from collections.abc import Callable, Mapping

SILENT_SENSOR = "its sensor is silent"

_PERIODS = 5  # without input, after which a sensor counts as silent
_LEAST_SILENCE = 5.0  # seconds, as are the next two
_UNKNOWN_PERIOD = 120.0
_STRETCH = 0.5  # only the longest pause of each counts, so a batch of readings is one input
_STRETCHES, _ENOUGH_STRETCHES = 64, 3


class Supply:
    def __init__(self) -> None:
        self.brokers: Callable[[], Mapping[str, bool]] = dict  # whether each is connected
        self.fault: Callable[[], str | None] = lambda: None  # of the way in or out
        self.lost_sessions: Callable[[], int] = int  # by the broker of its input
        self.is_stream = False
        self._heard: float | None = None
        self._pauses: deque[float] = deque(maxlen=_STRETCHES)
        self._longest = self._stretch_began = 0.0

    def hear(self, now: float) -> None:
        """A frame or a reading has come, and could be used."""
        if self._heard is None:
            self._stretch_began = now
        else:
            self._longest = max(self._longest, now - self._heard)
        self._heard = now
        if now - self._stretch_began >= _STRETCH:
            self._pauses.append(self._longest)
            self._longest, self._stretch_began = 0.0, now

    def age(self, now: float) -> float:
        return math.inf if self._heard is None else max(now - self._heard, 0)

    def is_silent(self, now: float) -> bool:
        """A sensor that has never sent is silent from the node's start, when the clock was at 0."""
        limit = max(_PERIODS * self._period(), _LEAST_SILENCE)
        return self.is_stream and min(self.age(now), now) > limit

    def _period(self) -> float:
        """The second longest of the recent pauses, so that one outage is not taken for it."""
        if len(self._pauses) < _ENOUGH_STRETCHES:
            return max([_UNKNOWN_PERIOD, *self._pauses])
        return sorted(self._pauses)[-2]
