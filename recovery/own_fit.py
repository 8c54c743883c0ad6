"""A sensor's own model of its y, given the agreed γ: its prior, its support and its noise."""

import math
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import (
    Array,
    Mask,
    adjoint,
    anywhere,
    at_least,
    at_most,
    either,
    mean_power,
    total,
)
from cbdsbl.recovery.config import CLUTTER, NOISE
from cbdsbl.recovery.estep import correlate, correlate_under, whitener
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.noise import chance_limit, log_chance_of_fit, residual_of, residual_under
from cbdsbl.recovery.prior import doubt_stragglers, infer_spectrum, lasting, neighbour_means
from cbdsbl.recovery.sensor import Sensor, gather


class OwnFit(NamedTuple):
    """A sensor's own model of its y."""

    prior: Array
    support: Mask
    noise_var: Array
    freedom: Array  # of the noise variance
    unexplained: Array  # the part of the noise variance that may be signal
    has_tail: Mask | bool = False


def fit_sparse(learner: Learner, presence: Array) -> OwnFit:
    """γ on the support and zero elsewhere, with this sensor's own extra indices if it has any."""
    sensor, gamma, energy = learner.sensor, learner.kept_gamma, learner.energy
    if (earlier := learner.earlier) is not None:  # a steady index has its mean strength
        share = lasting(energy, learner.observations, earlier) * (1 - 1 / (earlier.frames + 1))
        usual = np.expm1(earlier.mean_log_energy) * learner.level(CLUTTER)
        gamma = gamma + share * (usual / np.maximum(learner.relative_columns, 1e-300) - gamma)
    presence = doubt_stragglers(presence, energy)
    support = presence > 0.5
    if learner.config.faithful:
        strength = gamma * sensor.column_energy / sensor.mean_column_energy
        support &= strength > constants.PAPER_THRESHOLD * learner.level(NOISE)
    if learner.config.method.faithful:
        support &= ~sensor.silent
    weights = support.astype(float)
    if learner.config.learn_noise:  # a doubtful index may be in use, and counts as far as it is
        weights = presence * (presence > constants.DOUBTFUL) * (total(support) > 0)
    variances = learner.gain * gamma * weights
    if learner.config.precondition:
        variances = variances * _own_gain(learner, variances) ** (1 - learner.alike)
    fit = _with_noise(learner, variances, support)
    if learner.config.faithful:
        return fit._replace(noise_var=learner.noise_var)
    if not anywhere(suspect := (fit.unexplained > 0) & ~sensor.silent):
        return fit
    extra, chance = _extra_indices(sensor, fit)
    limit = math.log(constants.FALSE_ALARM)
    extra = extra * (suspect & (chance < limit / 2))
    if not extra.any():
        return fit
    repaired = _with_noise(learner, variances + extra, support | (extra > 0))
    # Leaving just the expected noise is a second test, and then the two share the false alarm.
    believed = (total(extra) > 0) & ((chance < limit) | (repaired.unexplained == 0))
    return choose(believed, repaired, fit)


def _with_noise(learner: Learner, variances: Array, support: Mask) -> OwnFit:
    """Fit the noise to a sparse prior. Noise beyond what was expected is unexplained."""
    sensor, noise_var = learner.sensor, _low_noise(learner)
    given, remembered = sensor.noise_var, learner.remembered_noise
    if given is not None:
        own = residual_under(sensor, variances, given)
        excess = own.noise_var > given * chance_limit(own.freedom)
        if anywhere(excess):
            own = residual_under(sensor, variances, either(excess, own.noise_var, given))
        noise_var = either(excess, at_least(own.noise_var, given), given)
        return OwnFit(variances, support, noise_var, given + np.inf, noise_var - given)
    for _ in range(constants.REFITS):
        own = residual_under(sensor, variances, noise_var)
        noise_var, freedom = learner.likely_noise(own)
    belief = remembered or learner.network_noise
    expected = np.exp(belief.log_mean)
    limit = chance_limit(2 / (belief.log_variance + 2 / own.freedom))
    if remembered is None:
        # A dense signal looks like noise, unless y has room outside the columns' span. So noise
        # is believed only if the support explains more of y, here and in the network.
        here = 2 * noise_var * sensor.rows < sensor.energy
        elsewhere = total(learner.energy * support) > learner.rows
        believed = here & elsewhere
        expected = expected * (believed | (sensor.rows > support.shape[-1]))
    unexplained = at_least(own.noise_var - expected, 0) * (own.noise_var > expected * limit)
    return OwnFit(variances, support, noise_var, freedom, unexplained)


