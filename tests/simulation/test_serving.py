from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from cbdsbl.coordinator.report import build_report
from cbdsbl.coordinator.settings import MODES, Settings
from cbdsbl.errors import InputError
from cbdsbl.problems.generated import generate_problem
from cbdsbl.simulation.network import HUB
from cbdsbl.simulation.simulator import Simulation
from testbed import serve_schedules
from testbed.serve_schedules import Served
from testbed.track_scenes import tracking_scene

both_modes = pytest.mark.parametrize("mode", MODES)


def served(mode="lockstep", quorum=3, graph="complete", problem=None, method="fast", **options):
    problem = problem or tracking_scene("steady", 40, nodes=5, n=20, m=10, k=2, graph=graph)
    settings = Settings(mode=mode, serve=True, quorum=quorum, method=method, max_iter=60)
    return Served(problem, settings, 1, **options)


def slow_from_cold():
    """With the noise given, a cold start is as quick as a warm one."""
    return tracking_scene("steady", 40, nodes=5, n=20, m=10, k=2, graph="complete", known=False)


def last(run, site):
    return run.answers[site][-1].estimate


def kill(run, *names):
    for name in names:
        run.network.kill(name)


@both_modes
def test_a_quorum_starts_and_the_rest_join(mode):
    run = served(mode, absent=["4"])
    run.pass_time(4.5)
    assert (last(run, "0").status, last(run, "0").nodes) == ("complete", 4)
    run.start_site("4")
    run.pass_time(5)
    assert {(last(run, site).status, last(run, site).nodes) for site in "04"} == {("complete", 5)}
    assert [answer.row for answer in run.answers["0"]] == list(range(9))


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_the_plan_uses_only_bridges_that_are_there_and_the_largest_part(method):
    run = served(graph="line", quorum=2, absent=["3"], method=method)
    kill(run, ("bridge", "0"), ("bridge", "2"))
    run.pass_time(3.5)
    assert (run.coordinator.plan.nodes, run.coordinator.plan.bridges) == (["0", "1", "2"], ["1"])
    assert last(run, "0").status == "complete" and not run.answers["4"]


def test_without_a_quorum_all_nodes_are_awaited_for_ever():
    run = served(quorum=None, absent=["4"])
    run.pass_time(400)
    assert not run.coordinator.run and not run.failures and not run.coordinator.done


@pytest.mark.parametrize("quorum", [None, 3])
def test_a_node_with_another_n_is_turned_away_alone(quorum):
    problem = tracking_scene("steady", 10, nodes=5, n=20, m=10, k=2, graph="complete")
    problem.nodes["0"] = replace(problem.nodes["0"], phi=problem.nodes["0"].phi[:, :19])
    run = served(quorum=quorum, problem=problem)
    run.pass_time(4.5)
    assert list(run.failures) == [("node", "0")] and "n=19" in str(run.failures["node", "0"])
    assert (last(run, "1").status, last(run, "1").nodes) == ("complete", 4)
    assert run.coordinator.overview(run.network.now).agents[0].state == "refused"


def test_a_bridge_that_no_node_reaches_is_planned_out(monkeypatch):
    run = served()
    run.pass_time(1.5)
    (site,) = run.coordinator.plan.bridges
    monkeypatch.setattr(run.network.machines["bridge", site], "_on_peer_message", lambda *_: None)
    run.pass_time(10)
    assert site not in run.coordinator.plan.members
    assert (last(run, "1").status, last(run, "1").nodes) == ("complete", 5)


def test_a_tracking_node_that_is_cut_off_soon_says_so():
    run = served("track")
    run.pass_time(25.5)
    run.edit_topology("0123")
    run.pass_time(11)
    assert last(run, "4").status == "alone"


def test_nodes_at_work_are_not_lost_when_their_coordinator_stops():
    run = served()
    run.pass_time(3.7)
    run.coordinator.leave(run.network.now)
    assert build_report(run.coordinator, {}, {})["status"] == "complete"


