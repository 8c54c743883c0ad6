"""Gathers single readings into frames, one per window of time (docs/formats.md)."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import InputError, log
from cbdsbl.formats.streams.clocks import MOST_ON_TRIAL, TRIAL, UntimedError
from cbdsbl.formats.streams.order import OVERTAKEN_WITHIN
from cbdsbl.formats.streams.payloads import Frame, Received, Timestamp, arrival_of
from cbdsbl.formats.streams.readings import Reading, TwoSeriesError, exact

Parse = Callable[[bytes], Iterable[Reading | InputError | None]]  # None is one not asked for
Warn = Callable[[str, float], None]  # given a message and the time

MOST_OPEN = 256  # frames
MOST_DOUBTED = 16  # frames
_MOST_READINGS_ON_TRIAL = 2**17
_MOST_UNTIMED = 10_000  # payloads
_FRAMES_TO_BELIEVE = 3  # a jump in time
_ROUNDING = Fraction(1, 10**6)  # seconds; a double holds today's Unix time to about 2e-7
_DAY = 86_400


class Placed(NamedTuple):
    time: Fraction
    number: int
    row: Hashable  # of y; within a frame, a reading replaces another that has the same
    value: float
    stamp: Timestamp


class Windows:
    """A Decoder. A frame is due when it is full, or `lateness` seconds after its window's end.

    Time is the readings' own, and runs on by the caller's clock while none come. A frame once given
    out makes all earlier ones late, so readings far ahead are doubted until more bear them out.
    If the time that was jumped over comes after all, it goes back there.

    A live sensor that reconnects may send a new reading before those that it had kept. So the
    first reading after a silence makes no others late for a moment.
    """

    def __init__(self, parse: Parse, m: int, window: float, lateness: float, warn: Warn) -> None:
        self.dropped: Counter[str] = Counter()
        self.kept = self._ignored = 0
        self._parse, self._m, self._warn = parse, m, warn
        self._window, self._lateness = exact(window, "window"), exact(lateness, "lateness")
        self._slot = self._window / m
        self._full: float = m  # readings
        self._witnesses = min(2, m)  # readings that make a doubted frame credible
        self._lead = self._slot  # by which a single reading may move the time ahead
        self._open: dict[int, dict[Hashable, Placed]] = {}  # by frame and row
        self._doubted: dict[int, dict[Hashable, Placed]] = {}
        self._replaced: deque[Placed] = deque(maxlen=MOST_OPEN)
        self._credible: set[int] = set()  # the doubted frames that have enough readings
        self._doubted_since = 0.0
        self._most_on_trial = min(MOST_ON_TRIAL, max(_MOST_READINGS_ON_TRIAL // m, MOST_DOUBTED))
        self._jumped = range(0)  # the frames that the latest jump passed over
        self._reach = 2 * self._window + self._lateness  # a longer step is a jump
        self._arrival = math.nan  # of the latest payload
        self._due: list[Frame] = []
        self._last_given = -1
        self._reached: Fraction | None = None  # the readings' time
        self._previous = Fraction(0)  # the time of the last reading that was kept
        self._paused_at, self._paused_until = Fraction(0), -math.inf  # its time, and the caller's
        self._now = self._heard = 0.0  # by the caller's clock
        self._caller_was_busy = False
        self._fed, self._finished_after = 0, -1  # payloads
        self._fed_before: dict[int, int] = {}  # each open or doubted frame's first reading
        # A file's SenML packs with no time. Stamped now, they would make all timed ones late.
        self._untimed: list[bytes] = []
        self._most_untimed = _MOST_UNTIMED

    @property
    def held(self) -> int:
        return len(self._untimed) or self._fed - min(self._fed_before.values(), default=self._fed)

    def feed(self, payload: bytes, now: float) -> list[Frame]:
        self._tick(now)
        self._fed, self._arrival = self._fed + 1, arrival_of(payload)
        try:
            readings = list(self._parse(payload))
        except UntimedError:
            if len(self._untimed) >= self._most_untimed:
                raise
            self._untimed.append(payload)
            return []
        if any(readings):
            self._most_untimed = 0
            while self._untimed:
                self._untimed.pop()
                self._drop("unreadable", "It has no time, and others in the file have. Add one.")
        self._take_payload(readings)
        return self._hand_over()

    def expire(self, now: float) -> list[Frame]:
        if now == math.inf:
            self._finish()
        else:
            self._tick(now)
            if self._reached is not None:
                self._close(self._passed(self._reached + self._silence()))
        return self._hand_over()

    def _take_payload(self, readings: Iterable[Reading | InputError | None]) -> None:
        placed, faults = [], []
        for reading in readings:
            outcome = self._place(reading) if isinstance(reading, Reading) else reading
            self._ignored += outcome is None
            if isinstance(outcome, InputError):
                faults.append(outcome)
            elif outcome:
                placed.append(outcome)
                self._fed_before.setdefault(outcome.number, self._fed - 1)
        for found in [each for each in faults if isinstance(each, TwoSeriesError)]:
            placed = self._withdraw(found.others, placed)
            log.warning("%s", found)
            faults.remove(found)
        if faults and not placed:
            raise faults[0]
        for fault in faults:
            self._drop("unreadable", str(fault))
        self._take_all(placed)

    def _withdraw(self, others: frozenset[object], new: list[Placed]) -> list[Placed]:
        """Takes another series out of the open frames, and out of the `new` readings."""
        held = [each for rows in self._open.values() for each in rows.values()]
        pushed_out = [each for each in self._replaced if each.number in self._open]
        self._open.clear()
        for each in pushed_out + held:
            if (each.stamp, each.value) not in others:
                self._open.setdefault(each.number, {})[each.row] = each
        self.dropped["mixed"] += sum((each.stamp, each.value) in others for each in held + new)
        return [each for each in new if (each.stamp, each.value) not in others]

    def _tick(self, now: float) -> None:
        # While the caller waited to queue our frames, the source was held up, not silent.
        if self._caller_was_busy:
            self._heard += now - self._now
        self._now, self._caller_was_busy = now, False

    def _hand_over(self) -> list[Frame]:
        for number in self._fed_before.keys() - self._open.keys() - self._doubted.keys():
            del self._fed_before[number]
        due, self._due = self._due, []
        self._caller_was_busy = bool(due)
        return due

    def _silence(self) -> Fraction:
        return Fraction(self._now - self._heard)

    def _place(self, reading: Reading) -> Placed | InputError:
        when, value, row, stamp = reading
        if row is None:
            # Jitter moves a reading that is meant for a slot's start to either side of it.
            number, row = divmod(math.floor(when / self._slot + Fraction(1, 4)), self._m)
        else:
            number = (when + min(_ROUNDING, self._slot / 4)) // self._window
        if not 0 <= row < self._m:
            return InputError(f"Its index is {row!s:.40}. Give one from 0 to {self._m - 1}.")
        if not 0 <= number <= 2**53:
            return InputError(f"Its time, {float(when):g} s, is out of range. Set the clock.")
        return Placed(when, number, row, value, stamp)

    def _take_all(self, readings: list[Placed]) -> None:
        for reading in sorted(readings, key=lambda each: each.time):
            self._take(reading)

    def _take(self, reading: Placed) -> None:
        when, number, *_ = reading
        if self._reached is None:
            wrong_clock = when > time.time() + _DAY
            self._doubt(reading, _FRAMES_TO_BELIEVE if wrong_clock else 1)
            return
        expected = self._reached + self._silence()
        back = number in self._jumped and when < self._reached - self._reach
        on_trial = len(self._credible) >= _FRAMES_TO_BELIEVE
        follows = on_trial and self._last_given < next(iter(self._doubted)) <= number
        if back or follows or when > expected + self._reach:
            self._doubt(reading, _FRAMES_TO_BELIEVE)
        elif number <= self._last_given or self._deadline(number) <= self._passed(self._reached):
            self._drop("late", f"Frame {number} is closed. Check the clock, or raise --lateness.")
        elif self._put(reading, self._open):
            self.kept += 1
            self._forget(list(self._doubted))
            # One reading that runs ahead does not move the time; two in a row do.
            borne_out = min(when, max(self._previous, expected) + self._lead)
            if self._may_have_overtaken(borne_out - self._reached):
                self._paused_at, self._paused_until = self._reached, self._now + OVERTAKEN_WITHIN
            self._reached = max(self._reached, borne_out)
            self._previous, self._heard = when, self._now
            self._close(self._passed(self._reached))

    def _may_have_overtaken(self, step: Fraction) -> bool:
        live = not math.isnan(self._arrival)
        return live and step > self._lateness and self._now - self._heard >= OVERTAKEN_WITHIN

    def _passed(self, time: Fraction) -> Fraction:
        """The time by which deadlines are judged."""
        return min(time, self._paused_at) if self._now < self._paused_until else time

    def _put(self, reading: Placed, frames: dict[int, dict[Hashable, Placed]]) -> bool:
        """Whether it is news."""
        rows = frames.setdefault(reading.number, {})
        if (earlier := rows.get(reading.row)) and earlier.value == reading.value:
            self.dropped["repeated"] += 1
            return False
        if earlier:
            self._replaced.append(earlier)
            self._drop(
                "replaced",
                f"Another came for row {reading.row} of frame {reading.number}. Check --window, "
                "--names, the clock, and that timestamps are finer than a slot.",
            )
        rows[reading.row] = reading
        return True

    def _doubt(self, reading: Placed, frames_needed: int) -> None:
        if not self._doubted and self._doubted_since > -math.inf:
            self._doubted_since = self._now
        self._put(reading, self._doubted)
        if len(self._doubted[reading.number]) >= self._witnesses:
            self._credible.add(reading.number)
        if len(self._credible) < frames_needed:
            if len(self._doubted) > MOST_DOUBTED:
                self._forget([next(iter(self._doubted))])
        elif len(self._doubted) > self._most_on_trial or (
            reading.number in self._credible and not self._is_on_trial(reading)
        ):
            self._believe()

    def _is_on_trial(self, reading: Placed) -> bool:
        """Whether a live sensor's clock has just jumped ahead, and not to this machine's time.

        A replay with a gap is told from that by its pace, unless it claims to be of the future.
        """
        lead, lasted = float(reading.time) - self._arrival, self._now - self._doubted_since
        if self._reached is None or reading.time < self._reached or lasted >= TRIAL:
            return False
        span = (reading.number - next(iter(self._doubted)) - 1) * self._window
        is_back = span < -self._window  # from the jump, which is then over
        return lead > self._reach or (lead < -self._reach and span < 2 * lasted and not is_back)

    def _believe(self) -> None:
        """Move the time to the first credible frame, and take the doubted readings again."""
        first = min(self._credible)
        start = min(each.time for each in self._doubted[first].values())
        if self._reached is not None and start < self._reached:
            self._go_back(start)
        elif self._reached is not None or float(start) > self._arrival + self._reach:
            self._jumped = range(max([self._last_given, *self._open]) + 1, first)
        self._reached, self._heard = start, self._now
        doubted, self._doubted, self._credible = self._doubted, {}, set()
        self._take_all([each for rows in doubted.values() for each in rows.values()])

    def _go_back(self, start: Fraction) -> None:
        self._close(math.inf)
        self._last_given, self._previous, self._jumped = self._jumped.start - 1, start, range(0)

    def _forget(self, numbers: list[int]) -> None:
        for number in numbers:
            self._credible.discard(number)
            for reading in self._doubted.pop(number).values():
                self._drop(
                    "stray",
                    f"No others bear out its time, {float(reading.time):.3f} s. Check the clock, "
                    "--time-unit and --window.",
                )

    def _deadline(self, number: int) -> Fraction:
        return (number + 1) * self._window + self._lateness

    def _close(self, reached: Fraction | float) -> None:
        while self._open:
            number = min(self._open)
            waiting = len(self._open[number]) < self._full and reached < self._deadline(number)
            if waiting and len(self._open) <= MOST_OPEN:
                return
            self._give(number, list(self._open.pop(number).values()))
            self._last_given = number

    def _give(self, number: int, readings: list[Placed]) -> None:
        y = np.full(self._m, np.nan)
        y[np.array([each.row for each in readings])] = [each.value for each in readings]
        first = min(readings, key=lambda each: each.time)
        self._due.append(Frame(number, y, first.stamp))

    def _take_untimed(self) -> None:
        log.warning("The file's readings have no times, so they all count as made now")
        untimed, self._untimed, now = self._untimed, [], time.time()
        for payload in untimed:
            try:
                self._take_payload(self._parse(Received(payload, now)))
            except InputError as error:
                self._drop("unreadable", str(error))

    def _finish(self) -> None:
        if self._finished_after == self._fed:  # at the input's end, and now on stopping
            return
        self._finished_after = self._fed
        if self._untimed:
            self._take_untimed()
        try:
            self._take_payload(getattr(self._parse, "rest", list)())
        except InputError as error:
            self._drop("unreadable", str(error))
        self._doubted_since = -math.inf  # no trial can be seen out
        while self._credible:
            self._believe()
        self._forget(list(self._doubted))
        self._close(math.inf)
        if self._ignored:
            log.info("Ignored %d readings that --names or --where did not choose", self._ignored)
        if self.dropped:
            counts = ", ".join(f"{count} {kind}" for kind, count in self.dropped.items())
            log.warning("Readings dropped in all: %s", counts)

    def _drop(self, kind: str, why: str) -> None:
        self.dropped[kind] += 1
        self._warn(f"Dropped a reading ({kind}). {why}", self._now)
