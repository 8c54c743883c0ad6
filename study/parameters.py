"""One point of a study, and the seeded trials that belong to it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import networkx as nx
import numpy as np

from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.plan import Plan, make_plan
from cbdsbl.recovery.arrays import Mask
from cbdsbl.recovery.methods import DEFAULT_METHOD, METHODS
from cbdsbl.simulation.scenes import Scene, Values, draw_scene

Links = tuple[tuple[int, int], ...]

BATCH = 25  # trials
_BATCH_VALUES = 2**23  # of Φ


@dataclass(frozen=True)
class Parameters:
    """The defaults are the paper's. Every solver sees the same trials."""

    solver: str = DEFAULT_METHOD
    nodes: int = 10
    n: int = 50
    m: int = 10
    k: int = 5
    snr: float = 30
    values: Values = "rademacher"
    graph: str | Links = "er:0.8"  # drawn anew for each trial, unless its links are given
    seed: int = 0
    admm_iter: int | None = None
    rho_factor: float = 1  # on the plan's ρ
    bridges: int | None = None  # how many, where the study chooses them itself
    candidate: int = 0  # of the parameters of a rival or scheme

    @property
    def method(self) -> str:
        return self.solver if self.solver in METHODS else "paper"  # what rivals are run beside

    @property
    def batch(self) -> int:
        return max(1, min(BATCH, _BATCH_VALUES // (self.nodes * self.m * self.n)))

    def scene(self, batch: int) -> Scene:
        sizes = {"nodes": self.nodes, "n": self.n, "m": self.m, "k": self.k}
        rng = np.random.default_rng([self.seed, batch, *sizes.values()])
        return draw_scene(rng, **sizes, snr=self.snr, values=self.values, trials=self.batch)  # type: ignore[arg-type]

    def graphs(self, batch: int) -> list[nx.Graph]:
        return [_graph(self.graph, self.nodes, seed) for seed in self._graph_seeds(batch)]

    def adjacency(self, batch: int) -> Mask:
        """trials × nodes × nodes."""
        sites = _sites(self.nodes)
        return np.array([nx.to_numpy_array(graph, sites) > 0 for graph in self.graphs(batch)])

    def plans(self, batch: int) -> list[Plan]:
        plans = [_plan(self.graph, self.nodes, s, self.method) for s in self._graph_seeds(batch)]
        return [replace(plan, rho=plan.rho * self.rho_factor) for plan in plans]

    def _graph_seeds(self, batch: int) -> list[int]:
        if not isinstance(self.graph, str):
            return [0]
        return [(self.seed << 32) + batch * self.batch + trial for trial in range(self.batch)]


def _sites(nodes: int) -> list[str]:
    return [str(node) for node in range(nodes)]


@lru_cache(maxsize=1024)
def _graph(graph: str | Links, nodes: int, seed: int) -> nx.Graph:
    if isinstance(graph, str):
        return make_graph(graph, _sites(nodes), seed)
    linked = nx.empty_graph(_sites(nodes))
    linked.add_edges_from((str(a), str(b)) for a, b in graph)
    return linked


@lru_cache(maxsize=4096)
def _plan(graph: str | Links, nodes: int, seed: int, method: str) -> Plan:
    return make_plan(_graph(graph, nodes, seed), method=method, redundancy=0)
