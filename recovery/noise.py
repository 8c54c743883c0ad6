"""A node's noise variance: what its own residual says, and how far to trust others over it."""

import math
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, adjoint, at_least, between, matrix_energy, product, total
from cbdsbl.recovery.estep import fit_few_columns, has_few_columns, whitener
from cbdsbl.recovery.sensor import Sensor, gather


class Residual(NamedTuple):
    """What a prior leaves of y. Each field is a per-sensor number."""

    noise_var: Array  # the evidence's next estimate: σ²·‖C⁻¹y‖² / tr C⁻¹
    freedom: Array  # the real numbers that it rests on


class Belief(NamedTuple):
    """What is expected of a noise variance, from other nodes or from earlier frames."""

    log_mean: Array
    log_variance: Array  # of the true values, without the error of their estimates


def starting_share(observations: int) -> float:
    """The share of y that is first taken for noise.

    A low start keeps weak indices in play. One observation would then only be overfitted, and with
    many the weak indices stand out anyway, so in both cases the start rises towards all of y.
    """
    leniency = (1 - 1 / observations) * min(1, constants.MANY_OBSERVATIONS / observations)
    return constants.START_NOISE**leniency


def residual_of(
    sensor: Sensor, white: Array, noise_var: Array, gain: Array | float = 1.0
) -> Residual:
    """`white` is the whitener of C / gain, for a covariance C that has this noise variance."""
    y, noise_var = sensor.y.astype(white.dtype, copy=False), noise_var / gain  # it may be single
    solved = product(adjoint(white), product(white, y))
    return _residual(sensor, noise_var**2 * matrix_energy(solved), noise_var * matrix_energy(white))


def residual_under(sensor: Sensor, variances: Array, noise_var: Array) -> Residual:
    _, phi, variances = gather(sensor, variances)
    if not has_few_columns(phi):
        return residual_of(sensor, whitener(phi, variances, noise_var), noise_var)
    mean, known = fit_few_columns(phi, sensor.y, variances, noise_var)
    return _residual(sensor, matrix_energy(sensor.y - phi @ mean), phi.shape[-2] - total(known))


def _residual(sensor: Sensor, energy: Array, spare_rows: Array) -> Residual:
    """From ‖y − Φμ‖² and σ²·tr C⁻¹, which counts the lost rows too."""
    rows, columns = sensor.y.shape[-2:]
    spare_rows = at_least(spare_rows - (rows - sensor.rows), constants.LEAST_GAMMA)
    noise_var = at_least(energy / columns / spare_rows, sensor.least_noise)
    return Residual(noise_var, spare_rows * sensor.snapshots)


def pooled(noise_var: Array, freedom: Array, belief: Belief) -> tuple[Array, Array]:
    """An estimate and its freedom, after adding an inverse-gamma prior that matches the belief.

    A node that is further off than chance explains widens the prior, and so keeps its own value.
    """
    offset = np.log(noise_var) - belief.log_mean
    # A variance estimated from few numbers is often far too small, and seldom far too large.
    surprise = at_least(np.expm1(offset) - offset, 0) * freedom / normal_limit() ** 2
    strength = 2 / at_least(belief.log_variance, offset**2 * (1 - 1 / at_least(surprise, 1)))
    both = freedom + strength
    return (freedom * noise_var + strength * np.exp(belief.log_mean)) / both, both


def log_chance_of_fit(shrunk: Array, before: Array | float, after: Array) -> Array:
    """Chernoff's bound on the log chance that given columns fit noise this well.

    They take a residual from `before` to `after` real numbers, and its variance by `shrunk`.
    """
    shrunk, taken = between(shrunk, 1e-300, 1), at_least(before - after, constants.LEAST_GAMMA)
    return after / 2 * np.log(shrunk) + taken / 2 * np.log1p((1 - shrunk) * after / taken)


def unbiased_log(noise_var: Array, freedom: Array) -> Array:
    """The mean of log(χ²_f/f) is about −1/f."""
    return np.log(noise_var) + 1 / at_least(freedom, 1)


def chance_limit(freedom: Array, tests: int = 1) -> Array:
    """The value that χ²_f/f passes only by a false alarm, after Wilson and Hilferty."""
    ninth = 2 / (9 * at_least(freedom, 1))
    return (1 - ninth + _normal_quantile(constants.FALSE_ALARM / tests) * np.sqrt(ninth)) ** 3


def normal_limit() -> float:
    """The value that a standard normal passes only by a false alarm."""
    return _normal_quantile(constants.FALSE_ALARM)


@cache
def _normal_quantile(chance: float) -> float:
    return math.fabs(NormalDist().inv_cdf(chance))
