"""Sensors that hear each index at a level of their own.

Eight simulated nodes on a random graph take m = 8 complex measurements of n = 64 indices, in unit
noise. The power of each of the k indices at each node is 15 dB plus a normal draw, whose deviation
is the spread. The figures are NMSE over 30 trials. The bound is told the support and every power,
which T snapshots give only roughly. The nodes alone are not told the noise.
"""

from itertools import product

import numpy as np

from benchmarks.figures import Figure, Results, Row, db
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.problems.problem import DEFAULT_GRAPH, Problem
from cbdsbl.simulation.scenes import Scene
from testbed import release
from testbed.levels import alone, bound_db, draw_levels, together
from testbed.solving import in_parallel, in_simulator, noise_label, results_db

SPREADS = 0, 10, 15
CASES = [*product([4], SPREADS, [1]), *product((4, 6, 10), SPREADS, (16, 256))]


def behind_release(scene: Scene, known: bool) -> float:
    """On one network's Φ, with each trial as a frame from a cold start."""
    sites = [str(j) for j in range(scene.x.shape[1])]
    problem = Problem(make_graph(DEFAULT_GRAPH, sites, 0), {}, {})
    noise = scene.y - scene.phi @ scene.x
    for j, site in enumerate(sites):
        frames = (scene.phi[0, j] @ scene.x[:, j] + noise[:, j])[..., 0]
        problem.nodes[site] = NodeData(scene.phi[0, j], None, frames, 1.0 if known else None)
        problem.truth[site] = scene.x[:, j, :, 0]
    released = release.simulate(problem, "--cold-start", commit=release.COMMITS[1])
    return results_db(in_simulator(problem, cold_start=True), problem) - results_db(
        released, problem
    )


def measure(k: int, spread: int, snapshots: int, trials: int) -> list[Figure | Row]:
    scene, powers = draw_levels(np.random.default_rng(), k, spread, snapshots, trials)
    case, bound = f"k = {k}, spread {spread} dB, T = {snapshots}", bound_db(scene, powers)
    figures: list[Figure | Row] = []
    cells = {"Bound": db(bound)}
    for known in True, False:
        where, ours = f"{case}, {noise_label(known)}", together(scene, known)
        lone = alone(scene, known)
        figures += [
            Figure(f"Behind the nodes alone, {where}", ours.error_db - lone, " dB", most=0.3)
        ]
        if snapshots == 1:
            figures += [
                Figure(f"Behind 29cf3df, {where}", behind_release(scene, known), " dB", most=0.2)
            ]
        else:
            figures += [
                Figure(f"Behind the bound, {where}", ours.error_db - bound, " dB", most=0.6),
                Figure(f"Free indices in the support, {where}", ours.false, "%", most=0.5),
            ]
        cells[noise_label(known).capitalize()] = db(ours.error_db)
    return [*figures, Row(case, {**cells, "Each node alone": db(lone)})]


def run(trials: int = 30) -> Results:
    for figures in in_parallel(measure, [(*case, trials) for case in CASES]):
        yield from figures
