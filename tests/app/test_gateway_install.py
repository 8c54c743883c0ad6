"""An install with only what requirements-gateway.txt lists."""

import json
import re
import subprocess
import sys
import tomllib
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from scipy.fft import dct, idct

import cbdsbl
from cbdsbl import errors
from cbdsbl.cli.about import COMMANDS
from cbdsbl.recovery.bases import analyse, synthesise
from support.harness import DEADLINE, ENVIRONMENT, assert_one_error, free_address, make_problem

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
LISTED = re.findall(r"^[^#\n].*", (ROOT / "requirements-gateway.txt").read_text(), re.M)
REMEDY = "Run: pip install networkx openpyxl pyyaml scipy threadpoolctl"


def needed(lines):
    for requirement in map(Requirement, lines):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            yield (found := distribution(requirement.name))
            yield from needed(found.requires or [])


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    """The command of an environment that links to the listed packages, and to no others."""
    folder = tmp_path_factory.mktemp("gateway")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    packages = next(folder.glob("lib/*/site-packages"))
    links = {
        file.parts[0]: found.locate_file(file.parts[0])
        for found in needed(LISTED)
        for file in found.files
        if file.parts[0] not in ("..", "__pycache__")
    }
    for name, target in {**links, "cbdsbl": Path(cbdsbl.__file__).parent}.items():
        (packages / name).symlink_to(target)
    return [folder / "bin/python", "-I", "-m", "cbdsbl"]


def run(command):
    return subprocess.run(
        command, capture_output=True, text=True, env=ENVIRONMENT, timeout=DEADLINE
    )


def test_the_list_has_the_projects_own_bounds():
    assert set(LISTED) <= {*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["mqtt"]}


def test_every_dependency_can_be_named_when_it_is_missing():
    names = {Requirement(line).name for line in PROJECT["dependencies"]}
    assert set(errors._PACKAGES.values()) == names - {"pyarrow"}


@pytest.mark.parametrize(
    ("platform", "with_wheels", "without"),
    [
        ("linux", "x86_64 aarch64", "armv6l armv7l armv8l i686 riscv64"),
        ("darwin", "x86_64 arm64", ""),
        ("win32", "AMD64", "x86 ARM64"),
    ],
)
def test_pyarrow_is_asked_for_only_where_it_has_wheels(platform, with_wheels, without):
    (marker,) = (r.marker for r in map(Requirement, PROJECT["dependencies"]) if r.name == "pyarrow")
    assert with_wheels.split() == [
        machine
        for machine in f"{with_wheels} {without}".split()
        if marker.evaluate({"sys_platform": platform, "platform_machine": machine})
    ]


def test_nodes_and_a_bridge_solve_a_masked_stream(gateway, cluster):
    cluster.problem.mkdir()
    (cluster.problem / "topology.edgelist").write_text("dct wavelet\n")
    hub = cluster.coordinator("--bridges=dct", "--redundancy=0", "--masked", "--allow-exposed")
    joining = "--coordinator", cluster.address
    agents = [cluster.spawn([*gateway, "bridge", "--id=dct", "--bind=tcp://127.0.0.1:*", *joining])]
    x = np.zeros((32, 2))
    x[[3, 11]] = [[1, 2], [-2, 1]]
    for basis in ("dct", "wavelet"):
        encoder, path = cbdsbl.Encoder(len(basis), basis, 32, 16), cluster.folder / basis
        encoder.save(f"{path}.npz", 1e-6)
        Path(f"{path}.in").write_text(json.dumps({"y": (encoder.phi @ x).tolist()}) + "\n")
        files = f"--data={path}.npz", f"--input={path}.in", f"--output={path}.out"
        metrics = "--metrics", free_address().removeprefix("tcp://")
        agents += [cluster.spawn([*gateway, "node", "--id", basis, *joining, *files, *metrics])]
    for process in (*reversed(agents), hub):
        process.ends(0)
    for basis in ("dct", "wavelet"):
        estimate = json.loads((cluster.folder / f"{basis}.out").read_text())
        np.testing.assert_allclose(estimate["signal"], synthesise(x.T, basis).T, atol=0.01)


def test_a_node_has_what_mqtt_needs(gateway):
    done = run([gateway[0], "-I", "-c", "import cbdsbl.agents.feeds.mqtt.transport"])
    assert (done.returncode, done.stderr) == (0, "")


def test_the_help_needs_no_other_package(gateway):
    done = run([*gateway, "--help"])
    assert done.returncode == 0 and set(COMMANDS) <= set(done.stdout.split())
    assert "No such command" in run([*gateway, "nod"]).stderr


def test_other_work_names_what_to_install(gateway, tmp_path):
    make_problem(tmp_path, nodes=2)
    (tmp_path / "phi.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM")
    node = "node", "--id=0", "--coordinator", free_address(), "--data", tmp_path / "phi.mat"
    for words in (["demo"], ["simulate", tmp_path], node):
        done = run([*gateway, *words])
        assert done.returncode == 2
        assert_one_error(done.stderr, REMEDY)


@pytest.mark.parametrize(("transform", "of_scipy"), [(analyse, dct), (synthesise, idct)])
@pytest.mark.parametrize("shape", [(7,), (3, 16)])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_dct_is_the_same_without_scipy(monkeypatch, transform, of_scipy, shape, imaginary):
    real, other = np.random.default_rng(0).normal(size=(2, *shape))
    expected = of_scipy(real + imaginary * other, norm="ortho")
    for module in ("scipy", "scipy.fft"):
        monkeypatch.setitem(sys.modules, module, None)
    np.testing.assert_allclose(transform(real + imaginary * other, "dct"), expected, atol=1e-13)
