"""Networks that `cbdsbl init` wrote, on real processes."""

import json
import shutil
import signal
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cbdsbl.agents.site import host_towards
from cbdsbl.deploy.config_file import read_config
from cbdsbl.formats.problem.geometry import write_geometry
from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.protocol.addresses import Address
from cbdsbl.recovery.bases import analyse
from support.commands import command
from support.harness import COMMAND, ENVIRONMENT, assert_one_error, cbdsbl, error_db, until
from support.mosquitto import Mosquitto, free_port
from support.namespaces import Hosts, need_namespaces
from testbed.live_arrays import write_wav
from testbed.talkers import AREA, BOARDS, HEIGHT, PLACES, are_at, record

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
N = 64


def init(cluster, links, *options):
    (topology := cluster.folder / "links.txt").write_text(links)
    net = cluster.folder / "net"
    command("init", net, "--topology", topology, "--coordinator", cluster.address, *options)
    return net


def measured(folder, number):
    """A frame for this site, and its x."""
    x = np.zeros(N)
    x[[3, 17, 40]] = np.random.default_rng([number, *folder.name.encode()]).uniform(1, 2, 3)
    return {"frame": number, "y": (read_node_data(folder / "data.npz", True).phi @ x).tolist()}, x


def solve(processes, number):
    """One frame through each pipe, by the site's folder. Gives the estimates."""
    for folder, process in processes.items():
        print(json.dumps(measured(folder, number)[0]), file=process.stdin, flush=True)
    answers = [json.loads(process.stdout.readline()) for process in processes.values()]
    truth = [measured(folder, number)[1] for folder in processes]
    assert error_db([analyse(np.array(each["signal"]), "dct") for each in answers], truth) < -20
    return answers


def get(port, path):
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_four_keyed_sites_on_mqtt_are_five_processes_each_with_only_its_folder(cluster):
    with closing(broker := Mosquitto(cluster)):
        broker.start()
        client, sites = broker.client("out/#"), ["a", "b", "c", "d"]
        ends = "--input", broker.url("in/{site}"), "--output", broker.url("out/{site}")
        net = init(cluster, "a b\nb c\nc d\nd a\n", "--frame", N, "--m", 24, *ends)
        home = (net / "coordinator").rename(cluster.folder / "hub")
        folders = [(net / "sites" / site).rename(cluster.folder / site) for site in sites]
        shutil.rmtree(net)
        port = free_port()
        hub = cluster.start("coordinator", "--config", home)
        running = [cluster.start("site", folders[0], "--metrics", f"127.0.0.1:{port}")]
        running += [cluster.start("site", folder) for folder in folders[1:]]
        hub.says("New plan for the nodes a, b, c, d")
        for folder in folders:
            until(lambda site=folder.name: client.heard(f"out/{site}/status"), "a subscription")
        for folder in folders:
            client.publish(f"in/{folder.name}", measured(folder, 0)[0])
        answers = [client.estimates(f"out/{site}", 0)[0] for site in sites]
        truth = [measured(folder, 0)[1] for folder in folders]
        assert error_db([analyse(np.array(each["signal"]), "dct") for each in answers], truth) < -20

        until(lambda: get(port, "/healthz")[0] == 200, "health")
        assert all(f"{role} a" in get(port, "/healthz")[1] for role in ("node", "bridge"))
        families = list(text_string_to_metric_families(get(port, "/metrics")[1]))
        by_name = {family.name: family for family in families}
        assert len(by_name) == len(families)
        for name in "cbdsbl_healthy", "cbdsbl_sent_bytes":
            assert [each.labels["role"] for each in by_name[name].samples] == ["node", "bridge"]
        assert sum(each.value for each in by_name["cbdsbl_frames"].samples) == 1

        stranger = cbdsbl("status", "--coordinator", cluster.address, "--wait=1")
        assert stranger.returncode and not stranger.stdout
        for process in *running, hub:
            process.terminate()
            process.ends()
    assert (home / "results/report.json").exists()
    assert {"node-a.state", "bridge-a.state"} <= {p.name for p in folders[0].glob("state/*")}


