"""The model for sensors that hear an index at different levels: they share only the support.

Each offers its evidence for every index, and fits its own levels on the indices whose summed
evidence is beyond chance. docs/protocol.md gives the vector that is sent.
"""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask, total
from cbdsbl.recovery.config import CLUTTER, LEVELS, NO_PRUNING, SPREAD, SolverConfig, values
from cbdsbl.recovery.estimate import Recovered, estimate
from cbdsbl.recovery.judge import is_white, unevenness
from cbdsbl.recovery.levels import LevelFitter, Levels
from cbdsbl.recovery.memory import Memory
from cbdsbl.recovery.noise import chance_limit
from cbdsbl.recovery.own_fit import OwnFit
from cbdsbl.recovery.sensor import Sensor

_MARKS = np.zeros(LEVELS)
_MARKS[SPREAD], _MARKS[CLUTTER] = -32.0, NO_PRUNING  # no shared γ has a negative spread
_LINEAR = 16.0  # evidence up to which an offer grows in proportion, and then as its logarithm
ANY_POWER = 1e100  # the others' evidence does not depend on this sensor's level
_STEP = 1 / 512  # of an offer on the wire


def is_evidence(vector: Array) -> bool:
    """Whether every sensor behind this average offered evidence, and none a γ."""
    return bool(abs(vector[SPREAD] - _MARKS[SPREAD]) < _STEP / 2)


def may_differ(sensor: Sensor, config: SolverConfig) -> bool:
    """One snapshot says too little of a level, and unresolved columns share theirs."""
    allowed = bool(config.own_levels) and not config.method.faithful
    return allowed and sensor.samples.shape[-1] > 1 and bool(sensor.resolved & ~sensor.silent)


def starts_alone(
    sensor: Sensor, config: SolverConfig, memory: Memory | None = None
) -> "OwnLevels | None":
    """With many snapshots own levels cost nothing, so a sensor that finds a few needs no γ."""
    if sensor.snapshots < constants.MANY_SNAPSHOTS or not may_differ(sensor, config):
        return None
    model = OwnLevels(sensor, config, memory)
    return model if model.is_sparse_alone else None


