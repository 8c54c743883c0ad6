"""A problem folder: topology.edgelist, nodes/<id>.npz and, optionally, truth/<id>.npy."""

import shlex
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cbdsbl.errors import InputError, listed, log
from cbdsbl.formats.ids import check_id, composed, in_order
from cbdsbl.formats.limits import MAX_SITES, check_count
from cbdsbl.formats.problem.node_data import NodeData, numeric, write_node_data
from cbdsbl.formats.storage import Array, npy_bytes, read_npy, write_atomically
from cbdsbl.formats.topology.files import SUFFIXES, write_topology

if TYPE_CHECKING:
    import networkx as nx


def topology_path(folder: Path) -> Path:
    _refuse_file(folder)
    found = [path for suffix in SUFFIXES if (path := folder / f"topology{suffix}").is_file()]
    if len(found) > 1:
        log.warning("Using %s, and not %s", found[0], listed([path.name for path in found[1:]]))
    if found:
        return found[0]
    lack = "has no topology.edgelist" if folder.is_dir() else "is not a folder"
    raise InputError(
        f"{folder} {lack}. Give a problem folder, such as `cbdsbl generate` and "
        "`cbdsbl compress` make, or name a topology file."
    )


def node_paths(folder: Path) -> dict[str, Path]:
    """Each node's data file, by id."""
    _refuse_file(folder)
    found: dict[str, Path] = {}
    for path in sorted((folder / "nodes").glob("[!.]*")):
        if path.name == "__MACOSX":  # left by unzipping
            continue
        if path.is_dir() or path.suffix.lower() in (".npz", ".mat"):
            site = check_id(path.name if path.is_dir() else path.stem)
            if site in found:
                raise InputError(f"{found[site]} and {path} are both node {site}. Remove one.")
            found[site] = path
    if not found:
        raise InputError(
            f"{folder / 'nodes'} has no data files. For each node, add <id>.npz, <id>.mat, or a "
            "folder <id> with phi.csv and y.csv."
        )
    check_count(f"nodes in {folder}", len(found), MAX_SITES)
    return {site: found[site] for site in in_order(found)}


def _refuse_file(path: Path) -> None:
    if not path.is_file():
        return
    if path.stem == "topology" or path.parent.name == "nodes":
        folder = path.parent.parent if path.parent.name == "nodes" else path.parent
        raise InputError(f"{path} is one file of a problem. Give its folder, {folder}.")
    raise InputError(
        f"{path} is a file, not a problem folder. If it is a recording, run `cbdsbl compress "
        f"{shlex.quote(str(path))} --out problem`, and then give the folder `problem`."
    )


def match_sites(
    sites: set[str], nodes: set[str], bridge_only: set[str], data: str = "nodes/{}.npz"
) -> None:
    """Every node needs a site, and every site a node unless it is meant to be only a bridge."""
    empty = in_order(sites - nodes - bridge_only)
    if strangers := in_order(nodes - sites):
        spare = f" (it has {listed(empty)}, with no data)" if empty else ""
        raise InputError(
            f"There is data for {listed(strangers)}, which the topology does not have{spare}. "
            "Add links for them, or remove their data."
        )
    if empty:
        raise InputError(
            f"The topology has {listed(empty)}, with no data file ({data.format(empty[0])}). Add "
            "the data, or name sites that run only a bridge with --bridge-only."
        )


def read_truth(folder: Path, sites: list[str] | None = None) -> dict[str, Array]:
    """The true x of those nodes that have one, by default of all."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds truth/<id>.npy.")
    found = {composed(path.stem): path for path in folder.glob("[!.]*.npy")}
    paths = {site: found.get(composed(site)) for site in (found if sites is None else sites)}
    return {site: numeric(read_npy(path), "x", str(path)) for site, path in paths.items() if path}


def write_truth(folder: Path, truth: Mapping[str, Array]) -> None:
    for site, x in truth.items():
        write_atomically(folder / f"{site}.npy", npy_bytes(x))


def write_problem(
    folder: Path, graph: "nx.Graph", nodes: Mapping[str, NodeData], truth: Mapping[str, Array]
) -> None:
    for site, data in nodes.items():
        write_node_data(folder / "nodes" / f"{site}.npz", data)
    write_truth(folder / "truth", truth)
    write_topology(folder / "topology.edgelist", graph)  # last, so half a folder never runs


def clear_problem(folder: Path, overwrite: bool) -> None:
    for path in old_problem(folder, overwrite):
        path.unlink()


def old_problem(folder: Path, overwrite: bool) -> list[Path]:
    """The files that a new problem would replace. An old one is never lost unasked."""
    patterns = "topology.edgelist", "nodes/*.npz", "truth/*.npy"
    old = [path for pattern in patterns for path in folder.glob(pattern)]
    if old and not overwrite:
        raise InputError(
            f"{folder} already holds a problem. Choose another folder, or pass --overwrite."
        )
    return old


def find_truth(folder: Path, sites: Collection[str]) -> dict[str, Array]:
    """All of a problem folder's truth, or a truth folder's. It must hold some of these sites."""
    folder = folder / "truth" if (folder / "truth").is_dir() else folder
    truth = read_truth(folder)
    if truth.keys().isdisjoint(sites):
        raise InputError(
            f"{folder} has no truth for {listed(list(sites)) or 'any result'}. Give the problem "
            "folder of this run, or a folder of <id>.npy."
        )
    return truth
