"""The model for talkers: each time–frequency cell comes from one of them, or from no direction.

An array offers, for every grid point, the evidence that a talker there adds to those found so
far. Around a talker that was found, it offers the evidence for each point in that one's stead. So
one mean says where the next talker is, where each earlier one is best put, and which are needless.

Echo bends a talker's direction alike throughout one bin, and differently in each bin and at each
array. So a talker is told from an echo by how widely it is heard, and not by how often: a run of
one bin's cells counts only by its best, and the mean over the arrays is of square roots.
"""

import math
import struct
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.config import CLUTTER, LEVELS, NO_PRUNING, NOISE, values
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.judge import Verdict, judge
from cbdsbl.recovery.locating.listener import Listener

MOST_TALKERS = 16
_REACH = 2  # grid steps within which a talker is placed again
_WIRE_SCALE = 32.0  # of an evidence from 0 to 1
_PRUNE_BELOW = 0.9  # of the threshold, which leaves room for a talker to move
_STAGE = struct.Struct(">H")  # heads a ballot, so that the latest is the greatest


class Talkers:
    """For one window of m×samples. Evidence is a share of what a talker with no echo would give.

    `prune_margin` is the bridges', if they may prune: a mean of some arrays is no ground for it.
    """

    own_levels, check_every = False, 1
    checks_first = loose = coarse = False

    def __init__(self, listener: Listener, sound: Array, prune_margin: float | None = None) -> None:
        self.ballot, self._prune_margin = b"", prune_margin
        self._grid, self._wanted = listener.grid, listener.sources
        self._channels = int(np.count_nonzero(listener.usable(sound)))
        self._missing, self._fits = len(sound) - self._channels, listener.fits(sound)
        self._evidence = self._evidence_of(self._fits, constants.DIRECT_MISMATCH)
        self._alone = self._gains(slice(None), [])
        self._map, self._least = np.zeros(len(self._alone)), 0.0
        self._first_map: Array | None = None  # before any talker has taken its cells
        self._found: list[int] = []
        self._tried: list[set[int]] = []  # the sets of talkers before this one
        self._settled = self._has_voted = False
        self._stage = 0

    def successor(self, told: bool) -> "Talkers":
        return self

    def propose(self, nodes: int) -> Array:
        if self._settled and not self._has_voted:
            self._vote()
        found, proposal = self._found, np.zeros(len(self._map) + LEVELS)
        values(proposal)[:] = self._gains(slice(None), found) if found else self._alone
        for talker, near in zip(found, self._surroundings(), strict=True):
            proposal[near] = self._around(talker, near)
        # A talker must add more than chance does, and more than the loudest one's echo might.
        proposal[NOISE] = self._chance(nodes) if self._wanted else self._audible(nodes)
        if found and self._first_map is not None:
            proposal[NOISE] = max(self._chance(nodes), constants.ECHO_SHARE * self._first_map.max())
        proposal = _WIRE_SCALE * np.sqrt(proposal)
        proposal[CLUTTER] = NO_PRUNING
        # Each talker that joins leaves a point less to add, so one that has fallen short stays so.
        if self._prune_margin is not None and self._wanted is None:
            proposal[CLUTTER] = _PRUNE_BELOW * proposal[NOISE] + self._prune_margin
        return proposal

    def accepts(self, average: Array, active: Mask | None) -> bool:
        return True

    def adopt(self, agreed: Array, active: Mask | None) -> None:
        self._map = gains = _evidence_in(values(agreed))
        least, free = float(_evidence_in(agreed[NOISE])), gains.copy()
        self._least = least
        if self._first_map is None:
            self._first_map = gains
        found = []
        for near in self._surroundings():
            found.append(int(near[gains[near].argmax()]))
            free[near] = 0
        moved = any(
            self._grid.steps_from(a)[b] > 1 for a, b in zip(found, self._found, strict=True)
        )
        following = self._following(found, int(free.argmax()), free.max(), least)
        self._tried.append(set(self._found))
        self._stage += 1
        ends = set(following) in self._tried or self._stage > 2 * MOST_TALKERS
        self._settled = ends or (following == found and not moved)
        self._has_voted &= self._settled
        self._found = found if ends else following

    def change(self, others: Array | None) -> float:
        return float(not self._settled)

    def has_settled(self, change: float) -> bool:
        return self._settled

    def resume(self, state: Array, active: Mask | None) -> "Talkers":
        self._map = _evidence_in(values(state))
        return self

    def conclude(self, nodes: int) -> tuple[Recovered, None]:
        """x has a row for each talker: its place, and then its evidence."""
        while (table := self._read_ballot()) is None:  # no other array has a word on this window
            self.ballot, self._has_voted = b"", False
            self.adopt(self.propose(1), None)
        found = table[:, 0].astype(int).tolist()
        support = np.isin(np.arange(len(self._map)), found)
        error_db, poor = self._verdict(found, nodes)
        shown = self._map if self._first_map is None else self._first_map
        nothing = np.zeros(1)
        recovered = Recovered(
            table[:, 1:], support, np.maximum(shown, 0), 0 * self._map, nothing,
            np.array(error_db), np.array(poor), np.array(self._missing), np.array(False), nothing,
            nothing,
        )  # fmt: skip
        return recovered, None

    def _verdict(self, found: list[int], nodes: int) -> Verdict:
        """An array that was turned or moved hears a talker clearly, but not where the others do.

        It may bring in a talker of its own, so only those count that the others would find too.
        """
        backed = []
        for talker in found:
            (gain,) = self._gains(np.array([talker]), [other for other in found if other != talker])
            others = nodes * math.sqrt(self._map[talker]) - math.sqrt(gain)
            if others >= (nodes - 1) * math.sqrt(self._least):
                backed.append(talker)
        cells = self._fits[..., 0].size
        shared = self._explained(backed, constants.DIRECT_MISMATCH).sum() / (cells or 1)
        own = np.maximum(self._evidence, 0).sum(axis=(0, 1)).max() / (cells or 1)
        chance = _chance_evidence(self._channels, 1, cells, len(self._map), 1)
        own *= own > 2 * chance and bool(backed) and nodes > 1
        return judge(max(float(own - shared), 0), float(shared), approximate=True)

    def _following(self, found: list[int], best: int, gain: float, least: float) -> list[int]:
        """The talkers after one leaves or one joins. A given count holds once anyone is heard."""
        weakest = min(found, key=self._map.__getitem__, default=None)
        rest = [talker for talker in found if talker != weakest]
        if weakest is None:
            return [best] if gain > least else []
        if self._wanted is None and self._map[weakest] < least:
            return rest
        if len(found) < (self._wanted or MOST_TALKERS):
            return [*found, best] if gain > (0 if self._wanted else least) else found
        return [*rest, best] if gain > self._map[weakest] else found

    def _surroundings(self) -> list[Array]:
        """For each talker, the points within reach that are nearest to it."""
        steps = np.array([self._grid.steps_from(talker) for talker in self._found])
        return [
            np.flatnonzero((own <= _REACH) & (steps.argmin(axis=0) == place))
            for place, own in enumerate(steps)
        ]

    def _around(self, talker: int, near: Array) -> Array:
        """A run's best cell says whether a talker is there, and all its cells help to say where."""
        others = [other for other in self._found if other != talker]
        gains, taken = self._gains(near, others), self._explained(others, constants.DIRECT_MISMATCH)
        fits = np.maximum(self._evidence[..., near] - taken[..., None], 0).sum(axis=(0, 1))
        scale = gains[near == talker] / (fits[near == talker] + 1e-30)
        return np.minimum((gains + scale * fits) / 2, 1)

    def _gains(self, points: Array | slice, others: list[int]) -> Array:
        """Echo scatters a talker's cells, so those that lie roughly its way count as its own."""
        taken = np.maximum(
            self._explained(others, constants.DIRECT_MISMATCH),
            self._explained(others, constants.ECHO_MISMATCH),
        )
        evidence = self._evidence[..., points]
        best = np.zeros(evidence.shape[1:], np.float32)
        for onset, before in zip(evidence, taken, strict=True):
            np.maximum(best, onset - before[:, None], out=best)
        return best.sum(axis=0, dtype=float) / (len(best) or 1)

    def _chance(self, nodes: int) -> float:
        return _chance_evidence(self._channels, *self._fits.shape, nodes)

    def _audible(self, nodes: int) -> float:
        """What the first talker needs. Real noise is less even in direction than chance assumes."""
        chance = self._chance(nodes)
        return chance + max(chance, constants.UNEVEN_NOISE * len(self._fits))

    def _explained(self, talkers: list[int], mismatch: float) -> Array:
        return self._evidence_of(self._fits[..., talkers], mismatch).max(axis=-1, initial=0)

    def _evidence_of(self, fits: Array, mismatch: float) -> Array:
        return _cell_evidence(fits, mismatch, max(self._channels, 2))

    def _vote(self) -> None:
        """On a sparse graph the nodes' means differ a little, so all take one node's answer."""
        rows = [
            [talker, *self._grid.peak_near(self._map, talker), self._map[talker]]
            for talker in sorted(self._found, key=lambda talker: -self._map[talker])
        ]
        own = _STAGE.pack(self._stage) + np.array(rows, "<f4").tobytes()
        self.ballot, self._has_voted = max(self.ballot, own), True

    def _read_ballot(self) -> Array | None:
        body, width = self.ballot[_STAGE.size :], len(self._grid.shape) + 2
        if len(self.ballot) < _STAGE.size or len(body) % (4 * width):
            return None
        table = np.frombuffer(body, "<f4").reshape(-1, width).astype(float)
        on_grid = (table[:, 0] >= 0) & (table[:, 0] < len(self._map))
        return table if np.isfinite(table).all() and on_grid.all() else None


