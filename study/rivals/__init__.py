"""The decentralized methods that the paper compares CB-DSBL with, batched over trials."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene
from cbdsbl.study.rivals import dcomp, dcsamp, dcsp, drl1, drl2, drlasso, turbobcs
from cbdsbl.study.rivals.traffic import Result


class Rival(NamedTuple):
    """`run(scene, adjacency, k, parameters)` solves a batch, and counts the bytes sent.

    The scene is real with one snapshot, `adjacency` is (trials, nodes, nodes) without self-loops,
    and `parameters` is one of `candidates`.
    """

    candidates: Sequence[Any]
    run: Callable[[Scene, Mask, int, Any], Result]
    told: str  # what it must be given besides y and Φ
    shares: str  # what leaves a node
    caveat: str = ""  # on its count of bytes

    def solve(self, scene: Scene, adjacency: Mask, k: int, parameters: Any) -> tuple[Array, Mask]:
        """Only x and its support, both (trials, nodes, n)."""
        return self.run(scene, adjacency, k, parameters)[:2]


RIVALS = {
    "DCOMP": Rival(dcomp.CANDIDATES, dcomp.run, dcomp.TOLD, dcomp.SHARES),
    "DCOMP+": Rival([dcomp.CAUTIOUS], dcomp.run, dcomp.TOLD, dcomp.SHARES),
    "DCSP": Rival(dcsp.CANDIDATES, dcsp.run, dcsp.TOLD, dcsp.SHARES),
    "DCSP+": Rival(dcsp.STEADIED, dcsp.run, dcsp.TOLD, dcsp.SHARES),
    "DRL-1": Rival(drl1.CANDIDATES, drl1.run, drl1.TOLD, drl1.SHARES),
    "DRL-2": Rival(drl2.CANDIDATES, drl2.run, drl2.TOLD, drl2.SHARES),
    "DR-LASSO": Rival(drlasso.CANDIDATES, drlasso.run, drlasso.TOLD, drlasso.SHARES),
    "Turbo-BCS": Rival(turbobcs.CANDIDATES, turbobcs.run, turbobcs.TOLD, turbobcs.SHARES),
    "DCS-AMP": Rival(dcsamp.CANDIDATES, dcsamp.run, dcsamp.TOLD, dcsamp.SHARES, dcsamp.CAVEAT),
}
