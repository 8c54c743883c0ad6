"""A topology with each node's data, and the checks that they fit together."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import networkx as nx
import numpy as np

from cbdsbl.agents.node.machine import profile_of
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings, check_agreement
from cbdsbl.errors import InputError, listed
from cbdsbl.formats.ids import check_id, in_order
from cbdsbl.formats.limits import MAX_BYTES
from cbdsbl.formats.problem.folder import match_sites, node_paths, read_truth, topology_path
from cbdsbl.formats.problem.node_data import NodeData, read_node_data
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.recovery.arrays import Array

DEFAULT_GRAPH = "er:0.8"

Topology: TypeAlias = nx.Graph | Iterable[tuple[Any, Any]] | str | os.PathLike[str]


class Problem(NamedTuple):
    graph: nx.Graph
    nodes: dict[str, NodeData]
    truth: dict[str, Array]  # shaped like each node's x; may lack nodes


def read_problem(folder: Path, topology: Path | None = None, radius: str | None = None) -> Problem:
    """Load a problem folder, with another topology file than its own if one is given."""
    graph = read_topology(topology or topology_path(folder), radius)
    nodes = {site: read_node_data(path) for site, path in node_paths(folder).items()}
    truth = read_truth(folder / "truth", list(nodes)) if (folder / "truth").is_dir() else {}
    return Problem(graph, nodes, truth)


def by_site(values: Any, name: str) -> dict[str, Any]:
    try:
        pairs = list(values.items() if isinstance(values, Mapping) else enumerate(values))
    except TypeError:
        pairs = []
    found = {check_id(site): value for site, value in pairs}
    if not pairs or len(found) < len(pairs):
        raise InputError(f"{name} must hold one entry per node: a list, an array or a dict by id.")
    return found


def graph_of(topology: Topology, sites: Sequence[str], radius: str | None = None) -> nx.Graph:
    """From a graph, its links, a file, or the name of a shape for these sites."""
    if isinstance(topology, str) and not Path(topology).is_file():
        return make_graph(topology, sites, seed=0)
    if isinstance(topology, str | os.PathLike):
        return read_topology(Path(topology), radius)
    try:
        graph = nx.relabel_nodes(nx.Graph(topology), check_id)
    except nx.NetworkXError:
        raise InputError("The topology is not a graph. Give links, as [(0, 1), (1, 2)].") from None
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return graph


def fit_settings(problem: Problem, settings: Settings) -> Settings:
    """Check that topology, data and settings agree. A named bridge may have no data."""
    settings = fit_sites(set(problem.graph), set(problem.nodes), settings)
    check_agreement({site: profile_of(data) for site, data in problem.nodes.items()})
    return settings


def fit_sites(
    sites: set[str], nodes: set[str], settings: Settings, data: str = "nodes/{}.npz"
) -> Settings:
    """Settles which sites are only bridges. `data` is how a site's file would be named."""
    named = {check_id(site) for site in settings.bridge_only}
    if both := in_order(named & nodes):
        raise InputError(
            f"{listed(both)} cannot be only a bridge, since there is data for it. Remove the "
            "data, or leave it out of --bridge-only."
        )
    named |= {check_id(site) for site in settings.bridges or ()} & (sites - nodes)
    match_sites(sites, nodes, named, data)
    return replace(settings, bridge_only=in_order(named))


def check_range(option: str, value: float, least: int, most: float = np.inf) -> None:
    if not least <= value <= most:
        allowed = f"of {least} or more" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{option} cannot be {value}. Give a number {allowed}.")


def check_size(entries: int, is_complex: bool, remedy: str) -> None:
    size = entries * (16 if is_complex else 8)
    if size > MAX_BYTES:
        raise InputError(
            f"This problem needs {size // 2**20:,} MiB, over the limit of "
            f"{MAX_BYTES // 2**20:,} MiB. {remedy}"
        )
