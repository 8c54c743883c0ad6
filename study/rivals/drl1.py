"""Decentralized reweighted ℓ1 minimisation (Ling, Wen and Yin)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import averaging, steps, stopping, traffic
from cbdsbl.study.rivals.traffic import VALUE, Result

REWEIGHTINGS = 40  # at most
ADMM_STEPS = 25
TOLD = "noise variance; penalty, smoothing and threshold, by cross-validation"
SHARES = "coefficient sizes, averaged with neighbours'; energy of y"


class Tuning(NamedTuple):
    """Parameters relative to the noise deviation σ and to s, the RMS of x that ‖y‖ implies."""

    penalty: float  # λ / σ²
    smoothing: float  # the last ε / s
    threshold: float  # the least mean |x| of an index in the support, over s


# Chosen from a grid so that one is near the best at each point of a study; see study/rivals.md.
CANDIDATES = (
    Tuning(0.3, 0.15, 0.8),
    Tuning(0.3, 0.03, 1.4),
    Tuning(1, 0.15, 1.4),
    Tuning(10, 0.15, 0.03),
    Tuning(10, 0.5, 1.4),
    Tuning(30, 0.15, 0.5),
)


def run(scene: Scene, adjacency: Mask, k: int, tuning: Tuning) -> Result:
    """Minimise ½ Σⱼ‖yⱼ − Φⱼxⱼ‖² + λ·nodes·Σᵢ log(meanⱼ|xⱼᵢ| + ε), without using k.

    x is then fitted again on the thresholded support, which undoes the shrinkage.
    """
    iterates = iterate(scene, adjacency, tuning.penalty, tuning.smoothing)
    (_, activity), iterations = stopping.settle(iterates)
    support = activity > tuning.threshold
    sent = iterations * traffic.to_neighbours(adjacency, support.shape[-1] * VALUE)
    sent += traffic.summed(adjacency, VALUE) + stopping.checks(adjacency, iterations)
    return Result(steps.final_fit(scene, support), support, sent, iterations)


def iterate(
    scene: Scene, adjacency: Mask, penalty: float, smoothing: float
) -> Iterator[tuple[Array, Array]]:
    """Solve a lasso at each node by ADMM, agree on weights 1 / (mean|x| + ε), and repeat.

    Yields x and each node's view of mean|x| / s, both (trials, nodes, n).
    """
    n = scene.phi.shape[-1]
    power = averaging.mean_power(scene)
    mean = averaging.RunningMean(averaging.gossip(adjacency, 1))
    scale = np.sqrt(power)
    # In units of s. ADMM's ρ equals λ, so that shrinkage has the size of x at every SNR.
    rho = np.maximum(penalty * scene.noise_var[..., None] / power, steps.LEAST_SQUARES_RIDGE)
    gain = steps.ridge_gain(scene, rho)
    y = scene.y / scale[..., None]
    x, dual, activity = np.zeros((3, *scene.phi.shape[:2], n))
    # ε falls gradually: a nearly convex start avoids most poor local minima.
    for epsilon in np.geomspace(max(2, smoothing), smoothing, REWEIGHTINGS):
        weights = 1 / (activity + epsilon)
        for _ in range(ADMM_STEPS):
            unshrunk = x + (gain @ (y - scene.phi @ (x - dual)[..., None]))[..., 0]
            dual = np.minimum(np.maximum(unshrunk, -weights), weights)
            x = unshrunk - dual
        activity = mean.update(np.abs(x))
        yield x * scale, activity
