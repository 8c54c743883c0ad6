"""How strongly one sensor hears each index, from its own y alone.

The covariance C = σ²I + Σ levelᵢ·φᵢφᵢᴴ is linear in the levels and the noise. So a step of Fisher
scoring is one least-squares problem, and a few steps maximise the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import (
    Array,
    Mask,
    adjoint,
    column_energy,
    matrix_energy,
    mean_power,
    power,
)
from cbdsbl.recovery.estep import correlate, whitener
from cbdsbl.recovery.sensor import Sensor

_MOST_STEPS = 20
_CLOSE = 0.05  # log likelihood that a further step must promise
_NOISE_FALL = 16.0  # in one step; a fit to a wrong C can ask for a noise below zero
_RIDGE = 1e-9
_GRID = 64  # log levels
_DEVIATIONS = 2.0 ** np.arange(6)  # in steps of that grid


class Levels(NamedTuple):
    """A fit, on the scale of its `Sensor`."""

    variances: Array  # of x; zero at the indices that this sensor does not hear
    noise_var: float
    evidence: Array  # for each index, the log likelihood that it adds to the others
    misfit: float  # χ² of y's covariance against C
    freedom: int  # of that χ²

    @property
    def dispersion(self) -> float:
        """By how much a wrong model inflates the evidence."""
        return max(self.misfit / self.freedom, 1.0)


def log_evidence(ratio: Array, observations: float) -> Array:
    """For an index at which a mean of squares is `ratio` times what the others explain."""
    return observations / 2 * (ratio - 1 - np.log(ratio))


class LevelFitter:
    """For one sensor by itself. A given noise variance is a lower bound."""

    def __init__(self, sensor: Sensor) -> None:
        present = sensor.phi.any(axis=1) | sensor.y.any(axis=1)
        self._phi, self._y = sensor.phi[present], sensor.y[present]
        self._half, rows = sensor.snapshots / 2, len(self._y)
        self._start = float(sensor.energy / sensor.rows)
        self._least = float(sensor.least_noise if sensor.noise_var is None else sensor.noise_var)
        self._noise_prior = (sensor.noise_var is None) / self._half
        # The real numbers in y's covariance, whose rank is that of y.
        rank, is_complex = min(rows, self._y.shape[1]), self._y.dtype.kind == "c"
        self.numbers = rank * (2 * rows - rank) if is_complex else rank * (2 * rows - rank + 1) // 2
        self._entries = rows * rows if is_complex else rows * (rows + 1) // 2
        self.limit = math.log(sensor.phi.shape[1] / constants.FALSE_ALARM)

    def search(self, kept: Mask, variances: Array, noise_var: float | None = None) -> Levels:
        """Fit the `kept` indices, and add those for which this sensor's evidence is decisive.

        `variances` and `noise_var` are where to start. The search ends where a quarter of the
        numbers in y's covariance are spent, since more indices could fit anything.
        """
        used, most = kept | (variances > 0), self.numbers // 4
        noise_var = max(self._start if noise_var is None else noise_var, self._least)
        dropped = np.zeros(len(kept), int)
        while True:
            found, best = self._fit(np.flatnonzero(used), variances, noise_var)
            variances, noise_var = found.variances.copy(), found.noise_var
            decisive = found.evidence > self.limit
            weak = used & ~kept & ~decisive
            dropped += weak
            used, count = used & ~weak, np.count_nonzero(variances * ~weak)
            candidates = np.flatnonzero(decisive & ~used & (dropped < 2))
            if not len(candidates):  # the noise may have swallowed one, which a trial will show
                untried = found.evidence * (~used & (dropped == 0))
                candidates = np.flatnonzero((untried > self.limit / 2) & (untried == untried.max()))
            room = max(min(count // 2 + 1, most + 1 - count), 0)
            joining = candidates[np.argsort(-found.evidence[candidates])[:room]]
            if not len(joining) and not variances[weak].any():
                return found
            used[joining], variances[joining] = True, best[joining] / max(len(joining), 1)

    def pooled(self, levels: Levels, support: Mask) -> Levels:
        """Few snapshots give rough levels, so each also leans on the others.

        Their logarithms have a normal prior, whose mean and deviation the evidence weighs on a
        grid. A level becomes the one that gives its posterior mean Wiener gain.
        """
        used = np.flatnonzero(support & self._phi.any(axis=0))
        phi, variances, noise = (
            self._phi[:, used],
            levels.variances[used],
            np.array(levels.noise_var),
        )
        if not variances.any():
            return levels
        grid = np.linspace(math.log(noise) - 4, math.log(max(variances.max(), noise)) + 2, _GRID)
        gaps = (grid[:, None, None] - grid[:, None]) / (grid[1] - grid[0]) / _DEVIATIONS
        priors = np.exp(-(gaps**2) / 2).reshape(_GRID, -1)
        priors /= priors.sum(axis=0)
        for _ in range(constants.REFITS):
            q, s = correlate(phi, self._y, whitener(phi, variances, noise))
            rest = np.maximum(1 - variances * s, constants.LEAST_NOISE)
            heard = np.outer(s / rest, np.exp(grid))  # each level, over what the others leave
            wiener, ratio = heard / (1 + heard), mean_power(q) / (s * rest)
            fit = self._half * (ratio[:, None] * wiener - np.log1p(heard))
            likelihood = np.exp(fit - fit.max(axis=1, keepdims=True))
            each = likelihood @ priors + 1e-300
            joint = np.log(each).sum(axis=0)
            posterior = likelihood * ((np.exp(joint - joint.max()) / each) @ priors.T)
            taken, left = (posterior * wiener).sum(axis=1), (posterior / (1 + heard)).sum(axis=1)
            variances = (variances + taken / left * rest / s) / 2
        pooled = np.zeros(len(support))
        pooled[used] = variances
        return levels._replace(variances=pooled)

    def with_tail(self, levels: Levels) -> Levels:
        """Share out what was taken for noise among all indices, by the evidence's fixed point."""
        rows, n = self._phi.shape
        spread = (levels.noise_var - self._least) * rows / matrix_energy(self._phi)
        noise = np.array(max(self._least, levels.noise_var * constants.START_NOISE))
        variances = np.maximum(levels.variances, spread + self._least / n)
        for _ in range(int(constants.ANNEALING)):
            q, s = correlate(self._phi, self._y, whitener(self._phi, variances, noise))
            variances = variances * mean_power(q) / (s + 1e-300)
        return levels._replace(variances=variances, noise_var=float(noise))

    def log_likelihood(self, variances: Array, noise_var: float) -> float:
        used = np.flatnonzero(variances)
        white = whitener(self._phi[:, used], variances[used], np.array(noise_var))
        misfit = matrix_energy(white @ self._y) / self._y.shape[1]
        return self._half * float(2 * np.log(white.diagonal().real).sum() - misfit)

    def _fit(self, used: Array, start: Array, noise_var: float) -> tuple[Levels, Array]:
        """The fit, and the variance that each index would take if all others stayed."""
        phi, point = self._phi[:, used], np.append(start[used], noise_var)
        for step in range(_MOST_STEPS, 0, -1):
            white = whitener(phi, point[:-1], point[-1])
            information, fit = self._score(white, phi)
            # A prior ∝ σ² keeps a learnt noise from zero, where any index would pass for it.
            information[-1, -1] += self._noise_prior / point[-1] ** 2
            fit[-1] += 2 * self._noise_prior / point[-1]
            floor = np.zeros(len(point))
            floor[-1] = max(self._least, point[-1] / _NOISE_FALL)
            move = _least_squares(information, fit, floor, point) - point
            gain = self._half / 2 * float(move @ information @ move)
            if gain < _CLOSE or step == 1:
                break
            point = point + move / (1 if step > _MOST_STEPS // 2 else 2)  # which ends a cycle

        variances = np.zeros(len(start))
        variances[used] = point[:-1]
        q, s = correlate(self._phi, self._y, white)
        rest = np.maximum(1 - variances * s, constants.LEAST_NOISE)
        ratio = np.maximum(mean_power(q) / (s * rest + 1e-300), 1)
        evidence = log_evidence(ratio, 2 * self._half)
        # Part of what an index adds, the others could take over.
        heard = np.flatnonzero(point)
        inflation = np.linalg.inv(_normalised(information[heard][:, heard])[0]).diagonal()
        evidence[used[heard[:-1]]] /= inflation[:-1]

        white_y = white @ self._y
        scatter = white_y @ adjoint(white_y) / white_y.shape[1] - np.eye(len(white))
        misfit, freedom = self._half * matrix_energy(scatter), max(self._entries - len(heard), 1)
        found = Levels(variances, float(point[-1]), evidence, float(misfit), freedom)
        return found, (ratio - 1) * rest / (s + 1e-300)

    def _score(self, white: Array, phi: Array) -> tuple[Array, Array]:
        """Fisher's information F, and the b for which the next point solves F·point = b."""
        inverse = adjoint(white) @ white
        back = inverse @ phi
        information = np.empty((phi.shape[1] + 1,) * 2)
        information[:-1, :-1] = power(adjoint(phi) @ back)
        information[-1, :-1] = information[:-1, -1] = column_energy(back)
        information[-1, -1] = matrix_energy(inverse)
        noise_fit = matrix_energy(inverse @ self._y) / self._y.shape[1]
        return information, np.append(mean_power(adjoint(back) @ self._y), noise_fit)


def _least_squares(matrix: Array, target: Array, floor: Array, point: Array) -> Array:
    """Solve matrix·x = target, holding at `floor` the entries that would fall below it."""
    unit, scale = _normalised(matrix)
    free = np.flatnonzero((point > floor) | (target > matrix @ point))
    target, solved = (target - matrix @ floor) / scale, floor.copy()
    while len(free):
        above = np.linalg.solve(unit[free][:, free], target[free])
        if above.min() >= 0:
            solved[free] += above / scale[free]
            break
        free = free[above > above.min() / 2]
    return solved


def _normalised(matrix: Array) -> tuple[Array, Array]:
    scale = np.sqrt(matrix.diagonal()) + 1e-150
    unit = matrix / scale / scale[:, None]
    np.fill_diagonal(unit, 1 + _RIDGE)
    return unit, scale
