"""The last step at each sensor: from the agreed γ to its own x, and its own verdict on that x."""

from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import (
    Array,
    Mask,
    anywhere,
    at_least,
    either,
    mean_power,
    total,
)
from cbdsbl.recovery.config import SolverConfig
from cbdsbl.recovery.estep import posterior
from cbdsbl.recovery.judge import could_be_chance, energy_of, is_white, judge, standing
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.memory import Memory, remember_indices, remember_noise
from cbdsbl.recovery.noise import residual_under
from cbdsbl.recovery.own_fit import (
    OwnFit,
    choose,
    fit_compressible,
    fit_sparse,
)
from cbdsbl.recovery.prior import is_compressible, tail_evidence
from cbdsbl.recovery.sensor import Sensor, gather


class Recovered(NamedTuple):
    x: Array  # (..., n, T)
    support: Mask  # (..., n)
    gamma: Array  # (..., n), the shared vector
    std: Array  # (..., n)
    noise_var: Array  # (..., 1), as given or as learnt
    error_db: Array  # (..., 1), the sensor's own estimate of its NMSE
    poor: Mask  # (..., 1)
    missing: Array  # (..., 1), rows of y that were lost
    compressible: Mask  # (..., 1), whether x comes from the fit that has a tail
    prior: Array  # (..., n), the variances that gave x, for unit columns and on the sensor's scale
    prior_noise: Array  # (..., 1), the noise variance that went with them


class _Reading(NamedTuple):
    """What the shared γ says. Sensors with like columns and the same past read it alike."""

    energy: Array
    presence: Array
    tail_evidence: Array
    compressible: Mask


def recover(learner: Learner, nodes: int) -> Recovered:
    """Find the support, and the posterior of x, when `nodes` sensors took part in γ."""
    learner.finish()
    reading = _read(learner, nodes)
    return _estimate(learner, reading, _fit(learner, reading), _doubts(learner, reading))


def recover_and_remember(learner: Learner, nodes: int) -> tuple[Recovered, Memory | None]:
    """The memory is for the learner of a stream's next frame. A batch keeps none."""
    if learner.config.faithful or learner.state.ndim > 1:
        return recover(learner, nodes), learner.memory
    learner.finish()
    sensor, memory, reading = learner.sensor, learner.memory, _read(learner, nodes)
    fit = _fit(learner, reading)
    found = own_view = _estimate(learner, reading, fit, doubted := _doubts(learner, reading))
    if anywhere(doubted) and sensor.noise_var is None:  # memory is the way out of that doubt
        own_view = _estimate(learner, reading, fit, ~doubted)
    noise = None if memory is None else memory.noise
    if anywhere(reading.compressible):  # its tail and its noise cannot be told apart
        noise = None
    elif sensor.noise_var is None and not anywhere(own_view.poor | sensor.silent):
        own = residual_under(sensor, fit.prior, fit.noise_var)
        noise = remember_noise(noise, own.noise_var, own.freedom, sensor.y_unit)
    if memory is not None and 2 * nodes <= learner.config.nodes:  # too few to speak for the rest
        return found, memory._replace(state=learner.state, noise=noise)
    earlier = remember_indices(
        memory, np.log(reading.energy), learner.observations, reading.tail_evidence
    )
    return found, Memory(1 if memory is None else memory.frames + 1, learner.state, earlier, noise)


def has_tail(learner: Learner) -> bool:
    """Whether one sensor reads the shared γ, as it stands, as that of a compressible signal."""
    return anywhere(_read(learner, learner.nodes).compressible)


def _read(learner: Learner, nodes: int) -> _Reading:
    learner.nodes = nodes
    energy, presence = learner.energy, learner.presence()
    # Unresolved neighbours are alike whatever the signal is.
    evidence = tail_evidence(energy, presence, learner.observations) * learner.sensor.resolved
    plain = learner.config.faithful or learner.config.method.fit is not None
    compressible = is_compressible(evidence, learner.earlier)
    if learner.sensor.noise_var is None and anywhere(~compressible):
        # A learnt noise would swallow weak direct indices.
        compressible = compressible | (total(learner.sensor.direct) > 0)
    return _Reading(energy, presence, evidence, compressible & (not plain))


