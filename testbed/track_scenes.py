"""Streams whose support stands, drifts or jumps, and the yardsticks for tracking them."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from cbdsbl.problems.problem import DEFAULT_GRAPH, Problem
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.estep import posterior
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.simulation.scenes import draw_scene, observe
from testbed.levels import MEAN_LEVEL
from testbed.solving import as_problem, error_db, in_simulator, stacked, truth_of

Kind = Literal["steady", "drift", "jumps"]
FRAME_RATE = 20.0
HARD_SIZES = {40: 5, 100: 10}  # k for each n


def tracking_scene(
    kind: Kind,
    frames: int = 2000,
    *,
    nodes: int = 10,
    n: int = 256,
    m: int = 40,
    k: int = 20,
    snr: float = 30,
    known: bool = True,
    graph: str = DEFAULT_GRAPH,
    drift_every: int = 10,
    jump_every: int = 200,
    is_complex: bool = False,
    seed: int = 0,
) -> Problem:
    """New Gaussian values in every frame. `drift` replaces an index at times; `jumps` also all."""
    rng = np.random.default_rng(seed)
    shape = {"nodes": nodes, "n": n, "m": m, "trials": frames}
    dense = draw_scene(rng, **shape, k=n, values="gaussian", is_complex=is_complex, same_phi=True)
    support, used = np.zeros((frames, 1, n, 1), bool), rng.choice(n, k, replace=False)
    for frame in range(frames):
        if kind == "jumps" and frame % jump_every == 0:
            used = rng.choice(n, k, replace=False)
        elif kind != "steady" and frame and frame % drift_every == 0:
            used[rng.integers(k)] = rng.choice(np.setdiff1d(np.arange(n), used))
        support[frame, 0, used] = True
    scene = observe(rng, dense.phi, dense.x * support, k / m / 10 ** (snr / 10))
    return as_problem(scene, known, graph)


def hard_stream(n: int, m: int, snr: float, every: int, frames: int, **options: Any) -> Problem:
    """One of the *Hard streams*, whose whole support is replaced `every` so many frames."""
    shape: dict[str, Any] = {"nodes": 5, "n": n, "m": m, "k": HARD_SIZES[n], "snr": snr}
    return tracking_scene("jumps", frames, jump_every=every, drift_every=frames, **shape, **options)


def level_stream(
    rng: np.random.Generator, frames: int, every: int, k: int = 6, snapshots: int = 256
) -> Problem:
    """*Levels* with a spread of 15 dB. Each frame has new levels, and some a new support."""
    shape: dict[str, Any] = {"nodes": 8, "n": 64, "m": 8, "trials": frames, "snapshots": snapshots}
    dense = draw_scene(rng, **shape, k=64, values="gaussian", is_complex=True, same_phi=True)
    support = np.array([rng.permutation(64) < k for _ in range(frames)])
    support = support[np.arange(frames) // every, None, :, None]
    powers = 10 ** (rng.normal(MEAN_LEVEL, 15, (*dense.x.shape[:-1], 1)) / 10)
    scene = observe(rng, dense.phi, dense.x * np.sqrt(powers) * support, 1.0)
    problem = as_problem(scene, known=False)
    for j, site in enumerate(problem.nodes):
        problem.nodes[site] = replace(problem.nodes[site], frames=scene.y[:, j])
        problem.truth[site] = scene.x[:, j]
    return problem


class Answers(NamedTuple):
    """Each field is frames × nodes."""

    error_db: Array
    claimed_db: Array
    good: Mask
    asked: Mask

    @property
    def mean_db(self) -> float:
        return decibels(float(np.mean(10 ** (self.error_db / 10))))


def answers_to(problem: Problem, **options: Any) -> Answers:
    field = partial(stacked, in_simulator(problem, **options), problem)
    truth = truth_of(problem)
    shape = *truth.shape[:2], -1
    error = 10 * np.log10(nmse(field("x").reshape(shape), truth.reshape(shape)))
    return Answers(error, field("error_db"), field("fit") == "good", field("exchanges") > 0)


def bound_db(problem: Problem, snr: float = 30) -> float:
    """The NMSE of nodes that are told each frame's support, its variance and the noise."""
    x = truth_of(problem)
    found = np.zeros_like(x)
    for j, data in enumerate(problem.nodes.values()):
        assert data.frames is not None
        used = np.array([np.flatnonzero(row) for row in x[:, j]])
        noise_var = np.full(1, used.shape[1] / len(data.phi) / 10 ** (snr / 10))
        columns = data.phi.T[used].mT
        mean, _ = posterior(columns, data.frames[..., None], np.ones(used.shape), noise_var)
        np.put_along_axis(found[:, j], used, mean[..., 0], axis=1)
    return error_db(found, x)


def shipping_bytes(problem: Problem) -> int:
    """Every y, sent once as float32."""
    ys = [data.frames for data in problem.nodes.values() if data.frames is not None]
    return sum(y.size * (8 if y.dtype.kind == "c" and y.imag.any() else 4) for y in ys)
