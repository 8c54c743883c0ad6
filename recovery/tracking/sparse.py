"""Following a sparse signal: a frame costs two products with stored matrices.

Each index has a running sum of the log Bayes factor for changing its side, held at or above zero
(Page's CUSUM). An index joins or leaves the support when its sum passes a limit. The support as
a whole is stale when it leaves more than the noise, or when a flat γ explains y better.
"""

import math
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask, adjoint, column_energy, power
from cbdsbl.recovery.estep import whitener
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.judge import judge
from cbdsbl.recovery.noise import chance_limit
from cbdsbl.recovery.sensor import Sensor

Changes = dict[int, bool]  # index, and whether it is now in use


class _Filter(NamedTuple):
    """All that depends on γ, the noise and the missing rows, and not on y."""

    inverse: Array  # C⁻¹
    log_volume: float  # the mean logarithm of C's eigenvalues
    gamma: Array
    variance: Array  # of the posterior
    s: Array
    weight: Array  # of |q|² in the log Bayes factor
    cost: Array  # the rest of that factor
    limit: Array
    noise_var: float
    rows: int
    freedom: float  # rows that are left to the noise
    chance: float  # the most that chance raises the residual by
    newcomer: float  # the variance of an index that joins
    # The parts of an answer that no frame changes.
    support: Mask
    shared: Array
    std: Array
    error: float


class _Look(NamedTuple):
    q: Array
    fit: Array  # the mean of |q|² over the snapshots
    residual: float  # this frame's estimate of the noise variance
    factor: Array  # the log Bayes factor for moving each index
    over_flat: float  # and for this γ against a flat one, each at its best scale


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)


