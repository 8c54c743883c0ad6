"""The recent past, for the live page: summaries of γ or of the room, and the rate of traffic."""

from collections import deque

from cbdsbl.coordinator.registry import Registry, patience
from cbdsbl.protocol.limits import SUMMARY_BINS, SUMMARY_POINTS, SUMMARY_SIDE
from cbdsbl.protocol.messages import Register, RunConfig, Summary

MOST_SUMMARIES = 120
TRAFFIC_SECONDS = 300
_SOURCE_QUIET = 3.0  # seconds, after which any node may take over from the source


def bytes_of(message: Register) -> int:
    """To and from the bridges at other sites."""
    links = message.progress.traffic if message.progress else ()
    return sum(link.sent + link.received for link in links)


class History:
    """All nodes have the same γ, so one of them, the `source`, is asked for as long as it tells."""

    def __init__(self) -> None:
        self.source = ""
        self.summaries: deque[Summary] = deque(maxlen=MOST_SUMMARIES)
        self.microphones: dict[str, list[list[float]]] = {}  # by array
        self.rates: dict[str, float] = {}  # bytes a second, by node
        self.traffic: deque[float] = deque(maxlen=TRAFFIC_SECONDS)  # their sum, each second
        self._counts: dict[str, tuple[int, int, int]] = {}  # incarnation, bytes, and the second
        self._second = 0  # samples of traffic so far
        self._problem: tuple[int, int | None] | None = None
        self._told = self._sampled = 0.0

    def asks(self, site: str, config: RunConfig, now: float) -> bool:
        if config.masked:
            return False
        unplaced = config.grid is not None and site not in self.microphones
        return unplaced or self._may_tell(site, now)

    def note(self, message: Register, config: RunConfig, now: float) -> None:
        """Of a node in the current run."""
        if self._problem != (config.n, config.grid):
            self._problem, self.source = (config.n, config.grid), ""
            self.summaries.clear()
            self.microphones.clear()
        self._count(message)
        summary = message.summary
        if summary is None or config.masked or not _is_sound(summary, config):
            return
        if summary.room is not None:
            self.microphones[message.site] = summary.room.microphones
        if self._may_tell(message.site, now):
            self.source, self._told = message.site, now
            if self.summaries and _form(self.summaries[-1]) != _form(summary):
                self.summaries.clear()
            if not self.summaries or self.summaries[-1].frame != summary.frame:
                self.summaries.append(summary)

    def tick(self, registry: Registry, config: RunConfig, now: float) -> None:
        if now - self._sampled < 1:
            return
        self._sampled = max(self._sampled + 1, now - 1)
        for site in list(self._counts):
            entry = registry.get(("node", site))
            if not entry or entry.settled or entry.silence(now) > patience(config.peer_timeout):
                del self._counts[site]
                self.rates.pop(site, None)
            if not entry:
                self.microphones.pop(site, None)
        self._second += 1
        self.traffic.append(sum(self.rates.values()))

    def _may_tell(self, site: str, now: float) -> bool:
        return self.source in ("", site) or now - self._told > _SOURCE_QUIET

    def _count(self, message: Register) -> None:
        """Registrations may be far apart, so a node's rate stands until the next corrects it."""
        site, total = message.site, bytes_of(message)
        if (before := self._counts.get(site)) and before[0] == message.incarnation:
            if not (seconds := self._second - before[2]):
                return
            rate = max(total - before[1], 0) / seconds
            change, self.rates[site] = rate - self.rates.get(site, 0), rate
            for back in range(1, min(seconds, len(self.traffic)) + 1):
                self.traffic[-back] = max(self.traffic[-back] + change, 0)
        elif before:  # it was restarted, and may have been moved
            self.microphones.pop(site, None)
        self._counts[site] = message.incarnation, total, self._second


def _form(summary: Summary) -> tuple[object, ...]:
    return len(summary.levels), summary.room and (summary.room.area, summary.room.columns)


def _is_sound(summary: Summary, config: RunConfig) -> bool:
    """Within the bounds, and fit to be drawn. Any other costs its sender only the picture."""
    size, room = len(summary.levels), summary.room
    if room is None or config.grid is None:
        return room is None and config.grid is None and 0 < size <= SUMMARY_BINS
    if room.area is None:
        fits = size == room.columns
    else:
        x0, x1, y0, y1 = room.area
        fits = 0 < size <= SUMMARY_SIDE**2 and not size % room.columns and x0 <= x1 and y0 <= y1
        fits &= max(x1 - x0, y1 - y0) > 1e-3
    return (
        fits
        and 0 < len(room.microphones) <= SUMMARY_POINTS
        and len(room.talkers) <= SUMMARY_POINTS
        and all(len(point) == 2 for point in room.microphones)
        and all(len(point) == (1 if room.area is None else 2) for point in room.talkers)
    )
