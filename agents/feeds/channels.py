"""Finding an array's dead and clipped channels, one window at a time."""

from collections import Counter

import numpy as np

from cbdsbl.errors import log
from cbdsbl.recovery.arrays import Array, Mask

DEAD, CLIPPED = "dead", "clipped"
_DEAD_BELOW = 1e-3  # of its neighbours' power; microphones on one board differ by a few dB
_CLIPPED_SHARE = 0.01  # of a window's samples
_SILENT_STEPS = 8  # a swing of so few quantisation steps is the converter's own noise
_REMEDIES = {DEAD: "Check its wiring.", CLIPPED: "Lower its gain."}


class ChannelCheck:
    """`faults` counts the windows in which each (channel from 1, fault) was found."""

    def __init__(self, array: str) -> None:
        self._array = array
        self.faults: Counter[tuple[int, str]] = Counter()

    def clean(self, sound: Array) -> Array:
        """A copy of m×samples, with NaN in the channels to leave out. Each is logged once."""
        sound = np.array(sound, float, order="C")
        broken = ~np.isfinite(sound).all(axis=1)
        sound[broken] = 0
        if sound.shape[1] < 2 or _is_silent(sound):
            sound[broken] = np.nan
            return sound
        clipped = _clipped(sound)
        dead = _dead(sound.var(axis=1), clipped)
        # Clipping keeps the zero crossings, so it is better than having no pair of channels.
        spared = np.count_nonzero(~dead & ~clipped) < 2
        self._note(dead, DEAD, "It is left out while that lasts")
        self._note(clipped, CLIPPED, "It is left out while that lasts, if two others are sound")
        sound[dead if spared else dead | clipped] = np.nan
        return sound

    def _note(self, channels: Mask, fault: str, action: str) -> None:
        for channel in (np.flatnonzero(channels) + 1).tolist():
            if not self.faults[channel, fault]:
                log.warning(
                    "Channel %d of %d in array %s is %s. %s. %s",
                    channel, len(channels), self._array, fault, action, _REMEDIES[fault],
                )  # fmt: skip
            self.faults[channel, fault] += 1


def _is_silent(sound: Array) -> bool:
    return not any(map(_swings, sound))


def _swings(channel: Array) -> bool:
    steps = abs(np.diff(channel))
    return bool(np.ptp(channel) > _SILENT_STEPS * steps.min(where=steps > 0, initial=np.inf))


def _clipped(sound: Array) -> Mask:
    """Flat tops, at any level, since the gain may have changed after the clipping."""
    at_limit = (sound == sound.max(axis=1)[:, None]) | (sound == sound.min(axis=1)[:, None])
    flat = (at_limit[:, 1:] & (sound[:, 1:] == sound[:, :-1])).mean(axis=1) > _CLIPPED_SHARE
    return np.array([is_flat and _swings(own) for is_flat, own in zip(flat, sound, strict=True)])


def _dead(powers: Array, clipped: Mask) -> Mask:
    """Against the second loudest of three or more, so that one that hums condemns no others."""
    ranked = np.sort(powers[~clipped & (powers > 0)])
    usual = ranked[-2 if len(ranked) > 2 else -1] if len(ranked) else 0.0
    return np.asarray(~clipped & (powers <= _DEAD_BELOW * usual))
