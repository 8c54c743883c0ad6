"""Many trials of an undisturbed network at once, as arrays of trials × nodes.

The updates are the agents' own; only the delivery of messages is replaced, by matrix products.
A test holds the outcome equal to the simulator's. Every trial keeps to the shared γ.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from cbdsbl.coordinator.bridges import Wiring
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.settings import Settings
from cbdsbl.protocol.messages import Profile
from cbdsbl.protocol.vectors import format_for
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.config import NOISE_MODEL, stopping_step, values
from cbdsbl.recovery.consensus import LOOSE_RHO, coarsened, node_update, offer, prune, prune_floor
from cbdsbl.recovery.estimate import Recovered, recover
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.methods import METHODS, make_learner
from cbdsbl.recovery.msbl import fuse
from cbdsbl.simulation.scenes import Scene


class Consensus(Protocol):
    """A way to average the nodes' proposals."""

    def iterate(self, learner: Learner) -> Mask:
        """Make one iteration, and return which trials stop after it."""

    def select(self, chosen: Mask) -> None:
        """Forget the trials that are not chosen."""


class Trials(NamedTuple):
    found: Recovered  # trials × nodes × …
    iterations: Array
    converged: Mask


class FusionCentre:
    def iterate(self, learner: Learner) -> Mask:
        fuse(learner)
        return (learner.change().max(axis=-1) < learner.config.tol) & learner.may_stop

    def select(self, chosen: Mask) -> None:
        pass


class Bridges:
    """Bridge ADMM on the working bridges of one plan, or of a plan for each trial.

    Arrays are trials × links × lanes. A trial with fewer links is padded with idle ones.
    """

    def __init__(self, plans: Plan | Sequence[Plan], admm_iter: int | None = None) -> None:
        plans = [plans] if isinstance(plans, Plan) else plans
        self.admm_iter = admm_iter or METHODS[plans[0].method].admm_iter
        self.messages = np.array([2 * plan.links for plan in plans])  # in one exchange
        self._format = format_for(METHODS[plans[0].method].scale)
        self._net = _network(plans)
        self._held: dict[str, Array] = {}

    def iterate(self, learner: Learner) -> Mask:
        proposal, net, held = learner.propose(), self._net, self._held
        for _ in range(self.admm_iter):
            own = self._exchange(learner, proposal)
        if learner.config.prunes:
            active = net.at_node @ _rows(held["active"], net.bridge_of) > 0
            learner.adopt(net.at_node @ held["agreed"] / net.counts, active)
        else:
            learner.adopt(own)
        step = partial(
            stopping_step, learner.iteration, learner.config.check_every, admm_iter=self.admm_iter
        )
        checkpoint, verdict_due = np.array([step(hops) for hops in net.hops.tolist()]).T
        settled = held.get("settled", np.zeros(len(own), bool))
        if checkpoint.any():
            heard = np.array(
                [_rows(held["agreed"], links) for links in net.links_of.swapaxes(0, 1)]
            )
            calm = (learner.change(heard).max(axis=-1) < learner.config.tol) & learner.may_stop
            held["settled"] = np.where(checkpoint, calm, settled)
        return settled & verdict_due

    def select(self, chosen: Mask) -> None:
        self._held = {name: array[chosen] for name, array in self._held.items()}
        if len(self._net.hops) > 1:
            self._net = _Network(*(array[chosen] for array in self._net))

    def _exchange(self, learner: Learner, proposal: Array) -> Array:
        held, net, config = self._held, self._net, learner.config
        if held:
            pull = net.at_node @ (held["agreed"] - held["dual"])
            rho = np.minimum(net.rho, LOOSE_RHO) if learner.loose else net.rho
            own = node_update(proposal, pull, net.counts, rho)
            offers = offer(_rows(own, net.node_of), held["agreed"], held["dual"], net.relaxation)
            offers = coarsened(offers) if learner.loose else offers
        else:
            own, offers = proposal, _rows(proposal, net.node_of)
        mean = net.at_bridge @ self._sent(offers) / net.sizes
        active = prune(mean, config)
        mean = self._sent(mean)
        if active is not None:
            held["active"] = active if config.probes(learner.iteration) else active & held["active"]
            np.copyto(values(mean), prune_floor(mean, config), where=~held["active"])
        held["agreed"] = _rows(mean, net.bridge_of)
        held["dual"] = offers - held["agreed"]
        if active is not None:
            values(held["dual"])[...] *= _rows(held["active"], net.bridge_of)
        return own

    def _sent(self, vectors: Array) -> Array:
        """As they arrive, rounded by the wire format."""
        return self._format.unpack(self._format.pack(vectors)).reshape(vectors.shape)