@both_modes
def test_a_removed_site_leaves_no_frame_degraded_and_gamma_stays(mode):
    run = served(mode, problem=slow_from_cold())
    run.pass_time(5.5)
    run.remove_site("0")
    run.pass_time(3)
    later = [answer.estimate for answer in run.answers["1"][5:]]
    assert [(each.status, each.nodes) for each in later] == [("complete", 4)] * 3
    assert all(each.exchanges < run.answers["1"][0].estimate.exchanges / 2 for each in later)


def test_a_switch_in_mid_frame_loses_no_frame():
    run = served()
    run.network.later(3.0007, lambda: run.remove_site("4"))
    run.pass_time(5.5)
    assert all([a.row for a in run.answers[site]] == [0, 1, 2, 3, 4] for site in "0123")
    assert run.answers["0"][2].estimate.nodes == 4


def test_a_bad_topology_leaves_the_plan():
    run = served()
    run.pass_time(2.5)
    before = run.coordinator.run
    with pytest.raises(InputError, match="disconnected"):
        run.coordinator.membership.reload(nx.Graph([("0", "1"), ("2", "3")]), None, run.network.now)
    with pytest.raises(InputError, match="no key for 4"):
        run.coordinator.membership.reload(
            run.problem.graph, dict.fromkeys("0123", "key"), run.network.now
        )
    run.edit_topology("01234")
    run.pass_time(2)
    assert run.coordinator.run == before and last(run, "0").nodes == 5


@both_modes
def test_the_network_outlives_its_nodes_and_its_coordinator(mode):
    run, nodes = served(mode), [("node", site) for site in "01234"]
    run.pass_time(3.5)
    kill(run, HUB, *nodes)
    run.pass_time(20)
    assert len(run.network.machines) == 5
    for name in (HUB, *nodes):
        run.launch(name)
    run.pass_time(5)
    assert (last(run, "0").status, last(run, "0").nodes) == ("complete", 5)


def test_restarted_nodes_may_count_their_frames_from_the_start():
    run, nodes = served(), [("node", site) for site in "01234"]
    run.pass_time(45)  # all have finished
    for name in nodes:
        run.launch(name)
    for feed in run.live_feeds.values():
        feed.ended = False
        feed.waiting.append((0, run.network.now))
    run.pass_time(3)
    assert {(last(run, site).frame, last(run, site).status) for site in "01234"} == {
        (0, "complete")
    }


@both_modes
def test_saved_agents_restart_with_no_coordinator(mode):
    run = served(mode, problem=slow_from_cold(), saving=True)
    run.pass_time(5.5)
    names = ("node", "1"), ("bridge", run.coordinator.plan.bridges[0])
    kill(run, HUB, *names)
    for name in names:
        run.launch(name)
    run.pass_time(5)
    assert (last(run, "1").status, last(run, "1").nodes) == ("complete", 5)
    assert run.network.machines["node", "1"].stats.statuses.total() == len(run.answers["1"]) == 10
    assert run.answers["1"][5].estimate.exchanges < run.answers["1"][0].estimate.exchanges


def test_a_quorum_without_serving_ends_with_its_files():
    problem = generate_problem(nodes=4, n=20, m=10, k=2, frames=2, graph="complete")
    present = {site: problem.nodes[site] for site in "012"}
    results, report, _ = Simulation(problem.graph, present, Settings(quorum=3)).run(until=60)
    assert all(np.all(result.status == "complete") for result in results.values())
    assert report["nodes"]["3"]["status"] == "lost"


def test_a_served_network_takes_one_batch_of_files_after_another():
    problem = generate_problem(nodes=4, n=20, m=10, k=2, frames=2, graph="complete")
    simulation, runs = Simulation(problem.graph, problem.nodes, Settings(serve=True)), set()
    for _ in range(2):
        for site in problem.nodes:
            simulation.launch(("node", site))
        simulation.pass_time(10)
        runs |= {result.run for result in simulation.saved.values()}
        assert all(np.all(result.status == "complete") for result in simulation.saved.values())
    assert len(runs) == 2 and len(simulation.coordinator.results) == 8


def test_a_quorum_beyond_the_topology_is_refused():
    with pytest.raises(InputError, match="at most"):
        served(quorum=6)


@pytest.mark.parametrize("seed", [*range(6), 90])  # in 90, a site is removed during a partition
def test_schedule_of_joins_removals_and_faults(seed):
    assert serve_schedules.check(seed)
