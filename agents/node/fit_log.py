"""What a streaming node logs about its fit."""

import math

from cbdsbl.agents.base import log
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.formats.results.fit import CAUSES, POOR

_WARN_EVERY = 60.0  # seconds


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
