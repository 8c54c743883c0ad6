"""One call on NumPy arrays: at a fusion centre, on a simulated network, or on real processes."""

import tempfile
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cbdsbl.agents.node.machine import profile_of
from cbdsbl.coordinator.settings import Settings, check_agreement
from cbdsbl.deploy.launcher import run_folder
from cbdsbl.errors import InputError, UnreachableError, check_option_names, listed
from cbdsbl.formats.ids import as_spelt, check_id
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.formats.problem.node_data import NodeData, check_node_data
from cbdsbl.formats.results.files import NodeResult, read_results
from cbdsbl.formats.results.fit import POOR, fit_of, warn_of_poor_fit
from cbdsbl.problems.problem import Problem, Topology, by_site, fit_settings, graph_of
from cbdsbl.protocol.loop import run_blocking
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.msbl import solve_msbl
from cbdsbl.report.verdict import unpaid_budget
from cbdsbl.simulation.simulator import Simulation

PerNode = Array | Sequence[ArrayLike] | Mapping[Any, ArrayLike]
Noise = float | Array | Sequence[float | None] | Mapping[Any, float | None] | None


class SolverOptions(TypedDict, total=False):
    """The options that every solving function takes.

    Attributes:
        method: How γ is updated: "fast" (the default), or "paper" for the paper's own update.
        max_iter: The most updates of γ; 500 by default.
        tol: Stop when γ's relative change is below this. By default 0.02, or 0.003 for "paper".
        precondition: Whether each node first scales y and the columns of phi to unit energy, so
            that their units do not matter. True by default.
    """

    method: str
    max_iter: int
    tol: float | None
    precondition: bool


class NetworkOptions(SolverOptions, total=False):
    """The further options of `simulate` and `run_cluster`.

    Attributes:
        admm_iter: Exchanges with the bridges for each update of γ. By default 1, or 2 for "paper".
        rho: ADMM's penalty ρ, which pulls a node towards its bridges' means. By default it is
            chosen from the topology.
        bridges: The ids of the sites that run working bridges. By default the planner chooses.
        bridge_only: The ids of sites in the topology that have no data, and can only run a bridge.
        redundancy: How many lost bridges the standby bridges must make up for; 1 by default.
        peer_timeout: Seconds of silence after which a peer counts as lost; 5 by default.
        round_timeout: Seconds that a bridge waits for a node that is computing; 60 by default.
        masked: Whether nodes mask their offers, so that a bridge learns only their sum. False by
            default.
        allow_exposed: Whether a masked run goes ahead when a bridge has too few nodes for the
            masks to hide them. False by default.
        mode: "lockstep" (the default), in which the nodes solve each frame together, or "track",
            in which each answers from the γ that it has, and they talk only when γ is stale.
        budget: In track mode, the most bytes a second that a site may send. No cap by default.
        frame_rate: Frames a second at which the nodes play their frames. By default each frame
            starts as soon as the one before is answered.
        frame_timeout: Seconds that a tracking node waits for a fresh γ before it answers anyway,
            and that a bridge in lockstep waits for a node's frame; 2 by default.
    """

    admm_iter: int | None
    rho: float | None
    bridges: Sequence[str] | None
    bridge_only: Collection[str]
    redundancy: int
    peer_timeout: float
    round_timeout: float
    masked: bool
    allow_exposed: bool
    mode: str
    budget: float | None
    frame_rate: float | None
    frame_timeout: float


@dataclass(frozen=True)
class Solution:
    """What `solve_centralized`, `simulate` and `run_cluster` return, for L nodes.

    The first axis of every array is the node, in the order of `sites`. With `frames`, the second
    is the frame.

    Attributes:
        sites: The nodes' ids, spelt as in `y`. A node that was lost is left out.
        x: The recovered signals, L×n or L×n×T, each in its node's own units.
        support: L×n, true at the indices that carry signal.
        gamma: L×n, each node's copy of the shared prior variances, on the network's common scale.
        std: L×n, the posterior standard deviation of x.
        noise_var: Each node's noise variance, as given or as learnt.
        status: "complete", or "degraded" if a node or a bridge was lost.
        converged: False if the solver stopped at `max_iter`.
        iterations: Updates of γ, at the node that made the most.
        exchanges: Round trips between nodes and bridges, likewise. 0 for `solve_centralized`.
        bytes: The size of all messages between nodes and bridges at different sites.
        error_db: Each node's own estimate of the NMSE of its x, in dB. It needs no truth.
        fit: For each node "good", or "poor" if its x should not be trusted.
        missing: How many of each node's measurements were lost.
        gamma_age: For each node, the seconds since the network had last brought γ up to date. It
            is 0 in lockstep, and NaN for a tracking node that had no γ from the network yet.
    """

    sites: list[str]
    x: Array = field(repr=False)
    support: Mask = field(repr=False)
    gamma: Array = field(repr=False)
    std: Array = field(repr=False)
    noise_var: Array = field(repr=False)
    status: str
    converged: bool
    iterations: int
    exchanges: int
    bytes: int
    error_db: Array = field(default_factory=lambda: np.empty(0), repr=False)
    fit: Array = field(default_factory=lambda: np.empty(0, str), repr=False)
    missing: Array = field(default_factory=lambda: np.empty(0, int), repr=False)
    gamma_age: Array = field(default_factory=lambda: np.empty(0), repr=False)


