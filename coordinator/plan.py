"""The plan: which sites run bridges, whom each one serves, and the ADMM settings."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import networkx as nx

from cbdsbl.coordinator.bridges import (
    Members,
    bridges_by_node,
    by_degree,
    count_links,
    diameter,
    fewest,
    meets_lemma1,
    node_groups,
    relays,
)
from cbdsbl.coordinator.exposure import FEWEST, exposing, masked_reach
from cbdsbl.coordinator.standby import add_standbys
from cbdsbl.coordinator.tuning import add_shortcuts, drop_links, tune
from cbdsbl.errors import InputError, listed
from cbdsbl.formats.ids import in_order
from cbdsbl.formats.results.files import PLAN_FORMAT
from cbdsbl.recovery.config import Method
from cbdsbl.recovery.methods import DEFAULT_METHOD, METHODS


@dataclass(frozen=True)
class Plan:
    """Everything that follows from the topology. κ, δ and ρ_opt are those of Theorem 2."""

    method: str
    nodes: list[str]
    bridges: list[str]  # the working ones
    standby: list[str]
    members: dict[str, list[str]]  # the nodes of each working and standby bridge
    relays: list[str]  # nodes whose loss splits the working node–bridge graph
    cut_sites: list[str]  # sites whose loss splits the topology
    edges: list[tuple[str, str]]
    rho: float
    rho_own: float  # what the method would choose, whatever the user gave
    rho_opt: float
    relaxation: float
    kappa: float
    delta: float
    diameter: int  # the most working bridges on a shortest path between nodes
    lemma1: bool
    warnings: list[str]
    masked: bool
    exposed: dict[str, list[str]]  # if masked: bridges whose groups are too small, and their nodes

    def bridges_of(self, node: str) -> list[str]:
        """The node's working bridges, and then its standbys."""
        return list(self._bridges_by_node.get(node, ()))

    @cached_property
    def _bridges_by_node(self) -> dict[str, list[str]]:
        return bridges_by_node({site: self.members[site] for site in self.bridges + self.standby})

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {site: number for number, site in enumerate(self.nodes)}

    @cached_property
    def standby_set(self) -> frozenset[str]:
        return frozenset(self.standby)

    @property
    def links(self) -> int:
        """How many working node–bridge links join different sites."""
        return count_links({bridge: self.members[bridge] for bridge in self.bridges})

    def to_json(self) -> dict[str, Any]:
        edges = [list(edge) for edge in self.edges]
        return {"version": PLAN_FORMAT, **asdict(self), "edges": edges, "links": self.links}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Plan":
        remedy = "Make it again with `cbdsbl plan --json`."
        if not isinstance(saved, dict) or saved.get("version") != PLAN_FORMAT:
            raise InputError(f"This is not a plan of version {PLAN_FORMAT}. {remedy}")
        try:
            values = {field.name: saved[field.name] for field in fields(cls)}
            values["edges"] = [(a, b) for a, b in values["edges"]]
        except KeyError as error:
            raise InputError(f"The plan has no {error}. {remedy}") from None
        except (TypeError, ValueError):
            raise InputError(f"The plan's edges are not pairs of ids. {remedy}") from None
        return cls(**values)


def make_plan(
    graph: nx.Graph,
    *,
    method: str = DEFAULT_METHOD,
    bridge_only: Collection[str] = (),
    bridges: Sequence[str] | None = None,
    rho: float | None = None,
    redundancy: int = 1,
    masked: bool = False,
    allow_exposed: bool = False,
    available: Collection[str] | None = None,
) -> Plan:
    """Plan a run on a topology whose vertices are site ids.

    Sites in `bridge_only` have no node. `bridges` and `rho` replace the method's own choices.
    `redundancy` is how many lost bridges the standbys must make up for. A `masked` plan that
    cannot hide every node is refused, unless `allow_exposed`. Only `available` sites, if given,
    may be bridges.
    """
    tuned = method_named(method).tuned
    if rho is not None and not 0 < rho < math.inf:
        raise InputError(
            f"rho is {rho}. Give a positive number, or leave it out to have it chosen."
        )
    if redundancy < 0:
        raise InputError(f"The redundancy is {redundancy}. Give 0 for no standby bridges, or more.")
    _check_topology(graph, bridge_only)
    sites = in_order(graph)
    rank = {site: place for place, site in enumerate(sites)}
    around = {site: sorted({site, *graph[site]}, key=rank.__getitem__) for site in sites}
    edges = [(a, b) for a in sites for b in around[a] if rank[a] < rank[b]]
    nodeless = set(bridge_only)
    nodes = [site for site in sites if site not in nodeless]
    reach = _reach(nodes, {s: around[s] for s in sites if available is None or s in available})
    if masked:
        reach = masked_reach(nodes, reach, bridges or ())

    if bridges is not None:
        working = _given_bridges(graph, nodes, reach, bridges)
    elif not tuned:
        working = by_degree(nodes, edges, reach)
    else:
        full = add_shortcuts(nodes, fewest(nodes, reach), reach)
        working = drop_links(nodes, full)
        if masked:
            working |= {site: full[site] for site in exposing(working)}
    members = add_standbys(nodes, working, reach, redundancy)
    working = {bridge: members[bridge] for bridge in working}
    exposed = exposing(members) if masked else {}
    exposure = [_exposure_warning(exposed, allow_exposed)] if exposed else []

    # E₁ᵀE₁ is diagonal, so its eigenvalues σ² are the numbers of bridges of the nodes.
    counts = [len(own) for own in bridges_by_node(working).values()]
    kappa, rho_opt = max(counts) / min(counts), 2 / min(counts)
    rho_own, relaxation = tune(nodes, working) if tuned else (rho_opt, 1.0)
    if rho and tuned:
        _, relaxation = tune(nodes, working, rho)
    cut_sites = in_order(nx.articulation_points(graph))
    return Plan(
        method=method,
        nodes=nodes,
        bridges=list(working),
        standby=[bridge for bridge in members if bridge not in working],
        members=members,
        relays=relays(nodes, working),
        cut_sites=cut_sites,
        edges=edges,
        rho=float(rho or rho_own),
        rho_own=rho_own,
        rho_opt=rho_opt,
        relaxation=relaxation,
        kappa=kappa,
        delta=1 / (kappa + 1),
        diameter=diameter(nodes, working),
        lemma1=meets_lemma1(nodes, edges, working),
        warnings=_warnings(cut_sites, in_order(nodeless - members.keys())) + exposure,
        masked=masked,
        exposed=exposed,
    )


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"There is no method {name!r}. Use {' or '.join(METHODS)}.")
    return METHODS[name]


