"""How many measurements a network needs, and what it will then send."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.simulator import Simulation
from cbdsbl.study.comparisons import Comparisons
from cbdsbl.study.intervals import Interval, mean
from cbdsbl.study.parameters import Links, Parameters

SIZE_FORMAT = 1
_TRAFFIC_TRIALS = 10


def links_of(graph: nx.Graph, sites: list[str]) -> Links:
    place = {site: number for number, site in enumerate(sites)}
    return tuple(sorted((place[a], place[b]) for a, b in graph.edges))


def traffic(params: Parameters, batch: int) -> Array:
    """One trial with the agents themselves: exchanges, all bytes, and the busiest site's."""
    phi, y, _, _, noise_var = (field[0] for field in params.scene(batch))
    nodes = {str(j): NodeData(phi[j], y[j], noise_var=float(v)) for j, v in enumerate(noise_var)}
    report = Simulation(params.graphs(batch)[0], nodes, Settings(method=params.method)).run().report
    busiest = max(report["bytes_sent"].values(), default=0)
    return np.array([[report["exchanges"], report["bytes"], busiest]])


def size_network(
    compare: Comparisons, params: Parameters, target_db: float, show: Callable[[str], None]
) -> dict[str, Any]:
    """The least m whose mean NMSE meets the target, and the cost of a frame at that m."""
    sweep, goal = compare.sweep, 10 ** (target_db / 10)

    def run(stage: str, job: Callable[[], Any]) -> Any:
        return sweep.gather([job], lambda _: show(f"{stage}: batch {sweep.computed}"))[0]

    least: Interval = run("Searching", partial(compare.least_m_for_nmse, params, goal))
    if math.isnan(least.value):
        best = compare.nmse_db(replace(params, m=params.n)).value
        raise InputError(
            f"No m up to n={params.n} reaches {target_db:g} dB; m=n gives {best:.1f} dB. "
            "Ask for less with --target, or raise the SNR."
        )
    params = replace(params, m=int(least.value))
    costs = run("Counting", partial(sweep.trials, traffic, params, _TRAFFIC_TRIALS * params.batch))
    exchanges, total, busiest = (round(mean(column).value) for column in costs.T)
    return {
        "version": SIZE_FORMAT,
        "m": params.m,
        "m_interval": [None if math.isnan(m) else int(m) for m in (least.low, least.high)],
        "nmse_db": compare.nmse_db(params).value,
        "exact_support": compare.exact(params).value,
        "trials": compare.trials,
        "exchanges": exchanges,
        "bytes": total,
        "busiest_site_bytes": busiest,
    }
