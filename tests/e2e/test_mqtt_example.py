"""The MQTT example, run as local processes with the commands of its Compose overlay."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from cbdsbl.deploy.compose_file import example_problem
from cbdsbl.formats.problem.folder import write_problem
from support.harness import ENVIRONMENT, until
from support.mosquitto import Mosquitto

CHECKOUT = Path(__file__).parents[2]
EXAMPLE = CHECKOUT / "examples" / "mqtt_events"


@pytest.fixture
def services():
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not installed")
    files = "-f", CHECKOUT / "compose.yaml", "-f", EXAMPLE / "compose.yaml"
    command = ["docker-compose", *files, "config"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)["services"]


def test_the_watcher_prints_the_events_that_the_sensors_saw(cluster, services):
    for name in "broker", "sensors", "watch":
        assert Path(services[name]["volumes"][0].split(":")[0]).is_relative_to(EXAMPLE)
    assert "[mqtt]" in (CHECKOUT / "Dockerfile").read_text()
    write_problem(cluster.problem, *example_problem())  # as `setup` does
    broker = Mosquitto(cluster)
    settings = (EXAMPLE / "mosquitto.conf").read_text().splitlines()
    broker.start(*(line for line in settings if not line.startswith(("listener", "persistence_"))))

    def start(name, suffix=""):
        site = name.rpartition("-")[2]
        local = {
            "--host=broker": "--host=127.0.0.1",
            "--port=1883": f"--port={broker.port}",
            "broker:1883": f"127.0.0.1:{broker.port}",
            "tcp://*:7000": cluster.address,
            "/input/data.npz": f"{cluster.problem}/nodes/{site}.npz",
            "/input/": f"{cluster.problem}/",
            "/result": str(cluster.out),
            "/example/": f"{EXAMPLE}/",
            "/tmp/field": f"{cluster.folder}/field",
        }
        pattern, service = re.compile("|".join(map(re.escape, local))), services[name]
        words = [*service.get("entrypoint", ["cbdsbl"]), *service["command"]]
        words = [pattern.sub(lambda found: local[found[0]], word) for word in words]
        words[-1] += suffix
        path = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]
        joining = {"CBDSBL_COORDINATOR": cluster.address, "CBDSBL_FRAME_TIMEOUT": "60"}
        return cluster.spawn(words, name, env=ENVIRONMENT | joining | {"PATH": path})

    watch = start("watch")
    for name in services:
        if name.startswith("bridge-"):
            cluster.bridge(name.removeprefix("bridge-"))
        elif name.startswith(("coordinator", "node-")):
            start(name)
    watch.says("is online")
    sensors = start("sensors", " --period=0 --frames=29")
    sensors.ends()

    expected, before = {}, set()
    for number, places in re.findall(r"frame (\d+): events at \[(.*)\]", sensors.log):
        now = set(places.split(", "))
        expected |= {f"{place} appeared": int(number) for place in now - before}
        expected |= {f"{place} vanished": int(number) for place in before - now}
        before = now
    assert len(expected) == 7
    until(lambda: watch.log.count("event at") >= 7, "the events")
    seen = re.findall(r"frame (\d+): event at (.*)", watch.log)
    assert sorted(change for _, change in seen) == sorted(expected)
    for number, change in seen:  # it takes a few frames to be sure that an event has gone
        assert 0 <= int(number) - expected[change] <= (5 if "vanished" in change else 0)
