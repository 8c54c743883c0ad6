"""Track mode asks when it is unsure, and follows gain, noise and levels."""

from dataclasses import replace

import numpy as np
import pytest

from cbdsbl.coordinator.settings import Settings
from testbed.live_simulation import LiveSimulation
from testbed.solving import in_simulator, stacked, truth_of
from testbed.track_scenes import answers_to, hard_stream, level_stream, tracking_scene

SMALL = {"nodes": 5, "n": 64, "m": 24, "k": 6, "graph": "complete"}


def live(problem, **options):
    return LiveSimulation(problem, Settings(mode="track", **options), 20).play()


def test_hard_streams_are_tracked_as_well_as_in_lockstep():
    """In the mean, since one jump that a node misses costs so short a stream 1.5 dB."""
    problems = [hard_stream(40, 10, 15, every, frames=30) for every in (1, 3, 10)]
    losses = [answers_to(p, mode="track").mean_db - answers_to(p).mean_db for p in problems]
    assert np.mean(losses) < 1.5


def test_with_no_budget_for_a_round_a_wrong_answer_is_poor():
    answers = answers_to(hard_stream(40, 10, 15, 3, frames=60), mode="track", budget=100)
    assert not answers.asked.any() and (answers.error_db > -3).mean() > 0.5
    assert (answers.good & (answers.error_db > -3)).mean() < 0.03


@pytest.mark.parametrize("gain", [0.01, 0.1, 100])
@pytest.mark.parametrize("known", [False, True])
def test_a_change_of_gain_is_followed(gain, known):
    """A given noise stays as it is, so the louder half then has the higher SNR."""
    problem = tracking_scene("steady", 80, **SMALL, known=known)
    loud = slice(30, None) if gain > 1 else slice(30)
    for site, data in problem.nodes.items():
        x, ratio = problem.truth[site], max(gain, 1 / gain)
        data.frames[loud] += (ratio - 1) * (x[loud] @ data.phi.T if known else data.frames[loud])
        x[loud] *= ratio
    answers = answers_to(problem, mode="track")
    error, claimed, good, asked = (field[30:] for field in answers)
    assert error.max() < -15 and good.mean() > 0.95 and asked.mean() < 0.1
    assert abs(np.median(error - claimed)) < 4


def test_gamma_is_the_networks_in_both_modes():
    problem = tracking_scene("steady", 10, **SMALL)
    tracked = stacked(in_simulator(problem, mode="track"), problem, "gamma")
    agreed = stacked(in_simulator(problem), problem, "gamma")
    assert np.allclose(tracked[0], agreed[0]) and np.allclose(tracked[-1], agreed[0])


@pytest.mark.parametrize("deaf_from", [0, 30])
def test_an_index_that_one_node_cannot_hear_stays_in_every_support(deaf_from):
    problem = tracking_scene("steady", 80, **SMALL)
    support, data = problem.truth["0"][0] != 0, problem.nodes["0"]
    index = support.argmax()
    data.frames[deaf_from:] -= np.outer(problem.truth["0"][deaf_from:, index], data.phi[:, index])
    for answers in live(problem).answers.values():
        assert np.mean([answer.estimate.support[index] for answer in answers]) > 0.9
        assert answers[-1].estimate.support[index]


@pytest.mark.parametrize("snapshots", [16, 256])
def test_own_levels_follow_the_frames(snapshots):
    problem = level_stream(np.random.default_rng(0), 12, every=6, snapshots=snapshots)
    track = answers_to(problem, mode="track")
    assert track.mean_db < answers_to(problem).mean_db + 0.5
    supports = stacked(in_simulator(problem, mode="track"), problem, "support")
    assert supports[truth_of(problem).any(axis=-1)].mean() > 0.97


def test_steady_levels_need_one_round():
    problem = level_stream(np.random.default_rng(0), 1, every=1, snapshots=256 * 10)
    for site, data in problem.nodes.items():
        problem.nodes[site] = replace(data, frames=np.stack(np.split(data.frames[0], 10, axis=1)))
        problem.truth[site] = np.stack(np.split(problem.truth[site][0], 10, axis=1))
    assert answers_to(problem, mode="track").asked[1:].mean() < 0.15


def test_a_frame_that_is_all_lost_is_poor_and_needs_no_round():
    problem = tracking_scene("steady", 20, **SMALL)
    problem.nodes["0"].frames[10] = np.nan
    lost, following = (answer.estimate for answer in live(problem).answers["0"][10:12])
    assert (lost.fit, lost.exchanges, following.fit) == ("poor", 0, "good")
