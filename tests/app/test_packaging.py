"""What an install holds, and what it says of itself."""

import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from support.harness import DEADLINE, cbdsbl

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
RULES = re.findall(r"^(!?)([^#\n].*)", (ROOT / ".dockerignore").read_text(), re.M)


def docker_admits(path):
    """The last rule that matches the path, or a folder above it, decides."""
    for exception, rule in reversed(RULES):
        pattern = re.escape(rule).replace(r"\*\*/", "(.+/)?").replace(r"\*", "[^/]*")
        if re.fullmatch(f"{pattern}(/.*)?", Path(path).as_posix()):
            return bool(exception)
    return True


def test_no_key_or_data_reaches_an_image():
    for path in ("keys/coordinator.key", "agents/node/0.key", "problem/nodes/0.npz", ".git/config"):
        assert not docker_admits(path)


def test_the_whole_package_builds_from_the_files_that_docker_admits(tmp_path):
    def left_out(folder, names):
        return [name for name in names if not docker_admits(Path(folder, name).relative_to(ROOT))]

    context = shutil.copytree(ROOT, tmp_path / "context", ignore=left_out)
    build = f"import {PROJECT['build-system']['build-backend']} as b; b.build_wheel('..')"
    subprocess.run([sys.executable, "-P", "-c", build], cwd=context, check=True, timeout=DEADLINE)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        built = {name for name in wheel.namelist() if ".dist-info/" not in name}
    sources = {
        Path(*package.split("."), path.relative_to(ROOT / folder)).as_posix()
        for package, folder in PROJECT["tool"]["setuptools"]["package-dir"].items()
        for pattern in ("*.py", "*.j2")
        for path in (ROOT / folder).rglob(pattern)
    }
    assert built == sources | {"cbdsbl/py.typed"}


def test_the_version_is_printed():
    done = cbdsbl("--version")
    assert (done.returncode, done.stdout) == (0, f"cbdsbl {PROJECT['project']['version']}\n")


def test_the_help_lists_every_command_once_in_a_group():
    done = cbdsbl("--help")
    assert done.returncode == 0 and "--version" in done.stdout.split()
    sections = re.findall(r"^(\w.*):\n((?:  .*\n)+)", done.stdout, re.M)
    groups = {title: re.findall(r"^  (\w+)", rows, re.M) for title, rows in sections}
    assert groups["Run a network"] == ["coordinator", "site", "bridge", "node", "status"]
    modules = {path.stem for path in (ROOT / "app/cli").glob("*.py")} - {"__init__", "about"}
    assert sorted(name for names in groups.values() for name in names) == sorted(modules)