def _check_topology(graph: nx.Graph, bridge_only: Collection[str]) -> None:
    _check_known(graph, bridge_only, "bridge-only sites")
    if not set(graph) - set(bridge_only):
        raise InputError("The topology has no node. Add at least one site that holds data.")
    if not nx.is_connected(graph):
        raise InputError(
            f"The topology is disconnected. {_named(nx.connected_components(graph))} "
            "Add links between the parts, or run each part by itself."
        )


def _check_known(graph: nx.Graph, sites: Collection[str], what: str) -> None:
    if unknown := in_order(set(sites) - set(graph)):
        raise InputError(
            f"These {what} are not in the topology: {listed(unknown)}. "
            f"Choose from {listed(in_order(graph))}."
        )


def _reach(nodes: list[str], around: dict[str, list[str]]) -> Members:
    """The nodes that a bridge at each site could serve, for the sites that have any."""
    has_node = set(nodes)
    reach = {site: [near for near in around[site] if near in has_node] for site in around}
    reach = {site: served for site, served in reach.items() if served}
    if len(groups := node_groups(nodes, reach)) > 1:
        raise InputError(
            "Bridges do not talk to each other, so the nodes are disconnected where two "
            f"bridge-only sites lie in a row. {_named(groups)} "
            "Run a node at one of those sites, or add a link."
        )
    return reach


def _given_bridges(
    graph: nx.Graph, nodes: list[str], reach: Members, bridges: Sequence[str]
) -> Members:
    _check_known(graph, bridges, "bridges")
    wanted = set(bridges)
    if idle := in_order(wanted - set(reach)):
        raise InputError(f"These bridges have no node next to them: {listed(idle)}. Remove them.")
    working = {site: served for site, served in reach.items() if site in wanted}
    served = bridges_by_node(working)
    if alone := [node for node in nodes if node not in served]:
        raise InputError(
            f"These nodes have no bridge: {listed(alone)}. Add each one, or a neighbour of it, "
            "to the bridges, or leave the bridges out to have them chosen."
        )
    if len(groups := node_groups(nodes, working)) > 1:
        raise InputError(
            f"These bridges leave the nodes disconnected. {_named(groups)} Add a bridge next to "
            "nodes of two parts, or leave the bridges out to have them chosen."
        )
    return working


def _named(parts: Iterable[Collection[str]]) -> str:
    """A sentence that names the parts, the smallest first since those are the ones to link."""
    ordered = sorted(map(in_order, parts), key=lambda part: (len(part), part))
    return f"The {len(ordered)} parts are {listed([f'[{listed(part)}]' for part in ordered])}."


def _exposure_warning(exposed: Members, allowed: bool) -> str:
    nodes = in_order({node for group in exposed.values() for node in group})
    text = (
        f"Masking leaves these nodes exposed: {listed(nodes, 50)}. The bridges "
        f"{listed(list(exposed))} each serve fewer than {FEWEST} nodes of other sites."
    )
    if not allowed:
        raise InputError(f"{text} Add links to those bridges, or go on with --allow-exposed.")
    return text


def _warnings(cut_sites: list[str], unused: list[str]) -> list[str]:
    warnings = []
    if cut_sites:
        warnings.append(
            f"Losing any one of these sites splits the network: {listed(cut_sites)}. "
            "Add links around them."
        )
    if unused:
        warnings.append(f"These bridge-only sites are not needed: {listed(unused)}.")
    return warnings
