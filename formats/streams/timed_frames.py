"""Whole frames that are numbered by their time, so that nodes which start apart agree."""

import math
from fractions import Fraction
from typing import Any

from cbdsbl.errors import InputError
from cbdsbl.formats.streams.clocks import Clock
from cbdsbl.formats.streams.payloads import WholeFrames
from cbdsbl.formats.streams.readings import exact
from cbdsbl.formats.streams.records import ARRIVAL, field_at


class TimedFrames(WholeFrames):
    def __init__(self, window: float, clock: Clock, time_field: str = "timestamp") -> None:
        super().__init__()
        self._window, self._clock, self._time_field = exact(window, "window"), clock, time_field

    def _label(self, fields: dict[str, Any], payload: bytes) -> tuple[int | None, object]:
        if self._time_field == ARRIVAL:
            time = self._clock.arrival(payload)
            stamp = fields.get("timestamp", float(time))
        else:
            stamp = field_at(fields, self._time_field, "--time-field")
            (time,) = self._clock.place([self._clock.read(stamp, self._time_field)], payload)
        # Jitter moves a stamp that is meant for a window's start to either side of it.
        number = math.floor(time / self._window + Fraction(1, 4))
        if not 0 <= number <= 2**53:
            raise InputError(f"Its time, {stamp!r:.40}, is out of range. Set the clock.")
        return number, stamp
