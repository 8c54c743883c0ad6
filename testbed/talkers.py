"""The made-up room's boards and talkers, and a check on what was found there."""

from collections.abc import Sequence

import numpy as np

from cbdsbl.recovery.arrays import Array
from cbdsbl.simulation.rooms import AREA, BOARDS, HEIGHT, PLACES, RATE, record

__all__ = ["AREA", "BOARDS", "HEIGHT", "PLACES", "RATE", "are_at", "record"]


def are_at(found: Array, places: Sequence[tuple[float, float]], within: float = 0.3) -> bool:
    """Whether the rows of x and y are these places, and no others."""
    gaps = np.linalg.norm(found[:, None, :2] - np.reshape(places, (-1, 2)), axis=-1)
    return len(found) == len(places) and bool((gaps.min(axis=0, initial=np.inf) < within).all())
