"""Centralized M-SBL: what a fusion centre with everyone's data would compute."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.config import SolverConfig
from cbdsbl.recovery.consensus import prune
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.methods import make_learner
from cbdsbl.recovery.model import Model, first_model


class Fused(NamedTuple):
    sensors: list[Recovered]
    changes: list[float]  # the stopping measure at each iteration
    converged: bool


def solve_msbl(
    phis: Sequence[Array],
    ys: Sequence[Array],
    noise_vars: Sequence[float | None],
    config: SolverConfig,
) -> Fused:
    """Solve as the agents do, with exact averages. phis[j] is (m_j, n), and ys[j] is (m_j, T_j)."""
    if any(y.shape[-1] > 1 for y in ys):  # each sensor chooses its model by itself
        sensors = zip(phis, ys, noise_vars, strict=True)
        return solve([first_model(make_learner(*own, config)) for own in sensors], config)
    batches = defaultdict(list)  # sensors of one shape share their BLAS calls
    for j, (phi, y, noise_var) in enumerate(zip(phis, ys, noise_vars, strict=True)):
        batches[y.shape, np.result_type(phi, y).kind == "c", noise_var is None].append(j)
    learners = [
        make_learner(
            np.stack([phis[j] for j in batch]) if batch[1:] else phis[batch[0]][None],
            np.stack([ys[j] for j in batch]),
            None if unknown else np.array([noise_vars[j] for j in batch]),
            config,
        )
        for (_, _, unknown), batch in batches.items()
    ]
    fused = solve([first_model(learner) for learner in learners], config)
    found = {
        j: Recovered(*(field[place] for field in together))
        for together, batch in zip(fused.sensors, batches.values(), strict=True)
        for place, j in enumerate(batch)
    }
    return fused._replace(sensors=[found[j] for j in range(len(phis))])


def solve(models: list[Model], config: SolverConfig) -> Fused:
    """Iterate with exact averages. Each model is one sensor's, or a batch's."""
    changes: list[float] = []
    settled, active = False, None
    while True:
        before, models = models, [model.successor(False) for model in models]
        if any(model.own_levels for model in models):
            models = [model.successor(True) for model in models]
        settled &= models == before
        if settled or len(changes) == config.max_iter:
            return Fused([model.conclude(config.nodes)[0] for model in models], changes, settled)
        due = (len(changes) + 1) % models[0].check_every == 0
        proposals = [model.propose(config.nodes) for model in models]
        mean = np.vstack(proposals).mean(axis=0)
        active = _pruned(mean, None if due else active, config)
        for model, proposal in zip(models, proposals, strict=True):
            model.adopt(np.broadcast_to(mean, proposal.shape), active)
        changes.append(max(model.change(None) for model in models))
        settled = due and sum(model.has_settled(changes[-1]) for model in models) == len(models)


def fuse(learner: Learner) -> None:
    """One iteration for many trials, with an exact average over the last batch axis."""
    mean, config = learner.propose().mean(axis=-2, keepdims=True), learner.config
    active = _pruned(mean, None if config.probes(learner.iteration) else learner.active, config)
    learner.adopt(np.broadcast_to(mean, learner.state.shape), active)


def _pruned(mean: Array, before: Mask | None, config: SolverConfig) -> Mask | None:
    """Only a probe, for which `before` is None, can bring an index back."""
    active = prune(mean, config)
    return active if active is None or before is None else active & before
