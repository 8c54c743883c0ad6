"""Random problems, as in the paper's model: one support, independent values at each sensor."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask, column_energy

Values = Literal["rademacher", "gaussian"]
BEARINGS = np.arange(-90, 91, 2)  # in degrees, of the columns of `draw_arrays`


class Scene(NamedTuple):
    phi: Array  # (trials, nodes, m, n), with unit columns
    y: Array  # (trials, nodes, m, T)
    x: Array  # (trials, nodes, n, T)
    support: Mask  # (trials, 1, n)
    noise_var: Array  # (trials, nodes)


def draw_scene(
    rng: np.random.Generator,
    *,
    nodes: int = 10,
    n: int = 50,
    m: int = 10,
    k: int = 5,
    snr: float = 30,
    values: Values = "rademacher",
    trials: int = 1,
    snapshots: int = 1,
    is_complex: bool = False,
    same_phi: bool = False,
) -> Scene:
    """Draw independent trials; with `same_phi`, frames of one network. SNR is E‖Φx‖²/(mσ²), dB."""
    normal = partial(_normal, rng, is_complex)
    phi = normal(1 if same_phi else trials, nodes, m, n)
    phi = np.broadcast_to(phi / np.sqrt(column_energy(phi))[..., None, :], (trials, nodes, m, n))
    support = rng.random((trials, 1, n)).argsort(axis=-1) < k
    x = normal(trials, nodes, n, snapshots)
    x = (x / np.abs(x) if values == "rademacher" else x) * support[..., None]
    return observe(rng, phi, x, max(k, 1) / m / 10 ** (snr / 10))


def draw_arrays(
    rng: np.random.Generator,
    *,
    snr: float = 20,
    trials: int = 1,
    snapshots: int = 4,
    grid: Array = BEARINGS,
) -> Scene:
    """Six lines of 10 antennas hear 3 sources, within ±54° and 8° or more apart."""
    nodes, antennas, sources = 6, 10, 3
    spacing = np.linspace(0.6, 1, nodes)[:, None, None]  # in half wavelengths
    phase = np.pi * spacing * np.arange(antennas)[:, None] * np.sin(np.radians(grid))
    phi = np.broadcast_to(np.exp(1j * phase) / np.sqrt(antennas), (trials, *phase.shape))
    support = np.zeros((trials, 1, len(grid)), bool)
    for used in support[:, 0]:
        while used.sum() < sources or np.diff(grid[used]).min() < 8:
            used[:] = False
            used[rng.choice(np.flatnonzero(abs(grid) <= 54), sources, replace=False)] = True
    x = _normal(rng, True, trials, nodes, len(grid), snapshots) * support[..., None]
    return observe(rng, phi, x, sources / antennas / 10 ** (snr / 10))


def observe(rng: np.random.Generator, phi: Array, x: Array, noise_var: float) -> Scene:
    """The scene in which sensors with these Φ measure these x."""
    clean = phi @ x
    y = clean + np.sqrt(noise_var) * _normal(rng, np.iscomplexobj(clean), *clean.shape)
    return Scene(phi, y, x, (x != 0).any(axis=(1, 3))[:, None], np.full(x.shape[:2], noise_var))


def _normal(rng: np.random.Generator, is_complex: bool, *shape: int) -> Array:
    if is_complex:
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return rng.standard_normal(shape)
