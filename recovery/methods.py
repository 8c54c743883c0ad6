"""The table of methods. No other code asks which one is running; it reads a field here."""

from numpy.typing import ArrayLike

from cbdsbl.recovery.accelerated import AcceleratedLearner
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.config import Method, SolverConfig
from cbdsbl.recovery.em import EMLearner
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.memory import Memory
from cbdsbl.recovery.sensor import prepare

DEFAULT_METHOD = "fast"
METHODS = {
    "paper": Method(
        EMLearner,
        tol=3e-3,
        admm_iter=2,
        scale="linear",
        prunes=False,
        tuned=False,
        faithful=True,
        slowness=8,
    ),
    "fast": Method(
        AcceleratedLearner,
        tol=2e-2,
        admm_iter=1,
        scale="log",
        prunes=True,
        tuned=True,
        faithful=False,
        slowness=1,
    ),
}


def make_learner(
    phi: Array,
    y: Array,
    noise_var: ArrayLike | None,
    config: SolverConfig,
    memory: Memory | None = None,
) -> Learner:
    """A learner for phi (..., m, n), y (..., m, T) and noise_var (...), in the user's units."""
    sensor = prepare(phi, y, noise_var, config.precondition)
    learner: Learner = config.method.learner(sensor, config, memory)
    return learner
