"""No silent loss and no false health, on real processes."""

import json
import resource
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing

import pytest

from cbdsbl.agents.feeds.mqtt import journal
from cbdsbl.agents.node.supply import Supply
from cbdsbl.cli.keys import keys
from cbdsbl.errors import DiskFullError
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


def test_a_stray_number_ends_no_stream_and_drags_no_bridge(cluster, pair):
    cluster.coordinator("--bridges=0", "--redundancy=0", "--frame-timeout=60")
    cluster.bridge("0")
    nodes = {site: cluster.node(site, "--input=-", **PIPES) for site in pair}

    def solved(numbers, stray=()):
        for site, node in nodes.items():
            own = [numbers[0], *stray, *numbers[1:]] if site == "0" else numbers
            send(node, *(frame(number, pair[site]) for number in own))
        found = [answer(node) for node in nodes.values() for _ in numbers]
        assert [(each["frame"], each["status"]) for each in found] == [
            (number, "complete") for number in numbers * 2
        ]

    solved([9, 10, 11], stray=[86_000])
    assert "frame 86000: it is too far ahead" in nodes["0"].log
    solved([5_000_000, 5_000_001])  # a real jump


def test_a_leap_that_was_believed_is_taken_back(cluster, pair):
    cluster.coordinator("--bridges=0", "--redundancy=0", "--frame-timeout=0.5")
    cluster.bridge("0")
    nodes = [cluster.node(site, "--input=-", **PIPES) for site in pair]
    numbers = iter(range(10, 10**4))

    def together():
        number = next(numbers)
        for node, data in zip(nodes, pair.values(), strict=True):
            send(node, frame(number, data))
        found = [answer(node) for node in nodes]
        assert [each["frame"] for each in found] == [number] * 2
        return all(each["status"] == "complete" for each in found)

    until(together)
    send(nodes[0], frame(86_000, pair["0"]))
    assert answer(nodes[0])["frame"] == 86_000  # for want of a next frame
    until(together)


def test_a_clock_that_is_ahead_for_a_while_publishes_no_future(cluster, pair):
    start_hubs_for_one(cluster, "--mode=track")
    node = cluster.node("0", "--input=-", "--payload=json", "--window=1", **PIPES)
    start, y = int(time.time()) - 14, frame(0, pair["0"])["y"]
    for second in range(14):
        stamp = start + second + 3600 * (3 <= second < 11)
        send(node, *({"timestamp": stamp + row / 15, "value": y[row]} for row in range(15)))
    node.stdin.close()
    assert [json.loads(line)["frame"] - start for line in node.stdout] == [0, 1, 2, 11, 12, 13]
    assert "120 stray" in node.log


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it needs Linux")
def test_a_full_disk_stops_no_answers_while_the_broker_keeps_the_readings(cluster, pair):
    start_hubs_for_one(cluster, "--mode=track", "--serve")
    with closing(Mosquitto(cluster)) as broker:
        broker.start()
        client, y = broker.client("out"), frame(0, pair["0"])["y"]
        ends = "--input", broker.url("in"), "--output", broker.url("out")
        options = *ends, "--state", cluster.folder / "state", "--payload=json", "--window=15"
        options = *options, "--lateness=1000", *METRICS

        def publish(seconds):
            for second in seconds:
                client.publish("in", {"timestamp": 1_500_000_000 + second, "value": y[second % 15]})

        def allow(size):  # no file of the node's grows past it
            resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

        node = cluster.node("0", *options)
        node.says("Connected to")
        allow(8192)
        publish(range(15))
        client.estimates("out", 10**8)
        until(lambda: "no room for its journal" in get(node, "/healthz")[1])
        allow(resource.RLIM_INFINITY)
        until(lambda: get(node, "/healthz")[0] == 200)
        allow(8192)
        publish(range(15, 37))
        client.estimates("out", 10**8 + 1)
        node.kill()
        node.wait()
        node = cluster.node("0", *options)
        publish(range(37, 45))
        assert {each["missing"] for each in client.estimates("out", 10**8 + 2)} == {0}


