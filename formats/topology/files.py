"""Topology files: edge lists, positions, GraphML, GML and node-link JSON."""

import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.parsers import expat

from cbdsbl.errors import InputError
from cbdsbl.formats.ids import check_id, in_order, warn_of_doubtful_ids
from cbdsbl.formats.limits import MAX_LINKS, MAX_SITES, MAX_TOPOLOGY_BYTES, check_count
from cbdsbl.formats.storage import reading, write_atomically
from cbdsbl.formats.text.plain_text import read_text
from cbdsbl.formats.topology.link_tables import edge_list_text, links_in
from cbdsbl.formats.topology.positions import ORDERS, links_within

if TYPE_CHECKING:
    import networkx as nx

SUFFIXES = (".edgelist", ".graphml", ".json", ".csv", ".tsv", ".txt", ".gml")
_GRAPH_START = re.compile(r'\A\s*(<\?xml|<graphml|\{\s*")|^[ \t]*graph\s*\[', re.MULTILINE)

Links = Iterable[list[str]]  # two ids, or one for a site that may have no link


def read_topology(path: Path, radius: float | str | None = None) -> "nx.Graph":
    """With a `radius`, the file holds positions, and sites that near each other are linked."""
    import networkx as nx

    sites: dict[str, None] = {}
    links: dict[tuple[str, str], None] = {}
    for ends in _read_links(path, radius):
        for site in ends:
            sites[site] = None
        if len(ends) == 2 and ends[0] != ends[1] and (ends[1], ends[0]) not in links:
            links[ends[0], ends[1]] = None
        if len(sites) > MAX_SITES or len(links) > MAX_LINKS:
            break
    check_count(f"sites in {path}", len(sites), MAX_SITES)
    where = f"in {path}" if radius is None else f"at --radius {radius}"
    check_count(f"links {where}", len(links), MAX_LINKS)
    if not sites:
        raise InputError(f"{path} names no sites. Write one link a line, as `a b`.")
    warn_of_doubtful_ids(sites, path)
    graph = nx.empty_graph(list(sites))
    graph.add_edges_from(links)
    return graph


def write_topology(path: Path, graph: "nx.Graph") -> None:
    place = {site: number for number, site in enumerate(in_order(graph))}
    ends = [sorted(link, key=place.__getitem__) for link in graph.edges]
    links = sorted(ends, key=lambda link: [place[site] for site in link])
    lone = [[site] for site in place if not graph.degree(site)]
    write_atomically(path, edge_list_text(links + lone).encode())


def _read_links(path: Path, radius: float | str | None) -> Links:
    kind, read = {
        ".graphml": ("GraphML", _graphml),
        ".xml": ("GraphML", _graphml),
        ".json": ("node-link JSON", _node_link),
        ".gml": ("GML", _gml),
    }.get(path.suffix.lower(), ("an edge list", links_in))
    if radius is not None:
        if read is not links_in:
            raise InputError(f"{path} gives its own links. Leave --radius out.")
        kind, read = "a table of positions", partial(links_within, *_reach(radius))
    faults = expat.ExpatError, LookupError, TypeError, AttributeError, RecursionError
    with reading(path, kind, *faults):
        text = read_text(path, MAX_TOPOLOGY_BYTES)
        if read not in (_graphml, _node_link, _gml) and _GRAPH_START.search(text[: 2**16]):
            raise InputError(f"{path} is not a table. End its name in .graphml, .gml or .json.")
        yield from read(text, path)


def _reach(radius: float | str) -> tuple[float, str]:
    distance, _, order = str(radius).partition(":")
    with suppress(ValueError):
        if 0 < float(distance) < math.inf and order in ("", *ORDERS):
            return float(distance), order
    raise InputError(
        f"--radius cannot be {radius}. Give a distance above zero, as in 1500 or 1500:lat,lon."
    )


def _graphml(document: str, path: Path) -> Links:
    """By expat, since networkx's reader expands entities."""
    links: list[list[str]] = []

    def element(name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not space or "graphdrawing.org" in space:
            keys = {"node": ["id"], "edge": ["source", "target"]}.get(tag, [])
            links.extend([[check_id(attributes[key]) for key in keys]] if keys else [])

    def refuse(*_: object) -> None:
        raise InputError(f"{path} declares XML entities, which are never expanded. Remove them.")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler, parser.EntityDeclHandler = element, refuse
    document = document.lstrip()
    for start in range(0, len(document) + 1, 2**16):
        parser.Parse(document[start : start + 2**16], start + 2**16 > len(document))
        yield from links
        links.clear()


def _gml(document: str, path: Path) -> Links:
    """The sites are the nodes' labels if those can all be ids and differ, and else their ids."""
    import networkx as nx

    nodes = sum(1 for _ in re.finditer(r"node\s*\[", document))
    check_count(f"sites in {path}", nodes, MAX_SITES)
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


def _node_link(text: str, path: Path) -> Links:
    seen: dict[str, set[str]] = {"id": set(), "source": set(), "target": set()}

    def count(item: dict[str, Any]) -> dict[str, Any]:
        for key in item.keys() & ({"source", "target"} if "source" in item else {"id"}):
            seen[key].add(str(item[key]))
            check_count(f"sites in {path}", len(seen[key]), MAX_SITES)
        return item

    document = json.loads(text, object_hook=count)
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
