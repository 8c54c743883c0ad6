"""One sensor's answers to a stream, from what the network last agreed and its own frames since."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.recovery.config import NOISE_MODEL, SolverConfig
from cbdsbl.recovery.estimate import Recovered
from cbdsbl.recovery.methods import DEFAULT_METHOD, METHODS
from cbdsbl.recovery.msbl import solve_msbl
from cbdsbl.recovery.sensor import Sensor, prepare
from cbdsbl.recovery.tracking.sparse import Changes, SparseTracker
from cbdsbl.recovery.tracking.spectrum import SpectrumTracker

_MOST_FRAMES_BETWEEN_SEARCHES = 256
_MUCH_BETTER = -20 * math.log10(constants.POOR_ERROR)  # dB: half of the error's amplitude


class _Support(NamedTuple):
    gamma: Array  # zero off the support
    noise_var: float


class _Frame(NamedTuple):
    phi: Array
    y: Array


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
            rows=len(phi), nodes=1, noise_model=NOISE_MODEL,
        )  # fmt: skip
        self._sparse: SparseTracker | None = None
        self._spare: _Support | None = None  # the network's, for when its own fails
        self._last_support: Mask | None = None  # of the latest round
        self._spectrum = SpectrumTracker(phi.shape[1])
        self._expected_db: float | None = None  # the error of a round that beat the spectrum
        self._poor_frames = 0  # in a row, from the spectrum
        self._recent: deque[_Frame] = deque(maxlen=int(constants.MEMORY))  # with no support
        self._unsupported = 0  # frames in a row

    def measured_with(self, phi: Array, y: Array) -> None:
        """For a sensor whose Φ changes: call this before each of the others, with its y."""
        if phi is not self._phi:
            self._phi = phi
            if self._sparse is not None:
                self._sparse.move_to(self._whole_sensor(y))

    def follow(self, y: Array) -> Recovered | None:
        """None if γ does not explain y."""
        if self.compressible:
            return self._follow_spectrum(y)
        followed = None if self._sparse is None else self._sparse.follow(y, self.hints)
        if followed is None:
            return None if self._spare is None else self._try(self._spare, y)
        found, changes = followed
        self.changes.update(changes)
        self._supported()
        return found

    def alone(self, y: Array) -> Recovered:
        """The best answer without the network. Several frames may show a support that one hides."""
        if self._sparse is not None and (followed := self._sparse.follow(y, self.hints, True)):
            self._supported()
            return followed[0]
        return self._keep(y, self._spectrum.estimate(self._sensor(y)))

    def agreed(self, found: Recovered, y: Array, current: bool) -> None:
        """Take what a round found for y. If y is `current`, no later frame has been answered."""
        self.compressible, self._spare = bool(found.compressible), None
        self.helped = not found.poor
        self.hints.clear()
        if self.compressible:
            sensor, self._sparse, self._poor_frames = self._sensor(y), None, 0
            gain = self._spectrum.estimate(sensor).error_db.item() - found.error_db.item()
            self.helped &= gain > _MUCH_BETTER
            self._expected_db = found.error_db.item() if self.helped else None
            if current or not found.poor:
                self._spectrum.learn(found, sensor)
            return
        if found.poor and self._sparse is None and self._given is None:
            return  # its noise would hide any misfit
        self._spare, before = _support_of(found), self._last_support
        self._last_support = found.support
        # Frames of unlike supports in one round look like noise. So more noise is believed only
        # when two rounds agree on the support.
        believed = not found.poor and (before is None or _alike(before, found.support))
        if self._sparse is not None and not believed:
            noise_var = min(self._spare.noise_var, self._sparse.noise_var)
            self._spare = self._spare._replace(noise_var=noise_var)
        if current and not found.poor:
            self._sparse = SparseTracker(self._whole_sensor(y), *self._spare)
            if believed:
                self._sparse.accept_residual(y)
            self._supported()

    def state(self) -> dict[str, Array]:
        state = {"compressible": np.array(self.compressible), **self._spectrum.state()}
        kept = self._spare if self._sparse is None else _Support(*self._sparse.support())
        if kept is not None:
            state |= {"support.gamma": kept.gamma, "support.noise_var": np.array(kept.noise_var)}
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        self.compressible = state["compressible"].item()
        self._spectrum.restore(state)
        if "support.gamma" in state:
            self._spare = _Support(state["support.gamma"], state["support.noise_var"].item())

    def _follow_spectrum(self, y: Array) -> Recovered | None:
        """Stale if far behind a round that was far ahead, or if it is poor for a whole memory."""
        found = self._spectrum.estimate(self._sensor(y))
        self._poor_frames = self._poor_frames + 1 if found.poor else 0
        if self._expected_db is not None and found.error_db > self._expected_db + _MUCH_BETTER:
            return None
        return None if self._poor_frames >= constants.MEMORY else self._keep(y, found)

    def _keep(self, y: Array, found: Recovered) -> Recovered:
        """The spectrum's answer stands, unless this and the frames before it show a support."""
        self._spectrum.keep()
        if not found.std.any():  # a y of zeros
            return found
        if self._recent and self._recent[0].y.shape[1] != y.shape[1]:
            self._recent.clear()
        self._recent.append(_Frame(self._phi, y))
        self._unsupported += 1
        return (self._search(y) if self._search_is_due() else None) or found

    def _try(self, support: _Support, y: Array) -> Recovered | None:
        sensor = self._whole_sensor(y)
        if sensor.silent:
            return None
        trial = SparseTracker(sensor, *support)
        if (followed := trial.follow(y, self.hints)) is None:
            return None
        self._sparse, self.compressible = trial, False
        self._supported()
        return followed[0]

    def _supported(self) -> None:
        self.hints.clear()
        if self._unsupported:
            self._recent.clear()
            self._unsupported = 0

    def _search_is_due(self) -> bool:
        """After 1, 2, 4, … frames. A few cannot overrule the network, or tell tail from noise."""
        count = self._unsupported
        if (self.compressible or self._given is None) and count < constants.MEMORY:
            return False
        return count & (count - 1) == 0 or count % _MOST_FRAMES_BETWEEN_SEARCHES == 0

    def _search(self, y: Array) -> Recovered | None:
        """Solve the recent frames for one support: as snapshots, or as sensors if Φ changes."""
        frames = list(self._recent)
        if all(frame.phi is self._phi for frame in frames):
            lost = np.isnan(y).any(axis=1)
            usable = [frame.y for frame in frames if not np.isnan(frame.y[~lost]).any()]
            frames = [_Frame(self._phi, np.hstack(usable))]
        rows = sum(len(frame.y) for frame in frames) / len(frames)
        config = replace(self._lone, rows=rows, nodes=len(frames))
        phis, ys = zip(*frames, strict=True)
        found = solve_msbl(phis, ys, [self._given] * len(frames), config).sensors[-1]
        if found.poor or found.compressible:
            return None
        return self._try(_support_of(found), y)

    def _sensor(self, y: Array) -> Sensor:
        return prepare(self._phi, y, self._given, precondition=True)

    def _whole_sensor(self, y: Array) -> Sensor:
        """With every row of Φ, since later frames may have those that this one lacks."""
        return self._sensor(np.where(np.isnan(y), 0, y))


def _alike(one: Mask, other: Mask) -> bool:
    return bool(4 * np.count_nonzero(one ^ other) <= np.count_nonzero(one | other))


def _support_of(found: Recovered) -> _Support:
    """An index that this sensor does not hear gets the mean."""
    gamma = found.prior * found.support
    mean = gamma.sum() / max(np.count_nonzero(gamma), 1) or 1.0
    return _Support(np.where(gamma > 0, gamma, mean) * found.support, found.noise_var.item())
