"""The first release's way with unknown noise, for runs that include one of its agents.

There γ absorbs the noise, and fitted rules cut it out again. All nodes of a run must treat γ alike,
so today's nodes do the same while such a node or coordinator takes part. No other run uses this.
"""

import math
from functools import cache

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, total
from cbdsbl.recovery.config import CLUTTER, NOISE, Method, SolverConfig
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.memory import Memory
from cbdsbl.recovery.noise import residual_under
from cbdsbl.recovery.own_fit import OwnFit
from cbdsbl.recovery.sensor import Sensor

_WORKING_NOISE = 1e-6  # of y's energy
_DAMPING = 0.03  # of the lowest quarter of γ; with none, a nearly square phi is simply inverted
_TAIL_KEPT = 0.6  # of the small γ, when the signal is compressible rather than sparse
_GAP_NONE, _GAP_CLEAR = 0.8, 1.4  # log of the gap in γ above the tail
_ORDER_PENALTY = 1.6  # log evidence, in units of log n, that one more index must bring
_MISFIT = 0.4  # or this much per observation, since the evidence below is only approximate
# Where m is near n, a cut that leaves almost no tail would seem to leave almost no noise. So a
# tail counts as at least this share of the indices.
_LEAST_TAIL = 0.5
# A sparse signal shows as a gap in log γ, so a cut there earns this many penalties for each unit
# of gap within these bounds. Finding no signal at all counts as a middling gap.
_GAP_REWARD, _GAP_BOUNDS, _GAP_OF_NOTHING = 1.1, (0.9, 2.9), 1.5


class _AbsorbsNoise(Learner):
    def __init__(self, sensor: Sensor, config: SolverConfig, memory: Memory | None = None) -> None:
        super().__init__(sensor, config)
        self._least = self.noise_var = _WORKING_NOISE * sensor.energy / sensor.rows
        self.state[..., NOISE, None] = self._log_noise

    @property
    def _log_noise(self) -> Array:
        return np.log(self._least / self._column_scale)

    def _working_prior(self) -> Array:
        quarter = max(1, self.config.n // 4)
        least = np.partition(self.gamma, quarter - 1, axis=-1)[..., :quarter]
        self.noise_var = self._least + _DAMPING * total(least) / quarter * self._column_scale
        return self.kept_gamma

    def _update_noise(self, white: Array) -> Array:
        return self._log_noise

    def _update_gain(self, prior: Array, fit: Array, s: Array) -> None:
        pass

    def _pool_gain(self) -> None:
        pass

    def _vote(self, gamma: Array, prior: Array, fit: Array, s: Array, clutter: Array) -> Array:
        typical = 1 / (gamma + self.level(CLUTTER))
        if not self.config.prunes:  # EM's own step
            return (fit - s) / typical
        typical = np.maximum(typical, s / constants.MOST_WEIGHT)
        return np.minimum((fit - s) / typical, constants.MOST_RISE)


@cache
def absorbing_noise(method: Method) -> Method:
    """The method as the first release runs it."""
    learner = type(method.learner.__name__, (_AbsorbsNoise, method.learner), {})
    return method._replace(learner=learner, fit=_fit)


def _fit(learner: Learner) -> OwnFit:
    sensor, gamma = learner.sensor, learner.kept_gamma
    strength = gamma * learner.relative_columns
    cut, noise, gap = _split_signal(
        strength, learner.level(NOISE), learner.config.rows, learner.observations
    )
    support = strength > cut
    # With no gap above it, the tail is partly signal, and zeroing it would lose that part.
    kept = _TAIL_KEPT * np.clip((_GAP_CLEAR - gap) / (_GAP_CLEAR - _GAP_NONE), 0, 1)
    prior = np.where(support, gamma, kept * gamma)
    noise_var = shared = (learner.level(NOISE) + (1 - kept) * noise) * sensor.mean_column_energy
    freedom = np.full_like(shared, np.inf)
    if sensor.noise_var is None:
        for _ in range(3):
            noise_var, freedom = residual_under(sensor, prior, noise_var)
        noise_var, freedom = (
            np.where(kept > 0, shared, noise_var),
            np.where(kept > 0, np.inf, freedom),
        )
    else:
        noise_var = sensor.noise_var
    doubtful = (kept > 0) | ~support.any(axis=-1, keepdims=True)
    return OwnFit(prior, support, noise_var, freedom, shared * doubtful)


def _split_signal(
    gamma: Array, least_noise: Array, rows: float, observations: int
) -> tuple[Array, Array, Array]:
    """Split a γ (..., n) that has absorbed unknown noise into K signal indices and a tail.

    K maximises the evidence of "the K largest, plus white noise with the tail's energy", less a
    penalty per index. The evidence is taken at its expected value, which depends on γ alone.
    Returns the largest γ of the tail, the noise variance, and the log of the gap above the tail.
    """
    n = gamma.shape[-1]
    rank = max(1, min(round(rows), n))
    ranked = -np.sort(-gamma, axis=-1)
    tails = np.cumsum(ranked[..., ::-1], axis=-1)[..., ::-1][..., :rank]
    noise = tails * np.maximum(1, _LEAST_TAIL * n / (n - np.arange(rank))) / rank + least_noise
    # Each further column brings a new direction with this share of its energy.
    novel = ranked[..., :rank] * (1 - np.arange(rank) / rank)
    penalty = max(_ORDER_PENALTY * math.log(n), _MISFIT * observations)
    cost = np.empty_like(noise)
    for order in range(rank):
        level = noise[..., order, None]
        log_det = total(np.log(novel[..., :order] + level)) + (rank - order) * np.log(level)
        cost[..., order, None] = observations / 2 * log_det + penalty * order
    cost[..., n - n // 10 + 1 :] = np.inf  # a few stray γ are no sample of the noise
    gaps = -np.diff(np.log(ranked[..., :rank] + least_noise), axis=-1, prepend=0)
    gaps[..., 0] = _GAP_OF_NOTHING
    best = (cost - _GAP_REWARD * penalty * np.clip(gaps, *_GAP_BOUNDS)).argmin(
        axis=-1, keepdims=True
    )
    cut, tail, gap = (np.take_along_axis(each, best, axis=-1) for each in (ranked, noise, gaps))
    return cut, tail, np.where(best == 0, np.inf, gap)
