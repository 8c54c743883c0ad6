"""`good` is true, and `poor` is kept for answers that deserve it. They hold on any seed."""

import numpy as np
import pytest

import cbdsbl
from cbdsbl.formats.results.fit import warn_of_poor_fit
from cbdsbl.simulation.scenes import draw_scene
from testbed import fit
from testbed.solving import as_problem, in_lockstep, in_simulator, stacked

noise_known_or_not = pytest.mark.parametrize("known", [True, False], ids=["known", "learnt"])


def odd_ones(rng, kind, snapshots, known, trials=5):
    """Trials × nodes: which answers are poor."""
    scenes = [fit.odd_one_out(rng, kind, snapshots) for _ in range(trials)]
    found = [
        cbdsbl.solve_centralized(each.phi[0], each.y[0], each.noise_var[0] if known else None)
        for each in scenes
    ]
    return np.array([each.fit == "poor" for each in found])


@noise_known_or_not
def test_good_answers_of_a_sweep_are_right(rng, known):
    # One network's answers fail together, so these few trials need wider bounds than the benchmark.
    wrong, boastful, timid = fit.sweep(known, 70, int(rng.integers(2**32)))
    assert wrong < 3 and boastful < 6 and timid < 16


@noise_known_or_not
def test_good_answers_with_own_levels_are_right(rng, known):
    wrong, boastful, timid = fit.levels_honesty(known, 1, int(rng.integers(2**32)))
    assert wrong < 4 and boastful < 4 and timid < 8


@noise_known_or_not
def test_a_dense_signal_is_not_good(rng, known):
    scene = draw_scene(rng, nodes=6, n=200, m=20, k=200, values="gaussian", trials=4)
    assert in_lockstep(scene, known).found.poor.all()


@noise_known_or_not
@pytest.mark.parametrize("mode", ["lockstep", "track"])
def test_a_frame_with_no_measurement_is_poor(rng, mode, known):
    scene = draw_scene(rng, nodes=4, m=20, k=3, trials=1, same_phi=True)
    steady = scene._replace(x=scene.x.repeat(5, axis=0), y=scene.y.repeat(5, axis=0))
    steady.y[3, 0] = np.nan
    problem = as_problem(steady, known)
    results = in_simulator(problem, mode=mode)
    assert list(stacked(results, problem, "fit")[2:, 0]) == ["good", "poor", "good"]
    assert stacked(results, problem, "error_db")[3, 0] == 0


@noise_known_or_not
@pytest.mark.parametrize("snapshots", [1, 16, 256])
@pytest.mark.parametrize("kind", ["other indices", "wrong Φ"])
def test_a_node_that_shares_no_index_is_poor(rng, kind, snapshots, known):
    poor = odd_ones(rng, kind, snapshots, known, 9 if snapshots == 1 else 3)
    assert poor[:, 0].mean() > 0.5 and poor[:, 1:].mean() < 0.1


@pytest.mark.parametrize("kind", ["noise", "zeros"])
@pytest.mark.parametrize(
    ("snapshots", "known"), [(1, True), (16, True), (16, False), (256, True), (256, False)]
)
def test_a_node_that_hears_nothing_is_not_warned_of(rng, kind, snapshots, known, caplog):
    poor = odd_ones(rng, kind, snapshots, known, 3).any(axis=1)
    assert len(caplog.messages) == poor.sum() <= 1


@pytest.mark.parametrize("poor", [1, 3, 4])
def test_a_weak_signal_is_among_the_causes(poor, caplog):
    warn_of_poor_fit({str(j): "poor" if j < poor else "good" for j in range(4)})
    assert "too weak" in caplog.text
