"""The error and the traffic of each method, for one choice of frame, m and basis."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from cbdsbl.agents.node.machine import profile_of
from cbdsbl.agents.node.raw import system_of, window_of
from cbdsbl.assessment.baselines import lowest_frequencies, with_fixed_prior
from cbdsbl.assessment.choices import Choice
from cbdsbl.assessment.runs import Runs, lockstep, track
from cbdsbl.assessment.sampling import SHORT_RUN, Sample
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.ids import in_order
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.problems.problem import Problem
from cbdsbl.problems.recorded import compress_recording
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.bases import analyse, synthesise
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.methods import make_learner
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.recovery.readings import interpolate
from cbdsbl.simulation.lockstep import FusionCentre, solve_trials

METHODS = {
    "network": "cbdsbl in lockstep, with random rows",
    "track": "cbdsbl in track mode, with random rows",
    "fitted": "cbdsbl in lockstep, with an encoder fitted to the calibration part",
    "alone": "each sensor by itself, with the better of our solver and a fixed prior",
    "downsample": "the lowest m frequencies",
    "server": "every y sent to one place, and solved there",
}
RAW_METHODS = {
    "network": "cbdsbl in lockstep, on readings at random times",
    "track": "cbdsbl in track mode, on such readings",
    "alone": "each sensor by itself, with our solver",
    "interpolate": "straight lines between the readings",
    "server": "every reading and its time sent to one place, and solved there",
}
_TIME_BYTES = 4
# A lone sensor's solver takes some 100 iterations to stop, but has nearly its final error after
# these few. It is run to the end only if it is then within the margin of the fixed prior.
_TRIAL_ITERATIONS = 16
_TRIAL_MARGIN = 1.0  # dB


class Row(NamedTuple):
    method: str
    basis: str
    frame: int
    m: int
    nmse_db: float
    bytes: int  # between sites, for the whole recording


class _Scored(NamedTuple):
    problem: Problem
    frames: Array | slice = slice(None)  # that are solved and scored

    @property
    def numbers(self) -> Array:
        return np.arange(len(next(iter(self.problem.truth.values()))))[self.frames]


def methods_for(raw: bool) -> dict[str, str]:
    return RAW_METHODS if raw else METHODS


def try_methods(
    sample: Sample, choice: Choice, seed: int, raw: bool = False
) -> Iterator[tuple[Row, Array]]:
    """A row for each of `methods_for`, in that order, with the errors of its samples."""
    basis, frame, m = choice
    scored = sample.frames_of(sample.picked, frame)
    compress = partial(compress_recording, scored, frame=frame, m=m, seed=seed, raw=raw)
    node_frames = sample.channels * (sample.length // frame)
    random = _in_runs(sample, choice, seed) if raw else _Scored(compress(basis=basis))
    nodes, truth = random.problem.nodes, _truth(random)
    wired = in_order(nodes)
    by_column = [wired.index(site) for site in nodes]

    def row(
        method: str, found: Array, bytes_each: float, x: Array = truth, basis: str = basis
    ) -> tuple[Row, Array]:
        own = Row(method, *choice, round(_nmse_db(found, x), 2), round(bytes_each * node_frames))
        return own, synthesise(found - x, basis)[:, by_column]

    network = lockstep(sample, choice, seed, raw)
    yield row("network", network.found, network.bytes_each)
    tracked = track(sample, choice, seed, network.first_bytes, raw)
    yield row("track", tracked.found, tracked.bytes_each)
    sent = m * value_bytes(scored.samples)
    if raw:
        yield row("alone", _solve(random, alone=True), 0)
        yield row("interpolate", _interpolated(random, basis), 0)
        yield row("server", _solve(random), sent + m * _TIME_BYTES)
        return
    fitted = lockstep(sample, choice, seed, calibration=sample.calibration)
    yield row("fitted", fitted.found, fitted.bytes_each)

    # The baselines need frequencies. The seed gives the same measurements in any basis.
    spectral = "dft" if basis == "dft" else "dct"
    phi, _, x = _arrays(_Scored(compress(basis=spectral)))
    priors = (with_fixed_prior(phi, x, spectral, centred=c) for c in (False, True))
    lone = [row("alone", found, 0, x, spectral) for found in priors]
    trial = _solve(random, alone=True, max_iter=_TRIAL_ITERATIONS)
    if _nmse_db(trial, truth) < min(each.nmse_db for each, _ in lone) + _TRIAL_MARGIN:
        lone.insert(0, row("alone", _solve(random, alone=True), 0))
    yield min(lone, key=lambda each: each[0].nmse_db)
    yield row("downsample", lowest_frequencies(x, m, spectral), sent, x, spectral)
    yield row("server", _solve(random), sent)


def _in_runs(sample: Sample, choice: Choice, seed: int) -> _Scored:
    """Raw readings as track mode gets them: a window also uses the last reading before it."""
    basis, frame, m = choice
    runs = Runs.before(sample.picked, SHORT_RUN)
    recording = sample.frames_of(runs.places, frame)
    problem = compress_recording(recording, frame=frame, m=m, basis=basis, seed=seed, raw=True)
    return _Scored(problem, runs.scored.repeat(sample.stretches.shape[1] // frame))


def value_bytes(samples: Array) -> int:
    """Of one number in single precision."""
    return 8 if np.iscomplexobj(samples) else 4


def _solve(scored: _Scored, alone: bool = False, max_iter: int = Settings().max_iter) -> Array:
    """As `solve_centralized` does, each frame from a cold start, but all in one batch."""
    phi, y, x = _arrays(scored)
    phi = np.broadcast_to(phi, (*y.shape, phi.shape[-1]))
    profiles = [profile_of(data) for data in scored.problem.nodes.values()]
    if alone:
        phi, y = (array.reshape(-1, 1, *array.shape[2:]) for array in (phi, y))
        profiles = profiles[:1]
    learner = make_learner(phi, y[..., None], None, Settings(max_iter=max_iter).config(profiles))
    trials = solve_trials(learner, FusionCentre())
    found = trials.found.x.reshape(-1, x.shape[-1])
    for place, (data, y) in enumerate(_frames(scored)):
        at = np.unravel_index(place, trials.found.support.shape[:-1])
        if data.times is not None and (window := window_of(_one(trials.found, at), data, y)):
            found[place] = window.x
    return found.reshape(x.shape)


def _one(found: Recovered, at: tuple[np.intp, ...]) -> Recovered:
    """One node's part of a batch, in one frame."""
    return Recovered._make(field[at] for field in found)


