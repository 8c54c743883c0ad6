from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from cbdsbl.coordinator.settings import Settings
from cbdsbl.protocol.codec import decode, encode
from cbdsbl.protocol.machine import Caller
from cbdsbl.protocol.messages import Change
from cbdsbl.simulation.simulator import Simulation
from support.harness import error_db
from testbed import track_schedules
from testbed.live_simulation import LiveSimulation
from testbed.solving import in_simulator, results_db
from testbed.track_scenes import bound_db, tracking_scene

RATE = 20


def scene(kind, frames=120, **options):
    small = {"nodes": 5, "n": 64, "m": 24, "k": 6, "jump_every": 40, "graph": "complete"}
    return tracking_scene(kind, frames, **{**small, **options})


class Tapped(LiveSimulation):
    def __init__(self, problem, strides=None, **options):
        self.messages = []
        super().__init__(problem, Settings(mode="track", **options), RATE, strides)

    def _count(self, sender, receiver, data):
        super()._count(sender, receiver, data)
        self.messages.append((self.network.now, sender, decode(data)))

    def kinds(self, after=0.0):
        return Counter(type(m).__name__ for when, _, m in self.messages if when > after)

    def all_answers(self, but=None):
        return [a for site, answers in self.answers.items() if site != but for a in answers]


def test_a_steady_support_needs_one_round_and_then_no_message():
    problem = scene("steady")
    run = Tapped(problem).play()
    assert not run.kinds(after=0.5)["Offer"]
    assert run.error_db() < bound_db(problem) + 1
    assert {a.estimate.status for a in run.all_answers()} == {"complete"}
    assert np.median([a.latency for a in run.all_answers()]) < 0.001


def test_a_drift_travels_as_changes_which_renew_the_age_of_gamma():
    problem = scene("drift")
    run = Tapped(problem).play()
    assert run.error_db() < bound_db(problem) + 1.5
    assert run.kinds()["Change"] >= 11
    assert sum(a.estimate.exchanges > 0 for a in run.answers["0"]) <= 3
    assert all(0 <= a.estimate.gamma_age < 3 for a in run.all_answers())


@pytest.mark.parametrize(
    "options",
    [{}, {"known": False}, {"is_complex": True}, {"snr": 15, "known": False}, {"m": 12, "k": 5}],
    ids=str,
)
def test_a_jump_is_answered_by_a_round(options):
    problem = scene("jumps", 90, **options)
    run = Tapped(problem).play()
    assert run.error_db() < bound_db(problem, options.get("snr", 30)) + 4


def test_a_masked_run_names_no_index():
    problem = scene("jumps", 60)
    run = Tapped(problem, masked=True).play()
    assert not run.kinds()["Change"] and run.kinds()["MaskGroup"]
    assert run.error_db() < bound_db(problem) + 2


def test_nodes_need_no_common_rate_or_numbers():
    problem = scene("jumps", 200, jump_every=100, drift_every=25)
    run = Tapped(problem, strides={"0": 7, "1": 3, "2": 2}).play()
    assert run.error_db() < bound_db(problem) + 2
    assert len(run.answers["0"]) == 29


def test_lost_measurements_are_left_out():
    problem = scene("steady", 60)
    problem.nodes["0"].frames[10::3, 5] = np.nan
    run = Tapped(problem).play()
    assert [a.estimate.missing for a in run.answers["0"][9:12]] == [0, 1, 0]
    assert run.error_db() < bound_db(problem) + 1


def test_a_frozen_node_holds_nobody_past_half_the_frame_timeout():
    run = Tapped(scene("jumps"), frame_timeout=2)
    run.network.later(1, lambda: run.network.job_seconds.update({("node", "4"): 8.0}))
    run.network.later(7, run.network.job_seconds.clear)
    others = run.play().all_answers(but="4")
    assert len(others) == 4 * 120 and {a.estimate.fit for a in others} == {"good"}
    latencies = [a.latency for a in others]
    # The jump at frame 40 needs a round, which waits for the frozen node and then takes 0.06 s.
    assert max(latencies) == pytest.approx(1, abs=0.1) and np.median(latencies) < 0.001
    after_the_jump = run.answers["0"][40].estimate
    assert (after_the_jump.status, after_the_jump.nodes) == ("degraded", 4)


@pytest.mark.parametrize("slow_from", [0, 4.9])
def test_a_node_that_missed_a_round_asks_for_another(slow_from):
    run = Tapped(scene("jumps", 195, jump_every=100), frame_timeout=2)
    run.network.later(slow_from, lambda: run.network.job_seconds.update({("node", "4"): 0.4}))
    run.network.later(slow_from + 3, run.network.job_seconds.clear)
    last = [answers[-1].estimate for answers in run.play().answers.values()]
    assert {(each.status, each.nodes) for each in last} == {("complete", 5)}
    assert any(answer.estimate.nodes == 4 for answer in run.all_answers())


