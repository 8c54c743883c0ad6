"""One run of locating, checked before it starts, in the simulator or on real processes."""

from collections.abc import Callable, Mapping

from cbdsbl.agents.feeds.channels import ChannelCheck
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import UnreachableError
from cbdsbl.formats.results.fit import POOR
from cbdsbl.locating.processes import Cluster
from cbdsbl.locating.setup import Search
from cbdsbl.locating.simulated import Answers, locate_in_simulator
from cbdsbl.locating.sounds import Sound, check_lengths, fit_geometry
from cbdsbl.locating.tally import Answer, Tally
from cbdsbl.problems.problem import Topology, fit_sites, graph_of
from cbdsbl.recovery.arrays import Array

Show = Callable[[int, int], None]  # the windows that are done, and all of them


class Job:
    """`tally` holds what has been found, however `run` ends. `where` names the geometry."""

    def __init__(
        self,
        sounds: Mapping[str, Sound],
        geometry: Mapping[str, Array],
        search: Search,
        settings: Settings,
        topology: Topology = "complete",
        radius: str | None = None,
        where: str = "the geometry",
    ) -> None:
        self._sounds, self._search = sounds, search
        rates = {name: sound.rate for name, sound in sounds.items()}
        self._listeners = search.listeners(fit_geometry(geometry, sounds, where), rates)
        check_lengths(sounds)
        self._graph = graph_of(topology, list(sounds), radius)
        self._settings = fit_sites(set(self._graph), set(sounds), settings, "{}.wav")
        self.tally = Tally(self._listeners, sounds)

    def run(self, processes: bool = False, show: Show = lambda done, total: None) -> None:
        tally = self.tally

        def add(number: int, answers: Mapping[str, Answer]) -> None:
            tally.add(number, answers)
            show(tally.done, tally.total)

        show(0, tally.total)
        if processes:
            geometry = {name: each.microphones for name, each in self._listeners.items()}
            cluster = Cluster(self._sounds, geometry, self._search, add)
            tally.faults = cluster.faults
            tally.bytes = cluster.run(self._graph, self._settings)
        else:
            self._simulate(add)
        if tally.done < tally.total:
            raise UnreachableError(
                f"The nodes ended after {tally.done:,} of {tally.total:,} windows. Their logs "
                "say why."
            )

    def _simulate(self, add: Callable[[int, Mapping[str, Answer]], None]) -> None:
        def deliver(estimates: Answers) -> None:
            answers = {
                n: Answer(e.x, e.nodes, e.fit == POOR, e.gamma) for n, e in estimates.items()
            }
            add(next(iter(estimates.values())).frame, answers)

        checks = {name: ChannelCheck(name) for name in self._sounds}
        self.tally.faults = {name: check.faults for name, check in checks.items()}
        windows = {
            name: map(checks[name].clean, sound.windows(self._search.window))
            for name, sound in self._sounds.items()
        }
        self.tally.bytes = locate_in_simulator(
            self._listeners, windows, self._graph, self._settings, deliver
        )