class _Network(NamedTuple):
    """The first axis of each array is the plan."""

    node_of: Array  # links
    bridge_of: Array
    at_node: Array  # nodes × links
    at_bridge: Array  # bridges × links
    counts: Array  # nodes × 1: of their bridges
    sizes: Array  # bridges × 1
    links_of: Array  # most bridges × nodes: each node's links, repeated to fill
    rho: Array
    relaxation: Array
    hops: Array


def _network(plans: Sequence[Plan]) -> _Network:
    wirings = [Wiring(plan.nodes, {b: plan.members[b] for b in plan.bridges}) for plan in plans]
    links = max(len(wiring.links) for wiring in wirings)
    real = np.array([np.arange(links) < len(wiring.links) for wiring in wirings])[:, None]
    node_of = np.array([np.resize(wiring.node_of, links) for wiring in wirings])
    bridge_of = np.array([np.resize(wiring.bridge_of, links) for wiring in wirings])
    at_node, at_bridge = (
        1.0 * ((ends[:, None] == np.arange(ends.max() + 1)[:, None]) & real)
        for ends in (node_of, bridge_of)
    )
    counts, sizes = (np.maximum(at.sum(axis=-1, keepdims=True), 1) for at in (at_node, at_bridge))
    most = int(counts.max())
    links_of = np.array([[np.resize(np.flatnonzero(row), most) for row in at] for at in at_node])
    rho, relaxation = np.array([(plan.rho, plan.relaxation) for plan in plans]).T[..., None, None]
    return _Network(
        node_of, bridge_of, at_node, at_bridge, counts, sizes, links_of.swapaxes(1, 2),
        rho, relaxation, np.array([plan.diameter for plan in plans]),
    )  # fmt: skip


def _rows(vectors: Array, which: Array) -> Array:
    """From trials × rows × lanes, the rows that `which` names for each trial."""
    return vectors[np.arange(len(vectors))[:, None], which]


def learner_for(
    scene: Scene, settings: Settings, known_noise: bool = True, rho_factor: float = 1
) -> Learner:
    nodes, m, n = scene.phi.shape[-3:]
    config = settings.config(
        [Profile(n, m, 1, known_noise, False, None, NOISE_MODEL)] * nodes, rho_factor
    )
    return make_learner(scene.phi, scene.y, scene.noise_var if known_noise else None, config)


def solve_trials(
    learner: Learner, consensus: Consensus, watch: Callable[[Learner], None] = lambda _: None
) -> Trials:
    """Iterate each trial until it stops by itself. `watch` sees those that are still going."""
    count, nodes = learner.state.shape[:2]
    going, places, parts = np.arange(count), [], []
    iterations, converged = np.zeros(count, int), np.zeros(count, bool)
    while going.size:
        converged[going] = stop = consensus.iterate(learner)
        iterations[going] = learner.iteration
        watch(learner)
        stop = stop | (learner.iteration >= learner.config.max_iter)
        if stop.any():
            places.append(going[stop])
            parts.append(recover(learner.select(stop), nodes))
            learner, going = learner.select(~stop), going[~stop]
            consensus.select(~stop)
    order = np.concatenate(places).argsort()
    found = Recovered(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))
    return Trials(found, iterations, converged)
