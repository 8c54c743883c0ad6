"""A sensor's part in learning γ: propose a vector, then adopt the network's average of it.

How the average is found is not known here, so the fusion centre, the agents and the studies all
run this one loop. The methods differ in the update alone: see `em` and `accelerated`.
"""

import math
from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import (
    Array,
    Mask,
    anywhere,
    at_least,
    between,
    either,
    entry,
    in_use,
    inner,
    matrix_energy,
    mean_power,
    product,
    set_entry,
    total,
)
from cbdsbl.recovery.config import CLUTTER, LEVELS, NOISE, SPREAD, SolverConfig, values
from cbdsbl.recovery.consensus import prune_floor
from cbdsbl.recovery.estep import correlate, in_single, single_will_do, whitener
from cbdsbl.recovery.memory import Memory
from cbdsbl.recovery.noise import (
    Belief,
    Residual,
    pooled,
    residual_of,
    starting_share,
    unbiased_log,
)
from cbdsbl.recovery.prior import Earlier, beside_stronger, infer_presence, is_compressible
from cbdsbl.recovery.sensor import Sensor, with_weaker

_LOG_RANGE = 200.0  # keeps exp() finite whatever a peer sends
_MOSTLY = 0.85  # of the columns; gathering more would cost more than it saves
_ABSOLUTE_TO_SQUARE = np.pi / 2  # a normal's variance, over its mean absolute deviation squared


