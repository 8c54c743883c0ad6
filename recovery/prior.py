"""From the network's raw γ to the prior on x, by weighing two accounts of it.

The raw γ(i) plus the clutter τ is the energy that the nodes see at index i. It is a mean of d
squares, so with z = 1 + γ/τ and t the true value of that ratio, z is distributed as t·χ²_d/d.

- *Sparse*: t is 1 at most indices, and anything at a few.
- *Compressible*: t is inverse-gamma around what the neighbours and earlier frames predict.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask, at_least, between, inner, largest, total
from cbdsbl.recovery.noise import normal_limit

_CUT_MEAN = 1 / math.sqrt(2 * math.pi)  # of max(a standard normal, 0)
_CUT_VARIANCE = 1 / 2 - _CUT_MEAN**2
_DECISIVE = 30.0  # log odds past which nothing changes, and exp() is still safe


class Earlier(NamedTuple):
    """What earlier frames say about each index."""

    log_energy: Array  # log z in the last frame
    mean_log_energy: Array  # since the index last changed
    frames: Array  # that this mean rests on
    mean_tail_evidence: Array


def infer_presence(
    energy: Array, observations: int, rows: float | None, earlier: Earlier | None, strictness: float
) -> Array:
    """The chance that each index is in use, from z. Its prior odds are n^−strictness.

    `rows` is the nodes' mean m if they learn the noise, and None if they know it.
    """
    log_energy, log_odds = np.log(energy), -strictness * math.log(energy.shape[-1])
    penalty = observations / 2 * log_energy + _occam(log_energy, observations)
    log_factor = observations / 2 * (energy - 1) - penalty
    for _ in range(0 if rows is None else 2):
        # A learnt τ is itself uncertain, which turns the χ² test into an F test. Its freedom
        # depends on the number in use, which the first pass counts for the second.
        used = total(_chance(log_factor + log_odds))
        both = observations * (1 + at_least(rows - used, 1))
        log_factor = both / 2 * np.log1p(observations * (energy - 1) / both) - penalty
    if earlier is None:
        return _chance(log_factor + log_odds)
    return _with_persistence(log_factor, log_odds, lasting(energy, observations, earlier))


def doubt_stragglers(presence: Array, energy: Array) -> Array:
    """Lower the odds of indices that lie nearer to the clutter than to any index that is certain.

    After k indices of one kind, the next is of another with a chance of 1/(k + 1).
    """
    certain = presence > 1 - math.exp(-_DECISIVE)
    weakest = -largest(np.where(certain, -energy, -np.inf))
    lowered = presence / (presence + (1 - presence) * (total(certain) + 1))
    presence = np.where(energy**2 < weakest, lowered, presence)
    # A support must also be more, as a whole, than pure noise would give by a false alarm.
    likely = between(presence, 0.5, 1 - math.exp(-_DECISIVE))
    return presence * (total(np.log(likely / (1 - likely))) > -math.log(constants.FALSE_ALARM))


def lasting(energy: Array, observations: int, earlier: Earlier) -> Array:
    """The chance that an index was in use over the earlier frames, and is as strong now.

    Their mean finds indices that are too weak to stand out in any one of them.
    """
    deviation = math.sqrt(2 / observations)
    past = np.maximum(earlier.mean_log_energy - _CUT_MEAN * deviation, 0)
    evidence = earlier.frames * observations / 2 * (np.expm1(past) - past)
    was_used = _chance(evidence - math.log(energy.shape[-1] / constants.FALSE_ALARM))
    return was_used * ~has_changed(np.log(energy), observations, earlier)


def has_changed(log_energy: Array, observations: int, earlier: Earlier) -> Mask:
    """Whether each index is further from its mean than chance explains."""
    variance = 2 / observations * (1 + 1 / earlier.frames)
    return (log_energy - earlier.mean_log_energy) ** 2 > normal_limit() ** 2 * variance


def tail_evidence(energy: Array, presence: Array, observations: int) -> Array:
    """The log likelihood ratio for signal among the indices that do not stand out.

    If they hold only noise, their z − 1 is a normal of variance 2/d cut off at zero, and owes
    nothing to its neighbours. A tail of weak coefficients raises it, and makes neighbours alike.
    """
    unused = presence <= 0.5
    count, weight = at_least(total(unused), 1), unused.astype(float)
    # Half of them should be at zero. If the middle one of that half is not, γ is still falling.
    ranked = np.where(unused, energy, np.inf)
    ranked.sort()
    middle = (count // 4).astype(int)
    lag = np.take_along_axis(ranked, middle, axis=-1) if middle.ndim else ranked[middle]
    excess = total(np.where(unused, energy - lag, 0.0)) / count / math.sqrt(2 / observations)
    raised = count / 2 * at_least(excess - _CUT_MEAN, 0) ** 2 / _CUT_VARIANCE

    log_energy = np.log(energy)
    own = (log_energy - inner(log_energy, weight) / count) * weight
    near = neighbour_means(log_energy)  # (..., widths, n)
    near = (near - near @ (weight / count)[..., None]) * weight[..., None, :]
    shared = np.maximum((near @ own[..., None])[..., 0], 0.0)
    alike = largest(shared * shared / (inner(own, own) * np.vecdot(near, near) + 1e-300))
    return raised - at_least(count - 2, 0) / 2 * np.log(at_least(1 - alike, constants.LEAST_NOISE))


def tail_limit() -> float:
    """The evidence that noise alone passes by a false alarm, in any of `tail_evidence`'s tests."""
    return math.log((1 + constants.WIDTHS) / constants.FALSE_ALARM)


