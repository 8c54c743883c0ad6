"""Distributed and collaborative orthogonal matching pursuit (Wimalajeewa and Varshney)."""

from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import steps, traffic
from cbdsbl.study.rivals.traffic import VALUE, Result

TOLD = "k; noise variance"
SHARES = "votes for indices; correlations with the residual, if pooled"


class Variant(NamedTuple):
    pooled: bool  # sum correlations over neighbours and vote network-wide, or only vote locally
    one_per_round: bool  # admit only the winner, or also every other index with two votes


CANDIDATES = (Variant(pooled=True, one_per_round=False), Variant(pooled=False, one_per_round=False))
CAUTIOUS = Variant(pooled=True, one_per_round=True)  # our own, and stronger than either


def run(scene: Scene, adjacency: Mask, k: int, variant: Variant) -> Result:
    """Grow each support to k indices: every round, each node votes for its largest |Φᵀr|."""
    nearby = steps.neighbourhoods(adjacency)
    voters = np.ones_like(nearby) if variant.pooled else nearby
    support = np.zeros_like(scene.phi[..., 0, :], dtype=bool)
    n = support.shape[-1]
    ballot = traffic.index_size(n) + VALUE  # with the score that breaks ties
    per_round = traffic.to_neighbours(adjacency, n * VALUE if variant.pooled else ballot)
    if variant.pooled:
        per_round += traffic.to_all(adjacency, ballot)
    rounds = np.zeros(len(support))
    while (room := k - support.sum(axis=-1, keepdims=True)).any():
        rounds += room.any(axis=(1, 2))
        scores = steps.correlations(scene, steps.residual(scene, support))
        if variant.pooled:
            scores = nearby @ scores
        ballots = steps.largest(np.where(support, -1, scores), 1)
        votes = np.where(support, -1, steps.tally(ballots, scores, voters))
        seconded = 1 if variant.one_per_round else (votes >= 2).sum(axis=-1, keepdims=True)
        support |= steps.largest(votes, np.minimum(np.maximum(seconded, 1), room))
    return Result(steps.final_fit(scene, support), support, rounds * per_round, rounds)
