"""Turbo Bayesian compressed sensing (Yang, Li and Peterson)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.estep import posterior
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import steps, stopping, traffic
from cbdsbl.study.rivals.traffic import VALUE, Result

EXCHANGES = 30  # at most
EM_STEPS = 2  # before each exchange
TOLD = "noise variance; L; the prior's rate, a weight and two thresholds, by cross-validation"
SHARES = "the large entries of its estimate of x, to every node"


class Tuning(NamedTuple):
    """Parameters relative to s, the RMS of x that a node's own ‖y‖ implies."""

    rate: float  # λs², where each variance γ has a density proportional to exp(−λγ / 2)
    report: float  # the least |x| / s that is sent
    silence: float  # the weight of an entry that was not sent, as an observed zero
    threshold: float  # the least √γ / s of an index in the support
    refit: bool = True


# Chosen from a grid; see study/rivals.md.
CANDIDATES = (
    Tuning(0.3, 0.1, 1, 0.25),
    Tuning(0.01, 0.1, 1, 0.1, refit=False),
    Tuning(0.3, 0.1, 0.3, 1.8),
    Tuning(0.3, 0.5, 0.3, 1.4, refit=False),
    Tuning(8, 0.1, 0.3, 1.4, refit=False),
    Tuning(8, 0.1, 1, 1.1, refit=False),
)


def run(scene: Scene, adjacency: Mask, k: int, tuning: Tuning) -> Result:
    """Sparse Bayesian learning at each node, with the others' estimates as data. k is not used."""
    (x, activity, sizes), iterations = stopping.settle(iterate(scene, tuning))
    support = activity > tuning.threshold
    sent = traffic.to_all(adjacency, sizes) + stopping.checks(adjacency, iterations)
    x = steps.final_fit(scene, support) if tuning.refit else x
    return Result(x, support, sent, iterations)


def iterate(scene: Scene, tuning: Tuning) -> Iterator[tuple[Array, Array, Array]]:
    """EM for each node's own γ, in which an entry from another node is one more draw of N(0, γ).

    Yields x and √γ / s, both (trials, nodes, n), and the bytes reported so far (trials, nodes).
    """
    n = scene.phi.shape[-1]
    power = np.square(scene.y).sum(axis=-2) / n + np.finfo(float).eps
    noise = np.maximum(scene.noise_var[..., None], steps.LEAST_SQUARES_RIDGE * power)
    gamma = power * np.ones(n)
    x, heard_energy, heard = np.zeros((3, *gamma.shape))
    entry, reported = traffic.index_size(n) + VALUE, np.zeros(gamma.shape[:2])
    for _ in range(EXCHANGES):
        for _ in range(EM_STEPS):
            mean, variance = posterior(scene.phi, scene.y, gamma, noise)
            x = mean[..., 0]
            energy, draws = np.square(x) + variance + heard_energy, 1 + heard
            gamma = 2 * energy / (draws + np.sqrt(draws**2 + 4 * tuning.rate * energy / power))
        large = np.square(x) > tuning.report**2 * power
        heard_energy = _from_others(large * np.square(x))
        heard = _from_others(np.where(large, 1, tuning.silence))
        reported = reported + np.minimum(large.sum(axis=-1) * entry, n * VALUE)
        yield x, np.sqrt(gamma / power), reported


def _from_others(values: Array) -> Array:
    return values.sum(axis=1, keepdims=True) - values