def solve_centralized(
    phi: PerNode, y: PerNode, noise_var: Noise = None, **options: Unpack[SolverOptions]
) -> Solution:
    """Recover all the signals in one place, with no network (M-SBL at a fusion centre).

    Give one entry per node, as an array, a list, or a dict by id. Without a dict, the ids are
    "0", "1" and so on.

    Args:
        phi: Each node's m×n measurement matrix, real or complex. Nodes may differ in m, but not
            in n. A single two-dimensional array serves all nodes.
        y: Each node's m measurements, or m×T for T snapshots with one support. NaN marks a lost
            measurement.
        noise_var: Each node's noise variance, or one for all. Where it is None, it is learnt.
        **options: Any of `SolverOptions`: method, max_iter, tol and precondition. An option
            of the network, such as `masked` or `mode`, does nothing here and gives a warning.

    Raises:
        InputError: An array or an option is unusable.
    """
    settings = _settings(solve_centralized, options, SolverOptions.__annotations__)
    if idle := [name for name in options if name not in SolverOptions.__annotations__]:
        warnings.warn(
            f"solve_centralized has no network, so {listed(idle)} "
            f"{'does' if len(idle) == 1 else 'do'} nothing. For a network, call simulate.",
            stacklevel=2,
        )
    nodes = _nodes(phi, y, noise_var)
    profiles = {site: profile_of(data) for site, data in nodes.items()}
    fused = solve_msbl(
        [data.phi for data in nodes.values()],
        [data.measurements(0) for data in nodes.values()],
        [data.noise_var for data in nodes.values()],
        settings.config(profiles.values()),
    )
    found = Recovered._make(np.stack(rows) for rows in zip(*fused.sensors, strict=True))
    fits = {site: fit_of(poor) for site, poor in zip(nodes, found.poor[:, 0], strict=True)}
    warn_of_poor_fit(fits)
    return Solution(
        sites=list(_spellings(y, nodes).values()),
        x=found.x.reshape(len(nodes), *next(iter(nodes.values())).x_shape),
        support=found.support,
        gamma=found.gamma,
        std=found.std,
        noise_var=found.noise_var[:, 0],
        status="complete",
        converged=fused.converged,
        iterations=len(fused.changes),
        exchanges=0,
        bytes=0,
        error_db=found.error_db[:, 0],
        fit=np.array(list(fits.values())),
        missing=found.missing[:, 0].astype(int),
        gamma_age=np.zeros(len(nodes)),
    )


def simulate(
    phi: PerNode,
    y: PerNode,
    noise_var: Noise = None,
    topology: Topology = "complete",
    *,
    frames: bool = False,
    **options: Unpack[NetworkOptions],
) -> Solution:
    """Recover the signals on a simulated network, with every agent in this process.

    Args:
        phi: Each node's m×n measurement matrix, or one for all, as for `solve_centralized`.
        y: Each node's m or m×T measurements. NaN marks a lost one.
        noise_var: Each node's noise variance, or one for all. Where it is None, it is learnt.
        topology: Which sites can talk to each other: a networkx graph, a list of links, a file's
            path, or one of "ring", "line", "grid", "star", "complete", "geo" and "er:P".
        frames: Whether each node's y is a stream, F×m with a row for each frame, or F×m×T with T
            snapshots in each. The solution's arrays then have F as their second axis.
        **options: Any of `SolverOptions` and `NetworkOptions`, which describe them.

    Raises:
        InputError: An array, the topology or an option is unusable.
    """
    asked = _settings(simulate, options, NetworkOptions.__annotations__)
    problem = _problem(phi, y, noise_var, topology, frames)
    settings = fit_settings(problem, asked)
    results, report, _ = Simulation(problem.graph, problem.nodes, settings, uploads=False).run()
    return _solution(_spellings(y, problem.nodes), results, report)


