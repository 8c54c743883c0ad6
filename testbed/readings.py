"""Signals read at arbitrary times, and the error of filling in their windows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np

from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.node_data import NodeData, raw_readings
from cbdsbl.formats.results.fit import GOOD
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.metrics import decibels
from cbdsbl.simulation.simulator import Simulation
from testbed.fit import Honesty, honesty

SENSORS, TONES, SAMPLES, NOISE = 4, 5, 256, 0.02

Signal = Callable[[Array], Array]  # from times in samples, to times × sensors


def tones(random: np.random.Generator, n: int = SAMPLES) -> Signal:
    """Functions of the DCT below half of the highest frequency, with new strengths each window."""
    half_cycles = random.choice(np.arange(4, n // 2), TONES, replace=False)
    strengths = random.normal(size=(64, TONES, SENSORS))

    def at(times: Array) -> Array:
        window, within = np.divmod(times, n)
        waves = np.cos(np.pi / n * np.outer(within + 0.5, half_cycles))
        return np.asarray(21 + np.einsum("tk,tks->ts", waves, strengths[window.astype(int)]))

    return at


def error_db(found: Array, truth: Array) -> float:
    """Along the last axis. A wrong mean counts as error, and the true one not as signal."""
    return decibels(float(np.mean(np.mean((found - truth) ** 2, axis=-1) / truth.var(axis=-1))))


WINDOWS = 12
MODES = Settings(), Settings(mode="track", frame_rate=10)


def waves(random: np.random.Generator, half_cycles: Array, strengths: Array) -> Signal:
    """Each runs on from window to window, with a phase of its own at each sensor."""
    phases = 2 * np.pi * random.random((SENSORS, len(half_cycles)))
    speeds = np.pi / SAMPLES * half_cycles
    return lambda times: 21 + np.cos(times[:, None, None] * speeds + phases) @ strengths


def off_grid(random: np.random.Generator) -> Signal:
    return waves(random, random.uniform(4, SAMPLES / 2, TONES), np.ones(TONES))


def slow(random: np.random.Generator) -> Signal:
    half_cycles = random.uniform(0, 3, 6)
    return waves(random, half_cycles, 1 / (1 + half_cycles))


def draw_times(random: np.random.Generator, m: int, even: bool) -> Array:
    """Sensors × windows × m, in samples from each window's start."""
    if even:
        within = np.tile(np.arange(m) + random.random((SENSORS, 1, 1)), (1, WINDOWS, 1)) / m
    else:
        within = np.sort(random.random((SENSORS, WINDOWS, m)))
    return np.asarray(SAMPLES * within)


def from_starts(times: Array) -> Array:
    return np.asarray(times + SAMPLES * np.arange(times.shape[1])[:, None]).reshape(len(times), -1)


def errors(times: Array, values: Array, truth: Array, basis: str = "dct") -> list[float]:
    """In dB: in each of the MODES, and then of straight lines, which also cross windows' ends."""
    shape = np.zeros((times.shape[-1], SAMPLES))
    nodes = {
        str(j): NodeData(shape, frames=values[j], basis=basis, times=times[j])
        for j in range(len(times))
    }
    found = []
    for settings in MODES:
        results = Simulation(nx.complete_graph(list(nodes)), nodes, settings).run().results
        found.append(np.array([results[site].signal for site in nodes]).real)
    grid, pairs = np.arange(truth[0].size), zip(from_starts(times), values, strict=True)
    found.append(np.reshape([np.interp(grid, t, v.ravel()) for t, v in pairs], truth.shape))
    return [error_db(each, truth) for each in found]


def sampled(signal: Signal, times: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """The noisy readings, and the true samples."""
    values = np.reshape([signal(t)[:, j] for j, t in enumerate(from_starts(times))], times.shape)
    truth = signal(np.arange(times.shape[1] * SAMPLES)).T.reshape(SENSORS, -1, SAMPLES)
    return values + NOISE * random.normal(size=times.shape), truth


def on_change(samples: Array, step: float) -> Array:
    """The times at which a sensor reports: when it is `step` or more from its last report."""
    times = [0]
    for time, value in enumerate(samples):
        if abs(value - samples[times[-1]]) >= step * (1 - 1e-9):
            times.append(time)
    return np.array(times)


@dataclass(frozen=True)
class _Logged(NodeData):
    """Any number of readings in a window, led by the last before it, as a live node has them."""

    log: Array | None = None

    def measurements(self, frame: int) -> Array:
        assert self.log is not None
        n = self.phi.shape[1]
        first, end = np.searchsorted(self.log["time"], [frame * n, frame * n + n])
        window = self.log[max(first - 1, 0) : end]
        return raw_readings(window["time"] - frame * n, window["value"])


class Played(NamedTuple):
    """Sensors × windows, and × samples for the signals."""

    signal: Array
    lines: Array  # which also cross windows' ends, and so know the future
    truth: Array
    claim_db: Array
    good: Array
    filled_by: Array

    @property
    def behind_db(self) -> float:
        return error_db(self.signal, self.truth) - error_db(self.lines, self.truth)

    def honesty(self) -> Honesty:
        true = 10 * np.log10(np.mean((self.signal - self.truth) ** 2, -1) / self.truth.var(-1))
        return honesty(true, self.claim_db, ~self.good)


def play(samples: Array, times: Sequence[Array], n: int, settings: Settings) -> Played:
    """Each sensor, a row of `samples`, reports those at its `times`, in windows of n."""
    truth = samples[:, : samples.shape[1] // n * n].reshape(len(samples), -1, n)
    blank, logs = np.zeros((truth.shape[1], 1)), list(zip(times, samples, strict=True))
    nodes: dict[str, NodeData] = {
        str(j): _Logged(
            np.zeros((1, n)), frames=blank, basis="dct", times=blank, log=raw_readings(t, v[t])
        )
        for j, (t, v) in enumerate(logs)
    }
    results = Simulation(nx.complete_graph(list(nodes)), nodes, settings).run().results
    signal, claim_db, fit, filled_by = (
        np.array([getattr(results[site], name) for site in nodes])
        for name in ("signal", "error_db", "fit", "filled_by")
    )
    lines = np.reshape([np.interp(np.arange(truth[0].size), t, v[t]) for t, v in logs], truth.shape)
    return Played(signal, lines, truth, claim_db, fit == GOOD, filled_by)
