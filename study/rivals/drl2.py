"""Decentralized reweighted ℓ2 minimisation (Ling, Wen and Yin)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import averaging, steps, stopping, traffic
from cbdsbl.study.rivals.traffic import VALUE, Result

REWEIGHTINGS = 40  # at most
TOLD = "noise variance; L; penalty, smoothing and threshold, by cross-validation"
SHARES = "squared coefficients, averaged with neighbours'; energy of y"


class Tuning(NamedTuple):
    """Parameters relative to the noise deviation σ and to s, the RMS of x that ‖y‖ implies."""

    penalty: float  # λ / σ²
    smoothing: float  # the last ε / s²
    threshold: float  # the least RMS over nodes of an index in the support, over s
    refit: bool = True


# Chosen from a grid; see study/rivals.md.
CANDIDATES = (
    Tuning(0.3, 0.1, 0.5),
    Tuning(0.1, 0.001, 0.1),
    Tuning(0.3, 0.001, 1.8, refit=False),
    Tuning(0.3, 0.01, 0.25),
    Tuning(1, 0.5, 0.1, refit=False),
    Tuning(3, 0.01, 1.8),
)


def run(scene: Scene, adjacency: Mask, k: int, tuning: Tuning) -> Result:
    """Minimise Σⱼ‖yⱼ − Φⱼxⱼ‖² + λ·nodes·Σᵢ log(meanⱼ xⱼᵢ² + ε), without using k."""
    iterates = iterate(scene, adjacency, tuning.penalty, tuning.smoothing)
    (x, activity), iterations = stopping.settle(iterates)
    support = activity > tuning.threshold
    sent = iterations * traffic.to_neighbours(adjacency, x.shape[-1] * VALUE)
    sent += traffic.summed(adjacency, VALUE) + stopping.checks(adjacency, iterations)
    x = steps.final_fit(scene, support) if tuning.refit else x
    return Result(x, support, sent, iterations)


def iterate(
    scene: Scene, adjacency: Mask, penalty: float, smoothing: float
) -> Iterator[tuple[Array, Array]]:
    """Solve a weighted ridge fit at each node, agree on weights 1 / (mean x² + ε), and repeat.

    Yields x and each node's view of the rows' RMS / s, both (trials, nodes, n).
    """
    power = averaging.mean_power(scene)
    ridge = np.maximum(penalty * scene.noise_var[..., None], steps.LEAST_SQUARES_RIDGE * power)
    mean = averaging.RunningMean(averaging.gossip(adjacency, 1))
    x, energy = np.zeros((2, *scene.phi[..., 0, :].shape))
    # ε falls gradually, as in DRL-1.
    for epsilon in np.geomspace(max(1, smoothing), smoothing, REWEIGHTINGS):
        x = steps.weighted_fit(scene, energy + epsilon * power, ridge[..., None])
        energy = mean.update(np.square(x))
        yield x, np.sqrt(energy / power)
