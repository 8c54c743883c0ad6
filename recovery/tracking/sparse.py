"""Following a sparse signal with few snapshots: a frame costs a few products with stored matrices.

The node keeps the odds, against its support, that a given index has joined, and that the whole
support has been replaced (Shiryaev's recursion). It adds an index that is clearly the best account.
What the other accounts would cost is its doubt. An index leaves by Page's CUSUM test.
"""

import math
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask, adjoint, column_energy, power
from cbdsbl.recovery.estep import whitener
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.judge import judge
from cbdsbl.recovery.noise import chance_limit
from cbdsbl.recovery.sensor import Sensor
from cbdsbl.recovery.tracking.known import Changes, Followed, Known


class _Look(NamedTuple):
    q: Array
    fit: Array  # the mean of |q|² over the snapshots
    residual: float  # this frame's estimate of the noise, over the expected noise
    factor: Array  # the log Bayes factor for each index to join or leave
    flat: float  # for a flat γ
    fading: float  # and for a fall of 10 dB, in the signal or in all of y


class _Filter:
    """All that depends on the levels, the noise and the missing rows, and not on y."""

    def __init__(self, phi: Array, levels: Array, noise: float, snapshots: int, trust: int) -> None:
        """Missing rows of phi are zero. The noise rests on `trust` frames."""
        self.phi, self.noise, self._half = phi, noise, snapshots / 2
        self.used = used = levels > 0
        self.rows, size = int(phi.any(axis=1).sum()), max(int(used.sum()), 1)
        # Below this an index could neither be seen nor be seen to have gone.
        floor = noise * len(phi) / max(self.rows - size, 1)
        self.levels = levels = np.maximum(levels, floor) * used
        self.newcomer = math.exp(np.log(levels[used]).mean()) if used.any() else floor * len(phi)
        flat = np.full_like(levels, max(levels.sum(), self.newcomer) / len(levels))
        white = whitener(phi[:, used], levels[used], np.array([noise]))
        self._flat = whitener(phi, flat, np.array([noise]))
        self._inverse, self._back = adjoint(white) @ white, adjoint(phi).copy()
        self.s = column_energy(white @ phi) + 1e-300
        spare = noise * column_energy(white).sum() - (len(phi) - self.rows)
        self.spare = max(float(spare), constants.LEAST_GAMMA)  # rows that are left to the noise
        self.chance = float(chance_limit(np.array(self.spare * snapshots)))
        move = np.where(used, -levels, self.newcomer)
        ratio = np.maximum(1 + move * self.s, noise / (levels + noise))  # against rounding
        self.variance, self._gain, self._cost = levels * ratio, move / ratio, np.log(ratio)
        self.loss = self._gain**2 * self.rows / self.spare  # of x, for each |q|² that is left out
        # Neither scale is known exactly, so y has Student's law. These are half its freedoms.
        self._sure, self._flat_sure = self._half * max(self.spare, 1) * trust, self._half * size
        self._flat_start = self._peak(self._flat, self._flat_sure) - self._peak(white, self._sure)

    def look(self, y: Array) -> _Look:
        columns, half, numbers = y.shape[1], self._half, self._half * self.rows
        white, flat = self._inverse.dot(y), self._flat.dot(y)  # `dot` is quicker than `@` here
        q = self._back.dot(white)
        fit = power(q[:, 0]) if columns == 1 else power(q).mean(axis=1)
        misfit = float(np.vdot(y, white).real) * half / columns
        flat_misfit = float(np.vdot(flat, flat).real) * half / columns
        left = np.maximum(misfit - half * self._gain * fit, 0) + self._sure
        factor = (self._sure + numbers) * np.log((misfit + self._sure) / left) - half * self._cost
        odds = self._flat_start + (self._sure + numbers) * math.log1p(misfit / self._sure)
        odds -= (self._flat_sure + numbers) * math.log1p(flat_misfit / self._flat_sure)
        residual = self.noise * float(np.vdot(white, white).real) / (columns * self.spare)
        signal = half * ((self.rows - self.spare) * math.log(10) - 9 * float(self.levels.dot(fit)))
        fading = max(signal, numbers * math.log(10) - 9 * misfit)
        return _Look(q, fit, residual, factor, odds, fading)

    def _peak(self, white: Array, sure: float) -> float:
        """The log density at y = 0."""
        numbers, volume = self._half * self.rows, float(np.log(white.diagonal().real).sum())
        shape = math.lgamma(sure + numbers) - math.lgamma(sure) - numbers * math.log(sure)
        return shape + 2 * self._half * volume