def test_sites_mix_with_plain_agents_and_follow_a_change_of_topology(cluster):
    options = "--frame", N, "--m", 24, "--mode=lockstep", "--frame-timeout=60"
    net = init(cluster, "a b\nb c\n", *options)
    a, b, c, d = (net / "sites" / site for site in "abcd")
    hub = cluster.start("coordinator", "--config", net / "coordinator")
    joining = "--id=b", "--coordinator", cluster.address, "--keys", b / "site.key"
    bridge = cluster.start("bridge", *joining, "--bind=tcp://127.0.0.1:*")
    nodes = {
        a: cluster.start("site", a, **PIPES),
        b: cluster.start("node", *joining, "--data", b / "data.npz", "--input=-", **PIPES),
        c: cluster.start("site", c, "--only=node", **PIPES),
    }
    hub.says("New plan for the nodes a, b, c")
    assert [answer["nodes"] for answer in solve(nodes, 0)] == [3, 3, 3]

    # Only a's bridge can serve the newcomer, and the plain node with it.
    init(cluster, "a b\na d\n")
    hub.send_signal(signal.SIGHUP)
    hub.says("has read its topology again")
    for process in nodes.pop(c), bridge:
        process.terminate()
        process.ends()
    nodes[d] = cluster.start("site", d, "--only=node", **PIPES)
    hub.says("New plan for the nodes a, b, d. Bridges: a")
    numbers = iter(range(1, 1000))
    until(lambda: all(each["nodes"] == 3 for each in solve(nodes, next(numbers))), "all three")
    assert (net / "removed/c/state/node-c.state").exists()
    nodes[a].stdin.close()  # and a site whose sensor has gone does not linger
    nodes[a].ends()


def test_a_site_on_a_file_keeps_its_bridge_for_a_neighbour_that_is_not_done(cluster):
    options = "--frame", N, "--m", 24, "--mode=lockstep", "--frame-timeout=0.2"
    net = init(cluster, "a b\n", *options)
    a, b = net / "sites/a", net / "sites/b"
    (cluster.folder / "in.jsonl").write_text(json.dumps(measured(a, 0)[0]) + "\n")
    cluster.start("coordinator", "--config", net / "coordinator")
    environment = {**ENVIRONMENT, "CBDSBL_OUTPUT": "out.jsonl"}
    early = cluster.start("site", a, "--input=in.jsonl", cwd=cluster.folder, env=environment)
    late = cluster.start("site", b, "--only=node", **PIPES)
    out = cluster.folder / "out.jsonl"
    until(lambda: out.exists() and out.read_text(), "the file's estimate")
    assert all(solve({b: late}, number)[0]["exchanges"] > 0 for number in range(1, 6))
    assert early.poll() is None
    late.stdin.close()
    for process in late, early:
        process.ends()


def test_the_bridge_works_while_its_own_nodes_loop_is_held(cluster):
    options = "--frame", N, "--m", 24, "--mode=lockstep", "--peer-timeout=1"
    net = init(cluster, "a b\na c\n", *options)
    held = (
        "import signal, time; from cbdsbl.__main__ import main\n"
        "def hold(*_):\n"
        "    print('held', flush=True)\n"
        "    while True: time.monotonic()\n"
        "signal.signal(signal.SIGUSR1, hold); main()"
    )
    hub = cluster.start("coordinator", "--config", net / "coordinator")
    busy = cluster.spawn([sys.executable, "-P", "-c", held, "site", net / "sites/a"], **PIPES)
    folders = net / "sites/b", net / "sites/c"
    others = {folder: cluster.start("site", folder, "--only=node", **PIPES) for folder in folders}
    hub.says("New plan for the nodes a, b, c")
    solve({net / "sites/a": busy, **others}, 0)
    busy.send_signal(signal.SIGUSR1)
    assert busy.stdout.readline() == "held\n"
    assert [answer["nodes"] for answer in solve(others, 1)] == [2, 2]


