"""Tells tags that name a sensor from tags that name each reading, such as its slot or serial."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

_FEWEST = 3  # readings; two may well be of two sensors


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
        if not self.over and len(self._seen) == self._needed:
            differing = own.union(*self._seen) - own.intersection(*self._seen)
            self.over, self.varying = True, sorted({path for path, _ in differing})
        self._held.append(record)
        if before is not None and not self.over:
            return []
        released, self._held = self._held, []
        return released
