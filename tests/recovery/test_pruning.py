"""The fast method's pruning, on the wire and in the E-step."""

import numpy as np

from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.protocol.codec import decode
from cbdsbl.protocol.messages import Offer
from cbdsbl.recovery.consensus import prune_floor
from cbdsbl.simulation.lockstep import Bridges, FusionCentre, learner_for, solve_trials
from cbdsbl.simulation.scenes import draw_scene
from cbdsbl.simulation.simulator import Simulation


def test_pruned_indices_leave_the_wire():
    problem, sizes = generate_problem(n=400, m=30, k=6), []

    def tap(sender, receiver, data):
        if isinstance(message := decode(data), Offer):
            sizes.append(len(message.values))

    report = Simulation(*problem[:2], Settings(), tap=tap).run(problem.truth).report
    assert max(sizes) == 2 * 403 and min(sizes) < max(sizes) / 3 and report["nser"] == 0


def test_a_wrongly_pruned_index_returns():
    scene = draw_scene(np.random.default_rng(0), m=14, trials=10)
    learner, trials, index = (
        learner_for(scene, Settings()),
        range(10),
        scene.support.argmax(-1)[:, 0],
    )
    for _ in range(9):
        FusionCentre().iterate(learner)
    state, active = learner.state.copy(), learner.active.copy()
    state[trials, :, index], active[trials, :, index] = (
        prune_floor(state, learner.config)[..., 0],
        False,
    )
    learner.resume(state, active)
    assert (solve_trials(learner, FusionCentre()).found.support == scene.support).all()


def test_fast_is_as_reliable_as_em_with_few_measurements():
    scene = draw_scene(np.random.default_rng(1), m=8, snr=20, trials=40)
    network = Bridges(Settings().plan(make_graph("ring", list("0123456789"), 0)))
    fast = solve_trials(learner_for(scene, Settings()), network)
    em = solve_trials(learner_for(scene, Settings(method="paper")), FusionCentre())
    exact = [(run.found.support == scene.support).all(axis=(1, 2)).sum() for run in (fast, em)]
    assert exact[0] >= exact[1] - 1 >= 37 and fast.converged.all()


def test_a_falling_floor_does_not_bring_the_pruned_indices_back():
    scene = draw_scene(np.random.default_rng(0), nodes=1, n=800, m=100, k=20, snapshots=10)
    counts = []
    found = solve_trials(
        learner_for(scene, Settings()), FusionCentre(), lambda now: counts.append(now.active.sum())
    ).found
    assert max(counts[5:]) < 400 and (found.support == scene.support).all()
