"""One frame at one node: its model's steps, its side of bridge ADMM, and the decision to stop."""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from cbdsbl.agents.base import solver_config_of
from cbdsbl.agents.membership import Membership
from cbdsbl.errors import MalformedError
from cbdsbl.protocol.messages import (
    MOVED_ON,
    NODE_LOST,
    OWN_LEVELS,
    TROUBLE,
    UNSETTLED,
    Average,
    RunConfig,
)
from cbdsbl.protocol.vectors import format_for, unpack_mask
from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.config import LEVELS, stopping_step
from cbdsbl.recovery.consensus import LOOSE_RHO, coarsened, node_update, offer, prune, prune_floor
from cbdsbl.recovery.model import Model

_solver_config = lru_cache(maxsize=1)(solver_config_of)  # the same for every frame


@dataclass(slots=True)
class Coupling:
    """What ties this node to one bridge."""

    agreed: Array  # γ_b
    dual: Array  # λ/ρ
    offer: Array
    active: Mask | None = None  # the entries that this bridge has not pruned; None for all
    answered: bool = False
    takes_narrow: bool = False


class FrameSolver:
    """Call `compute` when `needs_computing`, then `open`; `take` each answer; then `close`.

    Stopping: at each checkpoint a node raises UNSETTLED if its γ is still moving. After `lag`
    iterations the flag has crossed the network, so everyone sees the same flag, and stops together.
    """

    def __init__(self, run_config: RunConfig, member: int, trace: bool) -> None:
        self.config, self.solver_config = run_config, _solver_config(run_config)
        self._model: Model | None = None
        self.exchange, self.iteration = 1, 0
        self.flags = UNSETTLED
        self.membership = Membership(run_config.nodes)
        self.couplings: dict[str, Coupling] = {}
        self.converged = False
        self.changes: list[float] = []
        self._format = format_for(self.solver_config.method.scale)
        self._bit, self._trace = 1 << member, trace
        self._proposal = self._own = np.empty(0)
        self._nearly_settled = False  # at the last checkpoint
        self._roster_changed = False  # since the last checkpoint
        self._heard: list[tuple[int, int, int]] = []  # flags and membership, in this exchange

    @property
    def model(self) -> Model:
        assert self._model is not None, "`begin` has not run"
        return self._model

    @property
    def answered(self) -> bool:
        return all(coupling.answered for coupling in self.couplings.values())

    @property
    def needs_computing(self) -> bool:
        return (self.exchange - 1) % self.config.admm_iter == 0

    def begin(self, model: Model) -> None:
        self._model = model
        self.compute()

    def compute(self) -> None:
        before, self._model = self.model, self.model.successor(bool(self.flags & OWN_LEVELS))
        self.flags |= OWN_LEVELS * self.model.own_levels | UNSETTLED * (self.model is not before)
        self.iteration += 1
        self._proposal = self.model.propose(max(self.membership.count, 1))

    def open(self) -> None:
        """Form γ_j, and an offer for each bridge."""
        self._own, couplings = self._proposal, self.couplings.values()
        for coupling in couplings:
            if not self.model.accepts(coupling.agreed, coupling.active):
                coupling.agreed, coupling.dual = self._own, np.zeros_like(self._own)
        if couplings:
            pull = reduce(np.add, [coupling.agreed - coupling.dual for coupling in couplings])
            rho = min(self.config.rho, LOOSE_RHO) if self.model.loose else self.config.rho
            self._own = node_update(self._proposal, pull, len(couplings), rho)
        for coupling in couplings:
            coupling.offer = offer(
                self._own, coupling.agreed, coupling.dual, self.config.relaxation
            )
            if self.model.coarse:
                coarsened(coupling.offer)
            coupling.answered = False

    def couple(self, bridge: str) -> None:
        """Bring a bridge into the open exchange."""
        self.couplings[bridge] = Coupling(self._own, np.zeros_like(self._own), self._own)

    def alert(self, flags: int, loss: bool) -> None:
        """Record trouble that this node has seen for itself."""
        self.flags |= flags
        if loss or not self.membership.epoch:
            self._roster_changed |= self.membership.merge(self.exchange, self._bit)

    def offer_to(self, bridge: str, whole: bool) -> tuple[Array, Mask | None]:
        """The offer, and which of its entries to send, if not all."""
        coupling = self.couplings[bridge]
        whole = whole or self.solver_config.probes(self.iteration)
        return coupling.offer, None if whole else coupling.active

    def take(self, bridge: str, average: Average) -> None:
        coupling = self.couplings[bridge]
        active = coupling.active if average.active is None else self.active_mask_in(average.active)
        agreed = self.expand(average.values, active)
        self._heard.append((average.flags, *self.membership.read(average.roster)))
        coupling.takes_narrow |= bool(average.narrow)
        if average.ballot:
            self.model.ballot = max(self.model.ballot, average.ballot)
        coupling.agreed, coupling.active, coupling.answered = agreed, active, True
        coupling.dual = coupling.offer - agreed
        if active is not None:
            coupling.dual *= active

    def close(self) -> bool:
        """Finish the exchange, and return whether that finishes the frame."""
        heard, self._heard = self._heard, []
        if self._nearly_settled and any(flags & MOVED_ON for flags, _, _ in heard):
            # This mean lacks the nodes that have stopped, so the γ before it is the better one.
            self.flags |= 0 if self.flags & TROUBLE else NODE_LOST
            self.converged = True
            return True
        for flags, epoch, members in heard:
            self.flags |= flags & ~MOVED_ON
            if epoch:
                self._roster_changed |= self.membership.merge(epoch, members | self._bit)
        if self.exchange % self.config.admm_iter == 0:
            self._adopt()
            if self._should_stop():
                return True
        self.exchange += 1
        return False

    def active_mask_in(self, bitmap: bytes) -> Mask:
        if not self.solver_config.prunes:
            raise MalformedError("the paper's method prunes nothing")
        return unpack_mask(bitmap, self.config.n, then_set=LEVELS)

    def expand(self, data: bytes, active: Mask | None) -> Array:
        """A whole shared vector, with the pruned indices at their floor."""
        values, size = self._format.unpack(data), self.config.n + LEVELS
        places = range(size) if active is None else active.nonzero()[0]
        if len(values) != len(places):
            raise MalformedError(f"an answer of {len(values)} values fits no agreed set")
        if active is None:
            return values
        vector = np.empty(size)
        vector.fill(prune_floor(values, self.solver_config))
        vector[places] = values
        return vector

    def _adopt(self) -> None:
        if self.flags & OWN_LEVELS and not self.model.own_levels:
            return  # the mean holds evidence
        if not self.solver_config.prunes:
            self.model.adopt(self._own, None)
            return
        # The bridges' values are half an exchange newer than γ_j.
        couplings = list(self.couplings.values())
        if not couplings:
            mean = self._own.copy()
            self.model.adopt(mean, prune(mean, self.solver_config))
            return
        mean = reduce(np.add, [coupling.agreed for coupling in couplings])
        mean = mean / len(couplings) if len(couplings) > 1 else mean
        masks = [c.active[:-LEVELS] for c in couplings if c.active is not None]
        self.model.adopt(
            mean, reduce(np.logical_or, masks) if len(masks) == len(couplings) else None
        )

    def _should_stop(self) -> bool:
        model, diameter = self.model, self.config.diameter
        hops = 2 * diameter + 1 if self.membership.epoch else diameter  # a loss means a detour
        checkpoint, due = stopping_step(
            self.iteration, model.check_every, hops, self.config.admm_iter, model.checks_first
        )
        if self.flags & OWN_LEVELS and not model.own_levels:
            checkpoint = due = False
        elif checkpoint or self._trace:
            agreed = [coupling.agreed for coupling in self.couplings.values()]
            self.changes.append(model.change(np.array(agreed) if agreed else None))
        self.converged = due and not self.flags & UNSETTLED and not self._roster_changed
        if checkpoint:
            self._nearly_settled = self.changes[-1] < constants.NEARLY_SETTLED * self.config.tol
            moving = not model.has_settled(self.changes[-1]) or self._roster_changed
            self.flags = self.flags | UNSETTLED if moving else self.flags & ~UNSETTLED
            self._roster_changed = False
        return self.converged or self.iteration >= self.config.max_iter