def _low_noise(learner: Learner) -> Array:
    """Where to refit from. From above, a noise that has swallowed part of the signal can stay."""
    if learner.sensor.noise_var is not None:
        return learner.sensor.noise_var
    return at_most(learner.noise_var, np.exp(learner.network_noise.log_mean))


def _own_gain(learner: Learner, variances: Array) -> Array:
    """A factor on the prior that fits this sensor better: one step, held near 1."""
    sensor = learner.sensor
    _, phi, variances = gather(sensor, variances)
    q, s = correlate_under(phi, sensor.y, variances, _low_noise(learner))
    return sensor.best_scale(variances, mean_power(q), s)


def _extra_indices(sensor: Sensor, fit: OwnFit) -> tuple[Array, Array]:
    """Variances for the few indices that best explain the residual, and their log chance."""
    n, noise_var = (
        fit.prior.shape[-1],
        np.maximum(fit.noise_var - fit.unexplained, sensor.least_noise),
    )
    white = _whitener_under(sensor, fit.prior, noise_var)
    before = residual_of(sensor, white, noise_var)
    added, best = np.zeros_like(fit.prior), np.zeros_like(fit.prior)
    least = np.zeros_like(noise_var)
    for count in range(1, min(constants.MOST_REPAIRS, n) + 1):
        q, s = correlate(sensor.phi, sensor.y, white)
        gain = mean_power(q) / (s + 1e-300) * (~fit.support & (added == 0))
        chosen = np.arange(n) == gain.argmax(axis=-1, keepdims=True)
        added = added + chosen * np.maximum(gain - 1, 0) / (s + 1e-300)
        white = _whitener_under(sensor, fit.prior + added, noise_var)
        after = residual_of(sensor, white, noise_var)
        shrunk = after.noise_var / before.noise_var
        chance = log_chance_of_fit(shrunk, before.freedom, after.freedom)
        chance += math.log(math.comb(n, count))
        best, least = np.where(chance < least, added, best), np.minimum(chance, least)
    return best, least


def fit_compressible(learner: Learner, presence: Array) -> OwnFit:
    """The network fixes the shape of the strong indices. The weak ones are below its clutter, so
    this sensor's own evidence shares the rest of y out among a few smooth shapes and the noise.
    """
    sensor, relative = learner.sensor, learner.relative_columns
    spectrum = infer_spectrum(learner.energy, learner.observations, learner.earlier)
    standing = spectrum / (spectrum + 1)
    # These are only starting points: each part gets a factor of its own below.
    weak = spectrum * (1 - standing)
    skirts = neighbour_means(standing * presence)[..., 1:, :]  # of the strong indices
    shapes = np.concatenate([weak[..., None, :], skirts], axis=-2) / constants.WIDTHS
    strong, floor = (spectrum * standing)[..., None, :], neighbour_means(weak)[..., -1:, :]
    parts = np.moveaxis(np.concatenate([strong, floor, shapes], axis=-2), -2, 0)
    parts *= learner.gain * learner.level(CLUTTER) / np.where(relative > 0, relative, np.inf)
    given = sensor.noise_var
    noise_var = learner.noise_var * constants.START_NOISE if given is None else given
    # Under the network's γ, a direct index that is strong at this sensor alone would be lost.
    direct, measured = sensor.direct, np.zeros(relative.shape)
    if anywhere(fitted := total(direct) > 0):
        measured = mean_power(adjoint(sensor.phi) @ sensor.y) * direct
        measured /= np.where(direct, sensor.column_energy, 1) ** 2
        parts *= ~direct
    for _ in range(constants.REFITS):
        together = np.add.reduce(parts)
        white = whitener(sensor.phi, together + measured, noise_var)
        q, s = correlate(sensor.phi, sensor.y, white)
        fit = mean_power(q)
        scales = sensor.best_scale(parts, fit, s)
        if anywhere(fitted):  # a fitted encoder leaves too few rows to give each part a factor
            scales = np.where(fitted, sensor.best_scale(together, fit, s), scales)
        parts *= scales
        if given is None:
            noise_var = residual_of(sensor, white, noise_var).noise_var
    unexplained = noise_var if given is None else np.zeros_like(given)
    prior = np.add.reduce(parts) + measured
    return OwnFit(prior, presence > 0.5, noise_var, noise_var + np.inf, unexplained, True)


def _whitener_under(sensor: Sensor, variances: Array, noise_var: Array) -> Array:
    _, phi, variances = gather(sensor, variances)
    return whitener(phi, variances, noise_var)


def choose(where: Mask, these: OwnFit, others: OwnFit) -> OwnFit:
    return OwnFit._make(np.where(where, *pair) for pair in zip(these, others, strict=True))
