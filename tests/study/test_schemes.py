import networkx as nx
import numpy as np
import pytest

from cbdsbl.coordinator.settings import Settings
from cbdsbl.recovery.metrics import nmse
from cbdsbl.simulation.lockstep import FusionCentre, learner_for, solve_trials
from cbdsbl.simulation.scenes import draw_scene
from cbdsbl.study.schemes import SCHEMES

GRAPHS = [nx.path_graph(10), nx.star_graph(9), nx.gnp_random_graph(10, 0.8, seed=1)]
ADJACENCY = np.array([nx.to_numpy_array(graph) > 0 for graph in GRAPHS])

pytestmark = [
    pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def test_it_finds_the_exact_average_on_sparse_and_dense_graphs(scheme):
    proposal = np.random.default_rng(0).standard_normal((3, 10, 4))
    consensus = scheme(ADJACENCY, 1, scheme.candidates[1])
    for _ in range(3000):
        own = consensus.exchange(proposal)
    assert np.abs(own - proposal.mean(axis=1, keepdims=True)).max() < 1e-9


def test_it_counts_a_message_for_each_directed_link(scheme):
    consensus = scheme(ADJACENCY, 2, scheme.candidates[0])
    assert consensus.messages.tolist() == [2 * graph.number_of_edges() for graph in GRAPHS]


def test_it_reaches_the_answer_of_the_fusion_centre(scheme):
    scene = draw_scene(np.random.default_rng(0), m=15, trials=3)
    central, found = (
        solve_trials(learner_for(scene, Settings(method="paper")), consensus).found
        for consensus in (FusionCentre(), scheme(ADJACENCY[[2, 2, 2]], 2, scheme.candidates[2]))
    )
    assert nmse(found.x[..., 0], central.x[..., 0]).max() < 1e-4


def test_every_candidate_stays_finite(scheme):
    scene = draw_scene(np.random.default_rng(1), trials=3)
    for parameter in scheme.candidates:
        learner = learner_for(scene, Settings(method="paper", max_iter=200))
        found = solve_trials(learner, scheme(ADJACENCY[[2, 2, 2]], 1, parameter)).found
        assert np.isfinite(found.x).all()
