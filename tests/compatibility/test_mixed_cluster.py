"""Each release's agents in one cluster with today's, as during an upgrade."""

import json
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.formats.results.files import read_results
from cbdsbl.protocol.keys import bundle_path
from cbdsbl.simulation.scenes import draw_arrays
from support.harness import ENVIRONMENT, cbdsbl, error_db, fusion_centre, make_problem, until
from testbed import release
from testbed.arrays import peaks_right

pytestmark = pytest.mark.needs_history
STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize(
    ("commit", "old", "options"),
    [
        ("c16ab2d", "coordinator", "--method paper"),
        ("c16ab2d", "coordinator, bridge 0, node 1", "--masked"),
        ("c16ab2d", "bridge 0, bridge 1, node 0, node 1, node 2, node 3", ""),
        ("c16ab2d", "bridge 1, node 0, node 2", "--masked"),
        ("29cf3df", "coordinator, bridge 0, node 1", "--method paper"),
        ("29cf3df", "bridge 1, node 0, node 2", "--masked"),
    ],
)
def test_old_and_new_agents_solve_together(cluster, environment_of, commit, old, options):
    problem = make_problem(cluster.problem, nodes=4, n=30, m=20, k=3, graph="complete", frames=3)

    def start(role, site, *extra):
        is_old = " ".join([role, *site]) in old.split(", ")
        keys = bundle_path(STORED / commit / "test_only_keys", site[0] if site else None)
        environment = environment_of(commit) if is_old else ENVIRONMENT
        getattr(cluster, role)(*site, "--keys", keys, *extra, env=environment)

    start("coordinator", [], "--bridges", "0,1", "--redundancy", 0, *options.split())
    for site in "01":
        start("bridge", [site])
    for site in "0123":
        start("node", [site])
    for process in cluster.processes:
        process.ends(0)

    report, results = cluster.report(), read_results(cluster.folder / "own")
    assert report["status"] == "complete" and report["converged"]
    assert report["masked"] == ("--masked" in options)
    assert report["masked"] or read_results(cluster.out).keys() == results.keys()
    assert all(list(result.nodes) == [4, 4, 4] for result in results.values())
    for site, account in report["nodes"].items():
        is_new = not {"coordinator", f"node {site}"} & set(old.split(", "))
        assert account.get("fit") == ("good" if is_new or commit != "c16ab2d" else None)
    truth = [problem.truth[site] for site in "0123"]
    centre = error_db(fusion_centre(problem, "0123", method=report["method"]), truth)
    assert error_db([results[site].x for site in "0123"], truth) < min(centre + 1, -25)


@pytest.mark.parametrize(
    ("commit", "old"), [("c16ab2d", "bridge 0, bridge 1"), ("29cf3df", "bridge 0, node 1")]
)
def test_own_levels_pass_old_bridges_and_wait_for_old_nodes(cluster, environment_of, commit, old):
    shape = {"nodes": 3, "n": 30, "m": 8, "k": 3, "snapshots": 200}
    problem = make_problem(cluster.problem, graph="complete", **shape)
    cluster.coordinator("--bridges=0,1", "--redundancy=0")
    for role, site in [*product(["bridge"], "01"), *product(["node"], "012")]:
        is_old = f"{role} {site}" in old.split(", ")
        getattr(cluster, role)(site, env=environment_of(commit) if is_old else ENVIRONMENT)
    for process in cluster.processes:
        process.ends(0)
    assert (cluster.report()["exchanges"] < 8) == ("node" not in old)
    found = [result.x.ravel() for _, result in sorted(read_results(cluster.out).items())]
    assert error_db(found, [problem.truth[site].ravel() for site in "012"]) < -25


@pytest.mark.parametrize("old", ["coordinator, node 0", "bridge 0, node 1"])
def test_old_and_new_agents_track_in_a_served_network(cluster, environment_of, old):
    problem = make_problem(cluster.problem, nodes=2, n=30, m=20, k=3, graph="complete", frames=3)

    def env(agent):
        return environment_of("29cf3df") if agent in old.split(", ") else ENVIRONMENT

    def estimates(site):
        path = cluster.folder / f"{site}.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return list(map(json.loads, lines))

    settings = "--mode=track", "--serve", "--frame-timeout=60", "--bridges=0", "--redundancy=0"
    cluster.coordinator(*settings, env=env("coordinator"))
    cluster.bridge("0", env=env("bridge 0"))
    nodes = {}
    for site in "01":
        ends = "--input=-", "--output", cluster.folder / f"{site}.jsonl"
        nodes[site] = cluster.node(site, *ends, stdin=subprocess.PIPE, env=env(f"node {site}"))
    query = "status", "--coordinator", cluster.address, "--wait=60", "--json"
    until(lambda: json.loads(cbdsbl(*query).stdout)["agents"][-1]["working_with"] == ["0", "1"])
    for frame in range(3):
        for site, node in nodes.items():
            y = np.ravel(problem.nodes[site].frames[frame]).tolist()
            node.stdin.write(json.dumps({"frame": frame, "y": y}).encode() + b"\n")
            node.stdin.flush()
        until(lambda frame=frame: all(len(estimates(site)) > frame for site in nodes), "estimates")
    for site in nodes:
        for found, truth in zip(estimates(site), problem.truth[site], strict=True):
            assert (found["status"], found["nodes"]) == ("complete", 2)
            assert found["support"] == np.flatnonzero(truth).tolist()


@pytest.mark.parametrize("commit", release.COMMITS)
def test_the_old_status_reads_an_overview_with_links(cluster, environment_of, commit):
    old_environment = environment_of(commit)
    make_problem(cluster.problem, nodes=2, n=20, m=10, k=2, graph="complete")
    cluster.coordinator("--bridges=0", "--redundancy=0")
    cluster.bridge("0", env=old_environment)
    for site in "01":
        cluster.node(site, "--input=-", stdin=subprocess.PIPE)
    query = "status", "--coordinator", cluster.address, "--wait=60", "--json"
    until(lambda: json.loads(cbdsbl(*query).stdout)["agents"][-1]["working_with"] == ["0", "1"])
    agents = json.loads(cbdsbl(*query, env=old_environment).stdout)["agents"]
    assert [agent["state"] for agent in agents] == ["running"] * 3


def test_old_and_new_nodes_find_bearings_together(cluster, environment_of, rng):
    scene, sites = draw_arrays(rng, snapshots=20), "012"
    nodes = {site: NodeData(scene.phi[0, j], scene.y[0, j]) for j, site in enumerate(sites)}
    write_problem(cluster.problem, make_graph("complete", list(sites), 0), nodes, {})
    cluster.coordinator("--bridges=0", "--redundancy=0")
    cluster.bridge("0")
    for site in sites:
        cluster.node(site, env=environment_of("29cf3df") if site == "1" else ENVIRONMENT)
    for process in cluster.processes:
        process.ends(0)
    assert cluster.report()["converged"]
    for result in read_results(cluster.out).values():
        assert peaks_right((result.gamma * result.support)[None], scene.support, slack=1) == 100
