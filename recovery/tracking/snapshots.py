"""Following a sparse signal with many snapshots: each frame shows its own levels and noise."""

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Mask
from cbdsbl.recovery.config import SolverConfig
from cbdsbl.recovery.estimate import estimate
from cbdsbl.recovery.levels import LevelFitter
from cbdsbl.recovery.noise import chance_limit
from cbdsbl.recovery.own_fit import OwnFit
from cbdsbl.recovery.own_levels import ANY_POWER
from cbdsbl.recovery.sensor import Sensor
from cbdsbl.recovery.tracking.known import Followed, Known


def follow_levels(
    sensor: Sensor, known: Known, heard: Mask, config: SolverConfig
) -> tuple[Followed, Mask]:
    """The answer, and the indices that this sensor has clearly heard since the round.

    Only the network can tell what an index that comes or goes here means, so either is in doubt.
    """
    support, doubt = known.support, 0.0
    variances, noise_var = known.levels / (known.levels.sum() or 1), sensor.least_noise
    if not sensor.silent:
        fitter = LevelFitter(sensor)
        levels = fitter.search(support, variances)
        support, evidence = support | (levels.variances > 0), levels.evidence
        misfits = levels.dispersion > chance_limit(np.array(levels.freedom)) ** 2
        if misfits or (support != known.support).any() or (evidence[heard] < 1).any():
            doubt = np.inf
        heard = heard | (support & (evidence > 2 * fitter.limit))
        if sensor.snapshots < constants.MANY_SNAPSHOTS:
            levels = fitter.pooled(levels, support)
        variances, noise_var = levels.variances, np.array(levels.noise_var)
    fit = OwnFit(variances, support, noise_var, np.array(np.inf), 0 * noise_var, np.array(False))
    found = estimate(sensor, fit, known.gamma, known.support * ANY_POWER, config)
    return Followed(found, {}, 0.0, doubt), heard
