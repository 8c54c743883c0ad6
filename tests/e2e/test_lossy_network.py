"""A keyed run with a network namespace for each process: its bytes, a partition, lost packets."""

import numpy as np
import pytest

from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.compose_file import example_problem
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.results.files import read_results
from cbdsbl.problems.generated import generate_problem
from support.commands import command
from support.harness import COMMAND
from support.namespaces import Hosts, need_namespaces


@pytest.fixture
def hosts():
    need_namespaces()
    agents = [f"{role}-{site}" for role in ("node", "bridge") for site in "01234"]
    made = Hosts(["coordinator", *agents])
    try:
        made.connect()
        yield made
    finally:
        made.close()


def solve(cluster, hosts, problem):
    folder, keys = cluster.problem, cluster.folder / "keys"
    write_problem(folder, *problem)
    command("keys", topology := folder / "topology.edgelist", "--out", keys)
    address = {name: f"tcp://{ip}:7000" for name, ip in hosts.addresses.items()}

    def start(name, *options):
        role, _, site = name.partition("-")
        key = keys / (f"sites/{site}.key" if site else "coordinator.key")
        joining = ("--id", site, "--coordinator", address["coordinator"]) if site else ()
        cluster.spawn(
            [*hosts.inside(name), *COMMAND, role, "--keys", key, *joining, *options], name
        )

    files = "--topology", topology, "--truth", folder / "truth", "--out", cluster.out
    start("coordinator", "--bind", address["coordinator"], *files)
    for site in Settings().plan(problem.graph).members:
        start(f"bridge-{site}", "--bind", address[f"bridge-{site}"])
    for site in problem.nodes:
        start(f"node-{site}", "--data", folder / f"nodes/{site}.npz", "--out", folder / "own")
    for process in cluster.processes:
        process.ends()
    return cluster.report()


@pytest.mark.parametrize(("n", "m", "frames"), [(50, 15, 1), (256, 40, 8)])
def test_the_report_accounts_for_the_bytes_on_the_interfaces(cluster, hosts, n, m, frames):
    """With -s, this prints both counts and the bytes on the interfaces."""
    report = solve(cluster, hosts, generate_problem(nodes=5, n=n, m=m, frames=frames))
    sent = hosts.bytes_sent()
    print(report["bytes"], report["coordinator_bytes"], sent)
    assert report["measurement_bytes"] == 4 * 5 * m * frames
    assert report["coordinator_bytes"] > 5 * 8 * n * frames  # at least every x
    counted = report["bytes"] + report["coordinator_bytes"]
    assert counted < sent < 6 * counted


def test_each_side_of_a_partition_finishes_and_says_so(cluster, hosts):
    """The cut comes after some exchanges, by a count of bytes. Both sides reach the coordinator."""
    sides = "01", "234"
    one, other = (
        [ip for name, ip in hosts.addresses.items() if name[-1] in side] for side in sides
    )
    pairs = ", ".join(f"{a} . {b}, {b} . {a}" for a in one for b in other)
    hosts.drop(f"ip saddr . ip daddr {{ {pairs} }} quota over 6 kbytes")
    report = solve(cluster, hosts, example_problem())
    assert hosts.dropped() and report["status"] == "degraded"
    for side in sides:
        for site in side:
            assert report["nodes"][site]["frames"] == {"degraded": 1}, report
            assert report["nodes"][site]["nodes"] == len(side), report


def test_the_services_finish_when_a_tenth_of_all_packets_is_lost(cluster, hosts):
    hosts.drop("ether type ip numgen random mod 10 0")
    report = solve(cluster, hosts, problem := example_problem())
    assert hosts.dropped() > 10 and report["nmse_db"] < -25
    results = read_results(cluster.out)
    for site, x in problem.truth.items():
        assert np.array_equal(results[site].support, x != 0)
    for node in report["nodes"].values():  # TCP's back-off can outlast --peer-timeout
        assert node["status"] != "complete" or node["nodes"] == 5
