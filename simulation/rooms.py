"""A made-up room with made-up voices, for trying out locating with nothing to download."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array

_FORMANTS = (300, 900), (900, 2400), (2400, 3400), (3400, 5000)  # Hz
_ORDER = 3  # walls that an echo may have met
_LONGEST_ECHO = 0.1  # seconds


class Room(NamedTuple):
    """A box with a corner at the origin."""

    size: tuple[float, float, float] = (6.0, 5.0, 2.8)
    reflection: float = 0.6  # the share of the amplitude that a wall returns

    def hear(self, sound: Array, place: Array, microphones: Array, rate: float) -> Array:
        """Samples × microphones, from the talker and its mirror images in the walls."""
        turns = np.array(list(product(range(-_ORDER, _ORDER + 1), repeat=3)))
        turns = turns[abs(turns).sum(axis=1) <= _ORDER]
        images = turns * self.size + np.where(turns % 2, self.size - place, place)
        paths = np.linalg.norm(images[:, None] - microphones, axis=-1)
        levels = self.reflection ** abs(turns).sum(axis=1, keepdims=True) / paths
        taps = 2 * round(_LONGEST_ECHO * rate / 2)
        delays = paths / constants.SPEED_OF_SOUND
        phases = np.exp(-2j * np.pi * np.fft.rfftfreq(taps, 1 / rate)[:, None, None] * delays)
        response = np.fft.irfft((phases * levels * (delays < _LONGEST_ECHO)).sum(axis=1), axis=0)
        size = 1 << (len(sound) + taps).bit_length()
        spectrum = np.fft.rfft(sound, size)[:, None] * np.fft.rfft(response, size, axis=0)
        return np.fft.irfft(spectrum, axis=0)[: len(sound)]


def board(x: float, y: float, heading: float = 0.0, count: int = 4, radius: float = 0.045) -> Array:
    """A level circle of microphones, 1.2 m up. The first lies `heading` degrees from the x axis."""
    angles = np.radians(heading) + 2 * np.pi * np.arange(count) / count
    return np.column_stack(
        [x + radius * np.cos(angles), y + radius * np.sin(angles), [1.2] * count]
    )


def voice(rng: np.random.Generator, seconds: float, rate: float) -> Array:
    """Syllables of unit power: a buzz with some breath, through resonances drawn for each."""
    pitch, length = rng.uniform(95, 230), round(seconds * rate)
    syllables: list[Array] = []
    while sum(map(len, syllables)) < length:
        time = np.linspace(0, 1, round(rng.uniform(0.1, 0.22) * rate))
        cycles = (
            np.cumsum(pitch * rng.uniform(0.9, 1.1) * (1 + rng.uniform(-0.1, 0.1) * time)) / rate
        )
        buzz = np.diff(np.floor(cycles), prepend=0) + 0.02 * rng.standard_normal(len(time))
        hertz = np.fft.rfftfreq(len(time), 1 / rate)
        shape = sum(1 / (1 + ((hertz - rng.uniform(*span)) / 150) ** 2) for span in _FORMANTS)
        syllable = np.fft.irfft(np.fft.rfft(buzz) * (shape + 0.05), len(time))
        syllables += [syllable * np.sin(np.pi * time), np.zeros(round(rng.uniform(0, 0.1) * rate))]
    sound = np.concatenate(syllables)[:length]
    return sound / sound.std()


RATE, HEIGHT, AREA = 16_000, 1.3, (1.0, 5.0, 1.0, 4.0)
BOARDS = {
    "a": board(2.5, 0.5, 10),
    "b": board(5.5, 2.2, 40),
    "c": board(3.4, 4.5, 75),
    "d": board(0.5, 2.8, 20),
}
PLACES = (1.8, 1.7), (4.3, 3.2), (4.1, 1.4)


def record(
    rng: np.random.Generator,
    places: Sequence[tuple[float, float]],
    seconds: float = 1.0,
    boards: Mapping[str, Array] = BOARDS,
    rate: int = RATE,
) -> dict[str, Array]:
    """Samples × channels for each board, within ±1, with noise about 30 dB under a talker."""
    voices = [(voice(rng, seconds, rate), np.array([*place, HEIGHT])) for place in places]
    sounds = {}
    for name, microphones in boards.items():
        noise = 0.02 * rng.standard_normal((round(seconds * rate), len(microphones)))
        sounds[name] = 0.02 * sum((Room().hear(*each, microphones, rate) for each in voices), noise)
    return sounds
