"""`cbdsbl size`."""

import json
import math
from pathlib import Path
from typing import Annotated, cast, get_args

from cbdsbl.cli.shared.options import Radius, flag, grouped, option
from cbdsbl.cli.shared.progress import progress_bar
from cbdsbl.cli.shared.workers import Workers, worker_options
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, counted
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.problems.generated import MOST_SNR
from cbdsbl.problems.problem import DEFAULT_GRAPH
from cbdsbl.recovery.methods import DEFAULT_METHOD, METHODS
from cbdsbl.simulation.scenes import Values
from cbdsbl.study.comparisons import Comparisons
from cbdsbl.study.parameters import Parameters
from cbdsbl.study.sizing import links_of, size_network
from cbdsbl.study.sweep import Sweep

_MOST_N = 10_000


@grouped("workers", worker_options)
def size(
    n: Annotated[int, option("Length of each node's vector.", min=1, max=_MOST_N)],
    k: Annotated[int, option("Size of the shared support.", min=1)],
    snr: Annotated[float, option("Signal-to-noise ratio, in dB.")],
    workers: Workers,
    topology: Annotated[Path | None, option("Your sites and links.", "FILE")] = None,
    radius: Radius = None,
    nodes: Annotated[int, option("Without --topology: how many.", min=1, max=10_000)] = 10,
    graph: Annotated[str, option("Without --topology: er:P, geo, ring…")] = DEFAULT_GRAPH,
    target: Annotated[float, option("The NMSE to reach, in dB.")] = -20,
    values: Annotated[str, option("Nonzero values: gaussian or rademacher.")] = "gaussian",
    method: Annotated[str, option(" or ".join(sorted(METHODS)) + ".")] = DEFAULT_METHOD,
    trials: Annotated[int, option("Trials for each m that is tried.", min=2)] = 100,
    seed: Annotated[int, option("Seed of the trials.", min=0, max=2**31 - 1)] = 0,
    as_json: Annotated[bool, flag("--json", "Print the figures as JSON.")] = False,
) -> None:
    """Find by simulation the least m per node for a target error, and the traffic to expect."""
    if k > n:
        raise InputError(f"--k is {k}, more than the {n} entries of --n. Give at most {n}.")
    if not abs(snr) <= MOST_SNR:
        raise InputError(f"--snr cannot be {snr}. Give decibels from -{MOST_SNR} to {MOST_SNR}.")
    if not -math.inf < target < 0:
        raise InputError(f"--target cannot be {target:g}. Give a negative NMSE in dB, as -20.")
    if values not in get_args(Values):
        raise InputError(f"There are no {values!r} values. Use gaussian or rademacher.")
    if topology is None and radius is not None:
        raise InputError("--radius is for a file of positions. Give that with --topology.")
    if topology is None:
        network = make_graph(graph, [str(node) for node in range(nodes)], seed)
    else:
        network = read_topology(topology, radius)
    sites = Settings(method=method, redundancy=0).plan(network).nodes
    params = Parameters(
        method, len(sites), n, k=k, snr=snr, values=cast(Values, values),
        graph=links_of(network, sites), seed=seed,
    )  # fmt: skip
    with workers as executor, progress_bar() as bar:
        compare = Comparisons(Sweep(executor), trials)
        found = size_network(compare, params, target, lambda text: bar(text, 0, 1))
    if as_json:
        print(json.dumps(found, indent=2))
        return
    low, high = found["m_interval"]
    print(
        f"m = {found['m']} measurements a node reach {target:g} dB on {counted(len(sites), 'node')}"
        f" (95% interval: {low} to {high or 'over n'}; {trials} trials).\n"
        f"At that m the NMSE is {found['nmse_db']:.1f} dB, and the support is exact in "
        f"{found['exact_support']:.0%} of frames.\n"
        f"A frame takes about {counted(found['exchanges'], 'exchange')} and "
        f"{found['bytes'] / 1000:,.1f} kB; the busiest site sends "
        f"{found['busiest_site_bytes'] / 1000:,.1f} kB."
    )