def test_a_misspelt_key_and_a_busy_port_stop_a_site(cluster):
    net = init(cluster, "a b\n")
    hub = cluster.start("coordinator", "--config", net / "coordinator")
    hub.says("Listening")
    done = cbdsbl("site", net / "sites/a", "--bind", cluster.address)
    assert done.returncode == 2
    assert_one_error(done.stderr, "Cannot listen", "--bind")
    with (path := net / "sites/a/site.toml").open("a") as file:
        file.write('metrcs = "127.0.0.1:0"\n')
    done = cbdsbl("site", net / "sites/a")
    assert done.returncode == 2
    assert_one_error(done.stderr, str(path), "'metrcs'", "Did you mean 'metrics'?")


def test_arrays_on_their_own_hosts_find_each_other_and_the_talker(cluster, rng):
    need_namespaces()
    hosts, sounds = Hosts(["hub", *"abc"]), record(rng, PLACES[:1])
    write_geometry(mics := cluster.folder / "mics.csv", {site: BOARDS[site] for site in "abc"})
    cluster.address = f"tcp://{hosts.addresses['hub']}:7000"
    search = f"--area={','.join(map(str, AREA))}", f"--height={HEIGHT}", "--step=0.15"
    files = "--input=sound.wav", "--output=found.jsonl", "--frame-timeout=60"
    net = init(cluster, "a b\nb c\nc a\n", "--geometry", mics, *search, *files)
    with closing(hosts), closing(cluster):
        hosts.connect()
        hub = "coordinator", "--config", net / "coordinator"
        cluster.spawn([*hosts.inside("hub"), *COMMAND, *hub])
        running = {}
        for site in "abc":
            write_wav(net / "sites" / site / "sound.wav", sounds[site])
            words = [*hosts.inside(site), *COMMAND, "site", net / "sites" / site]
            running[site] = cluster.spawn(words, site)
        for site, process in running.items():
            process.ends()
            assert f"dial site {site} at {hosts.addresses[site]}" in process.log
            found = json.loads((net / "sites" / site / "found.jsonl").read_text())
            assert (found["status"], found["nodes"]) == ("complete", 3)
            assert are_at(np.array([(s["x"], s["y"]) for s in found["sources"]]), PLACES[:1])

        # With its cable out it has no route to the coordinator, and its saved plan needs none.
        subprocess.run([*hosts.inside("a"), "ip", "link", "set", "eth0", "down"], check=True)
        again = cluster.spawn([*running["a"].args, "--only=bridge"], "a")
        again.says(f"keeps the address tcp://{hosts.addresses['a']}:7001")
        again.says("goes on with its saved plan")


def test_a_raw_site_works_with_a_site_that_is_only_a_bridge(cluster):
    assert host_towards(Address("localhost", 7000)) == "localhost"
    raw = "--raw", "--window=1", "--frame=32", "--payload=json"
    net = init(cluster, "a b\n", "--bridge-only=a", *raw)
    assert read_config(net / "sites/a/site.toml")["only"] == "bridge"
    cluster.start("coordinator", "--config", net / "coordinator", "--mode=lockstep")
    cluster.start("site", net / "sites/a")
    node = cluster.start("site", net / "sites/b", "--only=node", **PIPES)
    for time in np.arange(16) / 16:
        print(json.dumps({"timestamp": 2e9 + time, "value": np.cos(3 * time)}), file=node.stdin)
    node.stdin.close()
    answer = json.loads(node.stdout.readline())
    assert answer["status"] == "complete"
    np.testing.assert_allclose(answer["signal"], np.cos(3 * np.arange(32) / 32), atol=0.1)


@pytest.mark.parametrize("module", ["networkx", "scipy", "prometheus_client", "paho", "rich"])
def test_a_site_imports_no_more_than_it_uses(module, loaded_by_a_site):
    assert module not in loaded_by_a_site


@pytest.fixture(scope="module")
def loaded_by_a_site():
    program = "import sys, cbdsbl.cli.site; print(*sys.modules)"
    return subprocess.check_output([sys.executable, "-P", "-c", program], text=True).split()
