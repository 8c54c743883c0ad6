"""What every sensor of one solve must do alike, and the layout of the vector they agree on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array

DEFAULT_MAX_ITER = 500
NOISE_MODEL = 2  # the version of how an unknown noise is learnt, which a run's nodes must share

# The shared vector is γ (its logarithm, for the fast method) and then three network averages.
LEVELS = 3
NOISE = -3  # log of the noise variance
SPREAD = -2  # how far sensors' own values of NOISE lie from that average
CLUTTER = -1  # log τ: noise plus leakage from other indices, as one index sees it
NO_PRUNING = -60.0  # a CLUTTER under which no bridge prunes


def values(state: Array) -> Array:
    """The γ part of a shared vector."""
    return state[..., :-LEVELS]


class Method(NamedTuple):
    """All that sets one method apart. The table of them is in `methods`."""

    learner: type  # a subclass of Learner
    tol: float  # the default
    admm_iter: int  # the default number of exchanges an iteration
    scale: Literal["linear", "log"]  # of γ in the shared vector, which decides how it is sent
    prunes: bool  # small γ are left out of the E-step and the messages; needs the log scale
    tuned: bool  # bridges and ρ are fitted to the topology, and not set by the paper's rules
    faithful: bool  # with known noise: the paper's EM and threshold, and no learnt prior
    slowness: int  # iterations in which γ moves as far as in one of the fast method's
    fit: Callable[[Any], Any] | None = None  # from a learner to its `OwnFit`, if not the usual one


@dataclass(frozen=True)
class SolverConfig:
    """The settings of a solve, and the facts about the network that they depend on."""

    method: Method
    tol: float
    max_iter: int
    precondition: bool
    learn_noise: bool  # some sensor does not know its noise variance
    rows: float  # mean m
    n: int
    nodes: int
    noise_model: int | None = NOISE_MODEL  # None if an agent of the first release takes part
    own_levels: bool | None = True  # None if a node or the coordinator does not know that model

    @cached_property
    def faithful(self) -> bool:
        """Whether to do just what the paper does, which needs the noise to be known."""
        return self.method.faithful and not self.learn_noise

    @cached_property
    def prunes(self) -> bool:
        return self.method.prunes

    @cached_property
    def prune_margin(self) -> float:
        """How far log γ must fall below log τ for an index to be pruned."""
        return -math.log(
            min(constants.PRUNE_BELOW, constants.PRUNE_BELOW_FLAT * self.rows / self.n)
        )

    def probes(self, iteration: int) -> bool:
        """Whether this iteration, counted from 1, examines every index."""
        return not self.prunes or iteration == 1 or iteration % constants.PROBE_EVERY == 0

    @property
    def check_every(self) -> int:
        """Iterations from one test for a stop to the next: it needs every index examined."""
        return constants.PROBE_EVERY if self.prunes else 1


def stopping_step(
    iteration: int, every: int, hops: int, admm_iter: int, checks_first: bool = False
) -> tuple[bool, bool]:
    """Whether sensors now check their change, and whether the last check has reached all."""
    lag = math.ceil(hops / admm_iter)
    period = math.ceil(lag / every) * every

    def checks_at(step: int) -> bool:
        return step > 0 and (step % period == 0 or (checks_first and step == 1 and lag < period))

    return checks_at(iteration), checks_at(iteration - lag)
