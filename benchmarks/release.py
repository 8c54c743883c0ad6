"""The first release, taken from git history, for tests and benchmarks to run beside today's."""

import hashlib
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.results.files import NodeResult, read_results
from cbdsbl.problems.problem import Problem

COMMIT = "c16ab2d"
COMMAND = sys.executable, "-P", "-m", "cbdsbl"

_ROOT = Path(__file__).parents[1]
_SUBPACKAGES = "agents", "coordinator", "formats", "protocol", "recovery", "study"


def in_history() -> bool:
    """False in a source archive or a shallow clone, and without git."""
    command = ["git", "cat-file", "-e", f"{COMMIT}^{{commit}}"]
    if not shutil.which("git"):
        return False
    return subprocess.run(command, cwd=_ROOT, capture_output=True).returncode == 0


def unpack(folder: Path) -> dict[str, str]:
    """Returns an environment in which `python -P` imports the release as `cbdsbl`."""
    package = folder / "cbdsbl"
    for tree in ([f"{COMMIT}:app"], [COMMIT, *_SUBPACKAGES]):
        archive = subprocess.check_output(["git", "archive", *tree], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)  # since 3.11.4
            files.extractall(package)
    return {**os.environ, "PYTHONPATH": str(folder.resolve())}


def simulate(problem: Problem, *flags: str) -> dict[str, NodeResult]:
    """The release's results. They are kept in the folder CBDSBL_RELEASE_CACHE, if that is set."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        kept = Path(os.environ.get("CBDSBL_RELEASE_CACHE") or scratch, _digest(problem, flags))
        if not (kept / "report.json").exists():
            write_problem(scratch / "problem", *problem)
            command = [*COMMAND, "simulate", str(scratch / "problem"), "--out", str(kept), *flags]
            done = subprocess.run(command, env=unpack(scratch), capture_output=True, text=True)
            if not (kept / "report.json").exists():
                raise RuntimeError(f"{COMMIT} did not solve the problem:\n{done.stderr}")
        return read_results(kept)


def exchanges_figure(where: str, now: float, then: float) -> Figure:
    name = f"Exchanges against {COMMIT}, {where}"
    return Figure(name, now / then, most=1.2, detail=f"{now:g} against {then:g}")


def _digest(problem: Problem, flags: tuple[str, ...]) -> str:
    digest = hashlib.sha256(repr((COMMIT, flags, sorted(problem.graph.edges))).encode())
    for data in problem.nodes.values():
        for part in (data.phi, data.y, data.frames, data.noise_var):
            digest.update(b"none" if part is None else np.asarray(part).tobytes())
    return digest.hexdigest()[:20]
