"""A counter that starts with the device, such as Arduino's millis(), as a clock."""

import math
from fractions import Fraction

from cbdsbl.errors import InputError, log

_SHORTEST_PERIOD = 2**29  # ticks, as in CircuitPython. MicroPython has 2^30, and Arduino 2^32
_DRIFT = 1e-3  # the most that a device's oscillator is taken to be off
_JITTER = 2  # seconds, in a message's way
_LONGEST_STEP = 60  # seconds across a wrap, unless the readings are known to be further apart


class Uptime:
    """Adds the time of the device's start, which the first arrival tells.

    That is a multiple of `step` seconds, unless `step` is 0. A file has no arrivals (NaN), so there
    the device starts at 0, and each restart follows on from the reading before.
    """

    def __init__(self, rate: int, step: Fraction) -> None:
        self.step, self._rate = step, rate
        self._start = Fraction(0)  # Unix time at which the counter was 0
        self._observed = 0.0  # the same, not rounded, following the arrivals slowly
        self._last: Fraction | None = None  # ticks
        self._gap = Fraction(0)  # seconds between the last two readings
        self._heard = math.nan

    def place(self, counts: list[Fraction], arrival: float) -> list[Fraction]:
        """One payload's counts, of which the latest was made just before it arrived."""
        if len(counts) > 2 and counts[0] > counts[-1] and counts == sorted(counts, reverse=True):
            return self.place(counts[::-1], arrival)[::-1]
        if not all(-(2**31) <= each < 2**64 for each in counts):
            raise InputError("Its uptime is out of range. Check --time-field.")
        counts = [each + 2**32 if each < 0 else each for each in counts]  # printed as signed
        ages = (max(counts[-1] - each, Fraction(0)) / self._rate for each in counts)
        return [self._time(each, arrival - age) for each, age in zip(counts, ages, strict=True)]

    def _time(self, ticks: Fraction, made: float) -> Fraction:
        seconds, last = ticks / self._rate, self._last
        silence = made - self._heard if made > self._heard else 0.0
        if last is None:
            self._begin(made - seconds, Fraction(0))
        elif period := self._wrap(last, ticks, silence):
            self._start += period
            self._observed += period
        elif period := self._wrap(ticks, last, 0):  # from before the wrap, and overtaken
            return self._start - period + seconds
        elif self._restarted(seconds, last / self._rate, silence):
            after = self._start + last / self._rate + max(self._gap - seconds, Fraction(0))
            self._begin(made - seconds, after if self.step or math.isnan(made) else Fraction(0))
            log.info("The device has restarted: its uptime went from %d to %d", last, ticks)
        elif ticks <= last:
            return self._start + seconds
        else:
            self._gap = (ticks - last) / self._rate
            self._follow(made - seconds, _DRIFT * silence)
        self._last, self._heard = ticks, made
        return self._start + seconds

    def _wrap(self, before: Fraction, after: Fraction, silence: float) -> Fraction:
        """The counter's period in seconds, if it went from its top to near 0 in between."""
        period = 2 ** int(before).bit_length()
        gap = (after + period - before) / self._rate
        longest = max(silence + _JITTER, 2 * self._gap, _LONGEST_STEP)
        wrapped = period >= _SHORTEST_PERIOD and after < before / 2 and gap <= longest
        return Fraction(period * wrapped, self._rate)

    def _restarted(self, seconds: Fraction, last: Fraction, silence: float) -> bool:
        if seconds < silence - _JITTER:  # up for less time than it was silent, as after sleep
            return True
        fell = last - seconds
        return fell > 0 and (
            seconds <= silence or fell > max(seconds, 2 * self._gap, Fraction(_JITTER))
        )

    def _begin(self, observed: float, earliest: Fraction) -> None:
        self._observed = float(earliest) if math.isnan(observed) else observed
        self._start = max(Fraction(round(self._observed * 10**6), 10**6), earliest)
        if self.step:
            steps = max(round(self._start / self.step), math.ceil(earliest / self.step))
            self._start = steps * self.step

    def _follow(self, observed: float, most: float) -> None:
        if most:
            self._observed += min(max(observed - self._observed, -most), most)
            if abs(self._observed - self._start) > self.step:
                self._begin(self._observed, Fraction(0))
