"""What the user can choose about a run."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

import networkx as nx

from cbdsbl.coordinator.plan import Plan, make_plan, method_named
from cbdsbl.coordinator.tuning import search
from cbdsbl.errors import InputError, listed
from cbdsbl.formats.ids import check_id, in_order
from cbdsbl.protocol.limits import MAX_SITES
from cbdsbl.protocol.messages import Profile, RunConfig
from cbdsbl.recovery.config import DEFAULT_MAX_ITER, NOISE_MODEL, SolverConfig
from cbdsbl.recovery.methods import DEFAULT_METHOD

MODES = ("lockstep", "track")
SAME_GRID = "Give every node the same geometry, area, height, step, window and count of sources."
_RANGES = {
    "max_iter": (1, 1_000_000),
    "tol": (0, 1e6),
    "admm_iter": (1, 1_000),
    "rho": (1e-12, 1e12),
    "peer_timeout": (0.05, 1e6),
    "round_timeout": (0.01, 1e9),
    "frame_timeout": (0.01, 1e9),
    "budget": (100, 1e12),
    "frame_rate": (1e-6, 1e9),
    "quorum": (1, MAX_SITES),
}


class Timeouts(NamedTuple):
    peer: float = 5.0
    round: float = 60.0
    frame: float = 2.0


_SHORTEST_PERIOD = 1.0  # a quarter of it covers a sound card's buffer, and clocks 0.1 s apart


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None stands for the method's own choice, or the usual timeout. Times are in seconds."""

    method: str = DEFAULT_METHOD
    max_iter: int = DEFAULT_MAX_ITER
    tol: float | None = None
    admm_iter: int | None = None
    rho: float | None = None
    precondition: bool = True
    bridges: Sequence[str] | None = None
    bridge_only: Collection[str] = ()
    redundancy: int = 1
    peer_timeout: float | None = None
    round_timeout: float | None = None
    frame_timeout: float | None = None
    cold_start: bool = False
    masked: bool = False
    allow_exposed: bool = False
    mode: str = MODES[0]
    budget: float | None = None  # bytes a second that a site may send
    frame_rate: float | None = None  # frames a second, for nodes that play files
    serve: bool = False
    quorum: int | None = None  # nodes that are enough to start

    def __post_init__(self) -> None:
        method_named(self.method)
        if self.mode not in MODES:
            raise InputError(f"There is no mode {self.mode!r:.40}. Give {' or '.join(MODES)}.")
        if self.budget is not None and not self.tracking:
            raise InputError("--budget is for track mode. Add --mode track, or leave it out.")
        if self.cold_start and self.tracking:
            raise InputError("Track mode answers from earlier frames' γ. Leave --cold-start out.")
        if self.allow_exposed and not self.masked:
            raise InputError("--allow-exposed is for a masked run. Add --masked, or leave it out.")
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise InputError(
                    f"--{name.replace('_', '-')} cannot be {value}. "
                    f"Give a number from {least:g} to {most:g}."
                )

    @property
    def tracking(self) -> bool:
        return self.mode == "track"

    @property
    def elastic(self) -> bool:
        """Whether the plan follows who is there."""
        return self.serve or self.quorum is not None

    def timeouts(self, period: float | None = None) -> Timeouts:
        """Frames that come every `period` seconds cannot wait long for a node that lags."""
        usual = Timeouts()
        if period is not None:
            period = max(period, _SHORTEST_PERIOD)
            usual = Timeouts(min(period, usual.peer), period / 4, period / 4)
        given = self.peer_timeout, self.round_timeout, self.frame_timeout
        return Timeouts(*(float(own or other) for own, other in zip(given, usual, strict=True)))

    def plan(self, graph: nx.Graph, available: Collection[str] | None = None) -> Plan:
        return make_plan(
            graph,
            method=self.method,
            bridge_only=[check_id(site) for site in self.bridge_only],
            bridges=None if self.bridges is None else [check_id(site) for site in self.bridges],
            rho=self.rho,
            redundancy=self.redundancy,
            masked=self.masked,
            allow_exposed=self.allow_exposed,
            available=available,
        )

    def config(self, profiles: Collection[Profile], rho_factor: float = 1) -> SolverConfig:
        """`rho_factor` is ρ over the method's own choice."""
        # A stiff ρ shortens a tuned method's steps, which must not pass for convergence.
        method = method_named(self.method)
        usual = method.tol / (max(rho_factor, 1) if method.tuned else 1)
        shared_model = min(profile.noise_model or 0 for profile in profiles)
        return SolverConfig(
            method=method,
            tol=usual if self.tol is None else max(float(self.tol), 1e-300),
            max_iter=int(self.max_iter),
            precondition=bool(self.precondition),
            learn_noise=not all(profile.knows_noise for profile in profiles),
            rows=math.fsum(profile.rows for profile in profiles) / len(profiles),
            n=next(iter(profiles)).n,
            nodes=len(profiles),
            noise_model=NOISE_MODEL if shared_model >= NOISE_MODEL else None,
            own_levels=all(profile.own_levels for profile in profiles) or None,
        )

    def run_config(self, plan: Plan, profiles: Collection[Profile]) -> RunConfig:
        config = self.config(profiles, plan.rho / plan.rho_own)
        grid = next(iter(profiles)).grid
        usual = config.method.admm_iter if grid is None else _exchanges_for_a_mean(plan)
        timeouts = self.timeouts(max(profile.period or 0 for profile in profiles) or None)
        return RunConfig(
            **{**asdict(config), "method": self.method},
            admm_iter=int(self.admm_iter or usual),
            rho=plan.rho,
            relaxation=plan.relaxation,
            diameter=plan.diameter,
            peer_timeout=timeouts.peer,
            round_timeout=timeouts.round,
            frame_timeout=timeouts.frame,
            cold_start=self.cold_start or None,
            masked=self.masked or None,
            tracking=self.tracking or None,
            link_budget=None if self.budget is None else self.budget / _most_links(plan),
            frame_rate=None if self.frame_rate is None else float(self.frame_rate),
            served=self.serve or None,
            grid=grid,
        )