def test_a_node_that_misses_every_round_asks_ever_less_often():
    run = Tapped(scene("steady", 600), frame_timeout=0.05)
    run.network.job_seconds["node", "4"] = 0.03
    rounds = {m.frame for _, _, m in run.play().messages if type(m).__name__ == "Offer"}
    assert len(rounds) <= 12


def worst_error_when_good(seed, pause):
    """On the scene of tests/e2e/test_operations.py, where one node pauses and then catches up."""
    problem = scene("jumps", 60, nodes=4, n=40, m=16, k=5, jump_every=10, seed=seed)
    run, errors = LiveSimulation(problem, Settings(mode="track"), 5), []
    run.network.later(1, lambda: run.network.job_seconds.update({("node", "3"): pause}))
    run.network.later(2, run.network.job_seconds.clear)
    for site, answers in run.play().answers.items():
        good = [a for a in answers if (a.estimate.status, a.estimate.fit) == ("complete", "good")]
        found, rows = [a.estimate.x[:, 0] for a in good], [a.row for a in good]
        errors.append(error_db(found, problem.truth[site][rows]))
    return max(errors)


@pytest.mark.parametrize("pause", [0.0, 7.0])
def test_an_answer_that_is_complete_and_good_is_right(pause):
    assert max(worst_error_when_good(seed, pause) for seed in (0, 1, 6)) < -15


def test_with_no_help_a_frame_is_answered_at_the_timeout_with_its_fit():
    run = Tapped(scene("jumps", 100, m=12, drift_every=40), frame_timeout=0.5)
    for site in run.plan.members:
        run.network.later(1, lambda site=site: run.network.kill(("bridge", site)))
    first, *queued = run.play().answers["0"][40:48]
    assert first.latency == pytest.approx(0.5, abs=0.01)
    assert (first.estimate.status, first.estimate.fit) == ("degraded", "poor")
    assert all(answer.latency < 0.5 for answer in queued)


def test_a_node_with_the_wrong_phi_asks_ever_less_often():
    problem = scene("steady", 200, nodes=7)
    problem.nodes["3"] = replace(problem.nodes["3"], phi=problem.nodes["4"].phi)
    run = Tapped(problem).play()
    rounds = {m.frame for _, _, m in run.messages if type(m).__name__ == "Offer"}
    assert len(rounds) <= 10
    assert all(a.estimate.fit == "good" for a in run.all_answers(but="3"))
    assert np.mean([a.estimate.fit == "poor" for a in run.answers["3"]]) > 0.5


def test_a_budget_caps_each_site_and_costs_accuracy_by_degrees():
    problem, errors = scene("jumps", 200, m=14, jump_every=10), []
    for budget in (200, 5_000, 20_000, 1e6):
        run = Tapped(problem, budget=budget).play()
        start = 1000  # a registration and the first heartbeats
        assert max(run.sent[site] for site in problem.nodes) < budget * 11 + start
        errors.append(run.error_db())
    assert max(run.sent.values()) > 5_000 * 11 + start  # so the two small budgets did bind
    no_round, few_rounds, most_rounds, all_rounds = errors
    assert no_round > few_rounds > most_rounds + 3 and most_rounds > all_rounds + 3
    assert all_rounds < bound_db(problem) + 1


@pytest.mark.parametrize("frame_rate", [None, 20])
def test_files_are_tracked_at_any_pace(frame_rate):
    problem = scene("jumps", 90)
    results = in_simulator(problem, mode="track", frame_rate=frame_rate)
    assert results_db(results, problem) < bound_db(problem) + 2


def test_lockstep_plays_files_at_the_frame_rate():
    problem = scene("steady", 5)
    simulation = Simulation(problem.graph, problem.nodes, Settings(frame_rate=0.5))
    simulation.run()
    assert 8 <= simulation.coordinator.ended < 9


def test_a_change_beyond_n_is_dropped():
    run = Tapped(scene("steady", 20))
    site = next(iter(run.plan.members))
    bridge = run.network.machines["bridge", site]
    caller = Caller(b"node 0", "0")
    run.network.later(
        0.5, lambda: bridge.receive(caller, encode(Change(bridge.run, 0, [64], [])), 0.5)
    )
    run.play()
    assert bridge.dropped.count == 1


@pytest.mark.parametrize("seed", [*range(16), 952])  # in 952, two coordinators both send a plan
def test_fault_schedule(seed):
    assert track_schedules.check(seed)


def test_a_lasting_rise_of_the_noise_stops_asking_for_rounds():
    problem = scene("steady", 120, known=False)
    rng = np.random.default_rng(0)
    for data in problem.nodes.values():
        data.frames[40:] += rng.normal(scale=0.1, size=data.frames[40:].shape)
    run = Tapped(problem).play()
    assert not run.kinds(after=3)["Offer"]
    assert run.error_db(first_row=60) < -14
