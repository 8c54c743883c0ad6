"""Random fault schedules in lockstep. `python -m testbed.fault_schedules SEED` replays one."""

import logging
import random
import sys
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import UnreachableError
from cbdsbl.formats.results.files import NodeResult
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem
from cbdsbl.simulation.network import LinkFaults
from cbdsbl.simulation.simulator import Fault, Outcome, Simulation
from testbed.random_faults import GRAPHS, HANG, draw_faults, draw_link_faults, struck_by


class Schedule(NamedTuple):
    problem: Problem
    settings: Settings
    faults: list[Fault]
    link_faults: LinkFaults
    undisturbed: Outcome


def draw(seed: int, **overrides: Any) -> Schedule:
    """Up to four faults, each after any of the messages that an undisturbed run would send."""
    rng = random.Random(seed)
    problem = generate_problem(
        nodes=rng.randint(3, 8), n=20, m=10, k=2, frames=3, graph=rng.choice(GRAPHS), seed=seed
    )
    settings = Settings(redundancy=rng.choice([0, 1, 1, 1, 2]), round_timeout=10, cold_start=True)
    if rng.random() < 0.15:
        settings = replace(settings, method="paper", max_iter=25)
    if seed % 3 == 2:
        settings = replace(settings, masked=True, allow_exposed=True)
    settings = replace(settings, **overrides)
    calm = Simulation(problem.graph, problem.nodes, settings)
    names, undisturbed = list(calm.network.machines), calm.run()
    faults = draw_faults(rng, names, calm.network.messages)
    return Schedule(problem, settings, faults, draw_link_faults(rng), undisturbed)


def play(seed: int, **overrides: Any) -> tuple[Schedule, Simulation, Outcome | None]:
    """The outcome is None if the faults kept the run from starting. A hang is a TimeoutError."""
    problem, settings, faults, link_faults, _ = schedule = draw(seed, **overrides)
    simulation = Simulation(
        problem.graph, problem.nodes, settings, faults=faults, link_faults=link_faults, seed=seed
    )
    try:
        return schedule, simulation, simulation.run(until=HANG)
    except UnreachableError:
        return schedule, simulation, None


def check(seed: int, **overrides: Any) -> Counter[str]:
    """Count the frames by status, and raise AssertionError if any claim is untrue."""
    schedule, simulation, outcome = play(seed, **overrides)
    assert all(isinstance(error, UnreachableError) for error in simulation.failures.values())
    struck = struck_by(schedule.faults)
    if outcome is None:
        assert struck or any(fault.kind == "partition" for fault in schedule.faults)
        return Counter(["never started"])
    statuses: Counter[str] = Counter()
    for site, reference in schedule.undisturbed.results.items():
        result = outcome.results.get(site)
        if ("node", site) not in struck and ("node", site) not in simulation.failures:
            assert result is not None and "unfinished" not in result.status, f"{site} gave up"
        if result is not None:
            _check_result(result, reference)
            statuses.update(map(str, result.status))
    if outcome.report["status"] == "complete":
        assert statuses == {"complete": 3 * len(schedule.problem.nodes)}, "the report is wrong"
    return statuses


def _check_result(result: NodeResult, reference: NodeResult) -> None:
    for frame, status in enumerate(result.status):
        where = f"node {result.site}, frame {frame}"
        assert status == "unfinished" or np.isfinite(result.x[frame]).all(), where
        if status == "complete":
            same = np.allclose(result.gamma[frame], reference.gamma[frame], rtol=1e-9, atol=0)
            assert same and result.nodes[frame] == reference.nodes[frame], (
                f"{where} is not complete"
            )


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    print(*draw(int(sys.argv[1]))[1:4], sep="\n")
    print(check(int(sys.argv[1])))
