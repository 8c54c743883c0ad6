"""One sensor's answers to a stream, from what the network last agreed and its own frames since."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, power
from cbdsbl.recovery.config import NOISE_MODEL, SolverConfig
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.judge import judge
from cbdsbl.recovery.methods import DEFAULT_METHOD, METHODS
from cbdsbl.recovery.msbl import solve_msbl
from cbdsbl.recovery.noise import chance_limit
from cbdsbl.recovery.sensor import Sensor, prepare
from cbdsbl.recovery.tracking.known import Changes, Followed, Known
from cbdsbl.recovery.tracking.snapshots import follow_levels
from cbdsbl.recovery.tracking.sparse import SparseTracker
from cbdsbl.recovery.tracking.spectrum import SpectrumTracker

_MOST_FRAMES_BETWEEN_SEARCHES = 256
_MUCH_BETTER = 6.0  # dB: half of the error's amplitude


class Tracker:
    """Call `follow` for each frame. If it has no answer, bring it an `agreed` γ, or call `alone`.

    Every y is (m, T), in the user's units.
    """

    def __init__(self, phi: Array, noise_var: float | None, config: SolverConfig) -> None:
        self.compressible = False  # as the network last found the signal
        self.helped = False  # the latest round did what this sensor could not
        self.hints: Changes = {}  # that other nodes have seen since this one's last frame
        self.changes: Changes = {}  # that this node has seen, for the caller to take
        self._phi, self._given = phi, noise_var
        method = METHODS[DEFAULT_METHOD]
        self._lone = replace(
            config, method=method, tol=method.tol, precondition=True, learn_noise=noise_var is None,
            noise_model=NOISE_MODEL,
        )  # fmt: skip
        self._known: Known | None = None  # from the latest round, until `_sparse` starts from it
        self._sparse: SparseTracker | None = None
        self._heard = np.zeros(phi.shape[1], bool)  # in frames with many snapshots
        self._jumps, self._stays = 0.5, 0.5  # recent frames with a new support, and without
        self._credit = constants.MEMORY * constants.DOUBT_PER_FRAME  # for doubt in answers
        self._spectrum = SpectrumTracker(phi.shape[1])
        self._gamma: Array | None = None  # of the latest round
        self._expected_db = math.inf  # the error of a round that beat the spectrum
        self._poor_frames = self._unsupported = 0  # in a row, from the spectrum
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=int(constants.MEMORY))  # Φ and y

    def measured_with(self, phi: Array, y: Array) -> None:
        """For a sensor whose Φ changes: call this before each of the others, with its y."""
        if phi is not self._phi:
            self._phi = phi
            if self._sparse is not None:
                self._sparse.move_to(self._sensor(np.nan_to_num(y)))

    def follow(self, y: Array) -> Recovered | None:
        """None if this sensor is unsure of the answer."""
        if self.compressible:
            return self._follow_spectrum(y)
        for followed, sparse in self._trials(y):
            found, allowed = followed.found, self._credit + constants.DOUBT_PER_FRAME
            sure = followed.stale <= constants.UNSURE and followed.doubt <= allowed
            if (sure and not found.poor) or found.missing == len(y):  # no round can help the latter
                self._credit = min(allowed - followed.doubt, constants.MEMORY)
                self.changes.update(followed.changes)
                return self._take(found, sparse)
        return None

    def alone(self, y: Array) -> Recovered:
        """The best answer without the network. Several frames may show a support that one hides."""
        if (found := self.follow(y)) is not None:
            return found
        for followed, sparse in self._trials(y):
            if followed.stale < 1 / 2:
                error_db, poor = map(np.array, judge(0.0, 0.0, unfounded=True))
                return self._take(followed.found._replace(error_db=error_db, poor=poor), sparse)
        return self._keep(y, self._spectrum.estimate(self._sensor(y)))

    def agreed(self, found: Recovered, y: Array, current: bool) -> None:
        """Take what a round found for y. If y is `current`, no later frame has been answered."""
        self.compressible, self._gamma = bool(found.compressible), found.gamma
        self.hints.clear()
        sensor, before = self._sensor(y), self._latest()
        if self.compressible:
            gain = self._spectrum.estimate(sensor).error_db.item() - found.error_db.item()
            self._known, self._sparse, self._poor_frames = None, None, 0
            self.helped = not found.poor and gain > _MUCH_BETTER
            self._expected_db = found.error_db.item() if self.helped else math.inf
            if current or not found.poor:
                self._spectrum.learn(found, sensor)
            return
        # A poor answer that explains most of y is still more than this sensor would find.
        self.helped = not found.poor or (found.prior_noise * sensor.rows).item() < 1 / 2
        self._known, self._heard = _known_from(found, sensor), np.zeros_like(self._heard)
        if before is not None:
            self._known = self._known._replace(heard=self._known.heard | before.heard)
            common = np.count_nonzero(before.support & found.support)
            self._count(jumped=bool(2 * common < np.count_nonzero(found.support)))
        if current and not found.poor:
            self._sparse = None

    def state(self) -> dict[str, Array]:
        state = {"compressible": np.array(self.compressible), **self._spectrum.state()}
        if (known := self._latest()) is not None:
            state["support.gamma"], state["support.in_use"] = known.levels, known.support
            state["support.noise_var"] = np.array(known.noise_var)
            state["support.heard"] = known.heard
        gamma = self._gamma if known is None else known.gamma
        return state if gamma is None else state | {"shared": gamma}

    def restore(self, state: Mapping[str, Array]) -> None:
        """Release 29cf3df stored no `shared`, `support.in_use` or `support.heard`."""
        self.compressible, self._gamma = state["compressible"].item(), state.get("shared")
        self._spectrum.restore(state)
        if (levels := state.get("support.gamma")) is not None:
            support, gamma = state.get("support.in_use", levels > 0), state.get("shared", levels)
            heard = state.get("support.heard", levels > 0)
            self._known = Known(support, gamma, levels, state["support.noise_var"].item(), heard)

    def _latest(self) -> Known | None:
        return self._known or (None if self._sparse is None else self._sparse.known())

    def _trials(self, y: Array) -> Iterator[tuple[Followed, SparseTracker | None]]:
        """Accounts of y: by the latest round, by this sensor's own past, and at another gain."""
        if y.shape[1] >= max(len(y), 2):
            if (known := self._latest()) is not None:
                followed, self._heard = follow_levels(
                    self._sensor(y), known, self._heard, self._lone
                )
                yield followed, None
            return
        hazard, own = math.log(self._jumps / self._stays), self._sparse
        if self._known is not None and not (sensor := self._sensor(np.nan_to_num(y))).silent:
            trial = SparseTracker(sensor, self._known)
            yield trial.follow(y, self.hints, hazard), trial
        if own is not None:
            trial = copy(own)
            yield trial.follow(y, self.hints, hazard), trial
            if not (sensor := self._sensor(np.nan_to_num(y))).silent:
                trial = SparseTracker(sensor, own.known(y))
                yield trial.follow(y, self.hints, hazard), trial

    def _take(self, found: Recovered, sparse: SparseTracker | None) -> Recovered:
        if sparse is not None:
            self._sparse = sparse
            if self._known is not None and sparse.began_with is self._known:
                self._known = None
        self.compressible, self._unsupported = False, 0
        self.hints.clear()
        self._recent.clear()
        self._count(jumped=False)
        return found

    def _count(self, jumped: bool) -> None:
        kept = 1 - constants.FALSE_ALARM
        self._jumps = max(self._jumps * kept + jumped, 0.5)
        self._stays = max(self._stays * kept + (not jumped), 0.5)

    def _follow_spectrum(self, y: Array) -> Recovered | None:
        """Stale if far behind a round that was far ahead, or if it is poor for a whole memory."""
        found = self._spectrum.estimate(self._sensor(y))
        self._poor_frames = self._poor_frames + 1 if found.poor else 0
        behind = found.error_db > self._expected_db + _MUCH_BETTER
        return None if behind or self._poor_frames >= constants.MEMORY else self._keep(y, found)

    def _keep(self, y: Array, found: Recovered) -> Recovered:
        """The spectrum's answer stands, unless this and the frames before it show a support."""
        self._spectrum.keep()
        if found.std.any():  # y is not all zero
            self._recent.append((self._phi, y))
            count = self._unsupported = self._unsupported + 1
            # After 1, 2, 4, … frames. A few cannot overrule the network, or tell tail from noise.
            least = constants.MEMORY if self.compressible or self._given is None else 1
            due = count & (count - 1) == 0 or count % _MOST_FRAMES_BETWEEN_SEARCHES == 0
            if due and count >= least and (searched := self._search(y)) is not None:
                return searched
        return found if self._gamma is None else found._replace(gamma=self._gamma)

    def _search(self, y: Array) -> Recovered | None:
        """Solve the recent frames for one support: as snapshots, or as sensors if Φ changes."""
        phis, ys = zip(*(each for each in self._recent if each[1].shape[1] == y.shape[1]))  # noqa: B905
        if all(phi is self._phi for phi in phis):
            present = ~np.isnan(y).any(axis=1)
            phis, ys = phis[:1], (np.hstack([e for e in ys if not np.isnan(e[present]).any()]),)
        config = replace(self._lone, rows=sum(map(len, ys)) / len(ys), nodes=len(ys))
        found = solve_msbl(phis, ys, [self._given] * len(ys), config).sensors[-1]
        if found.poor or found.compressible:
            return None
        before = self._known, self.compressible
        self._known = _known_from(found, prepare(phis[-1], ys[-1], self._given, True))
        self.compressible = False
        if (followed := self.follow(y)) is None:
            self._known, self.compressible = before
        return followed

    def _sensor(self, y: Array) -> Sensor:
        return prepare(self._phi, y, self._given, precondition=True)


def _known_from(found: Recovered, sensor: Sensor) -> Known:
    noise_var = found.prior_noise.item() * sensor.y_unit.item() * sensor.y_unit.item()
    stale = 0.0 if found.poor else -math.inf
    # An index may end before the next frame, so the round's own frame must count as hearing it.
    by_chance = chance_limit(np.array(sensor.snapshots), len(found.support)) * found.std**2
    heard = found.support & (power(found.x).mean(axis=-1) > by_chance)
    return Known(found.support, found.gamma, found.prior * found.support, noise_var, heard, stale)