class Learner(ABC):
    """Holds one sensor's copy of the shared vector, or a batch of them: `state`, (..., n + 3)."""

    def __init__(self, sensor: Sensor, config: SolverConfig, memory: Memory | None = None) -> None:
        self.sensor, self.config, self.memory = sensor, config, memory
        self.nodes = config.nodes  # that take part
        self.rows = config.rows  # their mean m, as far as this sensor knows it
        self.iteration, self.warm = 0, False
        guess = starting_share(self.observations) * sensor.energy / sensor.rows
        self.noise_var = guess if sensor.noise_var is None else sensor.noise_var
        self.gain = self.noise_var**0  # this sensor's prior is gain·γ
        self.alike = 0 * self.gain  # how far the noise sets that gain, from 0 to 1
        self.active: Mask | None = None  # None while nothing is pruned
        self._column_scale = sensor.mean_column_energy
        self.relative_columns = sensor.column_energy / self._column_scale
        self._plain = sensor.resolved | config.faithful  # the paper has no rules for fine grids
        self._blurred = anywhere(~self._plain)
        self.prior_weights = np.ones(sensor.column_energy.shape)  # of γ, in the working prior
        self._s = self._seen = (sensor.column_energy > 0).astype(float)  # s is the last probe's
        self._single: Array | None = None  # phi in single precision
        self._abstains = anywhere(sensor.silent)
        self.gamma = self._first_gamma() * np.maximum(self._seen, constants.LEAST_GAMMA)
        self._previous, self._drift = self.gamma, 0 * self.gamma  # the latter is log γ's mean move
        self.state = np.zeros((*self.gamma.shape[:-1], self.gamma.shape[-1] + LEVELS))
        values(self.state)[...] = self._encode(self.gamma)
        log_noise = np.log(self.noise_var / self._column_scale)
        set_entry(self.state, NOISE, log_noise)
        set_entry(self.state, CLUTTER, log_noise)

    def propose(self) -> Array:
        """Run the E-step, and return the vector whose network average is the next state."""
        self.iteration += 1
        if self.iteration <= constants.PROBE_EVERY or self.iteration % constants.PROBE_EVERY == 1:
            self._pool_gain()
        prior = self._working_prior()
        columns, q, s, white = self._examine(prior)
        prior, seen = _at(prior, columns), _at(self._seen, columns)
        fit = mean_power(q) / self.gain
        if self.active is not None and self.active.ndim > 1 and not isinstance(columns, slice):
            own = self.active[..., columns]  # others in the batch may keep more indices
            fit, s, seen = fit * own, s * own, seen * own

        clutter = self.noise_var / self._column_scale / self.gain
        leaked = at_least(inner(seen, 1 - prior * s) / (total(s) + 1e-300), clutter)
        clutter = either(self._plain, leaked, constants.BEAM_CLUTTER * clutter)
        self._s = s if self.config.probes(self.iteration) else self._s
        if self._blurred and self.config.learn_noise:  # or the raw γ would absorb the noise
            sparse = self.kept_gamma * self.prior_weights
            white = whitener(self.sensor.phi, sparse, self.noise_var / self.gain)
        if self.iteration == 1:
            set_entry(self.state, CLUTTER, np.log(clutter))
        proposal = self._propose_levels(self._update_noise(white), np.log(clutter))
        self._update_gain(prior, fit, s)
        if self.active is not None:  # or a falling floor would leave them standing above it
            np.copyto(values(proposal), prune_floor(proposal, self.config), where=~self.active)
        step = self._step(_at(self.gamma, columns), prior, fit, s, clutter)
        if self._blurred:  # γ passes slowly between columns that overlap, so it gets momentum
            ahead = self.gamma * np.exp(constants.MOMENTUM * self._drift)
            step = step + _at(self._encode(ahead) - self._encode(self.gamma), columns)
        proposal[columns if proposal.ndim == 1 else (..., columns)] += seen * step
        return np.where(self.sensor.silent, self.state, proposal) if self._abstains else proposal

    def adopt(self, agreed: Array, active: Mask | None = None) -> None:
        """Move to the network's average of the proposals."""
        self._previous, self.state = self.gamma, self._approach(agreed)
        self.gamma, self.active = self.decode(self.state), active
        if self._blurred:
            drift = (self._drift + np.log(self.gamma / self._previous)) / 2  # a swing cancels
            self._drift = drift * (~self.sensor.resolved & (self.kept_gamma > 0))

    def resume(self, state: Array, active: Mask | None) -> None:
        """Take a vector that was agreed elsewhere: by others, or for an earlier frame."""
        self.state, self.gamma, self.active = state.copy(), self.decode(state), active
        self.warm = True
        if self.sensor.noise_var is None:
            belief = self.remembered_noise or self.network_noise
            self.noise_var = at_least(np.exp(belief.log_mean), self.sensor.least_noise)
        self._pool_gain()

    def start_from(self, earlier: Array) -> bool:
        """Take an earlier frame's vector, if it explains y better than the usual start does."""
        trial = copy(self)
        trial.resume(earlier, None)
        if better := trial.log_evidence() > self.log_evidence():
            vars(self).update(vars(trial))
            if self.config.learn_noise:
                self.prior_weights = self.presence()
        return better

    def change(self, others: Array | None = None) -> Array:
        """Largest relative move of γ in the last iteration, or gap to `others` (k, ..., n + 3)."""
        gap = np.abs(self.gamma - self._previous)
        if others is not None:
            gap = np.maximum(gap, np.maximum.reduce(np.abs(self.decode(others) - self.gamma)))
        if self.active is not None:  # the floor under the others moves, but they count as zero
            gap *= self.active
        change: Array = np.maximum.reduce(gap / (self.gamma + self._negligible()), axis=-1)
        if self._blurred:
            # A peak that is spread over many columns moves little at each. While it narrows, the
            # log evidence's rise falls as 1/t², so t times the last rise is still to come.
            # Columns under the mean are left out: they come and go at the pruning floor.
            gamma, tol = self.gamma, self.config.method.tol
            shares = self._s * gamma * (gamma > gamma.mean(axis=-1, keepdims=True))
            rise = (1 - constants.MOMENTUM) * np.vecdot(shares, self._drift**2)
            to_come = self.iteration * min(self.observations, tol**-2) / 2 * rise
            change = np.maximum(change, tol * to_come / constants.LAST_RISE)
        return change

    @property
    def expects_sparse(self) -> bool:
        """Whether the earlier frames were sparse. Only then is their γ a good place to start."""
        return self.earlier is None or not anywhere(is_compressible(0 * self.gain, self.earlier))

    @property
    def may_stop(self) -> bool:
        """Whether a small change now means convergence: every index has just been examined.

        With many observations γ settles quickly, while a learnt noise still follows the annealing.
        """
        config, many = self.config, self.observations * self.config.method.tol > 1
        least = constants.ANNEALING if config.learn_noise and many and not self.warm else 1
        return self.iteration > least and config.probes(self.iteration)

    @property
    def loose(self) -> bool:
        """Whether, in this iteration, progress matters more than that the sensors agree."""
        return False

    def finish(self) -> None:  # noqa: B027  (a method need not do anything)
        """The last iteration is over, and the answer is about to be read from γ."""

    def select(self, chosen: Array) -> Self:
        """The part of a batch that has these places on its first axis."""
        part = copy(self)
        arrays = {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        vars(part).update({name: own[chosen] for name, own in arrays.items()})
        part.sensor = Sensor._make(None if own is None else own[chosen] for own in self.sensor)
        return part

    def level(self, which: int) -> Array:
        """The network's noise or clutter variance, on the scale of γ."""
        level: Array = np.exp(between(entry(self.state, which), -_LOG_RANGE, _LOG_RANGE))
        return level

    @property
    def observations(self) -> int:
        """d: the real numbers that the network has of each coefficient."""
        return self.nodes * self.sensor.snapshots

    @property
    def kept_gamma(self) -> Array:
        """γ, with zero where it is pruned."""
        return self.gamma if self.active is None else self.gamma * self.active

    @property
    def energy(self) -> Array:
        """z: what the nodes see at each index, in units of the clutter."""
        ratio = self.kept_gamma * self.relative_columns / self.level(CLUTTER)
        if anywhere(~self.sensor.resolved):
            share = beside_stronger(ratio, self.sensor.overlap, self.observations)
            ratio = share * (with_weaker(ratio, self.sensor) if self._blurred else ratio)
        return 1 + ratio

    @property
    def earlier(self) -> Earlier | None:
        return None if self.memory is None else self.memory.earlier

    def presence(self, strictness: float = 1.0) -> Array:
        """The chance that each index is in use."""
        rows = self.rows if self.config.learn_noise else None
        # γ stops within the tolerance, so more observations than this would test only its lag.
        method, wider = self.config.method, constants.BEAM_CLUTTER**2 if self._blurred else 1
        observations = min(self.observations, round(wider / (method.tol * method.slowness)))
        return infer_presence(self.energy, observations, rows, self.earlier, strictness)

    @property
    def network_noise(self) -> Belief:
        """The other nodes' noise. Scaled by ‖y‖, even equal noises differ by `_scale_error`."""
        mean = np.log(self.level(NOISE) * self._column_scale * self.gain)
        variance = self._spread
        if self.config.learn_noise:
            used = total(self.gamma / (self.gamma + self.level(CLUTTER)))
            variance = variance - 2 / at_least((self.sensor.rows - used) * self.sensor.snapshots, 1)
        return Belief(mean, at_least(variance, self._scale_error))

    @property
    def remembered_noise(self) -> Belief | None:
        history = None if self.memory is None else self.memory.noise
        return None if history is None else history.belief(self.sensor.y_unit)

    def likely_noise(self, residual: Residual, recall: bool = True) -> tuple[Array, Array]:
        """An unknown noise variance and its freedom, from all that is known of it."""
        estimate = residual.noise_var, residual.freedom
        if recall and (belief := self.remembered_noise) is not None:
            estimate = pooled(*estimate, belief)
        return pooled(*estimate, self.network_noise) if self.nodes > 1 else estimate

    @property
    def _spread(self) -> Array:
        return _ABSOLUTE_TO_SQUARE * entry(self.state, SPREAD) ** 2

    @property
    def _scale_error(self) -> Array:
        """The variance of log ‖y‖² among nodes that are alike."""
        sparsity = total(self.gamma) ** 2 / inner(self.gamma, self.gamma)
        return (2 / self.sensor.rows + 2 / sparsity) / self.sensor.snapshots

    def _working_prior(self) -> Array:
        """Raw γ would absorb an unknown noise, so it gives way to the prior inferred from it."""
        gamma = self.kept_gamma
        if not self.config.learn_noise or (self.iteration == 1 and not self.warm):
            return gamma
        # Lenient at first, so that weak indices are not lost to the noise before they stand out.
        # With few observations there is little to wait for, and much noise to be fitted.
        strictness = 1.0 if self.warm else max(min(self._age, 1) ** 2, 1 / self.observations)
        rate = constants.WEIGHT_RATE / self.config.method.slowness / max(self._age, 1)
        weights = self.prior_weights
        self.prior_weights = weights + rate * (self.presence(strictness) - weights)
        # Among unresolved columns, an early choice would fix a peak before it has found its place.
        return either(self.sensor.resolved, gamma * self.prior_weights, gamma)

    @property
    def _age(self) -> float:
        """The iterations so far, in units of the annealing's length."""
        return self.iteration / (constants.ANNEALING * self.config.method.slowness)

    def _update_noise(self, white: Array) -> Array:
        """Refit the noise, and return the logarithm that this sensor reports of it."""
        given = self.sensor.noise_var
        if self.config.faithful:
            return np.log(self.noise_var / self._column_scale)
        residual = residual_of(self.sensor, white, self.noise_var, self.gain)
        if given is None:
            # A cold start may mean that the noise has changed, so the past waits for the annealing.
            self.noise_var, _ = self.likely_noise(residual, self.warm or self._age > 1)
            scaled = residual.noise_var / self._column_scale / self.gain
            return unbiased_log(scaled, residual.freedom)
        # What γ cannot explain is noise to this sensor, whose votes then count for less.
        self.noise_var = at_least(residual.noise_var, given)
        return np.log(given / self._column_scale)

    def _update_gain(self, prior: Array, fit: Array, s: Array) -> None:
        """Only at first: gain and γ can trade scale, and would go on doing so."""
        if self.config.precondition and self.sensor.noise_var is None and self._age <= 1:
            self.gain = self.sensor.best_scale(prior, self.gain * fit, s)

    def _propose_levels(self, log_noise: Array, log_clutter: Array) -> Array:
        """Each sensor's pull is bounded, so that one that is far off cannot set a level."""
        proposal, most = self.state.copy(), constants.MOST_MOVE
        noise, clutter = entry(self.state, NOISE), entry(self.state, CLUTTER)
        offset = between(log_noise - noise, -most, most)
        set_entry(proposal, NOISE, noise + offset)
        set_entry(proposal, SPREAD, abs(offset))
        set_entry(proposal, CLUTTER, clutter + between(log_clutter - clutter, -most, most))
        return proposal

    def _vote(self, gamma: Array, prior: Array, fit: Array, s: Array, clutter: Array) -> Array:
        """The energy that this sensor sees at each index, over γ + τ, less one."""
        shared, most = self.level(CLUTTER), constants.MOST_WEIGHT
        typical, expected, least = s, prior + shared, s / most
        if not self.config.learn_noise:  # a common factor keeps M-SBL's fixed points
            typical = between(np.reciprocal(expected), least, s * either(self._plain, most, 1))
        typical = np.maximum(typical, least * (prior + clutter) / expected)
        vote = np.minimum((fit - s) / (typical + 1e-300), constants.MOST_RISE)
        return expected * (1.0 + vote) / (gamma + shared) - 1.0

    def log_evidence(self) -> float:
        """log p(y; γ) per snapshot, up to a constant and a factor."""
        white = whitener(self.sensor.phi, self.gain * self.gamma, self.noise_var)
        misfit = matrix_energy(product(white, self.sensor.y)) / self.sensor.y.shape[-1]
        evidence = 2 * total(np.log(white.diagonal(0, -2, -1).real)) - misfit
        return float(evidence.sum() if evidence.ndim else evidence)

    def _examine(self, prior: Array) -> tuple[slice | Array, Array, Array, Array]:
        """The indices that this iteration looks at, their q and s, and the whitener."""
        phi, y, config = self.sensor.phi, self.sensor.y, self.config
        noise_var, everything = self.noise_var / self.gain, slice(0, config.n)
        if config.prunes and config.precondition and single_will_do(phi, prior, noise_var):
            phi = self._single = in_single(phi) if self._single is None else self._single
            y, prior = in_single(y), in_single(prior)
        probes = config.probes(self.iteration)
        kept = None if self.active is None else in_use(self.active)
        if kept is None or len(kept) > _MOSTLY * config.n:
            white = whitener(phi, prior, noise_var)
            q, s = correlate(phi, y, white)
            if kept is None or probes:
                return everything, q, s, white
            return kept, q[..., kept, :], s[..., kept], white
        kept_phi = phi.take(kept, axis=-1)
        white = whitener(kept_phi, prior.take(kept, axis=-1), noise_var)
        if probes:
            return everything, *correlate(phi, y, white), white
        return kept, *correlate(kept_phi, y, white), white

    def _pool_gain(self) -> None:
        """Undo the chance part of preconditioning.

        ‖y‖ is a noisy guide to a sensor's scale. As far as that noise explains why the sensors'
        SNRs differ, they are taken to be equal, and the noise variance sets the scale.
        """
        if not self.config.precondition or self.sensor.noise_var is None:
            return
        offset = np.log(self.sensor.noise_var / self._column_scale) - entry(self.state, NOISE)
        # The largest of L squared normals is about 2·log L times their variance.
        variance = at_least(self._spread, offset**2 / (2 * math.log(self.nodes + 1)))
        error = self._scale_error
        self.alike = error / at_least(variance, error)
        self.gain = np.exp(self.alike * offset)

    @abstractmethod
    def decode(self, state: Array) -> Array:
        """γ (..., n) as held in a shared vector."""

    @abstractmethod
    def _encode(self, gamma: Array) -> Array: ...

    @abstractmethod
    def _first_gamma(self) -> Array: ...

    @abstractmethod
    def _step(self, gamma: Array, prior: Array, fit: Array, s: Array, clutter: Array) -> Array:
        """The move of the encoded γ that this sensor asks for; `fit` is the mean of |q|²."""

    @abstractmethod
    def _approach(self, agreed: Array) -> Array: ...

    @abstractmethod
    def _negligible(self) -> Array:
        """The size of γ under which its relative change no longer matters."""


def _at(array: Array, columns: slice | Array) -> Array:
    chosen: Array = array[columns] if array.ndim == 1 else array[..., columns]
    return chosen
