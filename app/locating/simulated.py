"""Locating on the simulated network, one window after another."""

from collections.abc import Callable, Iterator, Mapping

import networkx as nx

from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.models import ArrayData
from cbdsbl.coordinator.settings import Settings
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.locating.listener import Listener
from cbdsbl.simulation.simulator import Simulation

Answers = dict[str, Estimate]  # for one window, by array


class _Windows:
    """An array's feed. It reads one window ahead, to know when it has finished."""

    def __init__(self, windows: Iterator[Array], deliver: Callable[[Estimate], None]) -> None:
        self._windows, self._deliver = enumerate(windows), deliver
        self._coming = next(self._windows, None)
        self.finished = self._coming is None

    def start(self, run: int) -> list[Estimate]:
        return []

    def next(self) -> tuple[int, Array] | None:
        window, self._coming = self._coming, next(self._windows, None)
        return window

    def take(self, estimate: Estimate) -> None:
        self.finished = self._coming is None
        self._deliver(estimate)


def locate_in_simulator(
    listeners: Mapping[str, Listener],
    windows: Mapping[str, Iterator[Array]],
    graph: nx.Graph,
    settings: Settings,
    deliver: Callable[[Answers], None],
) -> int:
    """Deliver each window's answers in order. Returns the bytes that passed between sites.

    A window is m×samples, with NaN in a channel that is to be left out. An array whose sound ends
    early leaves the network.
    """
    waiting: dict[int, Answers] = {}
    answered = dict.fromkeys(listeners, -1)

    def feed_of(site: str) -> _Windows:
        def take(estimate: Estimate) -> None:
            waiting.setdefault(estimate.frame, {})[site] = estimate
            answered[site] = estimate.frame
            running = [answered[each] for each, feed in feeds.items() if not feed.finished]
            for frame in sorted(waiting):
                if frame <= min(running, default=frame):
                    deliver(waiting.pop(frame))

        return _Windows(windows[site], take)

    feeds = {site: feed_of(site) for site in listeners}
    nodes = {site: ArrayData.of(listener) for site, listener in listeners.items()}
    return Simulation(graph, nodes, settings, streams=feeds).run_streams()
