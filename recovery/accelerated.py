"""The fast update: EM's direction, taken in log γ with a longer stride.

EM moves log γ by about γ·(|q|² − s), which vanishes for the small γ that most need to move. Here
the factor is γ + τ. Since s is near 1/(γ + τ), that is close to a Newton step for every index;
and since all sensors use the same factor, the fixed points are still those of M-SBL.
"""

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import (
    Array,
    Mask,
    adjoint,
    anywhere,
    at_least,
    either,
    inner,
    largest,
    matrix_energy,
    mean_power,
)
from cbdsbl.recovery.config import CLUTTER, values
from cbdsbl.recovery.estep import correlate_under
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.noise import chance_limit
from cbdsbl.recovery.sensor import gather

_CHANCE_OF_GOING_ON = 0.1


class AcceleratedLearner(Learner):
    """Safeguarded ascent of the evidence p(Y; γ) in log γ."""

    _final: Mask | None = None  # the indices that may be in an answer that stood at the last check

    @property
    def loose(self) -> bool:
        return self._may_end_early and self.iteration <= constants.FALLING

    def change(self, others: Array | None = None) -> Array:
        """γ may go on moving once the answer no longer would."""
        change, tol = super().change(others), self.config.tol
        if not (self._may_end_early and self.may_stop):
            return change
        self._final = None
        if not anywhere(change >= tol):
            return change
        support = self.presence() > 0.5
        share = self._answer_change(support)
        self._final = support | (share >= tol) | (change < tol)[..., None]
        return np.minimum(change, share[..., 0] if share.ndim else share)

    def finish(self) -> None:
        """An unused index whose γ is falling behind the clutter's would seem to stand out."""
        if self._final is not None and not self.warm:
            self.active = self._final if self.active is None else self._final & self.active

    @property
    def _may_end_early(self) -> bool:
        return not (self.warm or self.config.learn_noise or self._blurred)

    def _answer_change(self, support: Mask) -> Array:
        """The most that γ could still move x, as a share of x's error.

        If the support leaves only the given noise of y, nothing is missing from it. Then γ only
        shrinks each value, by 1/z, which moves it by that share of its variance.
        """
        falling = self._previous > 2 * self.gamma  # such an index may be on its way out
        sensor, share = self.sensor, largest(support * np.maximum(1 / self.energy, falling))
        share = either(share > 0, share, 1.0)
        if sensor.noise_var is not None and anywhere(share < self.config.tol):
            share = either(self._explains_y(support, sensor.noise_var), share, 1.0)
        return share

    def _explains_y(self, support: Mask, noise_var: Array) -> Mask:
        """Whether what is left is no more than the noise, in all and along each column."""
        sensor, config = self.sensor, self.config
        _, phi, prior = gather(sensor, self.gain * self.gamma * support)
        q, s = correlate_under(phi, sensor.y, prior, noise_var)
        left = sensor.y - phi @ (prior[..., None] * q)
        spare = at_least(sensor.rows - inner(prior, s), constants.LEAST_GAMMA)
        freedom, expected = spare * sensor.snapshots, spare * noise_var
        in_all = matrix_energy(left) / left.shape[-1] < expected * chance_limit(freedom)
        along = mean_power(adjoint(sensor.phi) @ left) / (sensor.column_energy + 1e-300)
        # A false alarm only costs the usual iterations, so one in ten frames may have one.
        tests = 1 + round(config.n * self.nodes * constants.FALSE_ALARM / _CHANCE_OF_GOING_ON)
        limit = expected / sensor.rows * chance_limit(np.array(sensor.snapshots), tests)
        return in_all & (largest(along) < limit) & (freedom > 1)

    def decode(self, state: Array) -> Array:
        return np.exp(values(state))

    def _encode(self, gamma: Array) -> Array:
        return np.log(gamma)

    def _first_gamma(self) -> Array:
        sensor = self.sensor
        share = sensor.energy / (self.config.n * sensor.mean_column_energy)
        return share * np.ones(sensor.column_energy.shape)

    def _step(self, gamma: Array, prior: Array, fit: Array, s: Array, clutter: Array) -> Array:
        stride = constants.STRIDE * min(1.0, constants.PATIENCE / self.iteration) ** 0.5
        return stride * self._vote(gamma, prior, fit, s, clutter)

    def _approach(self, agreed: Array) -> Array:
        # A vote is a ratio less one, so a rise is damped to its logarithm.
        state, before = agreed.copy(), values(self.state)
        move = values(agreed) - before
        move = np.minimum(np.maximum(move, -constants.MOST_MOVE), np.log1p(np.abs(move)))
        np.add(before, move, out=values(state))
        return state

    def _negligible(self) -> Array:
        return constants.NEGLIGIBLE * self.level(CLUTTER)
