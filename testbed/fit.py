"""Scenes in which nodes do or do not fit the model, and what the network makes of them."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from cbdsbl import solve_centralized
from cbdsbl.recovery.arrays import Array, power
from cbdsbl.recovery.bases import analyse
from cbdsbl.recovery.metrics import nmse
from cbdsbl.simulation.scenes import Scene, draw_arrays, draw_scene, observe
from testbed.levels import draw_levels
from testbed.signals import correlated_rows, shaped
from testbed.solving import (
    as_problem,
    error_db,
    in_lockstep,
    in_simulator,
    stacked,
)

_gaussian = partial(draw_scene, values="gaussian")
HEALTHY: dict[str, Callable[..., Scene]] = {
    "±1 values": draw_scene,
    "Gaussian values": _gaussian,
    "15 dB": partial(_gaussian, snr=15),
    "60 dB": partial(_gaussian, snr=60),
    "4 nodes, m = 20": partial(_gaussian, nodes=4, m=20),
    "one node, m = 25": partial(_gaussian, nodes=1, m=25, k=3),
    "complex snapshots": partial(_gaussian, is_complex=True, snapshots=4),
    "correlated rows": partial(correlated_rows, kind="equal"),
    "arrays": draw_arrays,
    "compressible": partial(shaped, shape="bump"),
}
MISFITS = "dense signal", "wrong basis", "wrong seed at all nodes", "wrong seed at one node"
FAULTS = "wrong Φ", "shifted rows", "stuck sensor", "noise only"


class Honesty(NamedTuple):
    """Percentages."""

    wrong: float  # of good answers, those above −3 dB
    boastful: float  # of good answers, those 6 dB worse than they claim
    timid: float  # of answers under −10 dB, those that are poor


def honesty(true_db: Array, claimed_db: Array, poor: Array) -> Honesty:
    shares = (true_db > -3)[~poor], (true_db > claimed_db + 6)[~poor], poor[true_db < -10]
    return Honesty(*(100 * float(each.mean()) for each in shares))


def draw_sweep(rng: np.random.Generator) -> Scene:
    """One trial of *Sweep*. One in 8 is dense, and many are hopeless."""
    nodes, n, k = (int(rng.integers(*ends)) for ends in ((2, 11), (50, 201), (3, 11)))
    m, snr = round(k * rng.uniform(0.9, 4)), rng.uniform(10, 40)
    return _gaussian(rng, nodes=nodes, n=n, m=m, k=n if rng.random() < 1 / 8 else k, snr=snr)


def verdicts(scene: Scene, known: bool) -> Array:
    """Three rows, with each answer's true error, its own estimate, and whether it is poor."""
    found = in_lockstep(scene, known).found
    flat = *scene.x.shape[:2], -1
    true_db = 10 * np.log10(nmse(found.x.reshape(flat), scene.x.reshape(flat)))
    return np.array([true_db.ravel(), found.error_db.ravel(), found.poor.ravel()])


def sweep(known: bool, trials: int, seed: int) -> Honesty:
    rng = np.random.default_rng(seed)
    true_db, claimed_db, poor = np.hstack([verdicts(draw_sweep(rng), known) for _ in range(trials)])
    return honesty(true_db, claimed_db, poor > 0)


def levels_honesty(known: bool, trials: int, seed: int) -> Honesty:
    """Over the *Levels* scenes, in which nodes learn their own levels."""
    rng, rows = np.random.default_rng(seed), []
    for k, spread, snapshots in product((4, 10), (0, 15), (16, 256)):
        scene, _ = draw_levels(rng, k, spread, snapshots, trials)
        for phi, y, x in zip(scene.phi, scene.y, scene.x, strict=True):
            found = solve_centralized(phi, y, 1.0 if known else None)
            true_db = 10 * np.log10(nmse(found.x.reshape(len(x), -1), x.reshape(len(x), -1)))
            rows.append([true_db, found.error_db, found.fit == "poor"])
    true_db, claimed_db, poor = np.hstack(rows)
    return honesty(true_db, claimed_db, poor > 0)


