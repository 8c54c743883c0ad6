"""When an agent next tells a peer that it is alive, and how long that peer has been silent."""

import math

from cbdsbl.protocol.limits import LONGEST_PAUSE
from cbdsbl.protocol.messages import RunConfig

IDLE_PAUSE = 30.0  # seconds between messages while nothing happens
_BUDGET_SHARE = 0.25
_NEXT_IN_BYTES = 5  # at most, with the nil that may come before it
_TRIES = 5  # of a message that goes unanswered, before its peer counts as lost


def pause_for_budget(size: int, config: RunConfig) -> float:
    """The least seconds between messages of this size, on one link."""
    if config.link_budget is None:
        return 0.0
    return (size + _NEXT_IN_BYTES) / (_BUDGET_SHARE * config.link_budget)


def longest_idle_pause(size: int, config: RunConfig) -> float:
    """Seconds for which an idle agent of this run may send no message of this size."""
    return max(IDLE_PAUSE, pause_for_budget(size, config)) if config.tracking else 0.0


class Keepalive:
    """A message at a fixed interval."""

    def __init__(self, every: float, now: float) -> None:
        self.sent = self._heard = now
        self._every = self._interval = every

    @property
    def has_slowed(self) -> bool:
        return self._interval > self._every

    def hear(self, now: float) -> None:
        self._heard = now

    def silence(self, now: float) -> float:
        return now - self._heard

    def hurry(self, within: float = 0.0) -> None:
        """Shorten the interval, at most to the usual one."""
        self._interval = max(min(self._interval, within), self._every)

    def is_due(self, now: float) -> bool:
        return now - self.sent >= self._interval

    def note_sent(self, size: int, longest: float, now: float) -> int | None:
        """Returns the message's `next_in`, which is None at the usual interval."""
        self.sent = now
        return None


class SlowingKeepalive(Keepalive):
    """The interval doubles with each message until `hurry`, and keeps to the run's budget."""

    def __init__(self, every: float, now: float, config: RunConfig) -> None:
        super().__init__(every, now)
        self._config = config
        self._least = 0.0  # seconds, for the budget
        self._asked: float | None = None  # when the oldest unanswered message went

    def hear(self, now: float) -> None:
        self._asked = None

    def silence(self, now: float) -> float:
        """The peer speaks only when asked, so only an unanswered message counts."""
        return 0.0 if self._asked is None else now - self._asked

    def is_due(self, now: float) -> bool:
        interval = self._interval
        if self._is_retrying(now):
            interval = min(interval, max(self._every, self._config.peer_timeout / _TRIES))
        return now - self.sent >= max(interval, self._least)

    def note_sent(self, size: int, longest: float, now: float) -> int | None:
        self.sent = now
        if not self._is_retrying(now):
            self._interval *= 2
        self.hurry(longest)
        if self._asked is None:
            self._asked = now
        self._least = min(pause_for_budget(size, self._config), LONGEST_PAUSE)
        pause = max(self._interval, self._least)
        return min(math.ceil(pause), LONGEST_PAUSE) if pause > self._every else None

    def _is_retrying(self, now: float) -> bool:
        return self._asked is not None and now - self._asked <= self._config.peer_timeout


def keepalive_for(config: RunConfig, every: float, now: float) -> Keepalive:
    return SlowingKeepalive(every, now, config) if config.tracking else Keepalive(every, now)
