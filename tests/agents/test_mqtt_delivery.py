"""No QoS 1 message is lost, whatever happens to the node. All against a real Mosquitto."""

import json
import random
import signal
import sqlite3
import sys
import time
from contextlib import closing

import numpy as np
import pytest

from cbdsbl.agents.feeds.mqtt.journal import Journal, Message
from cbdsbl.errors import InputError
from support.harness import make_problem, until
from support.mosquitto import frame, numbers

M = 48  # readings in a window: more than the 20 that Mosquitto has in flight by default
FIRST = 1_700_000_000
WINDOWS = "--payload=json", "--window=1"


@pytest.fixture
def data(cluster, broker):
    broker.start()
    return make_problem(cluster.problem, nodes=2, n=60, m=M, k=2, graph="er:1", seed=1).nodes["0"]


def start_hubs(cluster, mode="lockstep"):
    """They stay for a node that is killed."""
    cluster.coordinator("--bridge-only=1", "--bridges=1", "--redundancy=0", f"--mode={mode}")
    cluster.bridge("1")


def start_node(cluster, way, *options, change=None):
    """`change` is a statement that alters a limit of the package."""
    options = "--input", way.url("in"), "--output", way.url("out"), *options
    if change:
        imports = "from cbdsbl.agents.feeds import stream_runner; from cbdsbl.__main__ import main"
        script = f"{imports}; from cbdsbl.agents.feeds.mqtt import inbox; {change}; main()"
        who = "--id=0", "--coordinator", cluster.address, "--data", cluster.problem / "nodes/0.npz"
        node = cluster.spawn([sys.executable, "-P", "-c", script, "node", *who, *options])
    else:
        node = cluster.node("0", *options)
    node.says("Connected to")
    return node


def readings(data, frames):
    y = np.ravel(data.y)
    return [{"timestamp": FIRST + k + row / M, "value": y[row]} for k in frames for row in range(M)]


def publish(client, payloads, **options):
    for payload in payloads:
        client.publish("in", payload, **options)


def first_answers(client, last):
    """A repeat of a frame comes after its estimate, and is dropped as the manual advises."""
    firsts = {}
    for estimate in client.estimates("out", last):
        firsts.setdefault(estimate["frame"], estimate)
    assert all(each["status"] != "skipped" and not each["missing"] for each in firsts.values())
    return list(firsts.values())


def kill(process):
    process.kill()
    process.wait()


def test_a_node_that_never_joins_leaves_its_frames_at_the_broker(cluster, broker, data):
    client = broker.client("out")
    node = start_node(cluster, broker)
    publish(client, (frame(k, data) for k in range(48)))
    node.terminate()
    node.ends()
    node = start_node(cluster, broker, "--wait=1")
    node.ends(3)
    assert "Left for the next start: frames 0, 1" in node.log and "dropped" not in node.log
    start_hubs(cluster)
    start_node(cluster, broker)
    assert numbers(first_answers(client, 47)) == list(range(48))


@pytest.mark.parametrize(
    ("mode", "kind"), [("lockstep", "frames"), ("track", "readings"), ("track", "unnumbered")]
)
def test_a_node_is_killed_at_random_moments(cluster, broker, data, mode, kind):
    options, frames = [], 200
    payloads = [frame(k, data) | {"timestamp": FIRST + k} for k in range(frames)]
    if kind == "readings":
        options, frames = [*WINDOWS, "--lateness=10"], 12  # a repeat in part waits that long
        payloads = readings(data, range(frames))
    elif kind == "unnumbered":
        options = ["--state", cluster.folder / "state"]
        payloads = [each | {"frame": None} for each in payloads]
    start_hubs(cluster, mode)
    client = broker.client("out")
    cuts = sorted(random.Random(kind).sample(range(len(payloads)), 3))
    for start, end in zip([0, *cuts], cuts, strict=False):
        heard = len(client.heard("out"))
        node = start_node(cluster, broker, *options)
        publish(client, payloads[start:end])
        if end - start > len(payloads) // frames * 2:
            until(lambda heard=heard: len(client.heard("out")) > heard, "an estimate")
        kill(node)
    publish(client, payloads[cuts[-1] :])
    start_node(cluster, broker, *options)
    first = FIRST * (kind == "readings")
    assert numbers(first_answers(client, first + frames - 1)) == [first + k for k in range(frames)]
    for each in map(json.loads, client.heard("out")):  # repeats too
        assert int(each["timestamp"]) - FIRST == each["frame"] - first


