"""The paper's method.

Ten simulated nodes run `--method paper` with n = 50, m = 10, five values of ±1 and known noise, in
100 trials at each SNR. The table gives their NMSE beside that of centralized M-SBL and of the
bound, which is told the support.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.figures import Figure, Results, Row, db, shown
from cbdsbl.agents.node.machine import profile_of
from cbdsbl.coordinator.settings import Settings
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import DEFAULT_GRAPH, Problem
from cbdsbl.recovery.metrics import decibels, nmse, support_aware_lmmse
from cbdsbl.recovery.msbl import solve_msbl
from cbdsbl.simulation.simulator import Simulation

SETTINGS = Settings(method="paper")
SNRS = (15, 20, 30, 40)
GRAPHS, GRAPH_SNR = ("ring", "line", "grid", "geo"), 30
TRIALS, GRAPH_TRIALS = 100, 10

MOST_OVER_CENTRAL, MOST_OVER_BOUND = 0.3, 1.0  # dB
LEAST_EXACT = 0.95

HEADER = (
    "| Graph | SNR | Trials | Network | M-SBL | Bound | Exact, network | Exact, M-SBL "
    "| Converged | Distance | Exchanges | Missed |\n" + "|---" * 12 + "|"
)


class Trial(NamedTuple):
    """Errors are ratios, averaged over the nodes."""

    network: float
    central: float
    bound: float
    exact: bool  # at every node
    central_exact: bool
    converged: bool
    distance: float  # the network's error, with M-SBL's answer taken as the truth
    exchanges: int


class Setting(NamedTuple):
    graph: str
    snr: float
    trials: int
    network_db: float
    central_db: float
    bound_db: float
    exact: int
    central_exact: int
    converged: int
    distance_db: float  # of the worst trial
    exchanges: float  # median

    @property
    def missed(self) -> list[str]:
        """The targets not met. The short runs on other graphs answer only to M-SBL."""
        met = {"M-SBL": abs(self.network_db - self.central_db) <= MOST_OVER_CENTRAL}
        if self.graph == DEFAULT_GRAPH:
            met["bound"] = self.network_db - self.bound_db <= MOST_OVER_BOUND
            met["supports"] = self.exact / self.trials >= LEAST_EXACT
        else:
            met["convergence"] = self.converged == self.trials
        return [target for target, holds in met.items() if not holds]

    def __str__(self) -> str:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in self[:-1])
        return f"| {' | '.join(cells)} | {self.exchanges:g} | {', '.join(self.missed) or 'none'} |"


def run(trials: int = TRIALS, graph_trials: int = GRAPH_TRIALS) -> Results:
    """Measure every row, printing a Markdown table as they come."""
    print(HEADER, flush=True)
    rows = []
    for graph, snr, count in _cases(trials, graph_trials):
        rows.append(row := measure(graph, snr, count))
        print(row, flush=True)
        if graph == DEFAULT_GRAPH:
            errors = {"Network": row.network_db, "M-SBL": row.central_db, "Bound": row.bound_db}
            cells = {name: db(error, 2) for name, error in errors.items()}
            yield Row(f"{snr} dB", cells | {"Exact supports": shown(100 * row.exact / count, "%")})
    missed = sum(bool(row.missed) for row in rows)
    yield Figure("Settings in which the paper's method misses a target", missed, "", most=0)


def measure(graph: str, snr: float, trials: int) -> Setting:
    """Seeds 0 to trials − 1, each with its own topology, matrices, signals and noise."""
    outcomes = [
        trial(generate_problem(nodes=10, n=50, m=10, k=5, snr=snr, graph=graph, seed=seed))
        for seed in range(trials)
    ]
    column = dict(zip(Trial._fields, np.array(outcomes).T, strict=True))
    return Setting(
        graph=graph,
        snr=snr,
        trials=trials,
        network_db=decibels(column["network"].mean()),
        central_db=decibels(column["central"].mean()),
        bound_db=decibels(column["bound"].mean()),
        exact=int(column["exact"].sum()),
        central_exact=int(column["central_exact"].sum()),
        converged=int(column["converged"].sum()),
        distance_db=decibels(column["distance"].max()),
        exchanges=float(np.median(column["exchanges"])),
    )


def trial(problem: Problem) -> Trial:
    results, report, _ = Simulation(problem.graph, problem.nodes, SETTINGS).run()
    network = np.array([results[site].x for site in problem.nodes])
    truth = np.array([problem.truth[site] for site in problem.nodes])
    support = truth[0] != 0

    nodes = problem.nodes.values()
    phis, ys = [node.phi for node in nodes], [node.measurements(0) for node in nodes]
    noise_vars = [node.noise_var for node in nodes]
    config = SETTINGS.config([profile_of(node) for node in nodes])
    fused = solve_msbl(phis, ys, noise_vars, config).sensors
    central = np.array([sensor.x[:, 0] for sensor in fused])

    prior_var = support.astype(float)  # the values are ±1
    bound = support_aware_lmmse(np.array(phis), np.array(ys), prior_var, np.array(noise_vars))
    return Trial(
        network=nmse(network, truth).mean(),
        central=nmse(central, truth).mean(),
        bound=nmse(bound[..., 0], truth).mean(),
        exact=all(np.array_equal(result.support, support) for result in results.values()),
        central_exact=all(np.array_equal(sensor.support, support) for sensor in fused),
        converged=report["converged"],
        distance=nmse(network, central).mean(),
        exchanges=report["exchanges"],
    )


def _cases(trials: int, graph_trials: int) -> Iterator[tuple[str, float, int]]:
    if trials > 0:
        yield from ((DEFAULT_GRAPH, snr, trials) for snr in SNRS)
    if graph_trials > 0:
        yield from ((graph, GRAPH_SNR, graph_trials) for graph in GRAPHS)
