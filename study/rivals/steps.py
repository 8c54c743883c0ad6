"""Steps that the rivals share. Vectors are (trials, nodes, n) unless stated otherwise."""

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene

# Small enough to give least squares, and the least-norm solution when columns outnumber rows.
LEAST_SQUARES_RIDGE = 1e-8


def neighbourhoods(adjacency: Mask) -> Array:
    """Matrices (trials, nodes, nodes) that sum over each node and its neighbours."""
    return np.asarray(adjacency + np.eye(adjacency.shape[-1]))


def largest(scores: Array, count: int | Array) -> Mask:
    """Mark each vector's `count` largest entries; `count` may be (trials, nodes, 1)."""
    return np.asarray(np.argsort(-scores, kind="stable").argsort() < count)


def tally(ballots: Mask, scores: Array, voters: Array) -> Array:
    """Votes for each index among `voters` (trials, nodes, nodes), plus under ½ to break ties.

    Ties go to the index that its voters scored highest, so one electorate reaches one result.
    """
    strength = voters @ (ballots * scores)
    return np.asarray(voters @ ballots + 0.5 * strength / (1 + strength))


def fit(scene: Scene, support: Mask, ridge: float | Array = LEAST_SQUARES_RIDGE) -> Array:
    """Minimise ‖y − Φx‖² + ridge·‖x‖² on `support`; `ridge` may be (trials, nodes, 1, 1)."""
    columns = scene.phi * support[..., None, :]
    rows = columns.swapaxes(-1, -2)
    gram = columns @ rows + ridge * np.eye(columns.shape[-2])
    return np.asarray(rows @ np.linalg.solve(gram, scene.y))[..., 0]


def weighted_fit(scene: Scene, variances: Array, ridge: Array) -> Array:
    """Minimise ‖y − Φx‖² + ridge·Σᵢ xᵢ² / variancesᵢ; `ridge` is (trials, nodes, 1, 1)."""
    rows = (scene.phi * variances[..., None, :]).swapaxes(-1, -2)
    gram = scene.phi @ rows + ridge * np.eye(rows.shape[-1])
    return np.asarray(rows @ np.linalg.solve(gram, scene.y))[..., 0]


def ridge_gain(scene: Scene, ridge: Array) -> Array:
    """Φᵀ(ΦΦᵀ + ridge·I)⁻¹, for many fits with one `ridge` (trials, nodes, 1)."""
    gram = scene.phi @ scene.phi.swapaxes(-1, -2) + ridge[..., None] * np.eye(scene.phi.shape[-2])
    return np.linalg.solve(gram, scene.phi).swapaxes(-1, -2)


def final_fit(scene: Scene, support: Mask) -> Array:
    """The LMMSE estimate on `support`, which unlike least squares stays tame near m = k."""
    energy = np.square(scene.y).sum(axis=(-2, -1))
    ridge = scene.noise_var * support.sum(axis=-1) / np.maximum(energy, np.finfo(float).eps)
    return fit(scene, support, np.maximum(ridge, LEAST_SQUARES_RIDGE)[..., None, None])


def residual(scene: Scene, support: Mask) -> Array:
    """What least squares on `support` leaves of y: (trials, nodes, m, 1)."""
    return np.asarray(scene.y - scene.phi @ fit(scene, support)[..., None])


def correlations(scene: Scene, remainder: Array) -> Array:
    """|Φᵀr| for a remainder r of shape (trials, nodes, m, 1)."""
    return np.asarray(np.abs(scene.phi.swapaxes(-1, -2) @ remainder))[..., 0]
