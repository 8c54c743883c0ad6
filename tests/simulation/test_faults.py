"""Each fault by itself, and then at random, in the seeded simulator."""

import re
from pathlib import Path

import numpy as np
import pytest

from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.protocol.messages import Average, Offer
from cbdsbl.simulation.network import HUB, LinkFaults
from cbdsbl.simulation.simulator import Fault
from support.fault_scene import Scene, both_methods
from support.harness import error_db, fusion_centre
from testbed import fault_schedules


@both_methods
def test_a_lost_node_leaves_the_survivors_answer(method):
    scene = Scene(method=method, nodes=12 if method == "paper" else 8, graph="er:0.8")
    results, report, _ = scene.strike("kill", ("node", scene.plain))
    survivors = [site for site in scene.plan.nodes if site != scene.plain]
    scene.assert_as_good_as_a_centre(results, survivors)
    assert (report["status"], report["nodes"][scene.plain]["status"]) == ("degraded", "lost")
    for result in results.values():
        assert list(result.status) == ["complete", "degraded", "degraded"]
        assert list(result.nodes - len(survivors)) == [1, 0, 0] and "node_lost" in result.events[1]
        np.testing.assert_allclose(result.gamma[1], results[survivors[0]].gamma[1], 0.1, 1e-3)


def test_a_node_that_computes_for_long_stays_in():
    scene = Scene(frames=2, nodes=4)
    simulation = scene.simulation()
    simulation.network.job_seconds["node", scene.plain] = 2 * scene.settings.timeouts().peer
    assert simulation.run().report["status"] == "complete"


def test_a_node_past_the_round_timeout_is_dropped_and_comes_back():
    scene = Scene(frames=16, round_timeout=1)
    results = scene.strike("slow", ("node", scene.plain), seconds=1, frame_seconds=1).results
    assert results[scene.plain].status[1] == "late" and "dropped" in results[scene.plain].events[1]
    assert all(result.status[1] != "complete" for result in results.values())
    assert all(result.status[-1] == "complete" for result in results.values())
    scene.assert_as_good_as_a_centre(results, scene.plan.nodes)


@both_methods
def test_a_standby_is_silent_until_it_takes_over_with_no_coordinator(method):
    scene = Scene(method=method, graph="complete", bridges=["0"])
    (standby,) = [("bridge", site) for site in scene.plan.standby]

    def vectors_at_standby():
        return sum(
            standby in ends and isinstance(sent, Offer | Average) for *ends, sent in scene.traffic
        )

    assert vectors_at_standby() == 0
    results = scene.strike("kill", ("bridge", "0"), HUB).results
    assert vectors_at_standby() > 0
    scene.assert_as_good_as_a_centre(results, scene.plan.nodes)
    for result in results.values():
        assert list(result.nodes) == [8] * 3 and result.status[1] == "degraded"
        assert {"bridge_lost", "standby"} <= set(result.events[1].split(","))


@pytest.mark.parametrize("graph", ["ring", "grid", "er:0.4"])
def test_any_one_site_may_be_lost_unless_the_plan_warns_of_it(graph):
    scene = Scene(graph, frames=2, nodes=9)
    for site in set(scene.plan.nodes) - set(scene.plan.cut_sites):
        results = scene.strike("kill", ("node", site), ("bridge", site)).results
        assert [result.nodes[1] for result in results.values()] == [8] * 8, site


def test_a_lost_coordinator_changes_no_result():
    scene = Scene()
    for site, result in scene.strike("kill", HUB).results.items():
        np.testing.assert_array_equal(result.x, scene.calm.results[site].x)
        assert set(result.status) == {"complete"}


@pytest.mark.parametrize("role", ["node", "bridge"])
@pytest.mark.parametrize("pause", [0.01, 8])
def test_a_restarted_agent_rejoins(role, pause):
    scene = Scene(frames=10)
    victim = role, scene.plain if role == "node" else scene.plan.bridges[0]
    results = scene.strike("kill", victim, seconds=pause, frame_seconds=2).results
    scene.assert_as_good_as_a_centre(results, scene.plan.nodes)
    assert all(set(result.status[-4:]) == {"complete"} for result in results.values())


def test_each_side_of_a_partition_finishes_by_itself():
    scene = Scene("ring", nodes=12)
    sides = [str(site) for site in range(6)], [str(site) for site in range(6, 12)]
    results = scene.strike("partition", *[("node", site) for site in sides[0]]).results
    for side in sides:
        scene.assert_as_good_as_a_centre(results, side)
        assert {(results[site].status[2], results[site].nodes[2]) for site in side} == {
            ("degraded", 6)
        }


def test_a_node_with_no_bridge_and_few_rows_finds_the_support_that_a_centre_would():
    scene = Scene("star")
    results = scene.strike("kill", *[("bridge", site) for site in scene.plan.members]).results
    for site, result in results.items():
        alone = fusion_centre(scene.problem, [site])[0, 2]
        np.testing.assert_array_equal(result.x[2] != 0, alone != 0)


def test_a_node_with_no_bridge_solves_alone():
    scene = Scene("star", m=28)  # enough rows for a lone node to have one answer
    results = scene.strike("kill", *[("bridge", site) for site in scene.plan.members]).results
    for site, result in results.items():
        assert (result.status[2], result.nodes[2]) == ("alone", 1)
        alone = fusion_centre(scene.problem, [site])[0, 2]
        assert error_db([result.x[2]], [alone]) < -25


@both_methods
def test_lost_repeated_and_stale_messages_change_nothing(method):
    scene = Scene(method=method, frames=2, nodes=12, graph="er:0.8", max_iter=30)
    outcome = scene.simulation(link_faults=LinkFaults(loss=0.1, duplicates=0.2, delay=0.3)).run()
    for site, result in outcome.results.items():
        np.testing.assert_array_equal(result.x, scene.calm.results[site].x)
    assert outcome.report["status"] == "complete"


@pytest.mark.parametrize("seed", range(24))
def test_random_schedules_neither_hang_nor_lie(seed):
    assert fault_schedules.check(seed)


def test_a_schedule_replays_exactly():
    seed = next(seed for seed in range(50) if len(fault_schedules.draw(seed).faults) > 2)
    (_, first, one), (_, second, other) = fault_schedules.play(seed), fault_schedules.play(seed)
    assert (first.network.messages, first.network.now) == (
        second.network.messages,
        second.network.now,
    )
    for site, result in one.results.items():
        np.testing.assert_array_equal(result.x, other.results[site].x)
        np.testing.assert_array_equal(result.events, other.results[site].events)


def test_the_fault_table_names_real_tests():
    root = Path(__file__).parents[2]
    defined = "".join(path.read_text() for path in root.glob("tests/*/test_*.py"))
    named = re.findall(r"`(test_\w+)`", (root / "docs/network.md").read_text())
    assert named and [name for name in named if f"def {name}(" not in defined] == []


def test_nodes_that_finish_and_leave_before_any_upload_end_the_run(monkeypatch, caplog):
    scene = Scene()
    monkeypatch.setattr(NodeMachine, "_on_register_reply", lambda *_: None)  # too busy to upload
    everyone = tuple(("node", site) for site in scene.plan.nodes)
    simulation = scene.simulation(faults=[Fault("stop", everyone, scene.midway)])
    report = simulation.run(until=1e4).report
    coordinator = simulation.coordinator
    assert coordinator.failure is None and 0 < coordinator.ended < coordinator.wait / 2
    assert {node["status"] for node in report["nodes"].values()} == {"unfinished"}
    assert "No result came from" in caplog.text
