"""The systemd units of docs/network.md, whose commands run here as local processes."""

import json
import re
import signal
import subprocess
from pathlib import Path

from support.harness import ENVIRONMENT, cbdsbl, free_address, make_problem

PAGE = (Path(__file__).parents[2] / "docs" / "network.md").read_text(encoding="utf-8")


def settings_in(name):
    """The (key, value) lines of the file that the page heads with this name."""
    text = re.search(rf"^# /etc/\S*{re.escape(name)}\n(.*?)^(?:# /etc|```)", PAGE, re.M | re.S)[1]
    return re.findall(r"^(\w+)=(.*)", text.replace("\\\n", ""), re.M)


def test_the_units_start_with_a_site_missing_reload_and_stop_cleanly(cluster):
    etc, bridge_address = cluster.folder, free_address()
    data = make_problem(cluster.problem, nodes=2, n=20, m=10, k=2, graph="complete").nodes
    (etc / "topology.edgelist").write_text("north south\nnorth east\nsouth east\n")
    assert cbdsbl("keys", etc / "topology.edgelist", "--out", etc / "keys").returncode == 0

    def start(unit, role="", site="north", number="0", **options):
        local = {
            "%i": role,
            "%S": f"{etc}/{site}",
            r"/etc/cbdsbl/north\.key": f"{etc}/keys/sites/{site}.key",
            r"/etc/cbdsbl/north\.npz": f"{cluster.problem}/nodes/{number}.npz",
            "^north$": site,
            "/etc/cbdsbl": str(etc),
            r"tcp://\S+:7000": cluster.address,
            r"tcp://\S+:7001": bridge_address,
            r":946\d": ":0",
            "mqtt://.*": "-",
        }

        def here(text):
            for pattern, replacement in local.items():
                text = re.sub(pattern, replacement, text)
            return text

        lines, environment = settings_in(unit), dict(ENVIRONMENT)
        for name in (Path(here(value)).name for key, value in lines if key == "EnvironmentFile"):
            environment |= {key: here(value) for key, value in settings_in(name)}
        return cluster.start(
            *here(dict(lines)["ExecStart"]).split()[1:], env=environment, **options
        )

    hub, bridge = start("cbdsbl-coordinator.service"), start("cbdsbl@.service", "bridge")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    sites = {"north": "0", "south": "1"}
    nodes = [start("cbdsbl@.service", "node", *each, **pipes) for each in sites.items()]
    for node, own in zip(nodes, data.values(), strict=True):
        print(json.dumps({"y": own.y.tolist()}), file=node.stdin, flush=True)
    assert [json.loads(node.stdout.readline())["frame"] for node in nodes] == [0, 0]
    assert dict(settings_in("cbdsbl-coordinator.service"))["ExecReload"].endswith("-HUP $MAINPID")
    hub.send_signal(signal.SIGHUP)
    hub.says("has read its topology again")
    for process in hub, bridge, *nodes:
        process.terminate()
        process.ends()
    assert (etc / "north/cbdsbl/node/node-north.state").exists()
