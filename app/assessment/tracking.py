"""Track mode's error and traffic, from the real agents on runs of consecutive frames."""

from typing import NamedTuple

import numpy as np

from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.assessment.choices import Choice
from cbdsbl.assessment.sampling import SHORT_RUN, Sample
from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.launcher import only_errors
from cbdsbl.errors import log
from cbdsbl.formats.ids import in_order
from cbdsbl.problems.problem import Problem
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.network import HUB, Name
from cbdsbl.simulation.simulator import Simulation

FRAME_RATE = 10  # a second; unpaced nodes would run ahead of each other's news
_SETTLING = SHORT_RUN // 2  # stretches that may be spent on the start, or on catching up
_QUIET = 1 / 10  # of lockstep's traffic; the work goes with the traffic


class Runs(NamedTuple):
    """Stretches of the recording, to be played end to end."""

    places: Array
    scored: Mask
    settled: Mask

    @classmethod
    def before(cls, scored: Array, length: int) -> "Runs":
        """So many stretches in a row end at each scored one, where the recording has them."""
        places = np.unique((scored[:, None] - np.arange(length)).clip(0))
        settled = np.isin(places - _SETTLING, places) & np.isin(places - 1, places)
        settled[-1] = True  # a short recording has no other
        return cls(places, np.isin(places, scored), settled)

    def whole_traffic(self, traffic: Array, length: float) -> float:
        """The bytes for `length` stretches, from the `traffic` of each that was played.

        Catching up after a gap stands for the rare changes in it, so it counts once, as the start
        does. The stretches that were not played count at the mean of the settled ones.
        """
        return float(traffic.sum() + (length - len(traffic)) * traffic[self.settled].mean())


def track(
    sample: Sample, choice: Choice, seed: int, lockstep_bytes: float, raw: bool = False
) -> tuple[Array, float]:
    """The scored frames' x, and the bytes for one node and frame, as `lockstep_bytes` counts them.

    Long runs show more of the changes, but are affordable only if short runs need few rounds.
    """
    basis, frame, m = choice
    _, span, nodes = sample.stretches.shape
    frames, in_stretch, played = sample.length // frame, span // frame, 0
    for length in SHORT_RUN, sample.long_runs[choice]:
        runs = Runs.before(sample.picked, length)
        if len(runs.places) == played:
            break
        played, recording = len(runs.places), sample.frames_of(runs.places, frame)
        # The seed gives the same Φ and topology as in lockstep.
        problem = compress_recording(recording, frame=frame, m=m, basis=basis, seed=seed, raw=raw)
        found, traffic = _play(problem)
        found = found[runs.scored.repeat(in_stretch)]
        traffic = traffic.reshape(played, in_stretch).sum(axis=1) / nodes
        each = runs.whole_traffic(traffic, frames / in_stretch) / frames
        if traffic[runs.settled].mean() > _QUIET * lockstep_bytes * in_stretch:
            break
    return found, each


def _play(problem: Problem) -> tuple[Array, Array]:
    """x as frames × nodes × n, and the bytes between sites on the way to each answer."""
    traffic = np.zeros(len(next(iter(problem.truth.values()))))

    def count(sender: Name, receiver: Name, data: bytes) -> None:
        if HUB not in (sender, receiver) and sender[1] != receiver[1]:
            node = simulation.network.machines.get(sender if sender[0] == "node" else receiver)
            if isinstance(node, NodeMachine):
                traffic[min(node.stats.statuses.total(), len(traffic) - 1)] += len(data)

    settings = Settings(mode="track", frame_rate=FRAME_RATE)
    simulation = Simulation(problem.graph, problem.nodes, settings, tap=count)
    log.addFilter(only_errors)  # these agents are not the user's
    try:
        results = simulation.run().results
    finally:
        log.removeFilter(only_errors)
    return np.stack([results[site].x for site in in_order(problem.nodes)], axis=1), traffic
