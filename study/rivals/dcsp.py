"""Decentralized and collaborative subspace pursuit (Li, Wimalajeewa and Varshney)."""

from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import steps, traffic
from cbdsbl.study.rivals.traffic import VALUE, Result

TOLD = "k; noise variance"
SHARES = "votes for indices; residual energy; correlations and coefficient sizes, if pooled"
MAX_ROUNDS = 30


class Variant(NamedTuple):
    pooled: bool  # sum correlations and coefficients over neighbours, or share only supports
    ridge: float = steps.LEAST_SQUARES_RIDGE  # of the fit on up to 2k columns, each of unit norm


CANDIDATES = (Variant(pooled=True), Variant(pooled=False))
# Our own: least squares amplifies the noise where m is near 2k.
STEADIED = (Variant(True, 0.01), Variant(True, 0.1))


def run(scene: Scene, adjacency: Mask, k: int, variant: Variant) -> Result:
    """Add the k largest |Φᵀr|, fit, keep the k largest |x|, and take a network-wide vote.

    A trial stops when the network's Σ‖r‖² stops falling, and keeps its best support.
    """
    nearby = steps.neighbourhoods(adjacency)

    def pool(scores: Array) -> Array:
        return nearby @ scores if variant.pooled else scores

    def elect(scores: Array) -> Mask:
        return steps.largest(steps.tally(steps.largest(scores, k), scores, np.ones_like(nearby)), k)

    def misfit(remainder: Array) -> Array:
        return np.asarray(np.square(remainder).sum(axis=(1, 2, 3)))

    support = elect(pool(steps.correlations(scene, scene.y)))
    remainder = steps.residual(scene, support)
    rounds, improved = np.zeros(len(support)), np.ones(len(support), dtype=bool)
    for _ in range(MAX_ROUNDS):
        rounds += improved
        widened = support | steps.largest(pool(steps.correlations(scene, remainder)), k)
        proposal = elect(pool(np.abs(steps.fit(scene, widened, variant.ridge))))
        proposed_remainder = steps.residual(scene, proposal)
        improved = misfit(proposed_remainder) < misfit(remainder)
        if not improved.any():
            break
        support[improved], remainder[improved] = proposal[improved], proposed_remainder[improved]
    sent = _sent(adjacency, support.shape[-1], k, variant, rounds)
    return Result(steps.final_fit(scene, support), support, sent, rounds)


def _sent(adjacency: Mask, n: int, k: int, variant: Variant, rounds: Array) -> Array:
    """The first election costs as much as a round, but for the coefficients."""
    entry = traffic.index_size(n) + VALUE
    election = traffic.to_all(adjacency, k * entry) + traffic.summed(adjacency, VALUE)
    correlations = traffic.to_neighbours(adjacency, variant.pooled * n * VALUE)
    coefficients = traffic.to_neighbours(adjacency, variant.pooled * min(2 * k * entry, n * VALUE))
    return (rounds + 1) * (election + correlations) + rounds * coefficients
