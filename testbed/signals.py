"""Scenes that depart from the paper's model, in their signals or in their Φ."""

from typing import Any, Literal

import numpy as np

from cbdsbl.recovery.arrays import Array, column_energy, power
from cbdsbl.simulation.scenes import Scene, draw_scene, observe

Shape = Literal["bump", "shuffled bump", "blocks", "shuffled blocks", "wide range", "power law"]


def correlated_rows(
    rng: np.random.Generator, kind: Literal["equal", "ar1"], **options: Any
) -> Scene:
    """A correlation of 0.99 between all rows of Φ, or between adjacent ones. The noise is white."""
    scene = draw_scene(rng, values="gaussian", **options)
    rows = np.arange(scene.phi.shape[-2])
    lag = abs(rows[:, None] - rows)
    phi = np.linalg.cholesky(0.99 ** (lag if kind == "ar1" else lag > 0)) @ scene.phi
    phi /= np.sqrt(column_energy(phi))[..., None, :]
    return observe(rng, phi, scene.x, scene.noise_var[0, 0])


def shaped(
    rng: np.random.Generator,
    shape: Shape,
    trials: int,
    *,
    nodes: int = 6,
    n: int = 96,
    m: int = 24,
    snr: float = 30,
) -> Scene:
    """Gaussian values, whose variances have this shape at a new place in each trial. One Φ."""
    flat = draw_scene(
        rng, nodes=nodes, n=n, m=m, k=n, values="gaussian", trials=trials, same_phi=True
    )
    variances = np.array([_variances(rng, shape, n) for _ in range(trials)])
    x = flat.x * np.sqrt(variances / variances.sum(axis=1, keepdims=True))[:, None, :, None]
    return observe(rng, flat.phi, x, float(power(flat.phi @ x).mean()) / 10 ** (snr / 10))


def steady_spectrum(rng: np.random.Generator, frames: int, nodes: int = 8) -> Scene:
    """Gaussian values whose variances fall with the square of the index, at 30 dB. One Φ."""
    flat = draw_scene(
        rng, nodes=nodes, n=96, m=24, k=96, values="gaussian", trials=frames, same_phi=True
    )
    x = flat.x / (1 + np.arange(96))[:, None]
    return observe(rng, flat.phi, x, float(power(flat.phi @ x).mean()) / 1000)


def _variances(rng: np.random.Generator, shape: Shape, n: int) -> Array:
    distance, variances = abs(np.arange(n) - rng.integers(n)), np.zeros(n)
    if shape.endswith("bump"):
        variances = 1 / (1 + (distance / 3) ** 2) ** 2
    elif shape.endswith("blocks"):
        variances.reshape(-1, 4)[rng.choice(n // 4, 3, replace=False)] = 1
    elif shape == "wide range":
        variances[rng.choice(n, 8, replace=False)] = np.logspace(0, -3, 8)
    else:
        variances = 1 / (1.0 + distance) ** 2
    return rng.permutation(variances) if shape.startswith("shuffled") else variances
