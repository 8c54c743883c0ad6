"""What a solve is given: a model says what a sensor offers, and what it makes of the average."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.compressible import UsualSpectrum, has_usual_spectrum, is_spectrum
from cbdsbl.recovery.estimate import Recovered, has_tail, recover_and_remember
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.levels import log_evidence
from cbdsbl.recovery.memory import Memory
from cbdsbl.recovery.own_levels import OwnLevels, is_evidence, may_differ, starts_alone

# Whether a γ that is still moving will do. It is told whether γ has nearly settled.
EarlyStop = Callable[[Learner, bool], bool]


class Model(Protocol):
    """One sensor's part in one frame. Every vector has n + 3 entries."""

    own_levels: bool  # which every other sensor must then take up too
    ballot: bytes  # an answer on which all must agree exactly: the greatest prevails
    check_every: int  # iterations from one test for a stop to the next
    checks_first: bool  # there is also such a test after the first iteration
    loose: bool  # in this iteration, progress matters more than that the sensors agree
    coarse: bool  # this iteration's offers may be rounded

    def successor(self, told: bool) -> "Model":
        """The model for the next iteration. `told`: another sensor has taken up own levels."""

    def propose(self, nodes: int) -> Array: ...

    def accepts(self, average: Array, active: Mask | None) -> bool:
        """False if part of this average was offered under another model."""

    def adopt(self, agreed: Array, active: Mask | None) -> None: ...

    def change(self, others: Array | None) -> float:
        """The last move, or the gap to the `others`' averages, on the scale of the tolerance."""

    def has_settled(self, change: float) -> bool: ...

    def resume(self, state: Array, active: Mask | None) -> "Model":
        """Take the vector with which the others ended."""

    def conclude(self, nodes: int) -> tuple[Recovered, Memory | None]:
        """The answer, and the memory for the next frame."""


def first_model(learner: Learner, suffices: EarlyStop | None = None) -> Model:
    shared = partial(SharedLevels, learner, suffices)
    if has_usual_spectrum(learner):
        return UsualSpectrum(learner, shared)
    return starts_alone(learner.sensor, learner.config, learner.memory) or shared()


class SharedLevels:
    """All sensors have the prior γ. Once it has settled, each tests that on its own y."""

    own_levels, ballot = False, b""
    checks_first = loose = coarse = False

    def __init__(self, learner: Learner, suffices: EarlyStop | None) -> None:
        config, memory = learner.config, learner.memory
        self.check_every = config.check_every
        self._learner, self._suffices, self._tol = learner, suffices, config.tol
        self._settled = False
        self._untested = may_differ(learner.sensor, config) and config.nodes > 1
        may_resume = config.prunes and learner.expects_sparse
        if may_resume and memory is not None and learner.start_from(memory.state):
            self._tol *= constants.WARM_TOLERANCE

    def successor(self, told: bool) -> Model:
        if not (told or (self._settled and self._untested)):
            return self
        self._untested, own = False, self._with_own_levels()
        return own if told or own.beats_shared(self._learner.config.nodes) else self

    def propose(self, nodes: int) -> Array:
        self._learner.nodes = nodes
        proposal = self._learner.propose()
        self.loose = self.coarse = self._learner.loose
        return proposal

    def accepts(self, average: Array, active: Mask | None) -> bool:
        return True

    def adopt(self, agreed: Array, active: Mask | None) -> None:
        self._learner.adopt(agreed, active)

    def change(self, others: Array | None) -> float:
        return float(self._learner.change(others).max())

    def has_settled(self, change: float) -> bool:
        learner, tol = self._learner, self._learner.config.tol
        self._settled = change < self._tol and learner.may_stop
        if self._suffices is not None:
            # A round sets the kind of many frames, and a warm start's lag can pass for a tail.
            if self._settled and change >= tol and has_tail(learner):
                self._settled = False
            self._settled |= self._suffices(learner, change < constants.NEARLY_SETTLED * tol)
        self._tol = max(tol, self._tol * constants.WARM_COOLING)
        return self._settled

    def resume(self, state: Array, active: Mask | None) -> Model:
        if is_evidence(state):
            return self._with_own_levels().resume(state, active)
        if is_spectrum(state):
            return UsualSpectrum(self._learner, lambda: self).resume(state, active)
        self._learner.resume(state, active)
        return self

    def conclude(self, nodes: int) -> tuple[Recovered, Memory | None]:
        return recover_and_remember(self._learner, nodes)

    def _with_own_levels(self) -> OwnLevels:
        """A γ that has settled is a good start, and the better prior for some sensors."""
        learner = self._learner
        if not self._settled:
            return OwnLevels(learner.sensor, learner.config, learner.memory)
        shared, memory = self.conclude(learner.nodes)
        likely = log_evidence(learner.energy, learner.observations) > math.log(learner.config.n)
        return OwnLevels(learner.sensor, learner.config, memory, shared, likely)
