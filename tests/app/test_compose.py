"""The Compose files: what they say, and their services run in network namespaces."""

import json
import re
import shutil
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.compose_file import IMAGE_USER, compose_text, example_problem, host_labels
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.formats.results.files import read_results
from cbdsbl.protocol.keys import read_bundle
from support.harness import assert_one_error, cbdsbl, make_problem, until
from support.namespaces import CHECKOUT, Project, need_namespaces

SHIPPED = CHECKOUT / "compose.yaml"
ODD_IDS = ["${HOME} $x", "a: [b] #'", "A b", "-γ 1e3", "a-b"]


@pytest.fixture
def odd_file(tmp_path):
    """A Compose file, with settings, for a problem with awkward ids in an awkward folder."""
    graph, nodes, truth = example_problem()
    renamed = dict(zip(nodes, ODD_IDS, strict=True))
    by_id = ({renamed[site]: value for site, value in each.items()} for each in (nodes, truth))
    folder, file = tmp_path / "my $data", tmp_path / "odd" / "compose.yaml"
    write_problem(folder, nx.relabel_nodes(graph, renamed), *by_id)
    settings = "--tol=0.01", "--no-precondition", f"--bridges={ODD_IDS[0]},{ODD_IDS[2]}"
    done = cbdsbl("compose", folder, "--out", file, *settings)
    assert done.returncode == 0, done.stderr
    return file


@pytest.fixture
def deploy(tmp_path):
    need_namespaces()
    projects = []

    def connected(file=None):
        projects.append(
            Project(file or shutil.copy(SHIPPED, tmp_path / "c.yaml"), tmp_path / "run")
        )
        projects[-1].connect()
        return projects[-1]

    yield connected
    for project in projects:
        project.close()


def report_of(project):
    return json.loads((project.folder / "result" / "report.json").read_text())


def assert_recovered(project):
    results = read_results(project.folder / "result")
    for site, x in example_problem().truth.items():
        assert np.array_equal(results[site].support, x != 0)
    assert report_of(project)["nmse_db"] < -25


def test_the_shipped_file_is_what_the_command_writes():
    problem = example_problem()
    assert SHIPPED.read_text() == compose_text(problem, Settings(), IMAGE_USER, {})
    plan = Settings().plan(problem.graph)
    agents = {f"node-{site}" for site in plan.nodes} | {f"bridge-{site}" for site in plan.members}
    assert plan.standby
    assert set(yaml.safe_load(SHIPPED.read_text())["services"]) == {"setup", "coordinator", *agents}
    assert f"\nUSER {IMAGE_USER}\n" in (CHECKOUT / "Dockerfile").read_text()


@given(st.sets(st.text("aA-2_ γ", min_size=1, max_size=4) | st.text(min_size=1, max_size=80)))
def test_any_ids_give_distinct_host_names(sites):
    labels = host_labels(sites)
    assert set(labels) == sites and len(set(labels.values())) == len(sites)
    assert all(re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,50}[a-z0-9])?", v) for v in labels.values())


def test_an_existing_file_is_kept(tmp_path):
    (tmp_path / "compose.yaml").write_text("mine")
    done = cbdsbl("compose", cwd=tmp_path)
    assert done.returncode == 2 and (tmp_path / "compose.yaml").read_text() == "mine"
    assert_one_error(done.stderr, "--overwrite")


