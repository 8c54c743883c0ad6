"""One array's sound, reduced to how well each grid point fits each time–frequency cell."""

import math
import zlib
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array, Mask, adjoint, power
from cbdsbl.recovery.locating.grid import Band, Grid

FRAME = 0.032  # seconds in one transform, over which speech is steady
_ONSETS = 0.25  # the share of a bin's frames that is kept
_MOST_ONSETS = 60  # in a bin, which bounds a long window's memory
# Onsets in a run: a second's, but fewer with few channels, where one in so many fits any point.
_RUN, _SHORT_RUNS = 15, {2: 1, 3: 5}


class Listener:
    """`sources` is the number of talkers, if it is known. `window` is in seconds."""

    def __init__(
        self,
        microphones: Array,
        rate: float,
        band: Band,
        grid: Grid,
        window: float,
        sources: int | None = None,
    ) -> None:
        self.microphones, self.rate, self.band = microphones, rate, band
        self.grid, self.window, self.sources = grid, window, sources
        self._taper = np.hanning(round(FRAME * rate))
        frequencies = np.fft.rfftfreq(len(self._taper), 1 / rate)
        # Under this taper adjacent bins say much the same.
        self._bins = np.flatnonzero((band[0] <= frequencies) & (frequencies <= band[1]))[::2]
        self._wavenumbers = 2 * math.pi * frequencies[self._bins] / constants.SPEED_OF_SOUND
        self._responses = lru_cache(maxsize=2)(self._responses_of)

    @property
    def fingerprint(self) -> int:
        """Of all that the arrays of one network must have alike."""
        corners = self.grid.place(np.array([[0], [-1]]) % self.grid.shape)
        shared = [*corners.ravel(), *self.grid.shape, self.grid.height, self.window]
        text = " ".join(f"{value:z.3f}" for value in [*shared, self.sources or 0])
        return zlib.crc32(text.encode())

    @property
    def memory(self) -> int:
        """The bytes that a window needs, roughly."""
        onsets = min(2 * _ONSETS * self.window / FRAME, _MOST_ONSETS)
        each = 16 * len(self.microphones) + 12 * onsets
        return round(math.prod(self.grid.shape) * len(self._bins) * each)

    def prepare(self) -> None:
        """Do ahead what would otherwise delay the first window."""
        self._responses(tuple(range(len(self.microphones))))

    def usable(self, sound: Array) -> Mask:
        """The channels of m×samples that are neither lost (NaN) nor constant."""
        return np.asarray(np.ptp(sound, axis=1) > 0)

    def fits(self, sound: Array) -> Array:
        """onsets×runs×n: the squared cosine between each cell and each point's response.

        A run is a group of one bin's onsets.
        """
        usable, size = self.usable(sound), len(self._taper)
        if np.count_nonzero(usable) < 2 or sound.shape[1] < 3 * size:
            return np.empty((1, 0, len(self.grid.cells)), np.float32)
        frames = sliding_window_view(sound[usable], size, axis=1)[:, :: size // 2]
        spectra = np.fft.rfft(frames * self._taper)[..., self._bins].transpose(2, 0, 1)
        white, responses = self._responses(tuple(np.flatnonzero(usable)))
        cells = white @ _onsets(spectra / _channel_gains(spectra)[:, None])
        cells /= np.linalg.norm(cells, axis=1, keepdims=True) + 1e-300
        fits = np.empty((cells.shape[-1], len(cells), responses.shape[1]), np.float32)
        for place, own in enumerate(cells.astype(np.complex64)):
            fits[:, place] = power(own.T @ responses[place].T)
        runs = math.ceil(len(fits) / _SHORT_RUNS.get(len(frames), _RUN))
        length = len(fits) // runs
        return fits[: length * runs].reshape(length, -1, responses.shape[1])

    def _responses_of(self, channels: tuple[int, ...]) -> tuple[Array, Array]:
        """For each bin: the whitener of echo and noise, and the adjoint of the unit responses."""
        microphones, wavenumbers = (
            self.microphones[list(channels)],
            self._wavenumbers[:, None, None],
        )
        gaps = np.linalg.norm(microphones[:, None] - microphones, axis=-1)
        diffuse = np.sinc(wavenumbers * gaps / math.pi)
        white = np.linalg.inv(np.linalg.cholesky(diffuse + np.eye(len(gaps))))
        paths = self.grid.paths(microphones)
        levels = 1.0 if self.grid.area is None else 1 / (paths + 0.01)  # a point may be on a board
        responses = np.empty((len(white), *paths.T.shape), np.complex64)
        for place, wavenumber in enumerate(self._wavenumbers):
            own = white[place] @ (levels * np.exp(-1j * wavenumber * paths))
            responses[place] = adjoint(own / np.linalg.norm(own, axis=0))
        return white, responses


def _channel_gains(spectra: Array) -> Array:
    """Cheap microphones differ in gain, and most cells hold echo, which is as loud at each.

    So every cell counts alike. The loud ones would mistake a near talker's levels for gains.
    """
    levels = power(spectra) + 1e-300
    shares = levels / levels.mean(axis=1, keepdims=True)
    return np.exp(np.log(shares + 1e-3).mean(axis=(0, 2)) / 2)


def _onsets(spectra: Array) -> Array:
    """In each bin, the frames whose power most exceeds that before them: they hold least echo."""
    levels = power(spectra).sum(axis=1)
    before = np.zeros_like(levels)
    for frame in range(1, levels.shape[1]):
        before[:, frame] = (before[:, frame - 1] + levels[:, frame - 1]) / 2
    noise = 3 * np.quantile(levels, 0.1, axis=1, keepdims=True)
    rise = (levels / (before + noise + 1e-300))[:, 2:]  # the first frames have no past
    count = min(max(int(_ONSETS * levels.shape[1]), 2), _MOST_ONSETS)
    return np.take_along_axis(spectra, np.argsort(-rise, axis=1)[:, None, :count] + 2, axis=2)
