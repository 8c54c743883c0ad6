"""`cbdsbl provision`: the set-up service of a Compose file."""

import os
import re
from pathlib import Path
from typing import Annotated

import networkx as nx

from cbdsbl.cli.shared.options import Radius, Topology, argument, option
from cbdsbl.deploy.compose_file import example_problem
from cbdsbl.deploy.compose_parts import DATA, KEY, TOPOLOGY, TRUTH, host_labels
from cbdsbl.errors import InputError, SetupError, listed
from cbdsbl.formats.problem.folder import write_truth
from cbdsbl.formats.problem.node_data import write_node_data
from cbdsbl.formats.storage import make_folder
from cbdsbl.formats.topology.files import write_topology
from cbdsbl.problems.problem import Problem, read_problem
from cbdsbl.protocol.keys import make_bundles, read_bundle, write_bundle

Sites = dict[Path, str | None]  # whose each volume is; None is the coordinator


def provision(
    volumes: Annotated[Path, argument("Holds a folder for each service.", "DIR")],
    problem: Annotated[
        Path | None, option("A problem folder; else a small example.", "DIR")
    ] = None,
    result: Annotated[
        Path | None, option("The coordinator's --out, to make writable.", "DIR")
    ] = None,
    owner: Annotated[str | None, option("The services' user.", "UID:GID")] = None,
    topology: Topology = None,
    radius: Radius = None,
) -> None:
    """Give each service of a Compose file its own data and key. The file runs this itself."""
    if owner is not None and not re.fullmatch(r"[0-9]{1,9}:[0-9]{1,9}", owner):
        raise InputError(f"--owner {owner} is not a user and a group. Give numbers, as 1000:1000.")
    given = read_problem(problem, topology, radius) if problem else example_problem()
    try:
        sites = _sites(volumes, given)
        _write_data(sites, given)
        if not _keys_fit(sites, given.graph):  # running services must keep theirs
            _write_keys(sites, given.graph)
        paths = [path for folder in sites for path in (folder, *folder.rglob("*"))]
        if result is not None:
            make_folder(result)
            paths += [result] if result.stat().st_uid == 0 else []  # a user's own stays theirs
        if owner is not None:
            user, group = map(int, owner.split(":"))
            for path in paths:
                os.chown(path, user, group, follow_symlinks=False)
    except OSError as error:
        raise InputError(
            f"Cannot set up {error.filename or volumes}: {error.strerror}. Run this as root, in "
            "the file that `cbdsbl compose` writes."
        ) from None
    print(f"Data and keys are ready for {len(sites)} services.")


def _sites(volumes: Path, problem: Problem) -> Sites:
    labels = host_labels(problem.graph)
    needed = {"coordinator": None} | {f"node-{labels[site]}": site for site in problem.nodes}
    known = needed | {f"bridge-{label}": site for site, label in labels.items()}
    present = {path.name for path in volumes.iterdir()}
    if wrong := sorted((needed.keys() - present) | (present - known.keys())):
        raise InputError(
            f"The services do not match the problem, at {listed(wrong)}. Write the file again "
            "with `cbdsbl compose DIR --overwrite`."
        )
    return {volumes / name: known[name] for name in sorted(present)}


def _write_data(sites: Sites, problem: Problem) -> None:
    for folder, site in sites.items():
        if site is None:
            write_topology(folder / TOPOLOGY, problem.graph)
            make_folder(folder / TRUTH)
            for earlier in (folder / TRUTH).glob("*.npy"):
                earlier.unlink()
            write_truth(folder / TRUTH, problem.truth)
        elif folder.name.startswith("node-"):
            write_node_data(folder / DATA, problem.nodes[site])


def _keys_fit(sites: Sites, graph: nx.Graph) -> bool:
    """Whether every volume has its bundle, from one set that was made for this topology."""
    try:
        bundles = [read_bundle(folder / KEY) for folder in sites]
    except SetupError:
        return False
    return len({bundle.coordinator for bundle in bundles}) == 1 and all(
        bundle.site == site and set(bundle.sites) == ({site, *graph[site]} if site else set(graph))
        for bundle, site in zip(bundles, sites.values(), strict=True)
    )


def _write_keys(sites: Sites, graph: nx.Graph) -> None:
    bundles = {bundle.site: bundle for bundle in make_bundles(graph.adj)}
    for folder, site in sites.items():
        (folder / KEY).unlink(missing_ok=True)
        write_bundle(folder / KEY, bundles[site])
