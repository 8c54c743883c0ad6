"""Where a node's frames come from, and where its estimates go."""

import math
from dataclasses import dataclass
from typing import Protocol

from cbdsbl.formats.results.fit import UNJUDGED
from cbdsbl.recovery.arrays import Array, Mask


@dataclass(frozen=True)
class Estimate:
    """One node's answer for one frame, in its own units.

    Attributes:
        frame: The frame's number.
        x: The recovered vector: n, or n×T for snapshots.
        support: n booleans, true at the indices that carry signal.
        gamma: The n prior variances that the network agreed on, on its common scale.
        std: The posterior standard deviation of x at each of the n indices.
        noise_var: The noise variance, as given or as learnt.
        status: "complete"; "degraded" if a node or bridge was missing; "late" if the network
            solved the frame first, and this node used its γ; "alone" if no other node took part.
        events: What went wrong: any of "node_lost", "bridge_lost", "standby" (standby bridges
            were used), "dropped" (a bridge went on without this node), "coordinator_lost" and
            "turned_away" (the site was removed, or its key withdrawn).
        nodes: How many nodes took part.
        converged: False if γ was still moving when the frame ended, as at the iteration limit.
        iterations: How many times this node computed an update of γ.
        exchanges: How many rounds of messages it had with its bridges.
        changes: The stopping measure at each iteration. Empty after the node's first frame.
        error_db: The node's own estimate of the NMSE of x, in dB. It needs no truth.
        fit: "good", or "poor" if x should not be trusted.
        missing: How many of the m measurements were lost.
        gamma_age: Seconds since the network last brought γ up to date. It is 0 in lockstep, and
            None for a tracking node that has not had a γ from the network yet.
        timestamp: The one that came with the frame, unchanged, or None.
        filled_by: For raw readings, "solver" or "lines": whether x is the solver's, or that of
            straight lines between the readings. Otherwise None.
    """

    frame: int
    x: Array
    support: Mask
    gamma: Array
    std: Array
    noise_var: float
    status: str
    events: tuple[str, ...]
    nodes: int
    converged: bool
    iterations: int
    exchanges: int
    changes: tuple[float, ...] = ()
    error_db: float = math.nan
    fit: str = UNJUDGED
    missing: int = 0
    gamma_age: float | None = 0.0
    timestamp: float | str | None = None
    filled_by: str | None = None


class Feed(Protocol):
    """Called from the state machine, so it must not block."""

    def start(self, run: int) -> list[Estimate]:
        """A run begins, or takes over. Returns the estimates that an earlier process made in it."""

    def next(self) -> tuple[int, Array] | None:
        """The next frame's number and measurements, if they are here."""

    def take(self, estimate: Estimate) -> None: ...
