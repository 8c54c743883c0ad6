"""The commands on real processes and sockets, when nothing goes wrong."""

import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from cbdsbl.formats.results.files import read_results
from support.harness import ENVIRONMENT, cbdsbl, make_problem, until


@pytest.mark.parametrize("method", ["paper", "fast"])
def test_processes_and_the_simulator_give_the_same_gamma(tmp_path, method):
    make_problem(tmp_path, nodes=4, m=18, graph="ring", frames=2)
    for command in ("run", "simulate"):
        done = cbdsbl(command, tmp_path, "--out", tmp_path / command, "--method", method)
        assert done.returncode == 0 and "Complete: 4 nodes, 2 frames" in done.stdout, done.stderr
    real, simulated = read_results(tmp_path / "run"), read_results(tmp_path / "simulate")
    assert real.keys() == simulated.keys()
    for site, result in real.items():
        np.testing.assert_allclose(result.gamma, simulated[site].gamma, rtol=1e-7)
        np.testing.assert_array_equal(result.exchanges, simulated[site].exchanges)
    report = json.loads((tmp_path / "run/report.json").read_text())
    assert report["nser"] == 0 and report["nmse_db"] < -25 and report["bytes"] > 0
    planned = cbdsbl("plan", tmp_path / "topology.edgelist", "--json", "--method", method)
    assert json.loads(planned.stdout) == json.loads((tmp_path / "run/plan.json").read_text())


def test_agents_by_hand_in_any_order_with_a_private_node_and_a_nodeless_bridge(cluster):
    make_problem(cluster.problem, nodes=3, m=20)
    (cluster.problem / "topology.edgelist").write_text("hub 0\nhub 1\nhub 2\n")
    agents = [cluster.node("0", "--keep-private"), cluster.bridge("hub"), cluster.node("1")]
    hub = cluster.coordinator("--bridge-only", "hub", "--truth", cluster.problem / "truth")
    hub.says("Waiting for node 2")
    variables = {"ID": "2", "COORDINATOR": cluster.address, "OUT": str(cluster.folder / "own")}
    variables["DATA"] = str(cluster.problem / "nodes/2.npz")
    environment = ENVIRONMENT | {f"CBDSBL_{name}": value for name, value in variables.items()}
    agents.append(cluster.start("node", env=environment))
    for process in (hub, *agents):
        process.ends(0)
    assert set(read_results(cluster.folder / "own")) == {"0", "1", "2"}
    assert set(read_results(cluster.out)) == {"1", "2"}
    report = cluster.report()
    assert report["status"] == report["nodes"]["0"]["status"] == "complete"
    assert report["bridges"] == ["hub"] and report["nser"] == 0


@pytest.mark.parametrize(
    ("blow", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_run_leaves_no_process_behind(cluster, blow, status):
    make_problem(cluster.problem, nodes=3, frames=20_000, graph="line")
    run = cluster.start("run", cluster.problem, "--out", cluster.out)
    until((cluster.out / "plan.json").exists)
    children = psutil.Process(run.pid).children()
    assert len(children) >= 4
    run.send_signal(blow)
    run.ends(status)
    until(lambda: not any(map(is_running, children)), "the agents to end", 15)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_the_iteration_limit_is_a_warning(tmp_path):
    make_problem(tmp_path, nodes=3)
    done = cbdsbl("simulate", tmp_path, "--out", tmp_path / "out", "--max-iter", 2)
    assert done.returncode == 0 and "--max-iter" in done.stderr
    assert not json.loads((tmp_path / "out/report.json").read_text())["converged"]


def test_a_recording_comes_back_in_its_own_units(tmp_path):
    time = np.arange(128) + 0.5
    tones = np.cos(np.pi * np.outer(time, [6, 14]) / 64) @ [[1, 2, -1], [3, -1, 2]] + [20, -5, 900]
    np.savetxt(tmp_path / "tones.csv", tones, delimiter=",", header="a,b,c", comments="")
    options = "--out", "problem", "--frame", 64, "--m", 20
    assert cbdsbl("compress", "tones.csv", *options, cwd=tmp_path).returncode == 0
    (tmp_path / "random.py").write_text("raise SystemExit('a file of the user was imported')")
    assert cbdsbl("run", "problem", "--out", "out", cwd=tmp_path).returncode == 0
    for column, site in enumerate("abc"):
        signal_found = np.load(tmp_path / f"out/{site}.npz")["signal"]
        np.testing.assert_allclose(signal_found.ravel(), tones[:, column], atol=1e-3)


def test_the_demo_finds_the_channels():
    done = cbdsbl("demo")
    rows = {line[:18].strip(): line[18:].split() for line in done.stdout.splitlines()}
    assert rows["The network found"] == rows["Occupied channels"]
    hidden = re.search(r"cannot hear the one on channel (\d+)", done.stdout)[1]
    assert set(rows["Occupied channels"][1:]) - set(rows["Radio 0 alone"]) == {hidden}
    alone, network, centre, known_alone, known = map(float, rows["mean"])
    assert network <= alone and abs(network - centre) < 0.5 and known_alone < known == 6
    assert "warning" not in done.stderr


@pytest.mark.parametrize("library", ["typer", "numpy"])
def test_ctrl_c_during_the_first_imports_prints_nothing(library):
    code = f"""
import runpy, signal, sys
sys.addaudithook(
    lambda event, args: (event, *args[:1]) == ("import", {library!r})
    and signal.raise_signal(signal.SIGINT)
)
runpy.run_module("cbdsbl", run_name="__main__")
"""
    command = [sys.executable, "-P", "-c", code, "plan", "--help"]
    done = subprocess.run(command, env=os.environ, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")


@pytest.mark.parametrize("command", ["node", "bridge"])
def test_an_agent_imports_nothing_heavy(command):
    code = f"import sys, cbdsbl.__main__, cbdsbl.cli.{command}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], env=os.environ, text=True)
    assert not {"networkx", "scipy", "rich", "matplotlib", "pandas"} & set(loaded.split())
