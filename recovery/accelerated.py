"""The fast update: EM's direction, taken in log γ with a longer stride.

EM moves log γ by about γ·(|q|² − s), which vanishes for the small γ that most need to move. Here
the factor is γ + τ. Since s is near 1/(γ + τ), that is close to a Newton step for every index;
and since all sensors use the same factor, the fixed points are still those of M-SBL.
"""

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, anywhere, either, largest
from cbdsbl.recovery.config import CLUTTER, values
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.noise import chance_limit, residual_under


class AcceleratedLearner(Learner):
    """Safeguarded ascent of the evidence p(Y; γ) in log γ."""

    @property
    def loose(self) -> bool:
        return self._may_end_early and not self.warm and self.iteration <= constants.FALLING

    def change(self, others: Array | None = None) -> Array:
        """γ may go on moving once the answer no longer would."""
        change = super().change(others)
        if not (self._may_end_early and self.may_stop and anywhere(change >= self.config.tol)):
            return change
        return np.minimum(change, self._answer_change())

    @property
    def _may_end_early(self) -> bool:
        return not (self.config.learn_noise or self._blurred)

    def _answer_change(self) -> Array:
        """The most that γ could still move x, as a share of x's error.

        If the support leaves only the given noise of y, nothing is missing from it. Then γ only
        shrinks each value, by 1/z, which moves it by that share of its variance.
        """
        sensor, support = self.sensor, self.presence() > 0.5
        share = largest(support / self.energy)
        share = either(share > 0, share, 1.0)
        if sensor.noise_var is not None and anywhere(share < self.config.tol):
            left = residual_under(sensor, self.gain * self.gamma * support, sensor.noise_var)
            fits = left.noise_var < sensor.noise_var * chance_limit(left.freedom)
            share = either(fits & (left.freedom > 1), share, 1.0)
        return share[..., 0] if share.ndim else share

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
        step = stride * self._vote(gamma, prior, fit, s, clutter)
        if self.iteration == 1 and self.loose:  # a flat γ lies under τ, and Newton's step is longer
            return step * np.minimum(1 + clutter / gamma, constants.FIRST_STRIDE)
        return step

    def _approach(self, agreed: Array) -> Array:
        # A vote is a ratio less one, so a rise is damped to its logarithm.
        state, before = agreed.copy(), values(self.state)
        move = values(agreed) - before
        move = np.minimum(np.maximum(move, -constants.MOST_MOVE), np.log1p(np.abs(move)))
        np.add(before, move, out=values(state))
        return state

    def _negligible(self) -> Array:
        return constants.NEGLIGIBLE * self.level(CLUTTER)
