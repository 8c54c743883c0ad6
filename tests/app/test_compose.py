"""What the Compose files say. tests/docker runs them."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.compose_file import IMAGE_USER, compose_text, example_problem
from cbdsbl.deploy.compose_parts import host_labels
from support.commands import command
from support.harness import assert_one_error, cbdsbl
from support.odd_problem import ODD_IDS, write_odd_file

CHECKOUT = Path(__file__).parents[2]
SHIPPED = CHECKOUT / "compose.yaml"


def test_the_shipped_file_is_what_the_command_writes():
    problem = example_problem()
    assert SHIPPED.read_text() == compose_text(problem, Settings(), IMAGE_USER, {})
    plan = Settings().plan(problem.graph)
    agents = {f"node-{site}" for site in plan.nodes} | {f"bridge-{site}" for site in plan.members}
    assert plan.standby
    agents |= {f"live-{name}" for name in ("coordinator", *agents)}
    assert set(yaml.safe_load(SHIPPED.read_text())["services"]) == {"setup", "coordinator", *agents}
    assert f"\nUSER {IMAGE_USER}\n" in (CHECKOUT / "Dockerfile").read_text()


@given(st.sets(st.text("aA-2_ γ", min_size=1, max_size=4) | st.text(min_size=1, max_size=80)))
def test_any_ids_give_distinct_host_names(sites):
    labels = host_labels(sites)
    assert set(labels) == sites and len(set(labels.values())) == len(sites)
    assert all(re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,50}[a-z0-9])?", v) for v in labels.values())


def test_an_existing_file_is_kept(tmp_path):
    (tmp_path / "compose.yaml").write_text("mine")
    done = cbdsbl("compose", cwd=tmp_path)
    assert done.returncode == 2 and (tmp_path / "compose.yaml").read_text() == "mine"
    assert_one_error(done.stderr, "--overwrite")


def test_each_site_of_a_network_sees_only_its_own_folder(tmp_path):
    (links := tmp_path / "links.csv").write_text("Hall $B,north\nnorth,east\n")
    net = tmp_path / "net"
    command("init", net, "--topology", links, "--coordinator=tcp://hub:7000")
    assert "No input will reach" in cbdsbl("compose", net).stderr
    command("init", net, "--input=mqtt://broker/sensors")
    assert "No input" not in cbdsbl("compose", net, "--overwrite").stderr
    services = yaml.safe_load((net / "compose.yaml").read_text())["services"]
    assert {name: [m["source"] for m in each["volumes"]] for name, each in services.items()} == {
        "coordinator": ["./coordinator"],
        "site-hall-b": ["./sites/Hall $$B"],
        "site-north": ["./sites/north"],
        "site-east": ["./sites/east"],
    }
    assert {each["restart"] for each in services.values()} == {"unless-stopped"}
    assert_one_error(cbdsbl("compose", net, "--overwrite", "--tol=0.1").stderr, "cbdsbl init")


def test_setup_refuses_the_services_of_another_problem(tmp_path):
    (tmp_path / "node-stranger").mkdir()
    done = cbdsbl("provision", tmp_path)
    assert done.returncode == 2
    assert_one_error(done.stderr, "node-0", "node-stranger", "cbdsbl compose")


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_docker_compose_accepts_the_files(tmp_path):
    for file, ids in (SHIPPED, example_problem().nodes), (write_odd_file(tmp_path), ODD_IDS):
        command = ["docker-compose", "-f", file, "config"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0 and "variable is not set" not in done.stderr, done.stderr
        commands = [each["command"] for each in yaml.safe_load(done.stdout)["services"].values()]
        read = {words[1].replace("$$", "$") for words in commands if words[0] == "node"}
        assert read == {f"--id={site}" for site in ids}
