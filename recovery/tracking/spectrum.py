"""Following a compressible signal: its usual spectrum, bent smoothly to fit each frame."""

from collections.abc import Mapping

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, power, total
from cbdsbl.recovery.estep import correlate, whitener
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.judge import energy_of, judge
from cbdsbl.recovery.noise import residual_of
from cbdsbl.recovery.prior import neighbour_means
from cbdsbl.recovery.sensor import Sensor


class SpectrumTracker:
    """Holds running means of logarithms, on the scale of a y with unit energy."""

    def __init__(self, n: int) -> None:
        self._log_gamma = np.full(n, -np.log(n))
        self._log_noise = np.log(constants.START_NOISE)  # as a share of y's energy
        self._frames = 0
        self._lesson = np.zeros(n), np.zeros(1)  # the latest estimate's energy and noise

    def state(self) -> dict[str, Array]:
        levels = np.array([self._log_noise, self._frames])
        return {"spectrum.log_gamma": self._log_gamma.copy(), "spectrum.levels": levels}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._log_gamma = state["spectrum.log_gamma"].copy()
        self._log_noise, self._frames = (
            state["spectrum.levels"][0],
            int(state["spectrum.levels"][1]),
        )

    def learn(self, found: Recovered, sensor: Sensor) -> None:
        """Take in a frame that was solved elsewhere."""
        energy = power(found.x / sensor.x_unit[:, None]).mean(axis=-1)
        energy += (found.std / sensor.x_unit) ** 2
        if energy.any():
            self._remember(energy, found.noise_var / sensor.y_unit / sensor.y_unit * sensor.rows)

    def estimate(self, sensor: Sensor) -> Recovered:
        gamma, given = np.exp(self._log_gamma), sensor.noise_var
        noise_var = np.exp(self._log_noise) / sensor.rows if given is None else given
        for step in range(constants.REFITS if self._frames else int(constants.ANNEALING), 0, -1):
            white = whitener(sensor.phi, gamma, noise_var)
            q, s = correlate(sensor.phi, sensor.y, white)
            fit = power(q).mean(axis=-1)
            scale = sensor.best_scale(gamma, fit, s)
            if step > 1:
                hold = 1 / sensor.snapshots
                bend = (_nearby(gamma * fit) / scale + hold) / (_nearby(gamma * s) + hold)
                gamma = gamma * scale * bend
                if given is None:
                    noise_var = residual_of(sensor, white, noise_var).noise_var
        heard = ~sensor.silent
        x, variance = gamma[:, None] * q, scale * gamma * np.maximum(1 - gamma * s, 0) * heard
        self._lesson = power(x).mean(axis=-1) + variance, noise_var * sensor.rows
        if sensor.samples is not sensor.y:
            x = gamma[:, None] * correlate(sensor.phi, sensor.samples, white)[0]
        if given is None:  # a learnt noise may as well be a tail of weak indices
            variance = variance + noise_var * sensor.rows / len(gamma) * heard
        support = (gamma * s > 0.5) & heard  # the measurements say more of these than the prior
        error_db, poor = judge(
            energy_of(variance, sensor.x_unit),
            energy_of(power(x).mean(axis=-1), sensor.x_unit),
            approximate=True,
            unfounded=sensor.missing == len(sensor.y),
        )
        return Recovered(
            x=x * sensor.x_unit[:, None],
            support=support,
            gamma=gamma,
            std=np.sqrt(variance) * sensor.x_unit,
            noise_var=noise_var * heard * sensor.y_unit * sensor.y_unit,
            error_db=error_db,
            poor=poor,
            missing=sensor.missing,
            compressible=np.array(True),
            prior=gamma,
            prior_noise=noise_var,
        )

    def keep(self) -> None:
        """Take in the frame that was estimated last."""
        if self._lesson[0].any():
            self._remember(*self._lesson)

    def _remember(self, energy: Array, noise_share: Array) -> None:
        self._frames += 1
        rate = 1 / min(self._frames, constants.MEMORY)
        shape = np.maximum(energy / total(energy), constants.LEAST_NOISE)
        self._log_gamma += rate * (np.log(shape) - self._log_gamma)
        self._log_gamma -= np.log(np.exp(self._log_gamma).sum())
        share = np.clip(noise_share.item(), constants.LEAST_NOISE, 1)
        self._log_noise += rate * (np.log(share) - self._log_noise)


def _nearby(values: Array) -> Array:
    """The sum over each index's surroundings, in the mean over the windows of the prior."""
    means = np.moveaxis(neighbour_means(values), -2, 0)
    sums = [2 * round(constants.WIDTH_RATIO**step) * mean for step, mean in enumerate(means)]
    return values + np.mean(sums, axis=0)
