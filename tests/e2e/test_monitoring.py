"""`--metrics` and `status` on real processes."""

import json
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from support.harness import assert_one_error, cbdsbl, free_address, make_problem, until
from support.monitoring import METRICS, get, port_of, samples

PAGE = (Path(__file__).parents[2] / "docs" / "network.md").read_text(encoding="utf-8")
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
need_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")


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
def test_the_alert_rules_fire_for_their_faults_and_no_others(tmp_path):
    rules = re.search(r"```yaml\n(.*?)```", PAGE, re.S)[1]
    (tmp_path / "rules.yaml").write_text(rules)
    promtool("check", "rules", tmp_path / "rules.yaml")
    assert all(f"| `{name}`" in PAGE for name in re.findall(r"cbdsbl_\w+", rules))
    hub, skipped = 'cbdsbl_info{role="coordinator"}', 'cbdsbl_frames_total{status="skipped"}'
    silence, up = "cbdsbl_coordinator_silence_seconds", 'up{job="cbdsbl"}'
    rejected = "cbdsbl_rejected_inputs_total"
    well = {hub: "1x20", skipped: "3x20", silence: "0x20", up: "1x20", rejected: "0 1x19"}
    faults = [
        ({}, None),
        ({hub: "1x5 stale"}, 'alertname="CoordinatorDown", role="coordinator"'),
        ({silence: "0+60x20"}, 'alertname="CoordinatorDown"'),
        ({up: "1x5 0x15"}, 'alertname="ProcessDown", job="cbdsbl"'),
        ({skipped: "3x15 4x5"}, 'alertname="FramesDropped", status="skipped"'),
        ({rejected: "0+1x20"}, 'alertname="InputRejected"'),
    ]
    tests = [
        {
            "interval": "1m",
            "input_series": [{"series": k, "values": v} for k, v in (well | fault).items()],
            "promql_expr_test": [
                {
                    "expr": 'sum without(alertstate) (ALERTS{alertstate="firing"})',
                    "eval_time": "20m",
                    "exp_samples": [{"labels": f"{{{alert}}}", "value": 1}] if alert else [],
                }
            ],
        }
        for fault, alert in faults
    ]
    (tmp_path / "tests.yaml").write_text(json.dumps({"rule_files": ["rules.yaml"], "tests": tests}))
    promtool("test", "rules", tmp_path / "tests.yaml")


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
