"""Ways to solve a scene on a network, and to score the answer."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import numpy as np

from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.formats.results.files import NodeResult
from cbdsbl.problems.problem import DEFAULT_GRAPH, Problem
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.metrics import decibels, nmse
from cbdsbl.simulation.lockstep import Bridges, Trials, learner_for, solve_trials
from cbdsbl.simulation.scenes import Scene
from cbdsbl.simulation.simulator import Simulation

T = TypeVar("T")


def in_lockstep(scene: Scene, known: bool = False, **options: Any) -> Trials:
    """Each trial by itself, from a cold start."""
    settings = Settings(**options)
    plan = settings.plan(make_graph(DEFAULT_GRAPH, _sites(scene), 0))
    return solve_trials(learner_for(scene, settings, known), Bridges(plan))


def as_problem(scene: Scene, known: bool = False, graph: str = DEFAULT_GRAPH) -> Problem:
    """Trials with one Φ and one snapshot, as the frames of a stream."""
    problem = Problem(make_graph(graph, _sites(scene), 0), {}, {})
    for j, site in enumerate(_sites(scene)):
        noise_var = float(scene.noise_var[0, j]) if known else None
        frames = scene.y[:, j, :, 0]
        problem.nodes[site] = NodeData(scene.phi[0, j], frames=frames, noise_var=noise_var)
        problem.truth[site] = scene.x[:, j, :, 0]
    return problem


def in_simulator(problem: Problem, **options: Any) -> dict[str, NodeResult]:
    return Simulation(problem.graph, problem.nodes, Settings(**options)).run().results


def stacked(results: Mapping[str, NodeResult], problem: Problem, field: str = "x") -> Array:
    """Frames × nodes × …"""
    return np.stack([getattr(results[site], field) for site in problem.nodes], axis=1)


def truth_of(problem: Problem) -> Array:
    return np.stack([problem.truth[site] for site in problem.nodes], axis=1)


def error_db(found: Array, truth: Array) -> float:
    """The mean NMSE over the first two axes, which are trials and nodes."""
    shape = *truth.shape[:2], -1
    return decibels(float(np.nanmean(nmse(found.reshape(shape), truth.reshape(shape)))))


def results_db(results: Mapping[str, NodeResult], problem: Problem) -> float:
    return error_db(stacked(results, problem), truth_of(problem))


def noise_label(known: bool) -> str:
    return "known noise" if known else "unknown noise"


def in_parallel(measure: Callable[..., T], cases: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    with ProcessPoolExecutor(2) as pool:
        yield from pool.map(measure, *zip(*cases, strict=True))


def _sites(scene: Scene) -> list[str]:
    return [str(j) for j in range(scene.x.shape[1])]
