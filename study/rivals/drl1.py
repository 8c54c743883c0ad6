"""Decentralized reweighted ℓ1 minimisation (Ling, Wen and Yin)."""

from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import steps, traffic
from cbdsbl.study.rivals.averaging import GOSSIP_ROUNDS, gossip, mean_power
from cbdsbl.study.rivals.traffic import VALUE, Result

REWEIGHTINGS = 40
ADMM_STEPS = 25
TOLD = "noise variance; penalty, smoothing and threshold, by cross-validation"
SHARES = "coefficient sizes, averaged with neighbours'; energy of y"
CAVEAT = (
    f"counts the {GOSSIP_ROUNDS} rounds of averaging per iteration that stand in for the authors' "
    f"consensus step; one round, as in Table I, would send 1/{GOSSIP_ROUNDS} of this"
)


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
    _, activity = minimise(scene, adjacency, tuning.penalty, tuning.smoothing)
    support = activity > tuning.threshold
    values = GOSSIP_ROUNDS * (1 + REWEIGHTINGS * support.shape[-1])
    sent = traffic.to_neighbours(adjacency, values * VALUE)
    return Result(steps.final_fit(scene, support), support, sent, np.full(len(sent), REWEIGHTINGS))


def minimise(
    scene: Scene, adjacency: Mask, penalty: float, smoothing: float
) -> tuple[Array, Array]:
    """Solve a lasso at each node by ADMM, agree on weights 1 / (mean|x| + ε), and repeat.

    Gives x and each node's view of mean|x| / s, both (trials, nodes, n).
    """
    n = scene.phi.shape[-1]
    average = gossip(adjacency)
    power = mean_power(scene, average)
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
        activity = average @ np.abs(x)
    return x * scale, activity
