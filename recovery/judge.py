"""The one rule for `error_db` and `fit`, whatever the method, the mode and the input."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import (
    Array,
    Mask,
    adjoint,
    at_least,
    at_most,
    either,
    inner,
    largest,
    matrix_energy,
    total,
)
from cbdsbl.recovery.config import CLUTTER
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.noise import chance_limit, log_chance_of_fit, normal_limit
from cbdsbl.recovery.own_fit import OwnFit
from cbdsbl.recovery.sensor import Sensor


class Verdict(NamedTuple):
    """Each field is a per-sensor number."""

    error_db: Array
    poor: Mask


def judge(
    error: Array | float,
    signal: Array | float,
    *,
    unexplained: Array | float = 0.0,
    approximate: Mask | bool = False,
    unfounded: Mask | bool = False,
    quiet: Mask | bool = False,
) -> Verdict:
    """Judge an estimate whose energy is `signal`. The first three share any one unit.

    Args:
        error: The squared error that its model expects, or a leave-one-out error.
        signal: The estimate's own energy. With no error either, y is only noise and x = 0 is right.
        unexplained: The energy of x that could hide in what the model leaves of y.
        approximate: Whether the model is known not to be exact, as when it has a tail.
        unfounded: Whether nothing speaks for the estimate: no data, or evidence against its model.
        quiet: Whether the sensor hears none of what the others found. If its model also explains
            y, the answer that x is lost in the noise is right, however large its relative error.
    """
    error = error + unexplained
    share = at_least(error / (error + signal + 1e-300), 1.0 * unfounded)
    share = at_most(at_least(share, constants.LEAST_NOISE), 1.0)
    inexact = np.asarray(approximate | (unexplained > 0))
    limit = either(inexact, constants.POOR_ERROR**2, constants.POOR_ERROR)
    excused = quiet & ~inexact & np.logical_not(unfounded)
    return Verdict(10 * np.log10(share), (share > limit) & ~excused)


def energy_of(powers: Array, x_unit: Array) -> Array:
    """The sum of powers that are on a sensor's scale, in proportion to the user's units."""
    return inner((x_unit / largest(x_unit)) ** 2, powers)


def could_be_chance(learner: Learner, support: Mask) -> Mask:
    """Whether some k of the n columns would explain as much of any network's data.

    What the support leaves is the clutter in every row, and the γ that lies outside it.
    """
    n, size, gamma = support.shape[-1], total(support), learner.kept_gamma
    rows = learner.sensor.rows if learner.nodes == 1 else learner.rows
    gamma, clutter = gamma * learner.relative_columns, rows * learner.level(CLUTTER)
    left = (clutter + total(gamma * ~support)) / (clutter + total(gamma))
    numbers, spare = learner.observations * rows, learner.observations * at_least(rows - size, 0)
    edges = total(support[..., 1:] != support[..., :-1])  # few supports are made of a few runs
    chance = log_chance_of_fit(left, numbers, spare) + at_most(*_log_ways(n)[[size, edges]])
    return (size > 0) & (rows < n) & (chance > math.log(constants.FALSE_ALARM))


def standing(
    sensor: Sensor, fit: OwnFit, powers: Array, variance: Array, others: Array
) -> tuple[Mask, Mask]:
    """Whether a sensor hears none of the others' indices: and nothing else, or only its own.

    The others found an index too if this sensor's power there is under `others`.
    """
    shared = powers < others
    by_noise = variance * (1 - variance / (fit.prior + 1e-300)) * shared
    freedom = total(by_noise) ** 2 / (inner(by_noise, by_noise) + 1e-300) * sensor.snapshots
    # The prior may have been fitted to this y, which favours the indices where noise is strong.
    by_chance = total(by_noise) * chance_limit(freedom, shared.shape[-1])
    apart = (total(shared) > 0) & (total(powers * shared) <= by_chance)
    own = total(powers * (fit.support & ~shared))
    loud = own > constants.OWN_SHARE * (own + by_chance)  # or the noise may hide the shared ones
    # A sensor whose gain was put too low seems to own most of the support.
    return apart & (own == 0), apart & loud & (2 * inner(others, shared) >= total(others))


def is_white(sensor: Sensor, rival: Array | float = 1.0) -> Mask:
    """Whether y passes John's test for white noise, where a signal would surely fail it.

    `rival` is that signal's `unevenness`, which is at least 1 if it has m/2 indices or fewer.
    """
    rows, half = sensor.rows, sensor.snapshots / 2
    freedom = at_least(rows * (rows if sensor.y.dtype.kind == "c" else (rows + 1) / 2) - 1, 1)
    passes = half * rows * unevenness(sensor.y, rows) < freedom * chance_limit(freedom)
    return passes & (half * rival > 2 * normal_limit())


def unevenness(matrix: Array, rows: Array) -> Array:
    """The variance of the eigenvalues of matrix·matrixᴴ, over their mean squared."""
    spread = matrix_energy(matrix @ adjoint(matrix))
    return rows * spread / (matrix_energy(matrix) ** 2 + 1e-300) - 1


@lru_cache(maxsize=4)
def _log_ways(n: int) -> Array:
    """log C(n, k), for k from 0 to n."""
    log_factorial = np.fromiter(map(math.lgamma, range(1, n + 2)), float, n + 1)
    ways: Array = log_factorial[n] - log_factorial - log_factorial[::-1]
    return ways
