"""Today's agents go on from the states and the MQTT journal that 29cf3df's left behind."""

import asyncio
import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from cbdsbl import Bridge, Node
from cbdsbl.agents.feeds.mqtt.journal import Journal
from cbdsbl.coordinator.plan import Plan
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.formats.storage import npz_bytes, read_npz
from support.harness import DEADLINE, free_address
from support.mosquitto import Mosquitto

STORED = Path(__file__).parent / "stored/29cf3df"
NODES = {site: read_node_data(STORED / f"problems/plain/nodes/{site}.npz") for site in "0123"}
FIRST = 1_700_000_000
each_mode = pytest.mark.parametrize("mode", ["lockstep", "track"])


def copy_to_a_free_port(states, folder):
    """The stored port may be another program's by now."""
    then, now = read_npz(states / "bridge-0.state")["address"].item(), free_address()
    assert len(then) == len(now)
    for path in states.glob("*.state"):
        state = dict(read_npz(path))
        plan = state["plan"].tobytes().replace(then.encode(), now.encode())
        state["plan"] = np.frombuffer(plan, np.uint8)
        state |= {"address": now} if "address" in state else {}
        (folder / path.name).write_bytes(npz_bytes(state))
    return now


async def fourth_frame(bind, folder):
    """Node 0's estimate, with nothing at the coordinator's address."""

    async def work(site, data):
        async with Node(site, data.phi, absent, noise_var=data.noise_var, state=folder) as node:
            await node.wait_ready()
            await everyone.wait()
            found = await node.recover(data.y, 3)
            await everyone.wait()
            return found

    absent, everyone = free_address(), asyncio.Barrier(len(NODES))
    async with asyncio.timeout(DEADLINE), Bridge("0", bind, absent, state=folder):
        return (await asyncio.gather(*(work(*each) for each in NODES.items())))[0]


@each_mode
def test_agents_go_on_with_their_plan_gamma_and_counts(tmp_path, mode):
    states = STORED / "states" / mode
    first, *_, last = map(json.loads, (states / "estimates.jsonl").read_text().splitlines())
    found = asyncio.run(fourth_frame(copy_to_a_free_port(states, tmp_path), tmp_path))
    assert (found.status, found.nodes) == ("complete", 4) and found.exchanges < first["exchanges"]
    assert np.flatnonzero(found.support).tolist() == last["support"]
    np.testing.assert_allclose(found.x[found.support].ravel(), last["values"], atol=1e-3)
    for name in "node-0.state", "bridge-0.state":
        assert read_npz(states / name).keys() <= read_npz(tmp_path / name).keys()
    assert '[["complete", 4]]' in read_npz(tmp_path / "node-0.state")["counts"].item()


@each_mode
def test_a_served_networks_plan_opens_whole(mode):
    stored = json.loads((STORED / "states" / mode / "served/plan.json").read_text())
    assert Plan.from_json(stored).to_json().items() >= stored.items()


def test_a_killed_nodes_journal_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "journal", tmp_path / "state")
    with closing(Journal(folder / "node-0.inbox")) as journal:
        answered, _, messages = journal.read()
    assert answered == 2 and [each.serial for each in messages] == [1, 2, 3, 4]
    assert all(each.topic == "in" and each.mid and each.arrival > FIRST for each in messages)
    waiting = [reading for each in messages[2:] for reading in json.loads(each.payload)]
    assert [each["timestamp"] - FIRST for each in waiting] == list(range(20, 25))


def test_a_node_finishes_the_window_that_the_journal_began(cluster):
    state = shutil.copytree(STORED / "journal", cluster.folder / "state")
    shutil.copytree(STORED / "problems/plain", cluster.problem)
    (cluster.problem / "topology.edgelist").write_text("0 1\n")
    with closing(Mosquitto(cluster)) as broker:
        broker.start()
        client = broker.client("out")
        cluster.coordinator("--bridge-only=1", "--bridges=1", "--redundancy=0")
        cluster.bridge("1")
        ends = "--input", broker.url("in"), "--output", broker.url("out"), "--state", state
        node = cluster.node("0", *ends, "--payload=json", "--window=10", "--lateness=1000")
        node.says("Connected to")
        y = np.ravel(NODES["0"].y).tolist()
        client.publish("in", [{"timestamp": FIRST + 20 + j, "value": y[j]} for j in range(5, 10)])
        (estimate,) = client.estimates("out", FIRST // 10 + 2)
    truth = np.load(STORED / "problems/plain/truth/0.npy").ravel()
    assert estimate["missing"] == 0 and estimate["support"] == np.flatnonzero(truth).tolist()
