"""Gathers raw readings into frames, each reading with its own time (docs/streams.md)."""

import math
from fractions import Fraction

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.formats.problem.node_data import raw_readings
from cbdsbl.formats.streams.payloads import Frame, Received, arrival_of
from cbdsbl.formats.streams.readings import Reading
from cbdsbl.formats.streams.windows import Parse, Placed, Warn, Windows

MOST_EMPTY = 16  # windows in a row, after which the sensor is taken to be gone
MOST_READINGS = 2**16  # in one window
_LARGEST = 1e150  # whose square a double still holds


class RawWindows(Windows):
    """A frame is never full. The last reading before it comes first, at a negative time."""

    def __init__(self, parse: Parse, n: int, window: float, lateness: float, warn: Warn) -> None:
        super().__init__(parse, n, window, lateness, warn)
        self._full, self._witnesses = math.inf, 1
        self._most_untimed = 0  # readings of one moment are no signal
        self._lead = max(self._slot, self._lateness / 2)  # readings may be many slots apart
        self._latest: Placed | None = None  # that was given out, with a value
        self._on_arrival = False  # readings have this node's time, so none can be on its way

    def feed(self, payload: bytes, now: float) -> list[Frame]:
        known = isinstance(payload, Received)
        return super().feed(payload if known else Received(payload, arrival_of(payload)), now)

    def _place(self, reading: Reading) -> Placed | InputError:
        if abs(reading.value) > _LARGEST:
            return InputError(f"Its value is {reading.value:g}. Give one below {_LARGEST:g}.")
        placed = super()._place(reading._replace(row=0))
        if isinstance(placed, InputError):
            return placed
        return placed._replace(row=(placed.time, placed.value))

    def _take(self, reading: Placed) -> None:
        self._on_arrival = reading.stamp == self._arrival
        if self._on_arrival and self._reached is not None and reading.time > self._reached:
            self._reached, self._heard = reading.time, self._now
        if len(self._open.get(reading.number, ())) < MOST_READINGS:
            super()._take(reading)
        else:
            self._drop("surplus", f"A window holds {MOST_READINGS:,}. Shorten --window.")

    def _close(self, reached: Fraction | float) -> None:
        super()._close(reached)
        if self._reached is not None:
            # A silent sensor with a clock may yet send what it has kept back.
            passed = Fraction(reached) if self._on_arrival and reached < math.inf else self._reached
            passed = self._passed(passed)
            self._fill_before(min([(passed - self._lateness) // self._window, *self._open]))

    def _go_back(self, start: Fraction) -> None:
        super()._go_back(start)
        self._latest = None

    def _give(self, number: int, readings: list[Placed]) -> None:
        self._fill_before(number)
        if known := sorted(each for each in readings if not math.isnan(each.value)):
            self._give_raw(number, known)
            self._latest = known[-1]
        else:
            self._fill_before(number + 1)

    def _fill_before(self, end: int) -> None:
        if (latest := self._latest) is not None:
            for number in range(self._last_given + 1, min(end, latest.number + MOST_EMPTY + 1)):
                self._give_raw(number, [])

    def _give_raw(self, number: int, readings: list[Placed]) -> None:
        start = number * self._window
        earlier = [] if self._latest is None else [self._latest]
        readings = earlier + readings
        times = np.array([float((each.time - start) / self._slot) for each in readings])
        times[len(earlier) :] = times[len(earlier) :].clip(0)  # one may be rounded to just before
        values = np.array([each.value for each in readings])
        self._due.append(Frame(number, raw_readings(times, values), float(start)))
        self._last_given = number
