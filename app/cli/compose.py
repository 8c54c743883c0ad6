"""`cbdsbl compose`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import Radius, Topology, argument, flag, grouped, option
from cbdsbl.cli.shared.settings import run_settings
from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.compose_file import IMAGE_USER, compose_text, example_problem
from cbdsbl.errors import InputError, log
from cbdsbl.formats.storage import write_atomically
from cbdsbl.problems.problem import fit_settings, read_problem


@grouped("settings", run_settings)
def compose(
    settings: Settings,
    folder: Annotated[
        Path | None, argument("A problem folder; else a small example.", "DIR")
    ] = None,
    out: Annotated[Path | None, option("File to write.", "FILE", "DIR/compose.yaml")] = None,
    overwrite: Annotated[bool, flag("--overwrite", "Replace the file.")] = False,
    topology: Topology = None,
    radius: Radius = None,
) -> None:
    """Write a Compose file that runs each agent in a container, with its own data and key."""
    if not folder and (topology or radius is not None):
        raise InputError("The example has its own topology. Give a problem folder as well.")
    problem = read_problem(folder, topology, radius) if folder else example_problem()
    settings = fit_settings(problem, settings)
    out = out or (folder or Path()) / "compose.yaml"
    if os.path.isdir(out):  # noqa: PTH112 (it never raises)
        raise InputError(f"{out} is a folder. Give --out a file, such as {out / 'compose.yaml'}.")
    if os.path.lexists(out) and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or pass --overwrite.")
    given, base = {"problem": folder, "topology": topology}, out.parent.resolve()
    mounts = {name: Path(os.path.relpath(p.resolve(), base)) for name, p in given.items() if p}
    text = compose_text(problem, settings, _user() if folder else IMAGE_USER, mounts, radius)
    write_atomically(out, text.encode())
    for warning in settings.plan(problem.graph).warnings:
        log.warning("%s", warning)
    print(f"Wrote {out}.")
    if folder:
        print("It needs the image: run `docker build -t cbdsbl .` once, in cbdsbl's source folder.")
    print(f"Next: docker compose -f {shlex.quote(str(out))} up")


def _user() -> str:
    """Whoever asks, so that the results are theirs; but never root."""
    return f"{os.getuid()}:{os.getgid()}" if os.name == "posix" and os.getuid() else IMAGE_USER