def _exchanges_for_a_mean(plan: Plan) -> int:
    """Locating decides on each mean, so it needs a close one, and not only a step towards it."""
    working = {bridge: plan.members[bridge] for bridge in plan.bridges}
    if len(working) == 1:
        return 1
    exchanges = search(plan.nodes, working, [plan.rho], [plan.relaxation]).exchanges
    return max(min(math.ceil(exchanges), 1000), plan.diameter)


def _most_links(plan: Plan) -> int:
    """The links of the busiest site, counting its agents' links to the coordinator."""
    links = Counter([*plan.nodes, *plan.members])
    for bridge, members in plan.members.items():
        for node in members:
            if node != bridge:
                links.update((node, bridge))
    return max(links.values())


def check_agreement(profiles: dict[str, Profile]) -> None:
    """All nodes must have the same n, and those with files the same number of frames."""
    if len({profile.grid for profile in profiles.values()}) > 1:
        raise InputError(f"The nodes do not all locate on the same grid. {SAME_GRID}")
    for field, what, remedy in (
        ("n", "n, the number of columns of phi", "Give every node a phi with the same n."),
        ("frames", "the number of frames", "Give every node the same frames."),
    ):
        groups: dict[int, list[str]] = {}
        for site in in_order(profiles):
            if (value := getattr(profiles[site], field)) is not None:
                groups.setdefault(value, []).append(site)
        if len(groups) > 1:
            ranked = sorted(groups.items(), key=lambda group: len(group[1]))[:5]
            detail = "; ".join(f"{value} at {listed(sites, 6)}" for value, sites in ranked)
            raise InputError(f"The nodes disagree on {what}: {detail}. {remedy}")
