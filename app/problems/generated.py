"""Random problems, drawn from the paper's model."""

from typing import get_args

import numpy as np

from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.errors import InputError, listed
from cbdsbl.formats.limits import MAX_M, MAX_N, MAX_SITES
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.problems.problem import DEFAULT_GRAPH, Problem, check_range, check_size
from cbdsbl.simulation.scenes import Values, draw_scene

MOST_SNR = 300  # dB; past this, the weaker of signal and noise is lost in rounding


def generate_problem(
    *,
    nodes: int = 10,
    n: int = 50,
    m: int = 10,
    k: int = 5,
    snr: float = 30,
    graph: str = DEFAULT_GRAPH,
    seed: int = 0,
    values: Values = "rademacher",
    frames: int | None = None,
    snapshots: int = 1,
    is_complex: bool = False,
    unknown_noise: bool = False,
) -> Problem:
    """Nodes "0", "1", … that each take m measurements of their own k-sparse vector of length n.

    Each of several `frames` has its own support, which its `snapshots` share.
    """
    check_range("--nodes", nodes, 1, MAX_SITES)
    check_range("--n", n, 1, MAX_N)
    check_range("--m", m, 1, MAX_M)
    check_range("--k", k, 0, n)
    check_range("--snr", snr, -MOST_SNR, MOST_SNR)
    check_range("--seed", seed, 0)
    check_range("--snapshots", snapshots, 1)
    if frames is not None:
        check_range("--frames", frames, 1)
    if values not in get_args(Values):
        raise InputError(f"--values {values} is unknown. Use {listed(get_args(Values))}.")
    trials = frames or 1
    entries = nodes * (m * n + trials * snapshots * (m + n))
    check_size(entries, is_complex, "Lower --nodes, --n, --m, --frames or --snapshots.")

    sites = [str(site) for site in range(nodes)]
    problem = Problem(make_graph(graph, sites, seed), {}, {})
    scene = draw_scene(
        np.random.default_rng(seed),
        nodes=nodes,
        n=n,
        m=m,
        k=k,
        snr=snr,
        values=values,
        trials=trials,
        snapshots=snapshots,
        is_complex=is_complex,
        same_phi=True,
    )
    for j, site in enumerate(sites):
        phi, y, x = scene.phi[0, j].copy(), scene.y[:, j], scene.x[:, j]
        if snapshots == 1:
            y, x = y[..., 0], x[..., 0]
        noise_var = None if unknown_noise else float(scene.noise_var[0, j])
        if frames is None:
            problem.nodes[site] = NodeData(phi, y=y[0], noise_var=noise_var)
        else:
            problem.nodes[site] = NodeData(phi, frames=y, noise_var=noise_var)
        problem.truth[site] = x[0] if frames is None else x
    return problem
