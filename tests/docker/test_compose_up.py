"""`docker compose up`, on the files that are shipped and those that are written."""

import json
import re

import numpy as np

from cbdsbl.deploy.compose_file import example_problem
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.formats.results.files import read_results
from cbdsbl.protocol.keys import read_bundle
from support.odd_problem import ODD_IDS, write_odd_file
from testbed.containers import Project, wait_for
from testbed.images import run


def solve(project):
    project.compose("up")
    ends = {name: each["State"]["ExitCode"] for name, each in project.containers().items()}
    assert set(ends.values()) == {0}, ends
    report = json.loads((project.folder / "result" / "report.json").read_text())
    assert report["status"] == "complete" and report["nmse_db"] < -25
    return report


def inputs_of(project, folder):
    """A copy of each agent's volume."""
    run("docker", "cp", f"{project.containers()['setup']['Id']}:/volumes", folder)
    return {path.name: path for path in folder.iterdir()}


def test_the_shipped_file_solves_the_example_with_separate_volumes(images, source, tmp_path):
    with Project(images, source / "compose.yaml") as project:
        solve(project)
        results, problem = read_results(source / "result"), example_problem()
        for site, x in problem.truth.items():
            assert np.array_equal(results[site].support, x != 0)

        own = {"node": {"data.npz"}, "bridge": set(), "coordinator": {"topology.edgelist", "truth"}}
        containers = project.containers()
        for name, folder in inputs_of(project, tmp_path / "volumes").items():
            role, _, site = name.partition("-")
            mounts = {mount["Destination"]: mount for mount in containers[name]["Mounts"]}
            assert set(mounts) <= {"/input", "/result"} and not mounts["/input"]["RW"]
            assert mounts["/input"]["Name"] == f"{project.name}_{name}"
            assert {path.name for path in folder.iterdir()} == {"bundle.key", *own[role]}
            assert read_bundle(folder / "bundle.key").site == (site or None)
            if role == "node":
                assert np.array_equal(read_node_data(folder / "data.npz").y, problem.nodes[site].y)


def test_a_written_file_runs_twice_with_its_ids_settings_and_keys(images, tmp_path):
    with Project(images, write_odd_file(tmp_path)) as project:
        reports, keys = [], []
        for copy in "first", "second":
            reports.append(report := solve(project))
            assert set(report["nodes"]) == set(ODD_IDS)
            assert report["tol"] == 0.01 and set(report["bridges"]) == {ODD_IDS[0], ODD_IDS[2]}
            inputs = inputs_of(project, tmp_path / copy)
            keys.append({name: read_bundle(path / "bundle.key") for name, path in inputs.items()})
        assert reports[0] != reports[1] and keys[0] == keys[1]


def test_the_mqtt_example_prints_the_events_that_its_sensors_saw(images, source):
    files = source / "compose.yaml", source / "examples" / "mqtt_events" / "compose.yaml"
    with Project(images, *files) as project:
        project.compose("up", "--detach")
        wait_for(lambda: project.log("watch").count("event at") >= 7, "the events")
        seen = re.findall(r"frame (\d+): event at (.*)", project.log("watch"))[:7]
        scenes = re.findall(r"frame (\d+): events at \[(.*)\]", project.log("sensors"))[:3]

        expected, before = {}, set()
        for number, places in scenes:
            now = set(places.split(", "))
            expected |= {f"{place} appeared": int(number) for place in now - before}
            expected |= {f"{place} vanished": int(number) for place in before - now}
            before = now
        assert sorted(change for _, change in seen) == sorted(expected)
        for number, change in seen:  # it takes a few frames to be sure that an event has gone
            assert 0 <= int(number) - expected[change] <= (5 if "vanished" in change else 0)
        wait_for(lambda: "(healthy)" in project.shown("node-0"), "a healthy node")
