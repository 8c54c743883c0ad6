"""The times of samples in short form: all of them, or the first and last if evenly spaced."""

import numpy as np

from cbdsbl.formats.storage import Array


def shortened(times: Array) -> Array:
    even = np.linspace(times[0], times[-1], len(times))
    rounding = 4 * np.spacing(np.abs(even[[0, -1]]).max())
    return times[[0, -1]] if (np.abs(times - even) <= rounding).all() else times


def in_full(times: Array, count: int) -> Array:
    return times if len(times) == count else np.linspace(times[0], times[-1], count)


def of_part(times: Array, count: int, skip: int, length: int) -> Array:
    """The times of `length` among `count` samples, after the first `skip`."""
    if len(times) == count:
        return shortened(times[skip : skip + length])
    places = np.array([skip, skip + length - 1])
    return np.asarray(times[0] + (times[-1] - times[0]) * places / (count - 1))


def at_rate(rate: float | None, count: int, start: float = 0) -> Array | None:
    return np.array([start, start + (count - 1) / rate]) if rate and 0 < rate < np.inf else None
