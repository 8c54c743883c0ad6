"""Network means, by Metropolis averaging with neighbours."""

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.metropolis import link_weights

_SLOWEST = 0.9999  # keeps the count of rounds finite on a graph that is not connected


def gossip(adjacency: Mask, rounds: int) -> Array:
    """The effect (trials, nodes, nodes) of that many rounds."""
    weights = link_weights(adjacency)
    weights += np.eye(adjacency.shape[-1]) * (1 - weights.sum(axis=-1, keepdims=True))
    return np.linalg.matrix_power(weights, rounds)


def rounds_needed(adjacency: Mask, remaining: float) -> Array:
    """The rounds (trials,) after which at most this share of any disagreement remains."""
    deviation = gossip(adjacency, 1) - 1 / adjacency.shape[-1]
    slowest = np.abs(np.linalg.eigvalsh(deviation)).max(axis=-1).clip(remaining, _SLOWEST)
    return np.ceil(np.log(remaining) / np.log(slowest)).astype(int)


def mean_power(scene: Scene) -> Array:
    """s², the mean square of x that the network's ‖y‖² implies: (trials, 1, 1)."""
    energy = np.square(scene.y).sum(axis=-2).mean(axis=1, keepdims=True)
    return energy / scene.phi.shape[-1] + np.finfo(float).eps


class RunningMean:
    """Dynamic average consensus on values ≥ 0, with a `gossip` matrix: exact once they settle."""

    def __init__(self, average: Array) -> None:
        self._average = average
        self._correction: Array | float = 0.0

    def update(self, values: Array) -> Array:
        mean = self._average @ (values + self._correction)
        self._correction = mean - values
        return np.maximum(mean, values / values.shape[-2])  # a node knows its own share
