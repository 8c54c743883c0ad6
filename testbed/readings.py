"""Signals read at arbitrary times, and the error of filling in their windows."""

from collections.abc import Callable

import networkx as nx
import numpy as np

from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.metrics import decibels
from cbdsbl.simulation.simulator import Simulation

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