def test_an_estimate_that_the_broker_never_got_is_made_again(cluster, broker, relay, data):
    start_hubs(cluster)
    client, node = broker.client("out"), start_node(cluster, relay)
    relay.rate = 0
    publish(client, (frame(k, data) for k in range(5)))
    until(lambda: relay.lost == 5, "the estimates")
    kill(node)
    relay.rate = None
    start_node(cluster, relay)
    assert numbers(first_answers(client, 4)) == list(range(5))


def test_a_refused_estimate_is_kept_until_the_broker_takes_it(cluster, broker, data):
    start_hubs(cluster)
    rules = cluster.folder / "acl"
    rules.write_text("topic readwrite in\ntopic read out\n")
    broker.stop()
    broker.start("allow_anonymous true", f"acl_file {rules}")
    client, node = broker.client("out"), start_node(cluster, broker)
    publish(client, (frame(k, data) for k in range(3)))
    node.says("access list allows out")
    kill(node)
    broker.stop()
    broker.start()
    start_node(cluster, broker)
    assert numbers(first_answers(client, 2)) == [0, 1, 2]


def test_an_unnumbered_frame_is_answered_once_across_a_reconnection(cluster, broker, relay, data):
    start_hubs(cluster, "track")
    client = broker.client("out")
    start_node(cluster, relay)
    same = {"y": frame(0, data)["y"]}  # equal payloads are still different frames
    relay.rate = 0
    publish(client, [same] * 5)
    until(lambda: relay.lost == 5, "the estimates")
    relay.rate = None  # first, or the next connection could lose its subscription
    relay.cut()
    publish(client, [same | {"timestamp": "last"}])
    until(lambda: any("last" in text for text in client.heard("out")), "the last")
    assert numbers(map(json.loads, client.heard("out"))) == list(range(6))


def test_frames_that_a_reconnecting_sensor_reorders_are_answered(cluster, broker, data):
    start_hubs(cluster)
    sensor, client = broker.client("in"), broker.client("out")
    node = start_node(cluster, broker)
    publish(sensor, (frame(k, data) for k in range(2)))
    client.estimates("out", 1)
    broker.stop()
    node.says("No connection to")
    node.send_signal(signal.SIGSTOP)  # so that the load does not decide how far apart they come
    sensor.publish_on_reconnecting("in", [frame(k, data) for k in (2, 3, 4)])
    broker.start()
    assert numbers(sensor.estimates("in", 3)) == [0, 1, 4, 2, 3]
    node.send_signal(signal.SIGCONT)
    assert numbers(first_answers(client, 4)) == list(range(5))


@pytest.mark.parametrize("qos", [0, 1])
def test_a_full_backlog_drops_only_frames_at_qos_0(cluster, broker, data, qos):
    client = broker.client("out")
    limits = "stream_runner.BACKLOG = 4" + "; inbox.MOST_BYTES = 20_000" * qos
    node = start_node(cluster, broker, change=limits)
    publish(client, (frame(k, data) for k in range(60)), qos=qos)
    if qos == 0:
        node.says("Dropped frame")
    start_hubs(cluster)
    estimates = client.estimates("out", 59)
    assert numbers(estimates) == list(range(60))
    assert any(each["status"] == "skipped" for each in estimates) == (qos == 0)
    assert (node.log.count("Connected to") > 1) == (qos == 1)  # for those that had no room


def test_answered_messages_are_acknowledged_and_an_open_window_is_not(cluster, broker, data):
    start_hubs(cluster)
    broker.stop()
    broker.start("allow_anonymous true", "log_type all")
    client, output = broker.client(), cluster.folder / "estimates.jsonl"
    node = start_node(cluster, broker, *WINDOWS, "--lateness=60", "--output", output)
    publish(client, ["junk", "", *readings(data, [0, 1])[: M + 30]])
    until(output.read_text, "frame 0")
    # A node that stops waits only briefly for its file to be synced.
    until(lambda: broker.process.log.count("PUBACK from cbdsbl") >= M + 2, "the receipts")
    node.terminate()
    node.ends()
    left = broker.session_of_node()
    left.publish("in", "end")
    until(lambda: "end" in left.heard("in"), "what the node left")
    assert left.heard("in") == [*map(json.dumps, readings(data, [1])[:30]), "end"]


def test_a_window_stays_open_through_an_outage(cluster, broker, relay, data):
    start_hubs(cluster)
    client, payloads = broker.client("out"), readings(data, [1, 2])
    node = start_node(cluster, relay, *WINDOWS, "--lateness=0.5")
    publish(client, [readings(data, [0])])
    client.estimates("out", FIRST)
    relay.closes_after = json.dumps(payloads[-3]).encode()  # this thread could take over 0.5 s
    publish(client, [payloads[:-2]])
    until(lambda: relay.kind == "closed", "the cut")
    publish(client, payloads[-2:])
    until(lambda: relay.refused >= 4, "an outage of a second or so")
    relay.kind = None
    assert numbers(first_answers(client, FIRST + 2)) == [FIRST, FIRST + 1, FIRST + 2]
    assert "(late)" not in node.log