def is_compressible(evidence: Array, earlier: Earlier | None) -> Mask:
    """A stream keeps its kind from frame to frame, so the usual frame's evidence counts too."""
    if earlier is not None:
        evidence = at_least(evidence, earlier.mean_tail_evidence)
    return evidence > tail_limit()


def infer_spectrum(energy: Array, observations: int, earlier: Earlier | None) -> Array:
    """The posterior t − 1 of a compressible signal."""
    prediction = _predict(np.log(energy), earlier)
    d, strength = observations, _grid(constants.STRENGTHS, energy)
    constant = tuple(
        math.lgamma((d + nu) / 2) - math.lgamma(nu / 2) + nu / 2 * math.log(nu / 2)
        for nu in constants.STRENGTHS
    )
    pooled = d * energy + strength * np.exp(prediction)
    evidence = (
        energy.shape[-1] * _grid(constant, energy)
        + strength / 2 * total(prediction)
        - (d + strength) / 2 * total(np.log(pooled / 2))
    )
    return np.maximum((_weigh(evidence) / (d + strength) * pooled).sum(axis=0) - 1, 0)


def beside_stronger(ratio: Array, overlap: Array, observations: int) -> Array:
    """The share of each column that a stronger neighbour leaves unexplained, given γ/τ.

    Without this, the noise on a strong index would pass for signal on the columns beside it. Where
    the data cannot tell which of the two is in use, both keep their share.
    """
    distinct = np.maximum(ratio[..., :-1], ratio[..., 1:]) * (1 - overlap)
    told_apart = observations / 2 * distinct**2 / (1 + distinct) > -math.log(constants.FALSE_ALARM)
    taken, left, right = np.zeros_like(ratio), ratio[..., :-1], ratio[..., 1:]
    overlap = overlap * told_apart
    taken[..., 1:] = overlap * left / (1 + left) * (left > right)
    taken[..., :-1] = np.maximum(taken[..., :-1], overlap * right / (1 + right) * (right > left))
    return 1 - taken


def neighbour_means(values: Array) -> Array:
    """For each width, the mean of every index's neighbours, without itself. None is negative.

    (..., n) gives (..., widths, n).
    """
    n = values.shape[-1]
    low, high, count = _windows(n, constants.WIDTHS, constants.WIDTH_RATIO)
    sums = np.zeros((*values.shape[:-1], n + 1))
    np.add.accumulate(values, axis=-1, out=sums[..., 1:])
    around = sums.take(high, axis=-1) - sums.take(low, axis=-1) - values[..., None, :]
    means: Array = np.maximum(around, 0.0) / count  # rounding can undershoot
    return means


@lru_cache(maxsize=4)
def _windows(n: int, widths: int, ratio: float) -> tuple[Array, Array, Array]:
    """Where each index's windows start and end, and how many neighbours they hold."""
    index, width = np.arange(n), np.array([[round(ratio**step)] for step in range(widths)])
    low, high = np.maximum(index - width, 0), np.minimum(index + width + 1, n)
    return low, high, np.maximum(high - low - 1.0, 1)


def _occam(log_energy: Array, observations: int) -> Array:
    """An index in use may have any log t up to the largest, and the data narrow that to a band."""
    band = math.sqrt(4 * math.pi / observations)
    return np.log1p(largest(log_energy) / band)


def _with_persistence(log_factor: Array, log_odds: float, lasting: Array) -> Array:
    kept = _grid(constants.PERSISTENCE, log_factor) * lasting
    chance = kept + (1 - kept) * (1 / (1 + math.exp(min(-log_odds, _DECISIVE))))
    in_use, unused = np.log(chance) + log_factor, np.log1p(-chance)
    weights = _weigh(total(np.logaddexp(in_use, unused)))
    return np.add.reduce(weights * _chance(in_use - unused))


def _predict(log_energy: Array, earlier: Earlier | None) -> Array:
    """log z by least squares on its neighbours and its past."""
    design, n = neighbour_means(log_energy), log_energy.shape[-1]
    if earlier is not None:
        usual = earlier.mean_log_energy
        past = np.array([earlier.log_energy, usual, neighbour_means(usual)[0]])
        design = np.concatenate([design, np.broadcast_to(past, (*design.shape[:-2], 3, n))], -2)
    design -= total(design) / n
    level = total(log_energy) / n
    centred = log_energy - level
    # A ridge of the residual's variance is a unit normal prior on each weight.
    ridge = inner(centred, centred) / n + constants.LEAST_NOISE
    gram = design @ design.mT + ridge[..., None] * np.eye(design.shape[-2])
    weights = np.linalg.solve(gram, design @ centred[..., None])
    return level + (weights.mT @ design)[..., 0, :]


def _grid(points: tuple[float, ...], like: Array) -> Array:
    """The points on a new first axis."""
    return np.array(points).reshape(-1, *[1] * like.ndim)


def _weigh(evidence: Array) -> Array:
    """The posterior of a grid's points."""
    weights = np.exp(evidence - np.maximum.reduce(evidence))
    return weights / np.add.reduce(weights)


def _chance(log_odds: Array) -> Array:
    return np.reciprocal(1.0 + np.exp(np.minimum(-log_odds, _DECISIVE)))
