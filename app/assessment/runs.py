"""Each mode's error and traffic, from the real agents on runs of consecutive frames."""

from typing import Any, NamedTuple

import numpy as np

from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.assessment.choices import Choice
from cbdsbl.assessment.sampling import SHORT_RUN, Sample
from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.launcher import only_errors
from cbdsbl.errors import log
from cbdsbl.formats.ids import in_order
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.problems.problem import Problem
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.network import HUB, Name
from cbdsbl.simulation.simulator import Simulation

FRAME_RATE = 10  # a second; unpaced nodes would run ahead of each other's news
_SETTLING = SHORT_RUN // 2  # stretches that may be spent on the start, or on catching up
_QUIET = 1 / 10  # of a cold frame's traffic; the work goes with the traffic
_LOCKSTEP_RUN = 3  # stretches in a row; lockstep needs no rounds to catch up


class Runs(NamedTuple):
    """Stretches of the recording, to be played end to end."""

    places: Array
    scored: Mask
    settled: Mask

    @classmethod
    def before(cls, scored: Array, length: int, settling: int = _SETTLING) -> "Runs":
        """So many stretches in a row end at each scored one, where the recording has them."""
        places = np.unique((scored[:, None] - np.arange(length)).clip(0))
        settled = np.isin(places - settling, places) & np.isin(places - 1, places)
        settled[-1] = True  # a short recording has no other
        return cls(places, np.isin(places, scored), settled)

    def whole_traffic(self, traffic: Array, length: float) -> float:
        """The bytes for `length` stretches, from the `traffic` of each that was played.

        Catching up after a gap stands for the rare changes in it, so it counts once, as the start
        does. The stretches that were not played count at the mean of the settled ones.
        """
        return float(traffic.sum() + (length - len(traffic)) * traffic[self.settled].mean())


class Played(NamedTuple):
    """The bytes are those of one node."""

    found: Array  # the scored frames' x, as frames × nodes × n
    bytes_each: float  # of a frame, over the whole recording
    first_bytes: float  # of the first frame, which starts cold
    settled_bytes: float  # of a frame, after the start of a run


def lockstep(
    sample: Sample,
    choice: Choice,
    seed: int,
    raw: bool = False,
    calibration: Recording | None = None,
) -> Played:
    """Raw readings' times depend on the frames played, which must then be every other method's."""
    runs = Runs.before(sample.picked, SHORT_RUN if raw else _LOCKSTEP_RUN, _LOCKSTEP_RUN - 1)
    if calibration is not None:  # a fitted encoder's frames mostly start cold, so need no lead
        runs = Runs(sample.picked, *np.ones((2, len(sample.picked)), bool))
    return _play_runs(sample, choice, runs, Settings(), seed=seed, raw=raw, calibration=calibration)


def track(sample: Sample, choice: Choice, seed: int, cold_bytes: float, raw: bool) -> Played:
    """Long runs show more of the changes, but are affordable only if short runs need few rounds."""
    settings = Settings(mode="track", frame_rate=FRAME_RATE)
    short, long = (Runs.before(sample.picked, n) for n in (SHORT_RUN, sample.long_runs[choice]))
    played = _play_runs(sample, choice, short, settings, seed=seed, raw=raw)
    if len(long.places) > len(short.places) and played.settled_bytes <= _QUIET * cold_bytes:
        return _play_runs(sample, choice, long, settings, seed=seed, raw=raw)
    return played


def _play_runs(
    sample: Sample, choice: Choice, runs: Runs, settings: Settings, **options: Any
) -> Played:
    """`options` are for `compress_recording`. One seed gives all modes one Φ and one topology."""
    basis, frame, m = choice
    _, span, nodes = sample.stretches.shape
    frames, in_stretch = sample.length // frame, span // frame
    recording = sample.frames_of(runs.places, frame)
    problem = compress_recording(recording, frame=frame, m=m, basis=basis, **options)
    found, traffic = _play(problem, settings)
    by_stretch = traffic.reshape(-1, in_stretch).sum(axis=1) / nodes
    return Played(
        found[runs.scored.repeat(in_stretch)],
        runs.whole_traffic(by_stretch, frames / in_stretch) / frames,
        traffic[0] / nodes,
        by_stretch[runs.settled].mean() / in_stretch,
    )


def _play(problem: Problem, settings: Settings) -> tuple[Array, Array]:
    """x as frames × nodes × n, and the bytes between sites on the way to each answer."""
    traffic = np.zeros(len(next(iter(problem.truth.values()))))

    def count(sender: Name, receiver: Name, data: bytes) -> None:
        if HUB not in (sender, receiver) and sender[1] != receiver[1]:
            node = simulation.network.machines.get(sender if sender[0] == "node" else receiver)
            if isinstance(node, NodeMachine):
                traffic[min(node.stats.statuses.total(), len(traffic) - 1)] += len(data)

    simulation = Simulation(problem.graph, problem.nodes, settings, tap=count, uploads=False)
    log.addFilter(only_errors)  # these agents are not the user's
    try:
        results = simulation.run().results
    finally:
        log.removeFilter(only_errors)
    return np.stack([results[site].x for site in in_order(problem.nodes)], axis=1), traffic