def run_cluster(
    phi: PerNode,
    y: PerNode,
    noise_var: Noise = None,
    topology: Topology = "complete",
    *,
    frames: bool = False,
    **options: Unpack[NetworkOptions],
) -> Solution:
    """Recover the signals with a process for each agent, talking over ZeroMQ on loopback.

    Args:
        phi: Each node's m×n measurement matrix, or one for all, as for `solve_centralized`.
        y: Each node's m or m×T measurements. NaN marks a lost one.
        noise_var: Each node's noise variance, or one for all. Where it is None, it is learnt.
        topology: Which sites can talk to each other, as for `simulate`.
        frames: Whether each node's y is a stream of F×m or F×m×T, as for `simulate`.
        **options: Any of `SolverOptions` and `NetworkOptions`, which describe them.

    Raises:
        InputError: An array, the topology or an option is unusable.
        UnreachableError: The agents did not answer in time, or no node finished.
    """
    asked = _settings(run_cluster, options, NetworkOptions.__annotations__)
    problem = _problem(phi, y, noise_var, topology, frames)
    settings = fit_settings(problem, asked)
    with tempfile.TemporaryDirectory(prefix="cbdsbl-") as scratch:
        folder = Path(scratch)
        write_problem(folder, *problem)
        report = run_blocking(run_folder(folder, folder / "out", settings))
        return _solution(_spellings(y, problem.nodes), read_results(folder / "out"), report)


def _settings(
    function: Callable[..., Solution], options: Mapping[str, Any], documented: Collection[str]
) -> Settings:
    """Every field of `Settings` is accepted, since programs may rely on that."""
    check_option_names(function, options, documented, [one.name for one in fields(Settings)])
    return Settings(**options)


def _spellings(y: PerNode, sites: Iterable[str]) -> dict[str, str]:
    """Each id with its accents as the caller wrote them, so that the caller can look it up."""
    given = {check_id(site): as_spelt(site) for site in y} if isinstance(y, Mapping) else {}
    return {site: given.get(site, site) for site in sites}


def _nodes(phi: PerNode, y: PerNode, noise_var: Noise, frames: bool = False) -> dict[str, NodeData]:
    ys = by_site(y, "y")
    shared_phi = getattr(phi, "ndim", None) == 2  # dense or sparse
    phis = dict.fromkeys(ys, phi) if shared_phi else by_site(phi, "phi")
    shared_noise = not isinstance(noise_var, Mapping) and np.ndim(noise_var) == 0  # type: ignore[arg-type]
    noises = dict.fromkeys(ys, noise_var) if shared_noise else by_site(noise_var, "noise_var")
    for name, given in (("phi", phis), ("noise_var", noises)):
        if given.keys() != ys.keys():
            raise InputError(
                f"y has the nodes {listed(list(ys))}, but {name} has {listed(list(given))}. "
                "Give each node an entry in both."
            )
    measured = "frames" if frames else "y"
    nodes = {
        site: check_node_data(
            {"phi": phis[site], measured: ys[site], "noise_var": noises[site]}, f"Node {site}"
        )
        for site in ys
    }
    check_agreement({site: profile_of(data) for site, data in nodes.items()})
    if len({data.x_shape for data in nodes.values()}) > 1:
        raise InputError("The nodes' y differ in their number of snapshots. Give each the same T.")
    return nodes


def _problem(
    phi: PerNode, y: PerNode, noise_var: Noise, topology: Topology, frames: bool
) -> Problem:
    nodes = _nodes(phi, y, noise_var, frames)
    return Problem(graph_of(topology, list(nodes)), nodes, {})


def _solution(
    sites: Mapping[str, str], results: Mapping[str, NodeResult], report: Mapping[str, Any]
) -> Solution:
    present = [site for site in sites if site in results]
    if not present:
        raise UnreachableError("No node finished. Their logs say why.")
    names = "x", "support", "gamma", "std", "noise_var", "error_db", "fit", "missing", "gamma_age"
    arrays: dict[str, Any] = {
        name: np.stack([getattr(results[site], name) for site in present]) for name in names
    }
    poor = (arrays["fit"] == POOR).reshape(len(present), -1)
    fits = {site: fit_of(own.mean() > 0.5) for site, own in zip(present, poor, strict=True)}
    warn_of_poor_fit(fits, int(poor.sum()), unpaid_budget(report))
    totals = {
        key: report[key] for key in ("status", "converged", "iterations", "exchanges", "bytes")
    }
    return Solution([sites[site] for site in present], **arrays, **totals)
