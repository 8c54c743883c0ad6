"""`--metrics` and `status` on real processes."""

import json
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.harness import assert_one_error, cbdsbl, free_address, make_problem, until

PAGE = (Path(__file__).parents[2] / "docs" / "network.md").read_text(encoding="utf-8")
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
METRICS = "--metrics", "127.0.0.1:0"
need_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")


def port_of(process):
    process.says("/healthz")
    return int(re.search(r":(\d+)/metrics", process.log)[1])


def get(process, path):
    with closing(HTTPConnection("127.0.0.1", port_of(process), timeout=30)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def samples(process):
    """By name, less its prefix, and the values of the labels."""
    families = text_string_to_metric_families(get(process, "/metrics")[1])
    return {
        " ".join([each.name.removeprefix("cbdsbl_"), *each.labels.values()]): each.value
        for family in families
        for each in family.samples
    }


def promtool(*arguments, text=None):
    command = ["promtool", *map(str, arguments)]
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr


@need_promtool
@pytest.mark.parametrize("mode", ["lockstep", "track"])
def test_a_network_shows_its_work_and_a_bridge_that_nobody_reaches(cluster, mode):
    data = make_problem(cluster.problem, nodes=2, n=30, m=15, k=2, graph="complete").nodes
    plan = f"--mode={mode}", "--bridges=0,1", "--redundancy=0", "--peer-timeout=2"
    hub, bridge = cluster.coordinator(*plan, *METRICS), cluster.bridge("0", *METRICS)
    until(lambda: get(bridge, "/healthz") == (503, "bridge 0 has no plan yet.\n"))
    watch = cluster.start(
        "status", "--coordinator", cluster.address, "--watch", "--json", "--wait=30"
    )
    with socket.create_server(("127.0.0.1", 0)) as mute:
        wrong = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        unreached = cluster.bridge("1", "--advertise", wrong, *METRICS)
        nodes = [cluster.node(site, "--input=-", *METRICS, **PIPES) for site in data]
        for node, own in zip(nodes, data.values(), strict=True):
            lines = [json.dumps({"frame": k, "y": own.y.tolist()}) for k in range(3)]
            print("no frame", *lines, sep="\n", file=node.stdin, flush=True)
        answers = [[json.loads(node.stdout.readline()) for _ in range(3)] for node in nodes]

        def settled():
            lines = [line for line in watch.log.split("\n")[:-1] if line.startswith('{"started')]
            seen = (
                {(a["role"], a["site"]): a for a in json.loads(lines[-1])["agents"]}
                if lines
                else {}
            )
            done = seen and seen["node", "0"]["frames_done"] == 3
            return done and seen["bridge", "1"]["state"] == "isolated" and seen

        node = until(settled)["node", "0"]
        assert (node["working_with"], node["cut_off_from"]) == (["0"], ["1"])
        assert (node["rejected"], node["queued"]) == (1, 0)
        assert node["poor"] == (answers[0][-1]["fit"] == "poor")
        shown = cbdsbl("status", "--coordinator", cluster.address).stdout
        assert "Bridge 1 is not reached by nodes 0, 1." in shown
        assert re.search(r"bridge +1 +isolated +nobody\n", shown)

        codes = [get(each, "/healthz")[0] for each in (hub, bridge, nodes[0], unreached)]
        assert codes == [200, 200, 200, 503] and get(hub, "/")[0] == 404
        own = samples(nodes[0])
        for name, key in ("frames_total", "status"), ("judged_frames_total", "fit"):
            values = [answer[key] for answer in answers[0]]
            assert all(own[f"{name} {value}"] == values.count(value) for value in values)
        assert own["frame_latency_seconds_count"] == 3 and own["frame_latency_seconds_sum"] > 0
        assert (own["rejected_inputs_total"], own["peer_up 0"], own["peer_up 1"]) == (1, 1, 0)
        assert own["sent_bytes_total"] > 0 < own["received_bytes_total"]
        network = samples(hub)
        assert (network["links working"], network["links broken"]) == (2, 2)
        assert network["agent_state bridge 1 isolated"] == 1

        pages = [get(each, "/metrics")[1] for each in (hub, bridge, nodes[0])]
    for page in pages:
        promtool("check", "metrics", text=page)
    served = set(re.findall(r"^# TYPE (cbdsbl\w+)", "".join(pages), re.M))
    assert served == set(re.findall(r"^\| `(cbdsbl_\w+)`", PAGE, re.M))
    for node in nodes:
        node.stdin.close()
    for process in *nodes, bridge, unreached, hub:
        process.ends()
    watch.send_signal(signal.SIGINT)
    watch.ends()


def test_dropped_readings_count_before_there_is_a_plan(cluster):
    make_problem(cluster.problem, nodes=2, n=30, m=2, k=1, graph="complete")
    node = cluster.node("0", "--input=-", "--payload=json", "--window=1", *METRICS, **PIPES)
    for time in 10.0, 10.5, 11.0, 11.5, 10.2:  # two frames, and a reading too late for the first
        print(json.dumps({"value": 1, "timestamp": time}), file=node.stdin, flush=True)
    until(lambda: get(node, "/metrics")[0] == 200 and samples(node)["rejected_inputs_total"])
    own = samples(node)
    assert (own["rejected_inputs_total"], own["queued_frames"], own["healthy"]) == (1, 2, 0)
    with socket.create_connection(("127.0.0.1", port_of(node))) as other:
        other.sendall(b"not a request\r\n\r\n")
        assert other.recv(100)
    node.terminate()
    node.ends()


@need_promtool
def test_the_alert_rules_are_valid(tmp_path):
    rules = re.search(r"```yaml\n(.*?)```", PAGE, re.S)[1]
    (tmp_path / "rules.yaml").write_text(rules)
    promtool("check", "rules", tmp_path / "rules.yaml")
    assert all(f"| `{name}`" in PAGE for name in re.findall(r"cbdsbl_\w+", rules))


def test_a_bad_address_or_a_busy_port_is_named():
    bridge = "bridge", "--id=0", "--bind=tcp://127.0.0.1:*", "--coordinator", free_address()
    with socket.create_server(("127.0.0.1", 0)) as busy:
        taken = f"127.0.0.1:{busy.getsockname()[1]}"
        for address, remedy in ("9464", "HOST:PORT"), (taken, "its own port"):
            done = cbdsbl(*bridge, "--metrics", address)
            assert done.returncode == 2
            assert_one_error(done.stderr, address, remedy)


def test_an_agent_loads_the_library_only_when_asked_and_never_the_planner():
    check = (
        "import sys, cbdsbl.cli.node, cbdsbl.cli.bridge;"
        "assert 'prometheus_client' not in sys.modules;"
        "import cbdsbl.monitoring.server; assert 'networkx' not in sys.modules"
    )
    subprocess.run([sys.executable, "-P", "-c", check], check=True, timeout=60)