def _fit(learner: Learner, reading: _Reading) -> OwnFit:
    presence, compressible = reading.presence, reading.compressible
    if learner.config.method.fit is not None:
        return learner.config.method.fit(learner)
    if learner.sensor.noise_var is None and not anywhere(~compressible):
        return fit_compressible(learner, presence)
    sparse = fit_sparse(learner, presence)
    if learner.sensor.noise_var is not None:  # no tail is needed where the noise explains the rest
        compressible = compressible & (sparse.unexplained > 0)
    if anywhere(compressible):
        return choose(compressible, fit_compressible(learner, presence), sparse)
    return sparse


def _doubts(learner: Learner, reading: _Reading) -> Mask:
    tested = ~reading.compressible | (learner.nodes == 1)
    return could_be_chance(learner, reading.presence > 0.5) & tested if anywhere(tested) else tested


def _estimate(learner: Learner, reading: _Reading, fit: OwnFit, doubted: Mask) -> Recovered:
    sensor, shared = learner.sensor, reading.presence > 0.5
    fit = fit._replace(unexplained=either(doubted, sensor.energy / sensor.rows, fit.unexplained))
    # γ is a mean over the sensors, so one that supplies most of an index has it to itself.
    voices = min(learner.nodes, 1 + constants.MOST_RISE)
    most = shared * learner.gain * learner.kept_gamma * voices * constants.OWN_SHARE
    # With k indices in use, the odds of another are k times those that chose the support.
    odds = reading.presence * total(shared)
    missed = odds / (odds + 1 - reading.presence + 1e-300) * (fit.prior == 0) * ~sensor.silent
    missed = missed * learner.gain * learner.kept_gamma * sensor.resolved
    return estimate(sensor, fit, learner.kept_gamma, most * (voices > 1), learner.config, missed)


def estimate(
    sensor: Sensor,
    fit: OwnFit,
    gamma: Array,
    others: Array,
    config: SolverConfig,
    missed: Array | float = 0.0,
) -> Recovered:
    """The posterior under `fit`, and its verdict. `standing` says what `others` is.

    `missed` is the power that x is expected to have where `fit` leaves it out.
    """
    used, phi, variances = gather(sensor, fit.prior * ~sensor.silent)
    x = np.zeros((*fit.prior.shape, sensor.samples.shape[-1]), sensor.y.dtype)
    variance = np.zeros(fit.prior.shape)
    x[..., used, :], variance[..., used] = posterior(phi, sensor.samples, variances, fit.noise_var)
    variance *= 1 + 2 / (at_least(fit.freedom, 3) - 2)  # Student's t, which has none below 3
    powers = mean_power(x)
    quiet, stranger = standing(sensor, fit, powers, variance, others)
    unexplained = fit.unexplained * sensor.rows * ~sensor.silent  # may be signal at any index
    if sensor.noise_var is None and anywhere(quiet):
        unexplained = unexplained * ~(quiet & is_white(sensor))
    doubt = unexplained / total(sensor.column_energy + 1e-300) * (sensor.column_energy > 0)
    error_db, poor = judge(
        energy_of(variance + missed, sensor.x_unit),
        energy_of(powers, sensor.x_unit),
        unexplained=energy_of(doubt, sensor.x_unit),
        approximate=fit.has_tail,
        unfounded=(sensor.missing == sensor.y.shape[-2]) | stranger,
        quiet=quiet,
    )
    noise_var = fit.noise_var if sensor.noise_var is None else sensor.noise_var
    with np.errstate(over="ignore"):  # in units past 1e154, a variance is infinite
        noise_var = noise_var * ~sensor.silent * sensor.y_unit * sensor.y_unit
    return Recovered(
        x=x * sensor.x_unit[..., None],
        support=fit.support,
        gamma=gamma,
        std=np.sqrt(variance if config.faithful else variance + doubt) * sensor.x_unit,
        noise_var=np.array(noise_var, ndmin=1),
        error_db=np.array(error_db, ndmin=1),
        poor=np.array(poor, ndmin=1),
        missing=np.array(sensor.missing, ndmin=1),
        compressible=np.full(np.shape(poor) or 1, fit.has_tail),
        prior=fit.prior * sensor.column_energy,
        prior_noise=np.array(fit.noise_var, ndmin=1),
    )
