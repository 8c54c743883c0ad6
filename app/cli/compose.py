"""`cbdsbl compose`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

from cbdsbl.cli.shared.options import Radius, Topology, argument, flag, grouped, option
from cbdsbl.cli.shared.settings import run_settings
from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.compose_file import IMAGE_USER, compose_text, example_problem
from cbdsbl.deploy.compose_sites import is_fed_in_a_container, sites_text
from cbdsbl.deploy.config_file import COORDINATOR_FILE, SITE_FILE, read_config
from cbdsbl.deploy.network_files import TOPOLOGY
from cbdsbl.deploy.network_folder import NetworkFolder
from cbdsbl.errors import InputError, listed, log
from cbdsbl.formats.storage import write_atomically
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.problems.problem import fit_settings, read_problem


@grouped("settings", run_settings)
def compose(
    settings: Settings,
    folder: Annotated[
        Path | None,
        argument("A problem folder, or one from `init`; else an example.", "DIR"),
    ] = None,
    out: Annotated[Path | None, option("File to write.", "FILE", "DIR/compose.yaml")] = None,
    overwrite: Annotated[bool, flag("--overwrite", "Replace the file.")] = False,
    topology: Topology = None,
    radius: Radius = None,
) -> None:
    """Write a Compose file that runs each agent in a container, with its own data and key."""
    out = out or (folder or Path()) / "compose.yaml"
    if not folder and (topology or radius is not None):
        raise InputError("The example has its own topology. Give a problem folder as well.")
    if os.path.isdir(out):  # noqa: PTH112 (it never raises)
        raise InputError(f"{out} is a folder. Give --out a file, such as {out / 'compose.yaml'}.")
    if os.path.lexists(out) and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or pass --overwrite.")
    if folder and os.path.exists(NetworkFolder(folder).hub / COORDINATOR_FILE):  # noqa: PTH110
        if topology or radius is not None or settings != Settings():
            raise InputError(
                f"{folder} has its own topology and settings. Change them with `cbdsbl init`, "
                "and leave them out here."
            )
        text = _of_network(NetworkFolder(folder), out)
    else:
        text = _of_problem(folder, topology, radius, settings, out)
    write_atomically(out, text.encode())
    print(f"Wrote {out}.")
    if folder:
        print("It needs the image: run `docker build -t cbdsbl .` once, in cbdsbl's source folder.")
    print(f"Next: docker compose -f {shlex.quote(str(out))} up")


def _of_problem(
    folder: Path | None, topology: Path | None, radius: str | None, settings: Settings, out: Path
) -> str:
    problem = read_problem(folder, topology, radius) if folder else example_problem()
    settings = fit_settings(problem, settings)
    for warning in settings.plan(problem.graph).warnings:
        log.warning("%s", warning)
    given = {"problem": folder, "topology": topology}
    mounts = {name: _seen_from(out, path) for name, path in given.items() if path}
    return compose_text(problem, settings, _user() if folder else IMAGE_USER, mounts, radius)


def _of_network(network: NetworkFolder, out: Path) -> str:
    folders = {site: network.site(site) for site in read_topology(network.hub / TOPOLOGY)}
    options = {site: read_config(folder / SITE_FILE) for site, folder in folders.items()}
    if unfed := [site for site in folders if not is_fed_in_a_container(options[site])]:
        log.warning(
            "No input will reach %s: a container has no standard input, and a loopback of its "
            "own. Name a broker that it can reach, as in `cbdsbl init DIR --input "
            "'mqtt://broker/sensors/{site}'`, and write this file again.", listed(unfed),
        )  # fmt: skip
    owner = (network.hub / COORDINATOR_FILE).stat()  # only the keys' owner can read them
    user = f"{owner.st_uid}:{owner.st_gid}" if os.name == "posix" else IMAGE_USER
    sites = {site: (_seen_from(out, folder), options[site]) for site, folder in folders.items()}
    return sites_text(_seen_from(out, network.hub), sites, user)


def _seen_from(file: Path, path: Path) -> Path:
    return Path(os.path.relpath(path.resolve(), file.parent.resolve()))


def _user() -> str:
    """Whoever asks, so that the results are theirs; but never root."""
    return f"{os.getuid()}:{os.getgid()}" if os.name == "posix" and os.getuid() else IMAGE_USER
