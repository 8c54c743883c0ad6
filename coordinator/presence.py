"""A plan for the agents that are there, which may be only some of the topology's."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import networkx as nx

from cbdsbl.coordinator.bridges import node_groups
from cbdsbl.coordinator.plan import Plan
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError
from cbdsbl.formats.ids import check_id, in_order


def plan_for(
    graph: nx.Graph, settings: Settings, nodes: Collection[str], bridges: Collection[str]
) -> Plan:
    """For the largest group of these nodes that these bridges join."""
    reach = {site: [near for near in (site, *graph[site]) if near in nodes] for site in bridges}
    reach = {site: served for site, served in reach.items() if served}
    served = in_order({node for members in reach.values() for node in members})
    if not served:
        raise InputError("No node has a bridge at its own site or at a neighbour. Start one.")
    largest = max(node_groups(served, reach), key=len)
    group = set(largest)
    usable = {site for site, members in reach.items() if members[0] in group}
    part = graph.subgraph(group | usable)
    settings = replace(settings, bridge_only=in_order(usable - group))
    if named := [site for site in map(check_id, settings.bridges or ()) if site in usable]:
        with suppress(InputError):  # those that are left may not be enough
            return replace(settings, bridges=named).plan(part, usable)
    return replace(settings, bridges=None).plan(part, usable)