class SparseTracker:
    """Works on the scale of its `sensor`. No array changes in place, so a copy is a trial."""

    def __init__(self, sensor: Sensor, known: Known) -> None:
        self._known, self._sensor, n = known, sensor, len(known.levels)
        self.began_with = known
        self._noise = known.noise_var / sensor.y_unit.item() / sensor.y_unit.item()
        self._trust = 1 if sensor.noise_var is None else int(constants.MEMORY)
        signal = max(1 - self._noise * sensor.rows.item(), 1 / n)
        # A round's levels rest on few values, so they start halfway to their mean.
        used = known.levels > 0
        shape = known.levels / (known.levels.sum() or 1) + used / max(used.sum(), 1)
        self._levels = shape * signal / 2
        self._heard, self._told = known.heard, np.zeros(n, bool)  # that it is in use, by others
        self._leaving, self._fading, self._stale = np.zeros(n), 0.0, known.stale
        self._joining = np.full(n, -math.log(n))  # a round may have missed an index
        self._hazard = -math.log(n * constants.MEMORY)  # and one may join in every memory
        self.move_to(sensor)

    def known(self, y: Array | None = None) -> Known:
        """With `y`, on the chance that the sensor's gain has changed to that of this frame."""
        noise_var = self._filter.noise * self._y_unit * self._y_unit
        known = self._known._replace(levels=self._levels, noise_var=noise_var, heard=self._heard)
        if y is None:
            return known
        if self._sensor.noise_var is None:
            share = self._noise / (self._levels.sum() + self._noise * len(y))
            noise_var = share * float(np.nansum(power(y))) / y.shape[1]
        return known._replace(noise_var=noise_var, stale=-math.log(constants.FALSE_ALARM))

    def move_to(self, sensor: Sensor) -> None:
        """Go on with another Φ, and on this sensor's scale."""
        self._levels = self._levels * (self._sensor.x_unit / sensor.x_unit) ** 2
        self._noise *= (self._sensor.y_unit / sensor.y_unit).item() ** 2
        self._sensor, self._y_unit, self._snapshots = sensor, sensor.y_unit.item(), sensor.snapshots
        self._weight = (sensor.x_unit / sensor.x_unit.max()) ** 2
        self._lost: Mask = np.zeros(len(sensor.y), bool)
        self._build()

    def follow(self, y: Array, hints: Changes, hazard: float) -> Followed:
        """`hazard` is the log odds that any one frame has a new support."""
        y, before = self._take_in(y), self._known.support
        for index in [i for i, used in hints.items() if used and not before[i]]:
            self._move(index, self._filter.newcomer, True)
            # The word may be from a node that was behind, so it takes two to stop doubting it.
            here = np.arange(len(before)) == index
            self._heard, self._told = self._heard & ~(here & self._told), self._told | here
        look, changes = self._filter.look(y), Changes()
        if not look.residual:  # a y of zeros says nothing
            return Followed(self._answer(look, 0.0), changes, 0.0, 0.0)
        self._stale = float(np.logaddexp(self._stale, hazard))
        self._joining = np.logaddexp(self._joining, self._hazard)
        chances, stale = self._chances(look)
        for _ in range(constants.MOST_REPAIRS):
            if chances[best := int(chances.argmax())] < 1 - constants.UNSURE:
                break
            s = self._filter.s[best]
            self._stale -= self._joining[best]
            self._joining = np.full(len(before), self._hazard)  # their odds were its leakage
            self._move(best, max((look.fit[best] / s - 1) / s, self._filter.newcomer), True)
            chances, stale = self._chances(look := self._filter.look(y))
        if (self._known.support & ~before).sum() > max(int(before.sum()) // 2, 1):
            stale = max(stale, 2 * constants.UNSURE)  # so many may have replaced the others
        kept = self._filter
        error = float(self._weight.dot(kept.variance)) + 1e-300
        doubt = float((chances * kept.loss * look.fit).dot(self._weight))
        doubt += error * max(look.residual - kept.chance, 0)
        # On a wrong support, all of the signal is missed and all of the estimate is false.
        missed = float(np.vdot(y, y).real) / y.shape[1] / len(before)
        doubt += stale * float(self._weight.dot(kept.levels * kept.levels * look.fit + missed))
        if not self._learn(look, hints, changes):
            stale = 1.0
        if self._filter is not kept:
            look = self._filter.look(y)
        if (support := self._known.support) is not before:
            changes |= {int(i): bool(support[i]) for i in np.flatnonzero(support != before)}
        return Followed(self._answer(look, doubt), changes, stale, doubt / error)

    def _chances(self, look: _Look) -> tuple[Array, float]:
        """That the support has been replaced; and if it has not, that each index has joined."""
        joined = np.where(self._filter.used, -np.inf, self._joining + look.factor)
        top = max(float(joined.max()), 0.0)
        odds = np.exp(joined - top)
        stands = float(odds.sum()) + math.exp(-top)
        stale = self._stale + look.flat - top - math.log(stands)
        return odds / stands, (1 + math.tanh(stale / 2)) / 2

    def _learn(self, look: _Look, hints: Changes, changes: Changes) -> bool:
        """False if the gain has fallen, which would pass for every index leaving."""
        kept, support = self._filter, self._known.support
        limit = math.log(max(int(kept.used.sum()), 1) / constants.FALSE_ALARM)
        self._stale += look.flat
        self._joining = np.where(kept.used, self._hazard, self._joining + look.factor)
        self._leaving = np.maximum(self._leaving + look.factor, 0) * kept.used
        clear = kept.used & (look.factor < -limit)
        self._heard, self._told = self._heard | clear, self._told & ~clear
        energy = kept.levels * kept.levels * look.fit + kept.variance
        self._levels = self._levels + (energy - self._levels) / constants.MEMORY
        self._trust = min(self._trust + 1, int(constants.MEMORY))
        # Bounded, so that a misfit that passed as chance does not excuse the next one.
        self._noise += (kept.noise * min(look.residual, kept.chance) - self._noise) / self._trust
        self._age += int(constants.MEMORY) // self._trust  # the noise is least sure at first
        self._fading = max(self._fading + look.fading, 0)
        if self._fading > -2 * math.log(constants.FALSE_ALARM):
            return False
        for index in np.flatnonzero(self._leaving > limit).tolist():
            self._move(index, 0, not self._heard[index])
        for index in [i for i, used in hints.items() if support[i] and not used]:
            if not self._levels[index] or look.factor[index] > 0:
                self._move(index, 0, False)
            elif look.factor[index] < -limit:  # it has only faded at the node that told
                changes[index] = True
            else:  # the node that told had heard it, so this one's own test may end it
                self._heard = self._heard | (np.arange(len(support)) == index)
        return True

    def _move(self, index: int, level: float, in_use: bool) -> None:
        here = np.arange(len(self._levels)) == index
        self._levels = np.where(here, level, self._levels)
        self._known = self._known.with_support(np.where(here, in_use, self._known.support))
        self._build()

    def _take_in(self, y: Array) -> Array:
        snapshots = y.shape[1] * (2 if "c" in (y.dtype.kind, self._sensor.phi.dtype.kind) else 1)
        lost = np.asarray(np.isnan(y).any(axis=1))
        same = snapshots == self._snapshots and lost.tobytes() == self._lost.tobytes()
        if not same or self._age >= constants.MEMORY:
            self._lost, self._snapshots = lost, snapshots
            self._build()
        return np.where(lost[:, None], 0, y) / self._y_unit

    def _build(self) -> None:
        sensor, self._age = self._sensor, 0
        least = sensor.least_noise if sensor.noise_var is None else sensor.noise_var
        phi, noise = sensor.phi * ~self._lost[:, None], max(self._noise, least.item())
        self._filter = _Filter(phi, self._levels, noise, self._snapshots, self._trust)

    def _answer(self, look: _Look, doubt: float) -> Recovered:
        kept, sensor = self._filter, self._sensor
        signal = float(self._weight.dot(kept.levels * kept.levels * look.fit))
        error = float(self._weight.dot(kept.variance)) + doubt if look.residual else 0.0
        error_db, poor = judge(error, signal, approximate=doubt > 0, unfounded=not kept.rows)
        noise = kept.noise if sensor.noise_var is None else sensor.noise_var.item()
        return Recovered(
            x=(kept.levels * sensor.x_unit)[:, None] * look.q,
            support=self._known.support,
            gamma=self._known.gamma,
            std=np.sqrt(kept.variance) * sensor.x_unit,
            noise_var=np.array(noise * self._y_unit * self._y_unit),
            error_db=np.array(error_db),
            poor=np.array(poor),
            missing=np.array(np.count_nonzero(self._lost)),
            compressible=np.array(False),
            prior=kept.levels,
            prior_noise=np.array(kept.noise),
        )
