"""The *Levels* scene: sensors hear each index of one support at a level of their own."""

from typing import Any, NamedTuple

import numpy as np

import cbdsbl
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.estep import posterior
from cbdsbl.simulation.scenes import Scene, draw_scene, observe
from testbed.solving import error_db

MEAN_LEVEL = 15  # dB over the noise


def draw_levels(
    rng: np.random.Generator, k: int, spread: float, snapshots: int, trials: int = 1, **shape: Any
) -> tuple[Scene, Array]:
    """The scene, and its powers. Each is the mean level plus a normal draw of `spread` dB."""
    shape = {"nodes": 8, "n": 64, "m": 8, "is_complex": True, **shape}
    even = draw_scene(rng, k=k, snapshots=snapshots, trials=trials, values="gaussian", **shape)
    powers = 10 ** (rng.normal(MEAN_LEVEL, spread, even.x.shape[:-1]) / 10) * even.support
    return observe(rng, even.phi, even.x * np.sqrt(powers)[..., None], 1.0), powers


def bound_db(scene: Scene, powers: Array) -> float:
    """The error of an estimate that is told every power."""
    return error_db(posterior(scene.phi, scene.y, powers, scene.noise_var[..., None])[0], scene.x)


class Outcome(NamedTuple):
    error_db: float
    false: float  # percent of the free indices that are in a node's support


def together(scene: Scene, known: bool, **options: Any) -> Outcome:
    noise_var, options = 1.0 if known else None, {"topology": "er:0.8", **options}
    trials = zip(scene.phi, scene.y, strict=True)
    found = [cbdsbl.simulate(phi, y, noise_var, **options) for phi, y in trials]
    support = np.array([each.support for each in found])
    in_use = np.broadcast_to(scene.support, support.shape)
    error = error_db(np.array([each.x for each in found]), scene.x)
    return Outcome(error, 100 * support[~in_use].sum() / max((~in_use).sum(), 1))


def alone(scene: Scene, known: bool) -> float:
    """The error when each node solves by itself."""
    pairs = zip(np.concatenate(scene.phi), np.concatenate(scene.y), strict=True)
    found = [cbdsbl.solve_centralized(phi, [y], 1.0 if known else None).x for phi, y in pairs]
    return error_db(np.reshape(found, scene.x.shape), scene.x)