@pytest.mark.parametrize("kind", ["3.1.1", "rude"])
def test_an_old_broker_s_limit_does_not_stall_a_window(cluster, broker, relay, data, kind):
    start_hubs(cluster)
    relay.kind, client = kind, broker.client("out")
    node = start_node(cluster, relay, *WINDOWS, "--lateness=60")
    publish(client, readings(data, range(3)))
    assert numbers(first_answers(client, FIRST + 2)) == [FIRST, FIRST + 1, FIRST + 2]
    assert node.log.count("Add --state") == 1


def test_a_limit_that_the_broker_does_not_tell_is_noticed(cluster, broker, relay, data):
    start_hubs(cluster)
    relay.kind, client = "capped", broker.client("out")
    node = start_node(cluster, relay, *WINDOWS, "--lateness=0")
    node.send_signal(signal.SIGSTOP)  # or a pause between two readings would close their window
    publish(client, readings(data, range(6)))
    node.send_signal(signal.SIGCONT)
    assert [each["missing"] for each in client.estimates("out", FIRST + 5)][2:] == [0] * 4
    assert node.log.count("Add --state") == 1


def test_with_state_a_window_outlives_a_kill_on_any_broker(cluster, broker, relay, data):
    options = *WINDOWS, "--lateness=60", "--state", cluster.folder / "state"
    start_hubs(cluster)
    relay.kind, client, payloads = "capped", broker.client("out"), readings(data, [0, 1])
    node = start_node(cluster, relay, *options)
    publish(client, payloads[:-3])
    client.estimates("out", FIRST)
    kill(node)
    publish(client, payloads[-3:])
    again = start_node(cluster, relay, *options)
    assert numbers(first_answers(client, FIRST + 1)) == [FIRST, FIRST + 1]
    assert "Add --state" not in node.log + again.log


def test_the_journal_keeps_what_is_unanswered_and_refuses_what_it_cannot_read(tmp_path):
    path, messages = tmp_path / "inbox", [Message(k, k + 5, k * 9, b"%d" % k) for k in (1, 2, 3)]
    with closing(Journal(path)) as journal:
        journal.write(messages, 1, 7)
        journal.write([], 2, 8)
    with closing(Journal(path)) as journal:
        assert journal.read() == (
            2,
            8,
            [Message(1, 6, 9, b""), Message(2, 7, 18, b""), messages[2]],
        )
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match="Upgrade cbdsbl"):
        Journal(path)
    (tmp_path / "other").write_bytes(b"no database" * 100)
    with pytest.raises(InputError, match="damaged"):
        Journal(tmp_path / "other")


def test_a_journal_of_version_1_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "inbox")) as db:
        db.executescript(
            "CREATE TABLE messages (serial INTEGER PRIMARY KEY, mid, checksum, payload);"
            "CREATE TABLE progress (answered, next_frame); INSERT INTO progress VALUES (0, 3);"
            "INSERT INTO messages VALUES (1, 6, 9, x'31'); PRAGMA user_version = 1;"
        )
    later = Message(2, 7, 8, b"2", 1.5, "in")
    with closing(Journal(tmp_path / "inbox")) as journal:
        journal.write([later], 0, 3)
        assert journal.read() == (0, 3, [Message(1, 6, 9, b"1"), later])


def test_a_reading_keeps_its_arrival_through_a_crash(cluster, broker, data):
    names = [f"in/{row}" for row in range(M)]
    options = "--payload=number", "--window=1e9", "--state", cluster.folder / "state"
    options = *options, "--names", ",".join(names), "--input", broker.url("in/+")
    start_hubs(cluster, "track")
    client, node, before = broker.client("out"), start_node(cluster, broker, *options), time.time()
    values = np.ravel(data.y).tolist()
    client.publish(names[0], values[0])
    log = cluster.folder / "state/node-0.inbox-wal"
    until(lambda: repr(values[0]).encode() in log.read_bytes(), "the reading on disk")
    client.publish(names[1], values[1])  # a later write, so the first is whole
    until(lambda: repr(values[1]).encode() in log.read_bytes(), "the next")
    kill(node)
    killed = time.time()
    start_node(cluster, broker, *options)
    for name, value in list(zip(names, values, strict=True))[2:]:
        client.publish(name, value)
    (estimate,) = first_answers(client, int(before // 1e9))
    assert before < estimate["timestamp"] < killed
