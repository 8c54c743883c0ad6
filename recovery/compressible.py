"""The model for a stream of compressible frames, each of which starts from their usual spectrum.

With r = q/s, a sensor sees |r|² at each index: the energy there plus its clutter, times a χ². The
sensors' mean of that, less the clutter, is the next γ. This is a whole step to the fixed point,
where the fast update takes part of one. docs/protocol.md gives the vector that is sent.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask, inner, mean_power, total
from cbdsbl.recovery.config import CLUTTER, NOISE, SPREAD, values
from cbdsbl.recovery.estep import correlate, whitener
from cbdsbl.recovery.estimate import Recovered, recover_and_remember
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.memory import Memory

if TYPE_CHECKING:
    from cbdsbl.recovery.model import Model

_MARK = -8.0  # as SPREAD, which no shared γ has negative
_STEP = 1 / 512  # of an offer on the wire
_LEAST = 1 + constants.PRUNE_BELOW  # z


def is_spectrum(vector: Array) -> bool:
    """Whether every sensor behind this average used this model."""
    return bool(abs(vector[SPREAD] - _MARK) < _STEP / 2)


def has_usual_spectrum(learner: Learner) -> bool:
    """The model takes the clutter to be leakage, and alike at every index.

    With nearly as many rows as indices it is mostly noise, and a fitted encoder's is uneven.
    """
    config, sensor = learner.config, learner.sensor
    allowed = config.own_levels and config.prunes and config.precondition
    plain = sensor.samples.shape[-1] == 1 and 2 * config.rows <= config.n
    if not (allowed and plain and config.tol >= config.method.tol) or learner.expects_sparse:
        return False
    return bool(sensor.resolved) and not sensor.direct.any()


class UsualSpectrum:
    """`cold` makes the model to go on with, for an unusual frame or if some sensor has another."""

    own_levels, ballot, check_every = False, b"", constants.PROBE_EVERY
    checks_first, loose, coarse = True, False, True

    def __init__(self, learner: Learner, cold: Callable[[], "Model"]) -> None:
        self._learner, self._cold = learner, cold
        self._iteration, self._is_shared, self._is_usual = 0, True, True
        self._levels, self._usual = learner.state, np.ones(learner.config.n)
        if (memory := learner.memory) is not None:
            self._levels, self._usual = memory.state, np.exp(memory.earlier.mean_log_energy)
        self._energy = np.maximum(self._usual, _LEAST)

    def successor(self, told: bool) -> "Model":
        """A learner's probes must fall on the bridges', so it starts only after one."""
        goes_on = self._is_shared and self._is_usual
        if not goes_on and self._iteration % constants.PROBE_EVERY == 0:
            return self._cold().successor(told)
        return self

    def propose(self, nodes: int) -> Array:
        self._iteration += 1
        sensor, offer = self._learner.sensor, self._levels.copy()
        energy, clutter = self._energy, np.exp(offer[CLUTTER])
        if not sensor.silent:
            energy, clutter = self._look((energy - 1) * clutter, clutter)
        noise_var = sensor.noise_var or clutter / constants.BEAM_CLUTTER
        offer[NOISE], offer[SPREAD], offer[CLUTTER] = np.log(noise_var), _MARK, np.log(clutter)
        values(offer)[...] = np.log(clutter * (constants.LINEAR_ENERGY + energy))
        return offer

    def accepts(self, average: Array, active: Mask | None) -> bool:
        return is_spectrum(average)

    def adopt(self, agreed: Array, active: Mask | None) -> None:
        self._is_shared &= is_spectrum(agreed)
        if self._is_shared:
            table = _mean_offers(self._learner.sensor.snapshots, constants.LINEAR_ENERGY)
            self._energy = np.exp(np.interp(values(agreed) - agreed[CLUTTER], *table))
            self._levels = agreed

    def change(self, others: Array | None) -> float:
        """Under the tolerance if the usual spectrum has the shape of this frame's."""
        usual, now = (np.log(each) for each in (self._usual, self._energy))
        usual, now = usual - usual.mean(), now - now.mean()
        likeness = inner(usual, now) / np.sqrt(inner(usual, usual) * inner(now, now) + 1e-300)
        tol = self._learner.config.tol
        return float(tol * (1 - likeness) / (1 - constants.LIKE_USUAL)) if self._is_shared else 1.0

    def has_settled(self, change: float) -> bool:
        self._is_usual = change < self._learner.config.tol
        return self._is_usual

    def resume(self, state: Array, active: Mask | None) -> "Model":
        if not is_spectrum(state):
            return self._cold().resume(state, active)
        self._is_shared = True
        self.adopt(state, active)
        return self

    def conclude(self, nodes: int) -> tuple[Recovered, Memory | None]:
        state = self._levels.copy()
        values(state)[...], state[SPREAD] = np.log(self._energy - 1) + state[CLUTTER], 0
        self._learner.resume(state, self._energy > _LEAST + _STEP)
        return recover_and_remember(self._learner, nodes)

    def _look(self, gamma: Array, clutter: Array) -> tuple[Array, Array]:
        """The z that this sensor sees at each index, and its clutter."""
        sensor, heard = self._learner.sensor, self._learner.sensor.column_energy > 0
        noise_var = sensor.noise_var or constants.START_NOISE * clutter
        q, s = correlate(sensor.phi, sensor.y, whitener(sensor.phi, gamma, noise_var))
        fit = mean_power(q)
        scale, own = sensor.best_scale(gamma, fit, s), total(heard * (1 - gamma * s)) / total(s)
        return np.where(heard, fit / (scale * s + 1e-300), 1) * (1 + gamma / own), scale * own


@cache
def _mean_offers(observations: int, knee: float) -> tuple[Array, Array]:
    """The mean of ln(knee + z·χ²_d/d), and the ln z that gives it.

    A mean of z itself would be exact, but consensus on a quantity that spans five decades leaves
    errors larger than its small entries. This one is nearly linear where z is in doubt.
    """
    log_draw, log_energy = np.linspace(-14, 4, 200), np.linspace(np.log(_LEAST), 30, 200)
    chance = np.exp(observations / 2 * (log_draw - np.expm1(log_draw)))
    return np.log(knee + np.exp(log_energy[:, None] + log_draw)) @ chance / chance.sum(), log_energy