def _interpolated(scored: _Scored, basis: str) -> Array:
    x = _truth(scored)
    lines = [interpolate(y["time"], y["value"], x.shape[-1]) for _, y in _frames(scored)]
    return analyse(np.reshape(lines, x.shape), basis)


def _frames(scored: _Scored) -> Iterator[tuple[NodeData, Array]]:
    """Frame by frame, each node's data and y, in the order in which lockstep wires the nodes."""
    nodes = [scored.problem.nodes[site] for site in in_order(scored.problem.nodes)]
    for frame in scored.numbers.tolist():
        yield from ((data, data.measurements(frame)) for data in nodes)


def _arrays(scored: _Scored) -> tuple[Array, Array, Array]:
    """Φ, y as frames × nodes × m, and x. Φ is nodes × m × n, for each frame if it changes."""
    problem, x = scored.problem, _truth(scored)
    phis, ys = zip(*(system_of(data, y) for data, y in _frames(scored)), strict=True)
    y = np.reshape(ys, (*x.shape[:2], -1))
    if all(data.times is None for data in problem.nodes.values()):
        return np.array(phis[: len(problem.nodes)]), y, x
    return np.reshape(phis, (*y.shape, -1)), y, x


def _truth(scored: _Scored) -> Array:
    """x as frames × nodes × n."""
    truth = scored.problem.truth
    return np.stack([truth[site][scored.frames] for site in in_order(truth)], axis=1)


def _nmse_db(found: Array, x: Array) -> float:
    return decibels(float(np.nanmean(nmse(found, x))))
