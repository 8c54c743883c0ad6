"""Track mode's supports stay exact through a restart, and lose the indices that have ended."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from cbdsbl.coordinator.settings import Settings
from cbdsbl.simulation.simulator import Fault
from testbed.serve_schedules import Served
from testbed.track_scenes import tracking_scene

TRACK = Settings(mode="track", serve=True)
SUPPORT = [3, 17, 40]


def events(supports, noise, known=False, seed=0, **shape):
    """Values between 1 and 2, on a support for each frame."""
    shape = {"nodes": 3, "n": 64, "m": 24, "graph": "complete"} | shape
    problem = tracking_scene("steady", len(supports), k=3, seed=seed, **shape)
    random = np.random.default_rng(seed)
    for site, data in problem.nodes.items():
        y = np.array([data.phi[:, used] @ random.uniform(1, 2, len(used)) for used in supports])
        y += random.normal(0, noise, y.shape)
        problem.nodes[site] = replace(data, frames=y, noise_var=noise**2 if known else None)
    return problem


def supports_of(run, first_row=0):
    answers = [each for found in run.answers.values() for each in found if each.row >= first_row]
    return {tuple(np.flatnonzero(each.estimate.support).tolist()) for each in answers}


class Queued(Served):
    """As behind a broker: a node that comes back finds the frames that it missed."""

    def launch(self, name):
        super().launch(name)
        if name[0] == "node" and (answers := self.answers[name[1]]):
            feed, now = self.live_feeds[self.network.machines[name]], self.network.now
            feed.waiting.extend((row, now) for row in range(len(answers), int(now)))


def test_a_sparse_signal_in_little_noise_is_not_taken_for_a_compressible_one():
    for seed in range(20):
        run = Served(events([SUPPORT] * 2, 0.003, seed=seed), TRACK, 1)
        run.pass_time(1.5)
        assert not run.network.machines["node", "0"].state(run.network.now)["compressible"], seed


@pytest.mark.parametrize("saving", [False, True])
@pytest.mark.parametrize("site", "012")
def test_a_site_that_comes_back_to_waiting_frames_does_not_solve_them_alone(site, saving):
    kill = Fault("kill", (("node", site), ("bridge", site)), 0, 3)
    run = Queued(events([SUPPORT] * 10, 0.01), TRACK, 1, saving=saving)
    run.network.later(2.5, partial(run._inject, kill))
    run.pass_time(12)
    assert [each.row for each in run.answers[site]] == list(range(10))
    assert all(each.estimate.nodes == 3 for each in run.answers[site])
    assert supports_of(run) == {tuple(SUPPORT)}


def test_a_first_gamma_is_to_be_saved_at_once():
    run = Served(events([SUPPORT] * 3, 0.01), TRACK, 1)
    node, milestones = run.network.machines["node", "0"], []
    for seconds in 0.9, 0.6, 1:
        run.pass_time(seconds)
        milestones.append(node.milestone)
    assert milestones[0] != milestones[1] == milestones[2]


def test_an_index_that_ends_right_after_a_round_leaves():
    run = Served(events([[5, *SUPPORT]] + [SUPPORT] * 9, 0.02, known=True), TRACK, 1)
    run.pass_time(12)
    assert supports_of(run, first_row=6) == {tuple(SUPPORT)}


def test_an_index_that_ends_in_a_backlog_leaves():
    """Nodes that started at different times disagree about it until all have caught up."""
    supports = [[5, 3, 17]] * 6 + [SUPPORT] * 14
    for seed in range(10):
        problem = events(supports, 0.02, known=True, seed=seed, nodes=5, graph="ring")
        run, random = Served(problem, TRACK, 1, absent=problem.nodes), np.random.default_rng(seed)
        for site in problem.nodes:
            run.network.later(random.uniform(0, 10), partial(run.start_site, site))
        run.pass_time(22)
        assert supports_of(run, first_row=16) == {tuple(SUPPORT)}, seed


def test_an_index_that_ends_during_a_slow_round_leaves():
    """The round brings it back, so its end must be told a second time."""
    problem = events([[5, *SUPPORT]] * 2 + [SUPPORT] * 38, 0.02, known=True)
    run = Served(problem, replace(TRACK, frame_timeout=2), 1, absent=["1", "2"])
    run.network.job_seconds.update({("node", site): 0.2 for site in problem.nodes})
    for site in "12":
        run.network.later(3.5, partial(run.start_site, site))
    run.pass_time(45)
    assert supports_of(run, first_row=35) == {tuple(SUPPORT)}