class OwnLevels:
    """`shared` is this sensor's answer under the shared γ, if the solve began with that,
    and `likely` the indices that stood out in it.
    """

    own_levels, ballot, check_every = True, b"", 1
    checks_first = loose = coarse = False

    def __init__(
        self,
        sensor: Sensor,
        config: SolverConfig,
        memory: Memory | None = None,
        shared: Recovered | None = None,
        likely: Mask | None = None,
    ) -> None:
        self._sensor, self._config, self._memory, self._shared = sensor, config, memory, shared
        self._fitter, self._nodes = LevelFitter(sensor), config.nodes
        self._agreed: Array | None = None
        self._before: Array | None = None
        self._refits = 0
        nothing = np.zeros(config.n)
        self._support = nothing > 0 if likely is None else likely
        self._fitted_on = self._support
        self._levels = Levels(nothing, float(sensor.least_noise), nothing, 0.0, 1)
        if not sensor.silent:
            start = (nothing, None) if shared is None else self._shared_prior(shared)
            self._levels = self._fitter.search(self._support, *start)

    @property
    def is_sparse_alone(self) -> bool:
        """Whether a few indices explain y, so that this sensor's evidence needs no start."""
        levels = self._levels
        fits = levels.dispersion < chance_limit(np.array(levels.freedom))
        most = self._fitter.numbers // 4 if fits else self._fitter.numbers // 8 * (self._nodes > 1)
        return bool(np.count_nonzero(levels.variances) <= most)

    def beats_shared(self, tests: int) -> bool:
        """A likelihood-ratio test. `tests` sensors make it, and share one false alarm."""
        gain, fitted = self._gain_over_shared()
        return bool(2 * gain > fitted * chance_limit(np.array(fitted), tests))

    def successor(self, told: bool) -> "OwnLevels":
        return self

    def propose(self, nodes: int) -> Array:
        self._nodes = nodes
        if self._refits < constants.MOST_SEARCHES:
            self._refits += self._refit()
        return np.concatenate((self._offer(), _MARKS))

    def accepts(self, average: Array, active: Mask | None) -> bool:
        return is_evidence(average) and (active is None or bool(active.all()))

    def adopt(self, agreed: Array, active: Mask | None) -> None:
        self._before = self._agreed
        if self.accepts(agreed, active):
            self._agreed = values(agreed)
            self._support = self._agreed > self._threshold
        else:
            self._before = None

    def change(self, others: Array | None) -> float:
        """The largest move, or gap to `others`, as a share of the way to the threshold."""
        if self._agreed is None or self._before is None:
            return 1.0
        gap = abs(self._agreed - self._before)
        if others is not None:
            gap = np.maximum(gap, abs(values(others) - self._agreed).max(axis=0))
        way = abs(self._agreed - self._threshold)
        share = float((np.maximum(gap - _STEP, 0) / (way + _STEP)).max())
        return min(share * self._config.method.tol / constants.SETTLED_SHARE, 1.0)

    def has_settled(self, change: float) -> bool:
        return change < self._config.tol

    def resume(self, state: Array, active: Mask | None) -> "OwnLevels":
        self.adopt(state, active)
        return self

    def conclude(self, nodes: int) -> tuple[Recovered, Memory | None]:
        self._nodes = nodes
        if self._agreed is not None:
            self._support = self._agreed > self._threshold
        self._refit()
        sensor, levels, own = self._sensor, self._levels, self._offer()
        agreed = own if self._agreed is None else self._agreed
        support = self._support | (levels.variances > 0)
        gamma = np.sinh(np.maximum(agreed, 0)) * self._support
        gamma /= gamma.sum() or 1
        gain, fitted = self._gain_over_shared()
        if self._shared is not None and gain < fitted:  # Akaike's criterion
            found = self._shared._replace(support=self._support | self._shared.support, gamma=gamma)
            return found, self._memory
        shared = self._support
        if nodes > 1 and self._agreed is not None:  # what the others found without this sensor
            least = least_mean_offer(nodes - 1, constants.FALSE_ALARM)
            shared = shared & (nodes * agreed - own > (nodes - 1) * least)
        unexplained, dense = self._unexplained(shared), 4 * total(support) > len(support)
        if dense and not sensor.silent:
            levels = self._fitter.with_tail(levels)
        elif sensor.snapshots < constants.MANY_SNAPSHOTS and not sensor.silent:
            levels = self._fitter.pooled(levels, support)
        noise_var = np.array(levels.noise_var)
        fit = OwnFit(levels.variances, support, noise_var, noise_var + np.inf, unexplained, dense)
        return estimate(sensor, fit, gamma, shared * ANY_POWER, self._config), self._memory

    def _unexplained(self, shared: Mask) -> Array:
        """The part of the fitted noise that is not white, or is more than was given."""
        sensor, levels, share = self._sensor, self._levels, 0.0
        if self._nodes > 1 and 2 * total((levels.variances > 0) & ~shared) > sensor.rows:
            return sensor.energy / sensor.rows  # so many columns of its own could fit any y
        if levels.dispersion > chance_limit(np.array(levels.freedom)):
            share = math.sqrt((levels.misfit - levels.freedom) * 2 / sensor.snapshots / sensor.rows)
        if sensor.noise_var is not None:
            spare = (sensor.rows - np.count_nonzero(levels.variances)) * sensor.snapshots
            if levels.noise_var > sensor.noise_var * chance_limit(spare):
                share = max(share, 1 - sensor.noise_var.item() / levels.noise_var)
        elif not self._support.any() and sensor.rows <= self._config.n:  # it may be a dense signal
            share = max(share, not is_white(sensor, unevenness(sensor.phi, sensor.rows)))
        return np.array(min(share, 1) * levels.noise_var)

    @property
    def _threshold(self) -> float:
        return least_mean_offer(self._nodes, constants.FALSE_ALARM / self._config.n)

    def _refit(self) -> bool:
        """Whether the support has changed since the last fit."""
        if self._sensor.silent or np.array_equal(self._support, self._fitted_on):
            return False
        levels, self._fitted_on = self._levels, self._support
        self._levels = self._fitter.search(self._support, levels.variances, levels.noise_var)
        return True

    def _gain_over_shared(self) -> tuple[float, int]:
        """In log likelihood, and the numbers that were fitted for it."""
        levels, likelihood = self._levels, self._fitter.log_likelihood
        fitted = int(np.count_nonzero(self._fitted_on | (levels.variances > 0))) + 1
        if self._shared is None or self._sensor.silent:
            return 0.0, fitted
        own = likelihood(levels.variances, levels.noise_var)
        return own - likelihood(*self._shared_prior(self._shared)), fitted

    def _offer(self) -> Array:
        return offer_of(self._levels.evidence / self._levels.dispersion)

    def _shared_prior(self, shared: Recovered) -> tuple[Array, float]:
        return shared.prior / (self._sensor.column_energy + 1e-300), float(
            shared.prior_noise.item()
        )


def offer_of(evidence: Array) -> Array:
    """The log Bayes factor for an index that a sensor may or may not hear, compressed."""
    odds = -constants.HEARING_COST
    return np.arcsinh((np.logaddexp(0, evidence + odds) - np.logaddexp(0, odds)) / _LINEAR)


@lru_cache(maxsize=64)
def least_mean_offer(nodes: int, chance: float) -> float:
    """The mean offer that a free index passes with this chance.

    At a free index the evidence is half the square of a normal's positive part. The sum's
    distribution is that of one offer, convolved with itself.
    """
    edges = np.linspace(0, 8, 801)
    chances = np.diff([0, *map(NormalDist().cdf, edges)])
    steps = np.rint(offer_of(edges**2 / 2) / _STEP * 4).astype(int)
    one = np.bincount(steps, chances)
    size = 2 ** math.ceil(math.log2(2 * len(one) + 4 * nodes * (chances @ steps)))
    total = np.fft.irfft(np.fft.rfft(one, size) ** nodes, size)
    passed = np.cumsum(total[::-1])[::-1] > chance
    return float(np.count_nonzero(passed) * _STEP / 4 / nodes)
