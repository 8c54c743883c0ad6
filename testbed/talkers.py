"""Four boards in a made-up room, and talkers for them to find."""

from collections.abc import Mapping, Sequence

import numpy as np

from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.rooms import Room, board, voice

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


def are_at(found: Array, places: Sequence[tuple[float, float]], within: float = 0.3) -> bool:
    """Whether the rows of x and y are these places, and no others."""
    gaps = np.linalg.norm(found[:, None, :2] - np.reshape(places, (-1, 2)), axis=-1)
    return len(found) == len(places) and bool((gaps.min(axis=0, initial=np.inf) < within).all())
