"""Distributed compressed sensing by approximate message passing (Makhzani and Valaee)."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import steps, stopping, traffic
from cbdsbl.study.rivals.traffic import VALUE, Result

ITERATIONS = 60  # at most
TOLD = "noise variance; a spanning tree; damping and a first share of nonzeros, by cross-validation"
SHARES = "for each index, the log-likelihood ratio that it is in the support"
CAVEAT = "messages follow a spanning tree, whose construction is not counted"


class Tuning(NamedTuple):
    step: float  # the share of each update that is taken; 1 is undamped
    rate: float  # the first guess at k / n
    learning: float  # the share of each EM update of that guess that is taken
    refit: bool = True


# Chosen from a grid; see study/rivals.md.
CANDIDATES = (
    Tuning(0.8, 0.3, 0.05),
    Tuning(0.15, 0.5, 0.05, refit=False),
    Tuning(0.3, 0.5, 0.3),
    Tuning(0.5, 0.1, 0, refit=False),
    Tuning(0.8, 0.3, 0.3),
    Tuning(0.8, 0.5, 0.05),
)


def run(scene: Scene, adjacency: Mask, k: int, tuning: Tuning) -> Result:
    """The support is where an index is more likely active than not. k is not used."""
    iterates = islice(iterate(scene, tuning), ITERATIONS)
    (x, active), iterations = stopping.settle(iterates, tuning.step)
    support = np.broadcast_to(active > 0.5, x.shape)
    sent = iterations * traffic.summed(adjacency, x.shape[-1] * VALUE)
    x = steps.final_fit(scene, support) if tuning.refit else x
    return Result(x, support, sent + stopping.checks(adjacency, iterations), iterations)


def iterate(scene: Scene, tuning: Tuning) -> Iterator[tuple[Array, Array]]:
    """AMP at each node, under a Bernoulli-Gaussian prior whose Bernoulli part all nodes share.

    Belief propagation on a tree gives every node the sum of all log-likelihood ratios.
    Yields x (trials, nodes, n) and the probability that each index is active (trials, 1, n).
    """
    m, n = scene.phi.shape[-2:]
    y, noise = scene.y[..., 0], scene.noise_var[..., None]
    power = np.square(y).sum(axis=-1, keepdims=True) / n + np.finfo(float).eps
    noise = np.maximum(noise, steps.LEAST_SQUARES_RIDGE * power)
    rate = np.full((len(y), 1, 1), tuning.rate)
    x, centre = np.zeros((2, *y.shape[:2], n))
    scaled, error = np.zeros_like(y), power * n / m  # error: the variance of each entry of Φx
    step, precision = 1.0, np.zeros_like(power)
    while True:
        remainder = y - (scene.phi @ x[..., None])[..., 0] + error * scaled  # Onsager's term
        # With few rows, the predicted variance alone can fall far below the true one.
        spread = np.maximum(noise + error, np.square(remainder).mean(axis=-1, keepdims=True))
        scaled += step * (remainder / spread - scaled)
        precision += step * (1 / spread - precision)
        centre += step * (x - centre)
        seen = centre + (scaled[..., None, :] @ scene.phi)[..., 0, :] / precision
        shrink = power / (power + rate / precision)
        evidence = (np.log1p(-shrink) + shrink * precision * np.square(seen)) / 2
        active = expit(logit(rate) + evidence.sum(axis=1, keepdims=True))
        x = active * shrink * seen
        variance = active * shrink * (1 / precision + (1 - active) * shrink * np.square(seen))
        error = variance.sum(axis=-1, keepdims=True) / m
        learnt = active.mean(axis=-1, keepdims=True).clip(0.5 / n, 1 - 0.5 / n)
        rate += tuning.learning * (learnt - rate)
        step = tuning.step
        yield x, active
