"""Connected topologies from a short description such as "er:0.8" or "ring"."""

import math
import random
from collections.abc import Callable, Sequence
from contextlib import suppress

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from cbdsbl.errors import InputError

SPECS = "er:P, geo, geo:RADIUS, ring, line, grid, star or complete"
MOST_DRAWS = 200
RADIUS_MARGIN = 1.1  # over the least radius that connects the sites


def make_graph(spec: str, sites: Sequence[str], seed: int) -> nx.Graph:
    """A connected graph on the sites. A geometric one keeps each site's position as "pos"."""
    count = len(sites)
    if not count or len(set(sites)) < count:
        raise InputError("A graph needs at least one site, and a different id for each.")
    kind, colon, argument = spec.partition(":")
    rng = random.Random(seed)
    if kind == "er":
        chance = _number(spec, argument, most=1)
        graph = _redraw(spec, lambda: nx.fast_gnp_random_graph(count, chance, seed=rng))
    elif kind == "geo":
        radius = _number(spec, argument, most=math.inf) if colon else None
        graph = _redraw(spec, lambda: _geometric(count, radius, rng))
    elif spec in _SHAPES:
        graph = _SHAPES[spec](count) if count > 1 else nx.empty_graph(1)
    else:
        raise InputError(f"There is no graph {spec!r}. Use {SPECS}.")
    return nx.relabel_nodes(graph, dict(enumerate(sites)))


def _number(spec: str, text: str, most: float) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)) and 0 < value <= most:
            return value
    raise InputError(
        f"The graph {spec!r} needs a number after the colon: a probability above 0 and up "
        "to 1 as in er:0.8, or a positive radius as in geo:0.3."
    )


def _redraw(spec: str, draw: Callable[[], nx.Graph]) -> nx.Graph:
    for _ in range(MOST_DRAWS):
        if nx.is_connected(graph := draw()):
            return graph
    count = len(graph)
    chance = min(1.0, 1.5 * math.log(count) / count)
    raise InputError(
        f"None of {MOST_DRAWS} draws of {spec!r} connected {count} sites. "
        f"Use a larger number, such as er:{chance:.2g}, or geo with no radius."
    )


def _geometric(count: int, radius: float | None, rng: random.Random) -> nx.Graph:
    """Sites in the unit square, linked when they are within the radius."""
    places = [(rng.random(), rng.random()) for _ in range(count)]
    if radius is None:
        radius = RADIUS_MARGIN * minimum_spanning_tree(squareform(pdist(np.array(places)))).max()
    return nx.random_geometric_graph(count, radius, pos=dict(enumerate(places)))


def _grid(count: int) -> nx.Graph:
    """As square as can be, filled row by row."""
    width = math.ceil(math.sqrt(count))
    graph = nx.empty_graph(count)
    graph.add_edges_from((site - 1, site) for site in range(count) if site % width)
    graph.add_edges_from((site - width, site) for site in range(width, count))
    return graph


_SHAPES: dict[str, Callable[[int], nx.Graph]] = {
    "ring": nx.cycle_graph,
    "line": nx.path_graph,
    "grid": _grid,
    "star": lambda count: nx.star_graph(count - 1),
    "complete": nx.complete_graph,
}