class SparseTracker:
    """Works on the scale of the `sensor` that it starts from, whose y is the first that it fits."""

    def __init__(self, sensor: Sensor, gamma: Array, noise_var: float) -> None:
        """`gamma` is zero off the support and has any scale. The noise is in the user's units."""
        self._take_scale(sensor)
        self._noise = max(noise_var / self._y_unit / self._y_unit, self._least_noise)
        self._noise_frames, self._age = 1, 0
        self._gamma = gamma * (sensor.energy / (gamma.sum() or 1))
        self._evidence = np.zeros_like(gamma)
        self._trust = 0.0  # the log odds of this γ against a flat one, from the frames so far
        self._unconfirmed: set[int] = set()  # taken in on another node's word
        self._present: Mask | None = None  # the rows, if any is missing
        self._snapshots = sensor.snapshots
        self._filter = self._build()
        self._flat = self._flat_model()

    @property
    def noise_var(self) -> float:
        return self._noise * self._y_unit * self._y_unit

    def support(self) -> tuple[Array, float]:
        """The γ and the noise from which to make another tracker."""
        return self._filter.shared, self.noise_var

    def move_to(self, sensor: Sensor) -> None:
        """Go on with another Φ, and on this sensor's scale."""
        self._gamma = self._gamma * (self._x_unit / sensor.x_unit) ** 2
        self._noise *= (self._y_unit / sensor.y_unit.item()) ** 2
        self._take_scale(sensor)
        self._present = None
        self._filter = self._build()
        self._flat = self._flat_model()

    def accept_residual(self, y: Array) -> None:
        """Take all that the support leaves of this y for noise, though more than was expected."""
        scaled = self._take_in(y)
        for _ in range(constants.REFITS):
            residual = self._look(scaled).residual
            if residual <= self._filter.noise_var * self._filter.chance:
                return
            self._noise = residual
            self._filter = self._build()

    def follow(
        self, y: Array, hints: Changes, alone: bool = False
    ) -> tuple[Recovered, Changes] | None:
        """The answer and the changes that y confirms; or None, if small repairs do not explain it.

        `hints` are changes that other nodes have seen. Unless it is `alone`, a node leaves it to
        the network to replace more than half of the support.
        """
        y = self._take_in(y)
        look, changes = self._look(y), Changes()
        evidence = np.maximum(self._evidence + look.factor, 0)
        due = np.count_nonzero(evidence > self._filter.limit)
        if hints or due or not self._explains(look, 2):
            before = deepcopy((self._gamma, self._evidence, self._unconfirmed)), self._filter
            half = max(int(np.count_nonzero(self._gamma)) // 2, 1)
            most = constants.MOST_REPAIRS if alone else min(constants.MOST_REPAIRS, half)
            if (repaired := self._repair(y, hints, most)) is None:
                (self._gamma, self._evidence, self._unconfirmed), self._filter = before
                return None
            look, changes = repaired
            evidence = np.maximum(self._evidence + look.factor, 0)
        for index in [i for i in self._unconfirmed if -look.factor[i] > self._filter.limit[i]]:
            self._unconfirmed.remove(index)
            changes[index] = True
        return self._answer(look, evidence), changes

    def _take_scale(self, sensor: Sensor) -> None:
        self._phi, self._back = sensor.phi, adjoint(sensor.phi).copy()
        self._y_unit, self._x_unit = sensor.y_unit.item(), sensor.x_unit
        self._error_weight = (sensor.x_unit / sensor.x_unit.max()) ** 2
        self._given = None if sensor.noise_var is None else sensor.noise_var.item()
        self._least_noise = sensor.least_noise.item()

    def _take_in(self, y: Array) -> Array:
        present: Mask | None = None
        snapshots = y.shape[1] * (2 if "c" in (y.dtype.kind, self._phi.dtype.kind) else 1)
        if np.count_nonzero(np.isnan(y)):
            present = np.asarray(~np.isnan(y).any(axis=1))
            y = np.where(present[:, None], y, 0)
        same = present is self._present or np.array_equal(present, self._present)  # type: ignore[arg-type]
        if not same or snapshots != self._snapshots or self._age >= constants.MEMORY:
            self._present, self._snapshots = present, snapshots
            self._filter = self._build()
            if not same:
                self._flat = self._flat_model()
        return y / self._y_unit

    def _look(self, y: Array) -> _Look:
        kept, columns = self._filter, y.shape[1]
        white = kept.inverse.dot(y)  # on small arrays, `dot` takes half the time of `@`
        q = self._back.dot(white)
        fit = power(q[:, 0]) if columns == 1 else power(q).mean(axis=1)
        residual = kept.noise_var**2 * _energy(white) / (columns * kept.freedom)
        flat_white, flat_volume = self._flat
        flat = flat_white.dot(y)
        misfits = (_energy(flat) + 1e-300) / (float(abs(np.vdot(y, white))) + 1e-300)
        gain = math.log(misfits) + flat_volume - kept.log_volume if residual else 0.0
        over_flat = gain * kept.rows * self._snapshots / 2
        return _Look(q, fit, residual, kept.weight * fit - kept.cost, over_flat)

    def _explains(self, look: _Look, leniency: int) -> bool:
        """With no row left to the noise, any support would seem to."""
        kept = self._filter
        if self._trust + look.over_flat < math.log(constants.FALSE_ALARM):
            return False
        return kept.freedom >= 1 and look.residual <= kept.noise_var * kept.chance**leniency

    def _repair(self, y: Array, hints: Changes, most: int) -> tuple[_Look, Changes] | None:
        changes = self._take_hints(y, hints)
        look = self._look(y)
        surprised, louder = not self._explains(look, 2), self._filter.gamma**2 * look.fit
        if surprised and louder.sum() > self._gamma.sum() / constants.FALSE_ALARM**0.5:
            self._gamma = np.maximum(self._gamma, louder)
            self._filter = self._build()
            look = self._look(y)
        added = 0
        while (excess := self._evidence + look.factor - self._filter.limit).max() > 0:
            joining = np.where(self._gamma > 0, 0, excess)
            # A missing index makes others look needless, so those that join come first.
            index = int((joining if joining.max() > 0 else excess).argmax())
            joins = not self._gamma[index]
            added += joins
            if added > most:
                return None
            if index not in self._unconfirmed:
                changes[index] = joins
            seen = (look.fit[index] / self._filter.s[index] - 1) / self._filter.s[index]
            self._move(index, max(seen, self._filter.newcomer) if joins else 0)
            self._filter = self._build()
            look = self._look(y)
        # Indices that were picked to fit y can fit part of anything, so they must beat their odds.
        odds = added * math.log(len(self._gamma)) - math.log(constants.FALSE_ALARM)
        if surprised and look.over_flat < odds:
            return None
        return (look, changes) if self._explains(look, 2 if added <= 1 else 1) else None

    def _take_hints(self, y: Array, hints: Changes) -> Changes:
        """An index joins on trial. One leaves unless this frame speaks for it."""
        joining = [index for index, used in hints.items() if used and not self._gamma[index]]
        for index in joining:
            self._move(index, self._filter.newcomer)
        self._unconfirmed.update(joining)
        if joining:
            self._filter = self._build()
        factor = self._look(y).factor
        leaving = [i for i, used in hints.items() if not used and self._gamma[i] and factor[i] > 0]
        for index in leaving:
            self._move(index, 0)
        if leaving:
            self._filter = self._build()
        return dict.fromkeys(leaving, False)

    def _move(self, index: int, variance: float) -> None:
        if variance:  # the others' evidence was this index's leakage
            self._evidence = self._evidence * (self._gamma > 0)
        self._gamma[index], self._evidence[index] = variance, 0
        self._unconfirmed.discard(index)

    def _answer(self, look: _Look, evidence: Array) -> Recovered:
        kept = self._filter
        x = kept.gamma[:, None] * look.q
        energy = kept.gamma * kept.gamma * look.fit
        if look.residual:  # a y of zeros says nothing
            self._evidence = evidence
            self._trust = min(self._trust + look.over_flat, -math.log(constants.FALSE_ALARM))
            self._gamma += (energy + kept.variance - self._gamma) / constants.MEMORY
            self._noise_frames = min(self._noise_frames + 1, int(constants.MEMORY))
            # Bounded, so that a misfit that passed as chance does not excuse the next one.
            residual = min(look.residual, kept.noise_var * kept.chance)
            self._noise += (residual - self._noise) / self._noise_frames
            # The noise is least sure at first, so the filter is renewed more often then.
            self._age += int(constants.MEMORY) // self._noise_frames
        signal = float(self._error_weight.dot(energy))
        unfounded = self._trust < 0 < signal or not kept.rows
        error_db, poor = judge(kept.error, signal, unfounded=unfounded)
        noise_var = (self._given or kept.noise_var) * self._y_unit * self._y_unit
        missing = 0 if self._present is None else np.count_nonzero(~self._present)
        return Recovered(
            x * self._x_unit[:, None],
            kept.support,
            kept.shared,
            kept.std,
            np.array(noise_var),
            np.array(error_db),
            np.array(poor),
            np.array(missing),
            np.array(False),
            kept.gamma,
            np.array(kept.noise_var),
        )

    def _build(self) -> _Filter:
        phi, rows = self._rows()
        support, noise_var = self._gamma > 0, self._working_noise(rows)
        used = np.flatnonzero(support)
        # Below this an index could neither be seen nor be seen to have gone.
        floor = noise_var * len(phi) / max(rows - len(used), 1)
        gamma = self._gamma = np.maximum(self._gamma, floor) * support
        white = whitener(phi[:, used], gamma[used], np.array([noise_var]))
        s = column_energy(white @ phi) + 1e-300
        freedom = noise_var * column_energy(white).sum() - (len(phi) - rows)
        newcomer = math.exp(np.log(gamma[used]).mean()) if len(used) else floor * len(phi)
        move = np.where(support, -gamma, newcomer)
        ratio = np.maximum(1 + move * s, noise_var / (gamma + noise_var))  # against rounding
        variance, half = gamma * ratio, self._snapshots / 2
        numbers = max(freedom, 1) * self._snapshots
        if self._given is None:  # the noise rests on few frames at first
            numbers /= 1 + 1 / self._noise_frames
        self._age = 0
        return _Filter(
            inverse=adjoint(white) @ white,
            log_volume=self._log_volume(white),
            gamma=gamma.copy(),
            variance=variance,
            s=s,
            weight=half * move / ratio,
            cost=half * np.log(ratio),
            limit=np.log(np.where(support, len(used), len(gamma)) / constants.FALSE_ALARM),
            noise_var=noise_var,
            rows=rows,
            freedom=max(float(freedom), constants.LEAST_GAMMA),
            chance=float(chance_limit(np.array(numbers))),
            newcomer=newcomer,
            support=support,
            shared=gamma / (gamma.sum() or 1),
            std=np.sqrt(variance) * self._x_unit,
            error=float(self._error_weight @ variance),
        )

    def _flat_model(self) -> tuple[Array, float]:
        """The whitener and log volume for the same energy, spread over all indices."""
        flat = np.full_like(self._gamma, self._gamma.mean())
        white = whitener(self._rows()[0], flat, np.array([self._filter.noise_var]))
        return white, self._log_volume(white)

    def _log_volume(self, white: Array) -> float:
        diagonal = white.diagonal().real
        diagonal = diagonal if self._present is None else diagonal[self._present]
        return -2 * float(np.log(diagonal).sum()) / max(len(diagonal), 1)

    def _rows(self) -> tuple[Array, int]:
        """Φ with zeros for the missing rows, and the count of the others."""
        if self._present is None:
            return self._phi, len(self._phi)
        return self._phi * self._present[:, None], int(np.count_nonzero(self._present))

    def _working_noise(self, rows: int) -> float:
        """The given noise, unless the residuals have been larger than chance explains."""
        if self._given is None:
            return max(self._noise, self._least_noise)
        spare = (rows - np.count_nonzero(self._gamma)) * self._snapshots * self._noise_frames
        exceeds = self._noise > self._given * chance_limit(np.array(spare))
        return self._noise if exceeds else self._given
