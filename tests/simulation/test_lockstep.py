"""The batched network of the studies is the agents' network."""

import numpy as np
import pytest

import cbdsbl
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings
from cbdsbl.simulation.lockstep import Bridges, FusionCentre, learner_for, solve_trials
from cbdsbl.simulation.scenes import draw_scene

SCENE = draw_scene(np.random.default_rng(0), nodes=8, n=30, k=3, trials=3, snr=20)


@pytest.mark.parametrize("method", ["paper", "fast"])
@pytest.mark.parametrize("kind", ["complete", "er:0.5", "ring", None])
def test_trials_in_lockstep_equal_single_runs(method, kind):
    settings = Settings(method=method)
    graph = kind and make_graph(kind, list("01234567"), seed=1)
    consensus = Bridges(settings.plan(graph)) if kind else FusionCentre()
    batch = solve_trials(learner_for(SCENE, settings), consensus)
    for trial in range(3):
        data = SCENE.phi[trial], SCENE.y[trial], SCENE.noise_var[trial]
        solve, topology = (cbdsbl.simulate, [graph]) if kind else (cbdsbl.solve_centralized, [])
        single = solve(*data, *topology, method=method)
        assert batch.iterations[trial] == single.iterations
        np.testing.assert_allclose(batch.found.x[trial], single.x, atol=1e-4)
        np.testing.assert_allclose(batch.found.gamma[trial], single.gamma, rtol=0.01, atol=1e-5)


@pytest.mark.parametrize("method", ["paper", "fast"])
def test_each_trial_may_have_its_own_graph(method):
    settings, scene = Settings(method=method), draw_scene(np.random.default_rng(0), trials=3)
    plans = [
        settings.plan(make_graph(kind, list("0123456789"), 0)) for kind in ("star", "ring", "geo")
    ]
    together = solve_trials(learner_for(scene, settings), Bridges(plans))
    for trial, plan in enumerate(plans):
        alone = solve_trials(learner_for(scene, settings).select([trial]), Bridges(plan))
        assert together.iterations[trial] == alone.iterations[0]
        np.testing.assert_allclose(together.found.x[trial], alone.found.x[0], atol=1e-6)
