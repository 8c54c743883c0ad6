"""The first release's agents in one cluster with today's, as during an upgrade."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from cbdsbl.formats.results.files import read_results
from cbdsbl.protocol.keys import bundle_path
from support.harness import ENVIRONMENT, cbdsbl, error_db, fusion_centre, make_problem, until
from testbed import release

pytestmark = pytest.mark.needs_history
KEYS = Path(__file__).parent / "version_1/test_only_keys"


@pytest.fixture(scope="module")
def old_environment(tmp_path_factory):
    if not release.in_history():
        pytest.skip(f"git has no commit {release.COMMIT} here")
    folder = tmp_path_factory.mktemp("release")
    environment = release.unpack(folder)
    command = [sys.executable, "-P", "-c", "import cbdsbl; print(cbdsbl.__file__)"]
    assert folder.name in subprocess.check_output(command, env=environment, text=True)
    return environment


@pytest.mark.parametrize(
    ("old", "options"),
    [
        ("coordinator", "--method paper"),
        ("coordinator, bridge 0, node 1", "--masked"),
        ("bridge 0, bridge 1, node 0, node 1, node 2, node 3", ""),
        ("bridge 1, node 0, node 2", "--masked"),
    ],
)
def test_old_and_new_agents_solve_together(cluster, old_environment, old, options):
    problem = make_problem(cluster.problem, nodes=4, n=30, m=20, k=3, graph="complete", frames=3)

    def start(role, site, *extra):
        is_old = " ".join([role, *site]) in old.split(", ")
        keys = bundle_path(KEYS, site[0] if site else None)
        environment = old_environment if is_old else ENVIRONMENT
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
        assert account.get("fit") == ("good" if is_new else None)
    truth = [problem.truth[site] for site in "0123"]
    centre = error_db(fusion_centre(problem, "0123", method=report["method"]), truth)
    assert error_db([results[site].x for site in "0123"], truth) < min(centre + 1, -25)


def test_the_old_status_reads_an_overview_with_links(cluster, old_environment):
    make_problem(cluster.problem, nodes=2, n=20, m=10, k=2, graph="complete")
    cluster.coordinator("--bridges=0", "--redundancy=0")
    cluster.bridge("0", env=old_environment)
    for site in "01":
        cluster.node(site, "--input=-", stdin=subprocess.PIPE)
    query = "status", "--coordinator", cluster.address, "--wait=60", "--json"
    until(lambda: json.loads(cbdsbl(*query).stdout)["agents"][-1]["working_with"] == ["0", "1"])
    agents = json.loads(cbdsbl(*query, env=old_environment).stdout)["agents"]
    assert [agent["state"] for agent in agents] == ["running"] * 3
