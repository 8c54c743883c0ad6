"""What a streaming node logs about its fit."""

import math
from collections import deque

from cbdsbl.agents.base import log
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.formats.results.fit import ARRAY_CAUSES, CAUSES, POOR, keeps_disagreeing

_WARN_EVERY = 60.0  # seconds
_RECENT = 30  # windows with a talker


class FitLog:
    """A note that the fit is back follows only a warning, so a fit that wavers floods nothing."""

    def __init__(self, name: str, causes: str = CAUSES) -> None:
        self._name, self._causes = name, causes
        self._poor_frames = 0
        self._quiet_until = -math.inf
        self._warned = False

    def add(self, estimate: Estimate, now: float) -> None:
        if estimate.fit == POOR:
            self._poor_frames += 1
            if now >= self._quiet_until:
                self._quiet_until, self._warned = now + _WARN_EVERY, True
                log.warning(
                    "%s has a poor fit in frame %d (%d so far). %s",
                    self._name, estimate.frame, self._poor_frames, self._causes,
                )  # fmt: skip
        elif self._warned:
            self._warned = False
            log.info("%s fits again in frame %d", self._name, estimate.frame)


class DisagreementLog(FitLog):
    """For a microphone array, which is judged on its recent windows."""

    def __init__(self, name: str) -> None:
        super().__init__(name, ARRAY_CAUSES)
        self._recent: deque[bool] = deque(maxlen=_RECENT)

    def add(self, estimate: Estimate, now: float) -> None:
        if not len(estimate.x) or estimate.nodes < 2:
            return
        self._recent.append(estimate.fit == POOR)
        poor = sum(self._recent)
        persists = keeps_disagreeing(poor, len(self._recent))
        if persists and estimate.fit == POOR and now >= self._quiet_until:
            self._quiet_until, self._warned = now + _WARN_EVERY, True
            log.warning(
                "%s keeps disagreeing with the others, in %d of the last %d windows with a "
                "talker. %s", self._name, poor, len(self._recent), self._causes,
            )  # fmt: skip
        elif self._warned and not poor:
            self._warned = False
            log.info("%s agrees with the others again", self._name)
