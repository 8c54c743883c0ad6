"""The options that shape a plan and a run."""

from dataclasses import replace
from typing import Annotated

from cbdsbl.cli.shared.options import flag, grouped, option, split_names
from cbdsbl.coordinator.settings import MODES, Settings, Timeouts
from cbdsbl.recovery.methods import DEFAULT_METHOD, METHODS

_DEFAULT = Settings()
_PEER, _ROUND, _FRAME = (f"{usual:g}, or by a live array's window" for usual in Timeouts())
_Ids = list[str] | None


def network_settings(
    rho: Annotated[float | None, option("ADMM's ρ.", shown="planned")] = None,
    bridges: Annotated[_Ids, option("The working bridges, as a,b.", "IDS", "planned")] = None,
    bridge_only: Annotated[_Ids, option("Sites that have no node.", "IDS")] = None,
    redundancy: Annotated[int, option("Lost bridges that standbys make up for.")] = 1,
    masked: Annotated[bool, flag("--masked", "Let a bridge learn only its group's sum.")] = False,
    allow_exposed: Annotated[
        bool, flag("--allow-exposed", "Go on where a group is too small to hide a node.")
    ] = False,
) -> Settings:
    return Settings(
        rho=rho,
        bridges=split_names(bridges, "--bridges"),
        bridge_only=split_names(bridge_only, "--bridge-only") or (),
        redundancy=redundancy,
        masked=masked,
        allow_exposed=allow_exposed,
    )


@grouped("network", network_settings)
def plan_settings(
    *,
    method: Annotated[str, option("The update of γ.", "|".join(METHODS))] = DEFAULT_METHOD,
    network: Settings,
) -> Settings:
    return replace(network, method=method)


@grouped("planning", plan_settings)
def run_settings(
    planning: Settings,
    mode: Annotated[
        str, option("Solve each frame together, or answer at once.", "|".join(MODES))
    ] = _DEFAULT.mode,
    budget: Annotated[
        float | None, option("The most that a tracking site sends.", "BYTES_PER_SECOND", "no cap")
    ] = None,
    frame_rate: Annotated[
        float | None, option("Frames a second at which nodes play files.", "HZ", "at once")
    ] = None,
    max_iter: Annotated[int, option("Most iterations per frame.")] = _DEFAULT.max_iter,
    tol: Annotated[float | None, option("Change of γ at which to stop.", shown="by method")] = None,
    admm_iter: Annotated[int | None, option("Exchanges per iteration.", shown="by method")] = None,
    precondition: Annotated[bool, option("Bring the nodes to one scale.")] = True,
    peer_timeout: Annotated[
        float | None, option("Seconds of silence after which a peer is lost.", shown=_PEER)
    ] = None,
    round_timeout: Annotated[
        float | None, option("Seconds that a node may compute for one exchange.", shown=_ROUND)
    ] = None,
    frame_timeout: Annotated[
        float | None,
        option("Seconds to wait for a node's frame; in track mode, for a fresh γ.", shown=_FRAME),
    ] = None,
    cold_start: Annotated[
        bool, flag("--cold-start", "Never start a frame from the last one's γ.")
    ] = False,
) -> Settings:
    return replace(
        planning,
        mode=mode,
        budget=budget,
        frame_rate=frame_rate,
        max_iter=max_iter,
        tol=tol,
        admm_iter=admm_iter,
        precondition=precondition,
        peer_timeout=peer_timeout,
        round_timeout=round_timeout,
        frame_timeout=frame_timeout,
        cold_start=cold_start,
    )
