"""Faults on real processes."""

import time

import numpy as np
import zmq

from cbdsbl.coordinator.plan import make_plan
from cbdsbl.formats.results.files import read_result, read_results
from support.harness import error_db, free_address, fusion_centre, make_problem, until


def launch(cluster, problem, *settings):
    plan = make_plan(problem.graph)
    hub = cluster.coordinator("--peer-timeout", 2, *settings)
    bridges = {site: cluster.bridge(site) for site in plan.members}
    nodes = {site: cluster.node(site) for site in plan.nodes}
    until((cluster.out / "plan.json").exists, "the plan to be out")
    return plan, hub, bridges, nodes


def saved(cluster, site):
    path = cluster.folder / "own" / f"{site}.npz"
    return until(lambda: path.exists() and read_result(path), f"node {site} to save")


def test_coordinator_bridge_and_node_killed_at_once(cluster):
    problem = make_problem(cluster.problem, frames=100, seed=1)
    plan, hub, bridges, nodes = launch(cluster, problem)
    victim = next(site for site in plan.nodes if site not in plan.members)
    for process in (hub, bridges[plan.bridges[0]], nodes.pop(victim)):
        process.kill()
    for node in nodes.values():
        node.ends(0)
    results = [saved(cluster, site) for site in nodes]
    for result in results:
        assert set(result.status) <= {"complete", "degraded"} and result.nodes[-1] == 9
        assert np.count_nonzero(result.status == "degraded") > 50
        assert {"node_lost", "bridge_lost", "standby"} <= set(result.events[-1].split(","))
    truth = [problem.truth[site] for site in nodes]
    centre = error_db(fusion_centre(problem, list(nodes)), truth)
    assert error_db([result.x for result in results], truth) < centre + 1


def test_a_restarted_coordinator_collects(cluster):
    problem = make_problem(cluster.problem, nodes=3, m=20, frames=60)
    _, hub, bridges, nodes = launch(cluster, problem, "--peer-timeout", 5)
    hub.kill()
    hub.wait()
    hub = cluster.coordinator("--truth", cluster.problem / "truth")
    for process in (hub, *nodes.values(), *bridges.values()):
        process.ends(0)
    assert cluster.report()["status"] == "complete" and cluster.report()["nmse_db"] < -25
    assert set(read_results(cluster.out)) == set(nodes)


def test_sigterm_saves_and_restarts_rejoin_at_a_new_address(cluster):
    problem = make_problem(cluster.problem, nodes=3, n=24, m=16, frames=20_000, graph="complete")
    plan, hub, bridges, nodes = launch(cluster, problem)
    saved(cluster, "2")
    for process in (nodes["2"], bridges[plan.bridges[0]]):
        process.terminate()
        process.ends(0, seconds=2)
    before = saved(cluster, "2")
    done = before.status != "unfinished"
    assert done.any() and not done.all() and np.isfinite(before.x[done]).all()

    nodes["2"] = cluster.node("2")
    cluster.bridge(plan.bridges[0])
    until(lambda: "complete" in saved(cluster, "2").status[~done], "a complete frame again")
    np.testing.assert_array_equal(saved(cluster, "2").x[done], before.x[done])
    for node in nodes.values():
        node.terminate()
    hub.ends(0)
    assert cluster.report()["status"] == "degraded"
    assert "restarted" in cluster.report()["nodes"]["2"]["events"]


def test_heartbeats_go_on_during_a_long_e_step(cluster):
    make_problem(cluster.problem, nodes=2, m=2400, n=4000)
    options = "--peer-timeout", 0.8, "--max-iter", 1, "--bridges", 0, "--redundancy", 0
    for process in [cluster.coordinator(*options), cluster.bridge(0), *map(cluster.node, "01")]:
        process.ends(0)
    assert cluster.report()["status"] == "complete"


def test_garbage_on_the_wire_stops_nobody(cluster):
    make_problem(cluster.problem, nodes=2, m=20, frames=50)
    address, rng = free_address(), np.random.default_rng(0)
    hub = cluster.coordinator("--bridges", 0, "--redundancy", 0)
    bridge, first = cluster.bridge(0, "--bind", address), cluster.node(0)
    began = time.monotonic()
    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger, stranger.sndtimeo = 0, 30_000
        stranger.connect(address)
        stranger.connect(cluster.address)
        for size in rng.integers(0, 300, 400):
            stranger.send(rng.bytes(size))
        bridge.says("dropped a message")
        hub.says("dropped a message")
    for process in (cluster.node(1), first, bridge, hub):
        process.ends(0)
    assert cluster.report()["status"] == "complete"
    assert bridge.log.count("dropped a message") <= 1 + (time.monotonic() - began) / 5


def test_sigterm_does_not_wait_for_a_long_e_step(cluster):
    *_, nodes = launch(cluster, make_problem(cluster.problem, nodes=1, m=3000, n=6000))
    nodes["0"].terminate()
    nodes["0"].ends(0, seconds=2)
