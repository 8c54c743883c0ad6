"""Topology files: edge lists, positions, GraphML, GML and node-link JSON."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.parsers import expat

from cbdsbl.errors import InputError
from cbdsbl.formats.ids import check_id, in_order
from cbdsbl.formats.limits import MAX_LINKS, MAX_SITES, MAX_TOPOLOGY_BYTES, check_count
from cbdsbl.formats.storage import reading, write_atomically
from cbdsbl.formats.text.plain_text import read_text
from cbdsbl.formats.topology.link_tables import Links, edge_list_text, read_table

if TYPE_CHECKING:
    import networkx as nx

SUFFIXES = (".edgelist", ".graphml", ".json", ".csv", ".tsv", ".txt", ".gml")
_GML_START = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)


def read_topology(path: Path, radius: float | None = None) -> "nx.Graph":
    """With a `radius`, the file holds positions, and sites that near each other are linked."""
    import networkx as nx

    if radius is not None and not 0 < radius < math.inf:
        raise InputError(f"--radius cannot be {radius}. Give a distance above zero.")
    graph = nx.Graph()
    for sites in _read_links(path, radius):
        graph.add_nodes_from(sites)
        if len(set(sites)) == 2:
            graph.add_edge(*sites)
        check_count(f"sites in {path}", len(graph), MAX_SITES)
    check_count(f"links in {path}", graph.number_of_edges(), MAX_LINKS)
    if not graph:
        raise InputError(f"{path} names no sites. Write one link a line, as `a b`.")
    return graph


def write_topology(path: Path, graph: "nx.Graph") -> None:
    place = {site: number for number, site in enumerate(in_order(graph))}
    ends = [sorted(link, key=place.__getitem__) for link in graph.edges]
    links = sorted(ends, key=lambda link: [place[site] for site in link])
    lone = [[site] for site in place if not graph.degree(site)]
    write_atomically(path, edge_list_text(links + lone).encode())


def _read_links(path: Path, radius: float | None) -> Links:
    suffix = path.suffix.lower()
    if suffix in (".graphml", ".xml", ".json", ".gml") and radius is not None:
        raise InputError(f"{path} gives its own links. Leave --radius out.")
    if suffix in (".graphml", ".xml"):
        with reading(path, "GraphML", expat.ExpatError, LookupError):
            return _graphml(read_text(path, MAX_TOPOLOGY_BYTES).lstrip(), path)
    if suffix == ".json":
        with reading(path, "node-link JSON", LookupError, TypeError, RecursionError):
            return _node_link(json.loads(read_text(path, MAX_TOPOLOGY_BYTES)))
    if suffix == ".gml":
        with reading(path, "GML", LookupError, TypeError, AttributeError, RecursionError):
            return _gml(read_text(path, MAX_TOPOLOGY_BYTES))
    with reading(path, "an edge list" if radius is None else "a table of positions"):
        text = read_text(path, MAX_TOPOLOGY_BYTES)
        if re.match(r'\s*(<\?xml|<graphml|\{\s*")', text) or _GML_START.search(text):
            raise InputError(f"{path} is not a table. End its name in .graphml, .gml or .json.")
        return read_table(text, path, radius)


def _graphml(document: str, path: Path) -> Links:
    """By expat, since networkx's reader expands entities."""
    links: Links = []

    def element(name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not space or "graphdrawing.org" in space:
            keys = {"node": ["id"], "edge": ["source", "target"]}.get(tag, [])
            links.extend([[check_id(attributes[key]) for key in keys]] if keys else [])

    def refuse(*_: object) -> None:
        raise InputError(f"{path} declares XML entities, which are never expanded. Remove them.")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler, parser.EntityDeclHandler = element, refuse
    parser.Parse(document, True)
    return links


def _gml(document: str) -> Links:
    """The sites are the nodes' labels if those can all be ids and differ, and else their ids."""
    import networkx as nx

    # networkx refuses repeated links unless the file declares them, and many files do not.
    document = re.sub(r"\bmultigraph\s+0", "", document)
    document = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", document, count=1)
    try:
        graph = nx.parse_gml(document, label=None)
    except nx.NetworkXError as error:
        raise ValueError(error) from None
    sites = {node: check_id(node) for node in graph}
    with suppress(KeyError, InputError):
        labels = {node: check_id(facts["label"]) for node, facts in graph.nodes.items()}
        sites = labels if len(set(labels.values())) == len(labels) else sites
    return [[site] for site in sites.values()] + [[sites[a], sites[b]] for a, b in graph.edges()]


def _node_link(document: Any) -> Links:
    if not isinstance(document, dict) or not document.keys() & {"links", "edges"}:
        raise ValueError('it has no "links" or "edges"')
    sites = [_site(node) for node in document.get("nodes", [])]
    links = [
        [_site(link["source"]), _site(link["target"])]
        if isinstance(link, dict)
        else [_site(end) for end in (link[:2] if isinstance(link, list) else [None])]
        for link in document.get("links") or document.get("edges") or []
    ]
    ends = {end for link in links for end in link}
    by_place = {str(place): site for place, site in enumerate(sites)}
    if ends.isdisjoint(sites) and ends <= by_place.keys():  # D3 counts along "nodes"
        links = [[by_place[end] for end in link] for link in links]
    return [[site] for site in sites] + links


def _site(node: Any) -> str:
    site = node.get("id", node.get("name")) if isinstance(node, dict) else node
    if not isinstance(site, str | int) and not (isinstance(site, float) and math.isfinite(site)):
        raise ValueError(f"{json.dumps(node):.40} is not an id")
    return check_id(site)
