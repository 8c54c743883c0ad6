"""What a solve costs in bytes and processor time, counted alike for CB-DSBL and its rivals."""

import time
from collections.abc import Sequence

import numpy as np

from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.settings import Settings
from cbdsbl.protocol.vectors import narrow_size
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.config import LEVELS
from cbdsbl.recovery.learner import Learner
from cbdsbl.simulation.lockstep import Bridges, learner_for, solve_trials
from cbdsbl.study.parameters import Parameters
from cbdsbl.study.rivals import RIVALS

# The columns of `cost`.
BYTES, SECONDS, ITERATIONS = range(3)


def cost(params: Parameters, batch: int) -> Array:
    """Of the whole network and solve, without planning. A batch's trials share its time."""
    scene = params.scene(batch)
    if params.solver in RIVALS:
        rival, square = RIVALS[params.solver], (params.batch, params.nodes, params.nodes)
        adjacency = np.broadcast_to(params.adjacency(batch), square)
        began = time.thread_time()  # a Dask worker runs other batches on its other threads
        result = rival.run(scene, adjacency, params.k, rival.candidates[params.candidate])
        sent, iterations = result.sent, result.iterations
        needed = iterations / iterations.max()  # its arrays keep the trials that have stopped
    else:
        network = MeteredBridges(params.plans(batch), params.batch)
        began = time.thread_time()
        learner = learner_for(scene, Settings(method=params.method))
        iterations, sent = solve_trials(learner, network).iterations, network.sent
        needed = np.ones(params.batch)
    seconds = needed * (time.thread_time() - began) / params.batch
    return np.stack([sent, seconds, iterations], axis=1)


class MeteredBridges(Bridges):
    """Counts the values and bitmaps that the agents send between sites, without headers."""

    def __init__(self, plans: Sequence[Plan], trials: int) -> None:
        super().__init__(plans)
        self.sent = np.zeros(trials)
        self._going = np.arange(trials)
        self._remote = np.zeros((trials, max(len(plan.bridges) for plan in plans)))
        for trial, remote in enumerate(self._remote):
            plan = plans[trial % len(plans)]
            counts = [len(set(plan.members[site]) - {site}) for site in plan.bridges]
            remote[: len(counts)] = counts

    def select(self, chosen: Mask) -> None:
        super().select(chosen)
        self._going = self._going[chosen]

    def _exchange(self, learner: Learner, proposal: Array) -> Array:
        n = learner.config.n
        everything = np.ones((1, 1, n), bool)
        before = self._held.get("active", everything)
        own = super()._exchange(learner, proposal)
        after = self._held.get("active", everything)
        offered = everything if learner.config.probes(learner.iteration) else before
        up, down = ((each.sum(axis=-1) + LEVELS) * self._format.width for each in (offered, after))
        if learner.loose and learner.iteration > 1:
            up = np.minimum(up, narrow_size(offered.sum(axis=-1)))
        size = up + down + (before != after).any(axis=-1) * -(-n // 8)
        self.sent[self._going] += (self._remote[self._going] * size).sum(axis=-1)
        return own
