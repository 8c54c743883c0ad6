"""A reading's time: by the device's clock, by its uptime, or by its arrival (docs/formats.md)."""

import math
from collections import deque
from datetime import UTC, datetime, timedelta, tzinfo
from fractions import Fraction

from cbdsbl.errors import InputError, log
from cbdsbl.formats.streams.payloads import Received, arrival_of
from cbdsbl.formats.streams.readings import exact
from cbdsbl.formats.streams.uptime import Uptime

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_YEAR_5138 = 10**11  # in seconds; in milliseconds it is 1973, which tells the units apart
_YEAR_2001, _YEAR_2200 = 10**9, 7_258_118_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BURST, _BURST_SECONDS = 8, 0.05
_STEADY = 3  # payloads
_REPEAT_AFTER = 3600.0
TRIAL = 30.0  # seconds for which a live sensor's clock must keep to a jump
MOST_ON_TRIAL = 4096  # frames


class UntimedError(InputError):
    """A line of a file holds no time."""


class Clock:
    """Turns stamps into Unix times, and says when they cannot be right.

    `slot` is the finest time that matters. A reading may take `lateness` seconds to arrive.
    """

    def __init__(
        self,
        slot: float = 1.0,
        lateness: float = 1.0,
        unit: str | None = None,
        zone: tzinfo | None = None,
        uptime: Uptime | None = None,
    ) -> None:
        self._slot, self._lateness = slot, lateness
        self._unit, self._zone, self._uptime = unit, zone, uptime
        self._last: Fraction | None = None
        self._zoneless = False
        self._said: set[str] = set()
        self._arrivals: deque[float] = deque(maxlen=_BURST)
        self._leads: deque[tuple[float, float]] = deque(maxlen=_STEADY)  # with their arrivals
        self._burst_said = self._lead_said = -math.inf

    def arrival(self, payload: bytes, row: int | None = None) -> Fraction:
        now = arrival_of(payload)
        if math.isnan(now):
            raise UntimedError(
                "It has no time, and a file keeps no time of arrival. Add times and name them "
                "with --time-field, or send the readings as they are made."
            )
        if isinstance(payload, Received):
            payload.untimed = True
        if not row and now not in self._arrivals:  # the other rows may rightly come with row 0
            self._arrivals.append(now)
            at_once = now - self._arrivals[0] < min(self._slot, _BURST_SECONDS)
            if at_once and len(self._arrivals) == _BURST and now > self._burst_said + 60:
                self._burst_said = now
                log.warning(
                    "Readings with no time came all at once, as after an outage or from a file, "
                    "so they all count as made now. Have the sensor send times, for --time-field"
                )
        return exact(now, "arrival")

    def read(self, stamp: object, name: str) -> Fraction:
        """In seconds. An uptime still counts from the device's start."""
        if self._uptime:
            return exact(stamp, name)
        if isinstance(stamp, str) and ":" in stamp:
            return self._written(stamp, name)
        ticks = exact(stamp, name)
        if self._unit:
            return ticks / TICKS_PER_SECOND[self._unit]
        rates = (rate for rate in TICKS_PER_SECOND.values() if ticks < _YEAR_5138 * rate)
        seconds = ticks / next(rates, TICKS_PER_SECOND["ns"])
        if not _YEAR_2001 < seconds < _YEAR_2200:
            self.say_once(
                f'"{name}" is no Unix time of these years. If it counts from the device\'s start, '
                "add --uptime. Otherwise give its --time-unit"
            )
        return seconds

    def place(self, times: list[Fraction], payload: bytes) -> list[Fraction]:
        """The Unix times of what was `read` from one payload."""
        now = arrival_of(payload)
        if times and self._uptime:
            times = self._uptime.place(times, now)
        if times and not math.isnan(now):
            self._compare(float(max(times)) - now, now)
        return times

    def say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.warning("%s", text)

    def _written(self, stamp: str, name: str) -> Fraction:
        try:
            moment = datetime.fromisoformat(stamp.strip())
        except ValueError:
            raise InputError(
                f'"{name}" is {stamp!r:.40}. Give a Unix time, or ISO 8601 as in '
                "2025-01-31T12:00:00.25Z, or use --time-field arrival."
            ) from None
        self._zoneless = moment.tzinfo is None
        if self._zoneless and not self._zone:
            self.say_once(f'"{name}" has no zone, so it is taken as UTC. Give its --time-zone')
        zone = moment.tzinfo or self._zone or UTC
        # When summer time ends, an hour comes twice. The reading before says which this is.
        both = (moment.replace(tzinfo=zone, fold=fold) - _EPOCH for fold in (0, 1))
        times = [Fraction(since // timedelta(microseconds=1), 10**6) for since in both]
        last = times[0] if self._last is None else self._last
        self._last = min(times, key=lambda each: abs(each - last))
        return self._last

    def _compare(self, lead: float, now: float) -> None:
        """A wrong clock keeps its distance from ours. A backlog or a replay does not."""
        if self._leads and now < self._leads[-1][1] + 0.5:
            return
        self._leads.append((lead, now))
        leads = [each for each, _ in self._leads]
        allowed = max(self._slot, 1.0)
        if self._uptime:
            allowed += self._uptime.step
        off = min(leads) > allowed or max(leads) < -allowed - self._lateness
        steady = len(leads) == _STEADY and max(leads) - min(leads) < (now - self._leads[0][1]) / 2
        if off and steady and now > self._lead_said + _REPEAT_AFTER:
            self._lead_said = now
            log.warning(
                "The sensor's clock is %s %s this machine's, so its windows may not be the other "
                "nodes'. %s",
                _spoken(abs(lead)), "ahead of" if lead > 0 else "behind", self._remedy(lead),
            )  # fmt: skip

    def _remedy(self, lead: float) -> str:
        if self._uptime:
            return "Restart this node, which sets that clock by the next reading"
        if self._zoneless and 1700 < abs(lead) < 15 * 3600:
            return "Its times have no zone: give the right --time-zone"
        return "Set that clock, or use --time-field arrival"


def _spoken(seconds: float) -> str:
    for size, unit in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 0.99 * size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds:.1f} s"