def test_a_node_that_cannot_write_its_estimates_is_not_finished(cluster, pair):
    start_hubs_for_one(cluster, "--serve", "--peer-timeout=1")
    node = cluster.node("0", "--input=-", "--output=/dev/full", **PIPES)
    send(node, frame(0, pair["0"]))
    node.ends(4)
    assert "No space left" in node.log

    def state():
        shown = json.loads(command("status", "--coordinator", cluster.address, "--json"))
        return next(each["state"] for each in shown["agents"] if each["role"] == "node")

    until(lambda: state() in ("lost", "finished"))
    assert state() == "lost"


def test_damaged_state_is_set_aside(cluster, pair):
    start_hubs_for_one(cluster)
    (state := cluster.folder / "state").mkdir()
    for name in "node-0.state", "node-0.inbox":
        (state / name).write_bytes(b"damage" * 1000)
    (output := cluster.folder / "estimates").write_text('{"frame": 6, "sta')
    with closing(Mosquitto(cluster)) as broker:
        broker.start()
        node = cluster.node("0", "--input", broker.url("in"), "--output", output, "--state", state)
        node.says("Connected to")
        broker.client().publish("in", frame(7, pair["0"]))
        until(lambda: output.read_text().count("\n") == 2)
    assert json.loads(output.read_text().splitlines()[1])["frame"] == 7
    assert [path.read_bytes() for path in state.glob("*.damaged")] == [b"damage" * 1000] * 2


def test_the_journal_is_bounded_and_takes_more_once_its_messages_are_answered(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(journal, "MOST_BYTES", 2**20)
    messages = [journal.Message(k, k, 0, bytes(300_000)) for k in range(1, 5)]
    with closing(journal.Journal(tmp_path / "inbox")) as own:
        own.write(messages[:3], 0, 0)
        with pytest.raises(DiskFullError):
            own.write(messages[3:], 0, 0)
        own.write(messages[3:], 2, 0)
        assert own.read()[2][2:] == messages[2:]
    assert (tmp_path / "inbox").stat().st_size <= 2**20


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says how much has come")
def test_a_message_that_never_ends_is_cut_off(cluster, pair):
    hub = cluster.coordinator(*METRICS)
    command("status", "--coordinator", cluster.address, "--wait=60")
    greeting = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")  # of ZMTP 3.0
    ready = b"\x05READY\x0bSocket-Type" + (6).to_bytes(4) + b"DEALER"
    part = b"\x03" + (2**20).to_bytes(8) + bytes(2**20)  # long, and more follow
    with socket.create_connection(("127.0.0.1", int(cluster.address.rpartition(":")[2]))) as peer:
        peer.sendall(greeting)
        until(lambda: len(peer.recv(128, socket.MSG_PEEK)) > 64, "its READY")
        peer.sendall(b"\x04" + bytes([len(ready)]) + ready)
        with pytest.raises(ConnectionError):
            for _ in range(300):
                peer.sendall(part)
                time.sleep(0.01)  # a link of 100 MB/s
    hub.says("too many parts")
    assert "node" in command("status", "--coordinator", cluster.address)


def test_on_windows_scipy_is_loaded_before_standard_input_is_read():
    script = (
        "import os, sys, types; from cbdsbl.cli.shared import service;"
        "service.sys = types.SimpleNamespace(platform='win32');"
        "os.environ['CBDSBL_LIFELINE'] = '1';"
        "assert 'scipy' not in sys.modules; seen = []; import asyncio;"
        "os.read = lambda *_: seen.append('scipy.fft' in sys.modules);"
        "service.serve(asyncio.sleep(60)); assert seen == [True]"
    )
    subprocess.run([sys.executable, "-P", "-c", script], check=True, timeout=50)
