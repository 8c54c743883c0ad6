"""Which fields of a stream's records tell its series apart, and which only vary."""

import math
import re
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from cbdsbl.errors import log
from cbdsbl.formats.streams.readings import SWITCH, Reading

_FEWEST = 3  # readings; two may well be of two sensors
_FAR = 4  # times a series' own step
_SURE, _LEAST_SCORE = 6, -20  # the second keeps a long stream's chance runs from counting
_ZIGZAG = 24  # readings; a field would have shown by then
_FEW_LABELS, _MOST_LABELS = 4, 256
_IDENTIFIER = re.compile(r"(id|eui|addr|address|mac|serial|channel|model|name)$", re.IGNORECASE)


@dataclass
class _Field:
    first: str
    score: int = 0
    latest: dict[str, tuple[Reading, float]] = field(default_factory=dict)  # with the gap before


class Interleaving:
    """Finds a field whose labels take turns, each with readings that are far from the others'.

    A state that follows the value, such as an alarm, does that too. So the field must also be
    named as identifiers are, or its readings must share a time or each keep a steady period. If
    slots are rows of y, whose values differ anyway, only readings of one slot count.
    """

    def __init__(self, slot: Fraction | None) -> None:
        self.recent: deque[tuple[Reading, dict[str, str]]] = deque(maxlen=4 * _MOST_LABELS)
        self._slot = slot
        self._fields: dict[str, _Field] = {}
        self._zigzag = 0  # readings in a row that are far from the last, and near the one before

    def add(self, reading: Reading, labels: dict[str, str]) -> tuple[str, str] | None:
        """The field and its first label, once it is sure."""
        before, earlier = self.recent[-1] if self.recent else (reading, {})
        self.recent.append((reading, labels))
        if math.isnan(reading.value) or (earlier and reading == before):
            return None
        if len(self.recent) > 2 and self._may_clash(reading, before):
            self._count_zigzag(reading, before, self.recent[-3][0])
        for path, label in labels.items():
            if path not in self._fields and len(self._fields) < _MOST_LABELS:
                self._fields[path] = _Field(label)
            if (seen := self._fields.get(path)) is None or label.lower() in SWITCH:
                continue
            own, period = seen.latest.get(label, (None, math.nan))
            gap = float(reading.time - own.time) if own else math.nan
            if own or len(seen.latest) < _MOST_LABELS:
                seen.latest[label] = reading, gap
            if own and earlier.get(path, label) != label and self._may_clash(reading, before):
                steady = abs(gap - period) <= period / 4 and len(seen.latest) <= _FEW_LABELS
                named = _IDENTIFIER.search(path)
                likely = named or steady or reading.time == before.time
                vote = (1 if likely else -1) if _is_apart(reading, before, own) else -2
                seen.score = max(seen.score + vote, _LEAST_SCORE)
                if seen.score >= _SURE + 2 * (not named):  # an identifier is the better label
                    self._fields.clear()
                    return path, seen.first
        return None

    def _count_zigzag(self, reading: Reading, before: Reading, own: Reading) -> None:
        if self._zigzag < _ZIGZAG:
            self._zigzag = self._zigzag + 1 if _is_apart(reading, before, own) else 0
            if self._zigzag == _ZIGZAG:
                log.warning(
                    "The readings alternate between two levels, as of two devices, and no field "
                    "tells them apart. Give each device its own topic or id"
                )

    def _may_clash(self, *readings: Reading) -> bool:
        slot = self._slot
        return not slot or len({(each.time + slot / 4) // slot for each in readings}) == 1


def _is_apart(reading: Reading, other: Reading, own: Reading) -> bool:
    return abs(reading.value - other.value) > _FAR * abs(reading.value - own.value)


class TagTrial:
    """Holds back a stream's first records, for as long as each has new tags and a later slot.

    Sensors repeat their tags or share a slot. If a whole window does neither, then no tag's own
    readings could fill a frame, and all are one series.
    """

    def __init__(self, m: int, slot: float) -> None:
        self.over = False
        self.varying: list[str] = []  # the tags that name each reading, once it is over
        self._needed, self._slot = max(m, _FEWEST), slot
        self._seen: set[frozenset[tuple[str, str]]] = set()
        self._latest: Fraction | None = None
        self._held: list[Any] = []

    def add(self, record: Any, tags: Mapping[str, str], time: Fraction) -> list[Any]:
        """The records that may now be read."""
        own, before = frozenset(tags.items()), self._latest
        self.over = own in self._seen or (before is not None and time - before < self._slot / 2)
        self._seen.add(own)
        self._latest = time
        self._held.append(record)
        if self.over or len(self._seen) == self._needed:
            return self.end()
        return [self._held.pop()] if before is None else []

    def end(self) -> list[Any]:
        if not self.over and len(self._seen) >= _FEWEST:
            differing = frozenset.union(*self._seen) - frozenset.intersection(*self._seen)
            self.varying = sorted({path for path, _ in differing})
        self.over = True
        released, self._held = self._held, []
        return released
