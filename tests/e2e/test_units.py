"""The units that `--systemd` prints, whose commands run here as local processes."""

import json
import re
import shlex
import shutil
import signal
import subprocess

import pytest

from support.commands import command
from support.harness import COMMAND, DEADLINE, until


@pytest.fixture
def units(cluster):
    """Of a network whose folder has a name that systemd would misread."""
    net, links = cluster.folder / "50% $net", cluster.folder / "links.txt"
    links.write_text("north south\nnorth east\nsouth east\n")
    shape = "--frame=20", "--m=10", "--input=in.jsonl", "--output=out.jsonl"
    command("init", net, "--topology", links, "--coordinator", cluster.address, *shape)
    hub = "coordinator", "--config", net / "coordinator", "--quorum=2", "--no-precondition"
    texts = {"coordinator": command(*hub, "--systemd")}
    for site in "north", "south":
        (net / "sites" / site / "in.jsonl").write_text(json.dumps({"y": [1.0] * 10}) + "\n")
        texts[site] = command("site", net / "sites" / site, "--metrics=127.0.0.1:0", "--systemd")
    return net, texts


def settings_in(unit):
    return dict(re.findall(r"^(\w+)=(.*)", unit.replace("%%", "%").replace("$$", "$"), re.M))


def verify(folder, texts):
    paths = [folder / f"cbdsbl-{name}.service" for name in texts]
    for path, text in zip(paths, texts.values(), strict=True):
        path.write_text(text)
    words = ["systemd-analyze", "verify", *paths]
    done = subprocess.run(words, capture_output=True, text=True, timeout=DEADLINE)
    assert done.returncode == 0 and "cbdsbl" not in done.stderr, done.stderr


def test_the_units_start_with_a_site_missing_reload_and_stop_cleanly(cluster, units):
    net, texts = units
    if shutil.which("systemd-analyze"):
        verify(cluster.folder, texts)
    settings = {name: settings_in(text) for name, text in texts.items()}
    assert shlex.split(settings["north"]["ExecStart"])[:5] == [*COMMAND, "site"]
    assert settings["coordinator"]["ExecStart"].endswith("--no-precondition --quorum=2")
    assert [each["Restart"] for each in settings.values()] == ["always", "on-failure", "on-failure"]
    hub, *sites = (
        cluster.spawn(shlex.split(each["ExecStart"]), name, cwd=each["WorkingDirectory"])
        for name, each in settings.items()
    )
    for process in sites:
        process.ends()
    for site in "north", "south":
        assert json.loads((net / "sites" / site / "out.jsonl").read_text())["frame"] == 0
        assert (net / "sites" / site / f"state/node-{site}.state").exists()
    assert settings["coordinator"]["ExecReload"].endswith("-HUP $MAINPID")
    hub.send_signal(signal.SIGHUP)
    until(lambda: "has read its topology again" in hub.log)
    hub.terminate()
    hub.ends()
