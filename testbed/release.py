"""The released commits, taken from git history, for tests and benchmarks to run beside today's."""

import hashlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cbdsbl.coordinator.report import Report
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.results.files import NodeResult, read_results
from cbdsbl.problems.problem import Problem

COMMITS = "c16ab2d", "29cf3df"  # oldest first
COMMIT = COMMITS[0]  # the baseline of the benchmarks
COMMAND = sys.executable, "-P", "-m", "cbdsbl"

_ROOT = Path(__file__).parents[1]


def in_history(commit: str = COMMIT) -> bool:
    """False in a source archive or a shallow clone, and without git."""
    command = ["git", "cat-file", "-e", f"{commit}^{{commit}}"]
    if not shutil.which("git"):
        return False
    return subprocess.run(command, cwd=_ROOT, capture_output=True).returncode == 0


def extract(tree: str, folder: Path) -> None:
    """Writes the files of a commit, or of one of its folders, as in "29cf3df:docs"."""
    archive = subprocess.check_output(["git", "archive", tree], cwd=_ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # since 3.11.4
        files.extractall(folder)


def unpack(folder: Path, commit: str = COMMIT) -> dict[str, str]:
    """Returns an environment in which `python -P` imports the release as `cbdsbl`."""
    command = ["git", "show", f"{commit}:pyproject.toml"]
    project = tomllib.loads(subprocess.check_output(command, cwd=_ROOT).decode())
    for package, source in project["tool"]["setuptools"]["package-dir"].items():
        extract(f"{commit}:{source}", folder.joinpath(*package.split(".")))
    version = project["project"]["version"]  # or the release would give today's as its own
    metadata = folder / f"cbdsbl-{version}.dist-info" / "METADATA"
    metadata.parent.mkdir(exist_ok=True)
    metadata.write_text(f"Metadata-Version: 2.1\nName: cbdsbl\nVersion: {version}\n")
    return {**os.environ, "PYTHONPATH": str(folder.resolve())}


def simulate(problem: Problem, *flags: str, commit: str = COMMIT) -> dict[str, NodeResult]:
    with _simulated(problem, flags, commit) as folder:
        return read_results(folder)


def report(problem: Problem, *flags: str, commit: str = COMMIT) -> Report:
    with _simulated(problem, flags, commit) as folder:
        return dict(json.loads((folder / "report.json").read_bytes()))


@contextmanager
def _simulated(problem: Problem, flags: tuple[str, ...], commit: str) -> Iterator[Path]:
    """The release's results. They are kept in the folder CBDSBL_RELEASE_CACHE, if that is set."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        cache = os.environ.get("CBDSBL_RELEASE_CACHE") or scratch
        kept = Path(cache, _digest(commit, problem, flags))
        if not (kept / "report.json").exists():
            write_problem(scratch / "problem", *problem)
            command = [*COMMAND, "simulate", str(scratch / "problem"), "--out", str(kept), *flags]
            environment = unpack(scratch, commit)
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if not (kept / "report.json").exists():
                raise RuntimeError(f"{commit} did not solve the problem:\n{done.stderr}")
        yield kept


def _digest(commit: str, problem: Problem, flags: tuple[str, ...]) -> str:
    digest = hashlib.sha256(repr((commit, flags, sorted(problem.graph.edges))).encode())
    for data in problem.nodes.values():
        for part in (data.phi, data.y, data.frames, data.noise_var):
            digest.update(b"none" if part is None else np.asarray(part).tobytes())
    return digest.hexdigest()[:20]
