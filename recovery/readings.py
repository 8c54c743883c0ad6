"""Raw readings, each a signal's value at its own time, as measurements of the signal's x.

A time counts in samples from the window's start, and need not be whole.
"""

import math

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array

MOST_ROWS = 2048  # and twice the samples; further readings are averaged with their neighbours


def basis_at(times: Array, n: int, basis: str, indices: Array | None = None) -> Array:
    """The functions of the basis "dct" or "dft" at these times, as times × indices."""
    index = np.arange(n) if indices is None else indices
    if basis == "dft":  # between samples, only the slowest of the aliases will do
        cycles = np.where(2 * index > n, index - n, index)
        waves: Array = np.exp(2j * np.pi / n * np.outer(times, cycles))
        return np.where(2 * index == n, waves.real, waves) / math.sqrt(n)
    waves = np.cos(np.pi / n * np.outer(times + 0.5, index))
    return waves * np.sqrt(np.where(index == 0, 1, 2) / n)


def measure(times: Array, values: Array, n: int, basis: str) -> tuple[Array, Array]:
    """Φ and y (rows × 1) of what the readings say whatever the offset is. Times must ascend.

    An offset is often a thousand times the rest, and would set the scale of γ and the noise.
    """
    size = math.ceil(len(times) / min(2 * n, MOST_ROWS))
    values = values - values[0]  # which leaves a steady signal exactly zero
    phi, y = basis_at(times[::size], n, basis), values[::size].copy()
    counts = np.ones(len(y))
    for place in range(1, size):
        more = len(times[place::size])
        phi[:more] += basis_at(times[place::size], n, basis)
        y[:more] += values[place::size]
        counts[:more] += 1
    weights = np.sqrt(counts)[:, None]
    phi, y = (_without(weights, each / weights) for each in (phi, y[:, None]))
    phi[abs(phi) < 1e-12] = 0  # or scaling would make a column of rounding errors
    index = np.arange(n)
    half_cycles = 2 * np.minimum(index, n - index) if basis == "dft" else index
    phi[:, half_cycles > n / period(times) - 1 / 2] = 0  # aliases of slower ones
    return phi, y


def period(times: Array) -> float:
    """The longest step of a clock that the readings keep to, though they miss some; at least 1."""
    gaps = np.diff(np.unique(times))
    if not gaps.size:
        return 1.0
    for guess in np.quantile(gaps, [0.75, 0.5, 0.25, 0], method="lower"):
        step = gaps.sum() / np.round(gaps / guess).sum()
        alike = abs(np.exp(2j * np.pi / step * times).mean()) ** 2
        # The chance that times at random are so alike. Two of them were used to find the step.
        chance = max(1 - alike, 0) ** ((len(gaps) - 1) / 2) * (len(gaps) > 1)
        if alike > constants.UNRESOLVED and chance < constants.FALSE_ALARM:
            return max(float(step), 1.0)
    return 1.0


def _without(direction: Array, rows: Array) -> Array:
    """Reflect `direction` onto the first row, and drop that row. White noise stays white."""
    if len(rows) == 1:
        return np.zeros_like(rows)
    normal = direction / np.linalg.norm(direction)
    normal[0] += 1
    kept: Array = rows[1:] - normal[1:] * (normal.T @ rows / normal[0])
    return kept


def whole_x(x: Array, times: Array, values: Array, basis: str) -> Array:
    """The solver's x, with the offset that best fits the readings as its first coefficient."""
    n, used = len(x), np.flatnonzero(x[1:]) + 1
    pieces = np.array_split(times, math.ceil(len(times) / MOST_ROWS))
    fitted = sum((basis_at(piece, n, basis, used) @ x[used]).sum() for piece in pieces)
    whole = x.copy()
    whole[0] = (values[0] + ((values - values[0]).sum() - fitted) / len(times)) * math.sqrt(n)
    return whole


def interpolate(times: Array, values: Array, n: int) -> Array:
    """The n samples on straight lines between the readings, and level beyond the outer ones."""
    return np.asarray(np.interp(np.arange(n), times, values))


def random_times(seed: int, frames: range, m: int, n: int) -> Array:
    """For each of these frames, m of its n samples in ascending order."""
    draws = [np.random.default_rng([seed, frame]).choice(n, m, replace=False) for frame in frames]
    return np.sort(draws)