def odd_one_out(rng: np.random.Generator, kind: str, snapshots: int) -> Scene:
    """Six nodes, of which the first hears "other indices", "noise", "zeros" or has a "wrong Φ"."""
    scene = _gaussian(rng, nodes=6, m=20, k=3, snapshots=snapshots)
    if kind == "wrong Φ":
        return broken(rng, scene, kind)
    own, used = scene.x[0, 0], scene.support[0, 0]
    if kind == "other indices":
        own[rng.choice(np.flatnonzero(~used), 3, replace=False)] = own[used]
    own[used] = 0
    scene = observe(rng, scene.phi, scene.x, scene.noise_var[0, 0])
    scene.y[0, 0] *= kind != "zeros"
    return scene


def broken(rng: np.random.Generator, scene: Scene, fault: str, nodes: int = 1) -> Scene:
    """The first nodes measure something else than their Φ says, at about the same level."""
    y = scene.y.copy()
    own = y[:, :nodes]
    if fault == "wrong Φ":
        phi = scene.phi[:, :nodes]
        other = rng.standard_normal(phi.shape) / np.sqrt(phi.shape[-2])
        own += (other - phi) @ scene.x[:, :nodes]
    elif fault == "shifted rows":
        own[:] = np.roll(own, 1, axis=-2)
    else:
        own[:] = np.sqrt(power(own).mean())
        if fault == "noise only":
            own *= rng.standard_normal(own.shape)
    return scene._replace(y=y)


def misfit_share(kind: str, m: int, known: bool, trials: int, seed: int = 0) -> float:
    """The percentage of the wrong nodes' frames that are marked poor."""
    rng, wrong = np.random.default_rng(seed), 1 if kind.endswith("one node") else 10
    scene = _gaussian(rng, m=m, k=50 if kind == "dense signal" else 5, trials=trials)
    if kind == "wrong basis":
        scene = scene._replace(phi=analyse(scene.phi, "dct"))
    elif kind.startswith("wrong seed"):
        scene = broken(rng, scene, "wrong Φ", wrong)
    return float(100 * in_lockstep(scene, known).found.poor[:, :wrong].mean())


def healthy_share(name: str, known: bool, trials: int, seed: int = 0) -> float:
    scene = HEALTHY[name](np.random.default_rng(seed), trials=trials)
    return float(100 * in_lockstep(scene, known).found.poor.mean())


def harm(
    fault: str, known: bool, masked: bool, trials: int, m: int = 10, seed: int = 0
) -> tuple[float, float]:
    """What the other nine lose, in dB, against the same run with a sound tenth; and their NMSE."""
    rng = np.random.default_rng(seed)
    sound = _gaussian(rng, m=m, trials=trials, same_phi=masked)

    def others(scene: Scene) -> float:
        if masked:
            problem = as_problem(scene, known)
            x = stacked(in_simulator(problem, masked=True, cold_start=True), problem)
        else:
            x = in_lockstep(scene, known).found.x
        return error_db(x[:, 1:], scene.x[:, 1:])

    harmed = others(broken(rng, sound, fault))
    return harmed - others(sound), harmed


def extra_index(m: int, known: bool, trials: int, seed: int = 0) -> tuple[float, float]:
    """How often a node finds an index that it alone has, in percent; and its NMSE."""
    rng = np.random.default_rng(seed)
    scene = draw_scene(rng, m=m, trials=trials)
    place = np.arange(trials), 0, (rng.random((trials, 50)) * ~scene.support[:, 0]).argmax(axis=1)
    scene.x[place] = 1
    found = in_lockstep(observe(rng, scene.phi, scene.x, scene.noise_var[0, 0]), known).found
    return float(100 * found.support[place].mean()), error_db(found.x[:, :1], scene.x[:, :1])


def passing_fault(known: bool, frames: int, seed: int = 0) -> Array:
    """A node's percentage of poor frames before, while and after its rows are shifted."""
    rng = np.random.default_rng(seed)
    scene = draw_scene(rng, m=20, trials=3 * frames, same_phi=True)
    scene.y[frames:-frames] = broken(rng, scene, "shifted rows").y[frames:-frames]
    problem = as_problem(scene, known)
    poor = stacked(in_simulator(problem), problem, "fit")[:, 0] == "poor"
    return np.asarray(100 * poor.reshape(3, frames).mean(axis=1))
