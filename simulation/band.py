"""The demos' scene: radios watch one band, and each hears every transmitter at its own level."""

from typing import NamedTuple, Self

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask
from cbdsbl.simulation.scenes import Scene, draw_scene, observe

RADIOS, CHANNELS, SAMPLES, SNAPSHOTS, TRANSMITTERS = 8, 64, 8, 256, 6
SHOWN = 0  # the radio that the demos follow; a wall stands between it and the first transmitter
_MEAN_DB, _SPREAD_DB, _WALLED_DB = 20, 10, -30  # over the noise


class Band(NamedTuple):
    phi: Array  # radios × samples × channels
    channels: Array  # of each transmitter
    levels: Array  # radios × transmitters, in dB over the noise

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Self:
        phi = draw_scene(rng, nodes=RADIOS, n=CHANNELS, m=SAMPLES, is_complex=True).phi[0]
        levels = rng.normal(_MEAN_DB, _SPREAD_DB, (RADIOS, TRANSMITTERS))
        levels[SHOWN, 0] = _WALLED_DB
        return cls(phi, rng.choice(CHANNELS, TRANSMITTERS, replace=False), levels)

    @property
    def occupied(self) -> Mask:
        return np.isin(np.arange(CHANNELS), self.channels)

    @property
    def hidden(self) -> int:
        """The channel that the shown radio cannot hear."""
        return int(self.channels[0])

    def retuned(self, rng: np.random.Generator, count: int) -> Self:
        """So many transmitters move to free channels. They stay in place, and keep their levels."""
        channels, moving = self.channels.copy(), rng.choice(TRANSMITTERS, count, replace=False)
        channels[moving] = rng.choice(np.flatnonzero(~self.occupied), count, replace=False)
        return self._replace(channels=channels)

    def frame(self, rng: np.random.Generator) -> Scene:
        """One trial, of Gaussian signals in unit noise."""
        sent = rng.standard_normal((RADIOS, TRANSMITTERS, 2 * SNAPSHOTS)).view(complex) / 2**0.5
        x = np.zeros((1, RADIOS, CHANNELS, SNAPSHOTS), complex)
        x[0][:, self.channels] = 10 ** (self.levels[..., None] / 20) * sent
        return observe(rng, self.phi[None], x, 1.0)
