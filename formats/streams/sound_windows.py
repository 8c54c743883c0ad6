"""Cutting an array's sound into numbered windows: by counting samples, or by the wall clock."""

import math

import numpy as np

from cbdsbl.errors import log
from cbdsbl.formats.storage import Array
from cbdsbl.formats.streams.payloads import Frame

_TRIAL = 0.5  # seconds for which all sound must come late, before samples count as lost
_PACE_SPAN = 5.0  # seconds over which the rate is checked
_PACE_ERROR = 1.25  # more than bursts explain, and less than two usual rates differ


class CountedWindows:
    """Window 0 starts at the first sample. A frame's y is channels × samples."""

    def __init__(self, channels: int, rate: float, window: float) -> None:
        self._rate, self._window = rate, window
        self._origin = 0.0  # the time of the first sample
        self._next = 0
        self._pieces = [np.empty((0, channels))]
        self._kept_from = self._count = 0  # samples

    def add(self, samples: Array, arrival: float) -> list[Frame]:
        """The windows that these samples × channels complete."""
        self._pieces.append(samples)
        self._count += len(samples)
        frames = []
        while self._start(self._next + 1) <= self._count:
            frames.append(self._cut())
        return frames

    def end(self, shortest: float) -> list[Frame]:
        """The last, partial window, if it has so many seconds."""
        has_one = self._count - self._start(self._next) >= shortest * self._rate
        return [self._cut()] if has_one else []

    def _start(self, number: float) -> int:
        return round((number * self._window - self._origin) * self._rate)

    def _cut(self) -> Frame:
        number, self._next = self._next, self._next + 1
        start, stop = (self._start(each) - self._kept_from for each in (number, self._next))
        frame = Frame(number, self._joined()[start:stop].T, round(number * self._window, 6))
        self._forget()
        return frame

    def _forget(self) -> None:
        """Half a window is kept, in case the origin moves."""
        first = min(self._start(self._next - 0.5), self._count)
        if first > self._kept_from:
            self._pieces, self._kept_from = [self._joined()[first - self._kept_from :]], first

    def _joined(self) -> Array:
        if len(self._pieces) > 1:
            self._pieces = [np.concatenate(self._pieces)]
        return self._pieces[0]


class ClockedWindows(CountedWindows):
    """Window k starts at k × window in Unix time. One whose sound was lost is not given.

    Sound cannot arrive before it is made, so each arrival bounds the time of the first sample from
    above, and delays only loosen that bound. The least recent bound is therefore the origin. It is
    renewed after each trial, which follows a card's drift and steps over lost samples.
    """

    def __init__(self, channels: int, rate: float, window: float) -> None:
        super().__init__(channels, rate, window)
        self._origin = self._least = self._trial_began = math.inf
        self._pace = _PaceCheck(rate)

    def add(self, samples: Array, arrival: float) -> list[Frame]:
        self._pace.add(len(samples), arrival)
        self._follow(arrival - (self._count + len(samples)) / self._rate, arrival)
        earliest = math.ceil((self._origin + self._kept_from / self._rate) / self._window)
        self._next = max(self._next, earliest)
        self._forget()
        return super().add(samples, arrival)

    def end(self, shortest: float) -> list[Frame]:
        """None: a partial window would be offered before the other arrays have theirs."""
        return []

    def _follow(self, bound: float, arrival: float) -> None:
        # A trial begins with an arrival, so it outlasts the burst that ends a stall.
        self._trial_began, self._least = min(self._trial_began, arrival), min(self._least, bound)
        self._origin = min(self._origin, bound)
        if arrival - self._trial_began >= _TRIAL:
            self._origin, self._least, self._trial_began = self._least, math.inf, math.inf


class _PaceCheck:
    """Warns once if sound keeps coming at another rate than its own. One stall is not enough."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._since, self._count = math.inf, 0
        self._before = 1.0  # the last span's pace
        self._warned = False

    def add(self, count: int, arrival: float) -> None:
        self._since, self._count = min(self._since, arrival), self._count + count
        seconds = arrival - self._since
        if max(seconds, self._count / self._rate / 10) < _PACE_SPAN or self._warned:
            return
        pace = self._count / self._rate / max(seconds, 1e-3)
        if min(pace, self._before) > _PACE_ERROR or max(pace, self._before) < 1 / _PACE_ERROR:
            self._warned = True
            log.warning(
                "The sound comes at %.3g times its rate of %g samples a second. Check --rate, "
                "--format and the number of channels. Give a recording as --input FILE",
                pace, self._rate,
            )  # fmt: skip
        self._since, self._count, self._before = arrival, 0, pace