def test_setup_refuses_the_services_of_another_problem(tmp_path):
    (tmp_path / "node-stranger").mkdir()
    done = cbdsbl("provision", tmp_path)
    assert done.returncode == 2
    assert_one_error(done.stderr, "node-0", "node-stranger", "cbdsbl compose")


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_docker_compose_accepts_the_files(odd_file):
    for file, ids in (SHIPPED, example_problem().nodes), (odd_file, ODD_IDS):
        command = ["docker-compose", "-f", file, "config"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0 and "variable is not set" not in done.stderr, done.stderr
        commands = [each["command"] for each in yaml.safe_load(done.stdout)["services"].values()]
        read = {words[1].replace("$$", "$") for words in commands if words[0] == "node"}
        assert read == {f"--id={site}" for site in ids}


def test_the_services_run_twice_and_see_only_their_own_files(deploy):
    project = deploy()
    project.up()
    first = report_of(project)
    assert first["status"] == "complete"
    assert_recovered(project)

    inputs = {name: project.mounts(name)["/input"][0] for name in project.addresses}
    bundles = {name: read_bundle(folder / "bundle.key") for name, folder in inputs.items()}
    for name, folder in inputs.items():
        role, _, site = name.partition("-")
        own = {"node": {"data.npz"}, "bridge": set(), "coordinator": {"topology.edgelist", "truth"}}
        assert {path.name for path in folder.iterdir()} == {"bundle.key", *own[role]}
        assert set(project.mounts(name)) <= {"/input", "/result"}
        assert bundles[name].site == (site or None)
        if role == "node":
            data = read_node_data(folder / "data.npz")
            assert np.array_equal(data.y, example_problem().nodes[site].y)

    project.up()
    second = report_of(project)
    assert second["status"] == "complete" and second != first
    assert bundles == {name: read_bundle(folder / "bundle.key") for name, folder in inputs.items()}


def test_the_health_check_fails_for_a_node_with_no_plan(deploy):
    project = deploy()
    project.start("setup").ends()
    for name, status, why in ("coordinator", 0, "gathering"), ("node-0", 1, "no plan yet"):
        project.start(name)
        kind, python, *arguments = project.services[name]["healthcheck"]["test"]
        assert (kind, python) == ("CMD", "python")

        def checked(name=name, why=why, command=(sys.executable, *arguments)):
            check = project.start(name, command)
            check.wait(30)
            return why in check.log and check

        until(checked).ends(status)


def test_a_written_file_runs_with_its_ids_and_settings(deploy, odd_file):
    project = deploy(odd_file)
    project.up()
    report = report_of(project)
    assert report["status"] == "complete" and set(report["nodes"]) == set(ODD_IDS)
    assert report["tol"] == 0.01 and set(report["bridges"]) == {ODD_IDS[0], ODD_IDS[2]}


@pytest.mark.parametrize(("n", "m", "frames"), [(50, 15, 1), (256, 40, 8)])
def test_the_report_accounts_for_the_bytes_on_the_interfaces(deploy, tmp_path, n, m, frames):
    """With -s, this prints both counts and the bytes on the interfaces."""
    make_problem(tmp_path / "problem", nodes=5, n=n, m=m, frames=frames)
    done = cbdsbl("compose", tmp_path / "problem", "--out", tmp_path / "compose.yaml")
    assert done.returncode == 0, done.stderr
    project = deploy(tmp_path / "compose.yaml")
    project.up()
    report, sent = report_of(project), project.bytes_sent()
    print(report["bytes"], report["coordinator_bytes"], sent)
    assert report["measurement_bytes"] == 4 * 5 * m * frames
    assert report["coordinator_bytes"] > 5 * 8 * n * frames  # at least every x
    counted = report["bytes"] + report["coordinator_bytes"]
    assert counted < sent < 6 * counted


def test_each_side_of_a_partition_finishes_and_says_so(deploy):
    """The cut comes after some exchanges, by a count of bytes. Both sides reach the coordinator."""
    project, sides = deploy(), ("01", "234")
    one, other = (
        [ip for name, ip in project.addresses.items() if name[-1] in side] for side in sides
    )
    pairs = ", ".join(f"{a} . {b}, {b} . {a}" for a in one for b in other)
    project.drop(f"ip saddr . ip daddr {{ {pairs} }} quota over 16 kbytes")
    project.up()
    report = report_of(project)
    assert project.dropped() and report["status"] == "degraded"
    for side in sides:
        for site in side:
            assert report["nodes"][site]["frames"] == {"degraded": 1}, report
            assert report["nodes"][site]["nodes"] == len(side), report


def test_the_services_finish_when_a_tenth_of_all_packets_is_lost(deploy):
    project = deploy()
    project.drop("ether type ip numgen random mod 10 0")
    project.up()
    assert project.dropped() > 10
    assert_recovered(project)
    for node in report_of(project)["nodes"].values():  # TCP's back-off can outlast --peer-timeout
        assert node["status"] != "complete" or node["nodes"] == 5
