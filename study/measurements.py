"""What can be measured on one batch of trials. Each measurement returns a row for each trial."""

from dataclasses import replace

import numpy as np

from cbdsbl.coordinator.bridges import diameter
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.settings import Settings
from cbdsbl.coordinator.tuning import tune
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.estimate import recover
from cbdsbl.recovery.learner import Learner
from cbdsbl.recovery.methods import METHODS
from cbdsbl.recovery.metrics import nmse, nser, support_aware_lmmse
from cbdsbl.simulation.lockstep import Bridges, FusionCentre, learner_for, solve_trials
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.parameters import Parameters
from cbdsbl.study.rivals import RIVALS
from cbdsbl.study.schemes import SCHEMES, NeighbourScheme

GOAL = 0.01  # the paper's "1% error": an NMSE of −20 dB
TRACED = 80  # iterations
LONGEST_RACE = 200
FAILURE_STEP = 0.1

# The columns of `outcome`.
NMSE, NSER, EXACT, FOUND, ITERATIONS = range(5)
# The columns of `race`.
RACE_ITERATIONS, MESSAGES = range(2)


def outcome(params: Parameters, batch: int) -> Array:
    """Each solver stops by itself. FOUND is 1 − NSER at the worst node, and no less than 0."""
    scene = params.scene(batch)
    iterations = np.zeros(params.batch)
    if params.solver in RIVALS:
        rival = RIVALS[params.solver]
        tuning = rival.candidates[params.candidate]
        x, support = rival.solve(scene, params.adjacency(batch), params.k, tuning)
    elif params.solver == "bound":
        support = scene.support
        x = support_aware_lmmse(scene.phi, scene.y, support.astype(float), scene.noise_var)[..., 0]
    else:
        found, iterations, _ = solve_trials(_learner(params, scene), _consensus(params, batch))
        x, support = found.x[..., 0], found.support
    wrong = nser(support, scene.support)
    worst = wrong.max(axis=1)
    columns = _error(x, scene.x), wrong.mean(axis=1), worst == 0, (1 - worst).clip(0), iterations
    return np.stack(columns, axis=1)


def race(params: Parameters, batch: int) -> Array:
    """Iterations and messages until the NMSE is first under the goal; NaN if it never is."""
    scene, consensus = params.scene(batch), _consensus(params, batch)
    assert not isinstance(consensus, FusionCentre)
    per_iteration = consensus.messages * consensus.admm_iter
    learner, going = _learner(params, scene), np.arange(params.batch)
    iterations = np.full(params.batch, np.nan)
    while going.size and learner.iteration < LONGEST_RACE:
        consensus.iterate(learner)
        short = ~(_error_now(learner, scene.x[going]) < GOAL)
        if not short.all():
            iterations[going[~short]] = learner.iteration
            learner, going = learner.select(short), going[short]
            consensus.select(short)
    return np.stack([iterations, iterations * per_iteration], axis=1)


def trace(params: Parameters, batch: int) -> Array:
    """The NMSE after each iteration."""
    scene, consensus, errors = params.scene(batch), _consensus(params, batch), []
    learner = _learner(params, scene)
    for _ in range(TRACED):
        consensus.iterate(learner)
        errors.append(_error_now(learner, scene.x))
    return np.stack(errors, axis=1)


def tolerance(params: Parameters, batch: int) -> Array:
    """The share of sites that can fail, one random tenth after another, before the goal is missed.

    The bridges are the sites of highest degree, and none stands by. NaN if it is missed at once.
    """
    scene, plans = params.scene(batch), params.plans(batch)
    wired = [_with_bridges(plan, params.bridges or 1) for plan in plans]
    going, tolerated = np.arange(params.batch), np.full(params.batch, np.nan)
    stages = {round(params.nodes * (1 - failed)) for failed in np.arange(0, 1, FAILURE_STEP)}
    for alive in sorted(stages - {0}, reverse=True):
        left = Scene(*(field[going, :alive] for field in scene))  # sites are drawn alike
        network = Bridges([_survivors(wired[trial], alive) for trial in going])
        found = solve_trials(_learner(params, left), network).found
        going = going[_error(found.x[..., 0], left.x) < GOAL]
        tolerated[going] = 1 - alive / params.nodes
        if not going.size:
            break
    return tolerated[:, None]


def _with_bridges(plan: Plan, count: int) -> Plan:
    near = {site: [site] for site in plan.nodes}
    for a, b in plan.edges:
        near[a].append(b)
        near[b].append(a)
    members = {site: near[site] for site in sorted(near, key=lambda s: -len(near[s]))[:count]}
    served = [node for node in plan.nodes if any(node in group for group in members.values())]
    fewest = min(sum(node in group for group in members.values()) for node in served)
    rho, relaxation = tune(served, members) if METHODS[plan.method].tuned else (2 / fewest, 1.0)
    hops = 2 * diameter(served, members) + 1  # as the agents allow after a loss
    return replace(plan, members=members, rho=rho, relaxation=relaxation, diameter=hops)


def _survivors(plan: Plan, count: int) -> Plan:
    """A node that has lost all its bridges solves alone, as if it had one to itself."""
    nodes = plan.nodes[:count]
    bridges = [bridge for bridge in plan.members if bridge in nodes]
    members = {site: [node for node in plan.members[site] if node in nodes] for site in bridges}
    members |= {node: [node] for node in nodes if all(node not in g for g in members.values())}
    return replace(plan, nodes=nodes, bridges=list(members), members=members)


def _learner(params: Parameters, scene: Scene) -> Learner:
    return learner_for(scene, Settings(method=params.method), rho_factor=params.rho_factor)


def _consensus(params: Parameters, batch: int) -> FusionCentre | Bridges | NeighbourScheme:
    if params.solver == "M-SBL":
        return FusionCentre()
    if params.solver not in SCHEMES:
        return Bridges(params.plans(batch), params.admm_iter)
    scheme = SCHEMES[params.solver]
    parameter = scheme.candidates[params.candidate]
    return scheme(params.adjacency(batch), params.admm_iter or 2, parameter)


def _error(x: Array, truth: Array) -> Array:
    return nmse(x, truth[..., 0]).mean(axis=1)


def _error_now(learner: Learner, truth: Array) -> Array:
    return _error(recover(learner, truth.shape[1]).x[..., 0], truth)
