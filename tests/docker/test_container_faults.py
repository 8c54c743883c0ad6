"""Containers are killed, paused, disconnected and upgraded, and no reading is lost."""

from contextlib import contextmanager

import networkx as nx
import pytest

from cbdsbl.deploy.compose_file import example_problem
from testbed import release
from testbed.container_streams import SUPPORT, Sensors, site_network
from testbed.containers import Project, wait_for
from testbed.images import released, run

QUICK_CHECKS = {"healthcheck": {"interval": "2s", "retries": 1}}


def assert_all_answered(sensors):
    sensors.stop()

    def missing():
        frames = set(range(sensors.sent))
        return {site: sorted(frames - set(found)) for site, found in sensors.answers.items()}

    try:
        wait_for(lambda: not any(missing().values()), "an answer to every reading", 60)
    except TimeoutError:
        pytest.fail(f"Of {sensors.sent} frames, these have no answer: {missing()}")
    for site, found in sensors.answers.items():
        wrong = {frame: each for frame, each in found.items() if each.get("support") != SUPPORT}
        assert not wrong, site


@contextmanager
def fault(project, kind, service):
    container, network = project.containers()[service]["Id"], f"{project.name}_default"
    begin, end = {
        "kill": (["kill"], ["start"]),
        "pause": (["pause"], ["unpause"]),
        "disconnect": (
            ["network", "disconnect", network],
            ["network", "connect", "--alias", service, network],
        ),
    }[kind]
    run("docker", *begin, container)
    try:
        yield
    finally:
        run("docker", *end, container)


def wait_for_answers(sensors, sites, what):
    """Until ten more frames are sent, and these sites have answered the last of them."""
    frame = sensors.sent + 10
    answers = [sensors.answers[site] for site in sites]
    wait_for(lambda: sensors.sent > frame and all(frame in each for each in answers), what)


def test_no_fault_of_a_site_the_coordinator_or_the_broker_loses_a_reading(images, tmp_path):
    project, sensors = site_network(images, tmp_path, nx.complete_graph("abc"))
    project.override(dict.fromkeys(("coordinator", "site-a", "site-b", "site-c"), QUICK_CHECKS))
    unaffected = {"site-a": "bc", "coordinator": "abc", "broker": ""}
    signs = {
        ("kill", "site-a"): ("site-a", "exit"),
        ("pause", "site-a"): ("site-a", "paused"),
        ("disconnect", "site-a"): ("site-a", "(unhealthy)"),
        ("kill", "coordinator"): ("coordinator", "exit"),
        ("pause", "coordinator"): ("coordinator", "paused"),
        ("disconnect", "coordinator"): ("site-b", "(healthy)"),
        ("kill", "broker"): ("site-b", "(unhealthy)"),
        ("pause", "broker"): ("broker", "paused"),
        ("disconnect", "broker"): ("coordinator", "(healthy)"),
    }

    def shows(service, sign):
        wait_for(lambda: sign in project.shown(service), f"{service} to show {sign}")

    with project, sensors:
        project.compose("up", "--detach")
        sensors.wait_until_whole("at the start")
        for (kind, service), sign in signs.items():
            with fault(project, kind, service):
                wait_for_answers(sensors, unaffected[service], f"answers in: {kind} {service}")
                shows(*sign)
            sensors.wait_until_whole(f"after: {kind} {service}")
        for service in "coordinator", "site-a", "site-b", "site-c":
            shows(service, "(healthy)")
        assert_all_answered(sensors)


@pytest.mark.needs_history
def test_a_released_network_is_upgraded_one_container_at_a_time(images, source):
    if not release.in_history(commit := "29cf3df"):
        pytest.skip(f"{commit} is not in this checkout's history")
    sensors = Sensors({site: data.phi for site, data in example_problem().nodes.items()})
    files = source / "compose.yaml", source / "examples" / "mqtt_events" / "compose.yaml"
    bridges = [f"bridge-{site}" for site in "0123"]
    agents = [*bridges, *(f"node-{site}" for site in sensors.phi), "coordinator"]
    # Named, since `down` does not remove an unnamed volume that a new container has inherited.
    services = {name: {"volumes": [f"{name}-state:/result"]} for name in agents[:-1]}
    for name in bridges:
        services[name]["environment"] = {"CBDSBL_STATE": "/result"}
    volumes = {f"{name}-state": {} for name in services}
    with Project(images, *files) as project, sensors:
        broker = {"ports": [f"127.0.0.1:{sensors.port}:1883"]}
        project.override({"broker": broker} | services, volumes=volumes)
        project.environment["CBDSBL_IMAGE"] = released(images, commit)
        project.compose("up", "--detach", "broker", *agents)
        sensors.wait_until_whole("on the release")
        assert "0.1.0" in project.compose("exec", "-T", "node-0", "cbdsbl", "--version")

        project.environment["CBDSBL_IMAGE"] = images.named("today")
        project.compose("stop", "coordinator")  # so that an agent's only plan is in its state
        for name in agents:
            project.compose("up", "--detach", "--no-deps", name)
            assert project.containers()[name]["Config"]["Image"] == images.named("today")
            if name != "coordinator":
                wait_for(lambda name=name: "saved plan" in project.log(name), f"{name}'s state")
            sensors.wait_until_whole(f"after the upgrade of {name}")
        assert_all_answered(sensors)
