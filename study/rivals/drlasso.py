"""Decentralized row-based lasso (Ling and Tian)."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import averaging, steps, stopping, traffic
from cbdsbl.study.rivals.traffic import VALUE, Result

ITERATIONS = 100  # at most
DISAGREEMENT = 0.3  # left by each iteration's averaging; from about 0.5, ADMM oscillates
TOLD = "noise variance; L; the graph's mixing rate; penalty and threshold, by cross-validation"
SHARES = "squared coefficients, averaged with neighbours'; energy of y"


class Tuning(NamedTuple):
    """Parameters relative to the noise deviation σ and to s, the RMS of x that ‖y‖ implies."""

    penalty: float  # λ / σ
    threshold: float  # the least RMS over nodes of an index in the support, over s
    refit: bool = True


# Chosen from a grid; see study/rivals.md.
CANDIDATES = (
    Tuning(0.6, 0.8),
    Tuning(0.3, 0.5),
    Tuning(0.3, 1.1),
    Tuning(1, 0.8, refit=False),
    Tuning(1.5, 0.8),
    Tuning(2.5, 0.8),
)


def run(scene: Scene, adjacency: Mask, k: int, tuning: Tuning) -> Result:
    """Minimise ½ Σⱼ‖yⱼ − Φⱼxⱼ‖² + λ·√nodes·Σᵢ √(Σⱼxⱼᵢ²), without using k."""
    iterates = islice(iterate(scene, adjacency, tuning.penalty), ITERATIONS)
    (x, activity), iterations = stopping.settle(iterates)
    support = activity > tuning.threshold
    rounds = averaging.rounds_needed(adjacency, DISAGREEMENT)[:, None]  # Table I's T₂
    sent = iterations * traffic.to_neighbours(adjacency, rounds * x.shape[-1] * VALUE)
    sent += traffic.summed(adjacency, VALUE) + stopping.checks(adjacency, iterations)
    x = steps.final_fit(scene, support) if tuning.refit else x
    return Result(x, support, sent, iterations)


def iterate(scene: Scene, adjacency: Mask, penalty: float) -> Iterator[tuple[Array, Array]]:
    """ADMM: a ridge fit at each node, then shrinkage of each row by its norm across the network.

    Yields x and each node's view of the rows' RMS / s, both (trials, nodes, n).
    """
    rounds = averaging.rounds_needed(adjacency, DISAGREEMENT)
    average = np.array(list(map(averaging.gossip, adjacency, rounds)))
    power = averaging.mean_power(scene)
    scale = np.sqrt(power)
    # ADMM's ρ is λ / s, so that rows shrink by s at every SNR.
    rho = penalty * np.sqrt(scene.noise_var[..., None] / power)
    gain = steps.ridge_gain(scene, np.maximum(rho, steps.LEAST_SQUARES_RIDGE))
    mean = averaging.RunningMean(average)
    x, dual, size = np.zeros((3, *scene.phi[..., 0, :].shape))
    while True:
        unshrunk = x + (gain @ (scene.y - scene.phi @ (x - dual)[..., None]))[..., 0]
        size = np.maximum(np.sqrt(mean.update(np.square(unshrunk))) / scale, 1)
        dual = unshrunk / size
        x = unshrunk - dual
        yield x, size - 1
