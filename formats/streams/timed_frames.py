"""Whole frames that are numbered by their time, so that nodes which start apart agree."""

import math
from fractions import Fraction
from typing import Any

from cbdsbl.errors import InputError, log
from cbdsbl.formats.streams.clocks import MOST_ON_TRIAL, TRIAL, Clock
from cbdsbl.formats.streams.payloads import Frame, WholeFrames, arrival_of
from cbdsbl.formats.streams.readings import exact
from cbdsbl.formats.streams.records import ARRIVAL, field_at

_MOST_VALUES_ON_TRIAL = 2**22
_JITTER = 1.0  # seconds


class TimedFrames(WholeFrames):
    """Frames whose clock has jumped into the future are kept back until the jump has lasted."""

    def __init__(self, window: float, clock: Clock, time_field: str = "timestamp") -> None:
        super().__init__()
        self._window, self._clock, self._time_field = exact(window, "window"), clock, time_field
        self._reach = 2 * window + _JITTER  # a longer step is a jump
        self._lead = self._trusted_lead = math.nan  # of a stamp over its arrival
        self._on_trial: list[Frame] = []
        self._since, self._values = 0.0, 0

    def feed(self, payload: bytes, now: float) -> list[Frame]:
        self.held += bool(self._on_trial)
        (frame,) = super().feed(payload, now)
        if self._lead > self._reach and self._lead > self._trusted_lead + self._reach:
            if not self._on_trial:
                self._since, self.held = now, 1
            self._on_trial.append(frame)
            self._values += frame.y.size
            full = len(self._on_trial) > MOST_ON_TRIAL or self._values > _MOST_VALUES_ON_TRIAL
            return self._end_trial() if full or now - self._since >= TRIAL else []
        due = [each for each in self._on_trial if (each.number or 0) < (frame.number or 0)]
        if strays := len(self._end_trial()) - len(due):
            self.dropped["stray"] += strays
            log.warning("Dropped %d frames of the future. Check the sensor's clock", strays)
        return [*due, frame]

    def expire(self, now: float) -> list[Frame]:
        return self._end_trial() if now == math.inf else []

    def _end_trial(self) -> list[Frame]:
        frames, self._on_trial, self.held, self._values = self._on_trial, [], 0, 0
        self._trusted_lead = self._lead
        return frames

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
        self._lead = float(time) - arrival_of(payload)
        return number, stamp