def _cell_evidence(fits: Array, mismatch: float, channels: int) -> Array:
    """The log likelihood of a cell's direction, for a talker against none, over its greatest.

    A cell is a normal vector of unknown power, so its direction is an angular central Gaussian.
    """
    greatest = -(channels - 1) * math.log(constants.DIRECT_MISMATCH)
    evidence = np.log1p((mismatch - 1) * fits)
    evidence *= -channels / greatest
    evidence += math.log(mismatch) / greatest
    return evidence


def _evidence_in(agreed: Array) -> Array:
    return (np.maximum(agreed, 0) / _WIRE_SCALE) ** 2


@lru_cache(maxsize=64)
def _chance_evidence(channels: int, onsets: int, runs: int, n: int, nodes: int) -> float:
    """The evidence that noise gives any of n points only by a false alarm."""
    if not runs:
        return 0.0
    # The quantiles of a run's best fit, each being a Beta(1, m − 1).
    levels = np.linspace(0, 1, 20_000, endpoint=False) ** (1 / onsets)
    fits = 1 - (1 - levels) ** (1 / (channels - 1))
    evidence = np.maximum(_cell_evidence(fits, constants.DIRECT_MISMATCH, channels), 0)
    limit = -NormalDist().inv_cdf(constants.FALSE_ALARM / n)
    return float(evidence.mean() + limit * evidence.std() / math.sqrt(runs * nodes))
