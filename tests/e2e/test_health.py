"""No silent loss and no false health, on real processes."""

import json
import signal
import subprocess
import time
from contextlib import closing

import pytest

from cbdsbl.agents.node.supply import Supply
from cbdsbl.cli.keys import keys
from cbdsbl.protocol.keys import bundle_path
from support.commands import command
from support.harness import make_problem, until
from support.monitoring import METRICS, get, samples
from support.mosquitto import Mosquitto, frame

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


@pytest.fixture
def pair(cluster):
    return make_problem(cluster.problem, nodes=2, n=20, m=15, k=2, graph="complete", seed=1).nodes


def start_hubs_for_one(cluster, *options):
    cluster.coordinator("--bridge-only=1", "--bridges=1", "--redundancy=0", *options)
    cluster.bridge("1")


def send(node, *payloads):
    print(*map(json.dumps, payloads), sep="\n", file=node.stdin, flush=True)


def answer(node):
    return json.loads(node.stdout.readline())


def test_a_lost_broker_and_a_silent_sensor_are_unhealthy(cluster, pair):
    start_hubs_for_one(cluster, "--mode=track", "--peer-timeout=2")
    with closing(Mosquitto(cluster)) as broker:
        node = cluster.node("0", "--input", broker.url("in"), *METRICS)

        def says(words, code):
            until(lambda: (said := get(node, "/healthz"))[0] == code and words in said[1], words)

        def broker_up():
            return [value for name, value in samples(node).items() if "broker_up" in name]

        def status():
            return command("status", "--coordinator", cluster.address)

        says("no connection to its broker", 503)
        assert get(node, "/metrics")[0] == 200 and samples(node)["healthy"] == 0
        assert broker_up() == [0]
        broker.start()
        says("hears 1 of its 1", 200)
        assert broker_up() == [1] and samples(node)["input_age_seconds"] == float("inf")
        client = broker.client()
        for number in range(12):
            client.publish("in", frame(number, pair["0"]))
            time.sleep(0.2)  # the sensor's period
        says("its sensor is silent", 503)
        assert 5 <= samples(node)["input_age_seconds"] < float("inf")
        until(lambda: "Node 0: its sensor is silent." in status())
        assert " input " in status()
        client.publish("in", frame(12, pair["0"]))
        says("hears", 200)
        broker.stop()
        says("no connection to its broker", 503)
        assert broker_up() == [0]
        until(lambda: "Node 0: it has no connection to its broker." in status())


@pytest.mark.parametrize(
    ("times", "limit"),
    [
        ([], 600),
        ([3600 * k for k in range(4)], 5 * 3600),
        ([60 * k + j / 1000 for k in range(5) for j in range(200)], 5 * 60),  # batches
        ([*range(0, 20, 2), *range(4000, 4020, 2)], 10),  # one outage
    ],
)
def test_silence_is_judged_by_the_sensors_own_period(times, limit):
    supply = Supply()
    supply.is_stream = True
    for now in times:
        supply.hear(now)
    last = max(times, default=0)
    assert not supply.is_silent(last + 0.95 * limit) and supply.is_silent(last + 1.05 * limit)


@pytest.mark.parametrize("keyed", [False, True])
def test_a_removed_site_says_that_it_is_alone_and_why(cluster, pair, keyed):
    topology, folder = cluster.problem / "topology.edgelist", cluster.folder / "keys"
    keys(topology, folder)

    def own(site):
        return ("--keys", bundle_path(folder, site)) if keyed else ()

    hub = cluster.coordinator("--serve", "--mode=track", "--peer-timeout=2", *own(None))
    cluster.bridge("0", *own("0"))  # it stays with its node, which so misses nobody
    nodes = [cluster.node(site, "--input=-", *METRICS, *own(site), **PIPES) for site in pair]
    numbers = iter(range(10**6))

    def first_answer():
        number = next(numbers)
        for node, data in zip(nodes, pair.values(), strict=True):
            send(node, frame(number, data))
        first, _ = map(answer, nodes)
        return first

    until(lambda: first_answer()["nodes"] == 2)
    cluster.bridge("1", *own("1"))
    topology.write_text("1 2\n")
    keys(topology, folder, update=True)
    hub.send_signal(signal.SIGHUP)
    until(lambda: "turned_away" in first_answer()["events"])
    hub.says("New plan for the nodes 1.")
    until(lambda: all(first_answer()["status"] == "alone" for _ in range(20)))
    later = [first_answer() for _ in range(5)]
    assert {(each["status"], each["nodes"]) for each in later} == {("alone", 1)}
    code, why = get(nodes[0], "/healthz")
    assert code == 503 and ("key was withdrawn" if keyed else "has no site 0") in why
    assert get(nodes[1], "/healthz")[1].count("turns it away") == 0
