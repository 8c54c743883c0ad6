"""Readings that have times of their own, as channels on one grid."""

from typing import NamedTuple

import numpy as np

from cbdsbl.formats.storage import Array

_NEAR = 0.1  # of a step: a reading this near a point of the grid is taken as it is
_FAR = 10  # usual moves of a series: readings of one time that differ by more are two series
_LEVELS = 8  # of a switch, under a clock whose step of a second or less suggests that it is coarse


class Series(NamedTuple):
    times: Array
    values: Array  # NaN for a reading that is missing

    def timed(self) -> "Series":
        known = ~np.isnan(self.times)
        return self if known.all() else Series(self.times[known], self.values[known])


class Merged(NamedTuple):
    """A series with one reading for each time, in order, and what the others were."""

    times: Array
    values: Array
    repeats: int = 0  # readings at a time that had one already
    differing: int = 0  # times whose readings are not all equal
    clashes: Array = np.zeros((0, 2), int)  # two readings of each time at which they are far apart
    steady: bool = False  # its times are evenly spaced, and have about as many readings each

    @property
    def is_two(self) -> bool:
        """Whether these are two series. Many readings to a time are rather one fast signal."""
        return len(self.clashes) > len(self.times) / 4 and self.repeats <= 4 * len(self.times)

    @property
    def is_repeated(self) -> bool:
        """Whether it moves between its times and hardly within them, unlike by a coarse clock."""
        levels = _LEVELS if self.steady and self.times[1] - self.times[0] <= 1 else 2
        if self.steady and len(np.unique(self.values)) <= levels:
            return False  # a switch may well change just as the clock does
        return bool(np.count_nonzero(np.diff(self.values)) >= max(4, 3 * self.differing))


def is_in_order(times: Array) -> bool:
    """Forwards or backwards, with no time twice."""
    return bool((times[:-1] < times[1:]).all() or (times[:-1] > times[1:]).all())


def merged(one: Series) -> Merged:
    """Readings of one time are averaged. If they are far apart, the first is taken."""
    order = np.flatnonzero(~np.isnan(one.values) & ~np.isnan(one.times))
    order = order[np.argsort(one.times[order], kind="stable")]
    times, values = one.times[order], one.values[order]
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    if len(starts) == len(times):
        return Merged(times, values)
    sizes = np.diff(starts, append=len(times))
    ranked = np.lexsort((values.real, times))
    ends = ranked[np.column_stack([starts, starts + sizes - 1])]  # the lowest and the highest
    spread, moves = np.abs(np.diff(values[ends]))[:, 0], np.abs(np.diff(values[ends], axis=0)).T
    # If it never moves, there is only the step of a switch between 0 and 1 to allow for.
    usual = min((np.median(move[move > 0]) for move in moves if move.any()), default=1 / _FAR)
    far = spread > _FAR * usual
    means = np.where(far | (spread == 0), values[starts], np.add.reduceat(values, starts) / sizes)
    repeats, differing = len(times) - len(starts), int(np.count_nonzero(spread))
    steps = np.diff(times[starts])
    steady = len(steps) > 2 and np.ptp(sizes[1:-1]) <= 1 and np.ptp(steps) < steps[0] / 2
    return Merged(times[starts], means, repeats, differing, order[ends[far]], bool(steady))


def grid_times(series: list[Series], hold: bool = False) -> tuple[Array, float]:
    """The times that most series share, or else even ones at their usual step.

    A log of changes, which is held, always gets even times, and at its shorter steps.
    """
    first = series[0].times
    same = all(np.array_equal(one.times, first) for one in series) and (np.diff(first) > 0).all()
    if same and not hold:
        return first, 0.0
    own = [np.unique(one.times) for one in series]
    shared, longest = np.unique(np.concatenate(own)), max(map(len, own))
    busy = [np.diff(times) for times in own if len(times) > max(1, longest / 10)]
    if not busy or (len(shared) <= 1.05 * longest and not hold):
        return shared, 0.0
    share, most_points = (0.1, 100 * longest) if hold else (0.5, 4 * longest)
    steps = sorted(busy, key=np.median)[int(share * (len(busy) - 1))]
    usual = np.quantile(steps, share, method="lower")
    span = shared[-1] - shared[0]
    step = float(max(steps[np.abs(steps - usual) <= share * usual].mean(), span / most_points))
    return shared[0] + step * np.arange(int(span / step + 2 * _NEAR) + 1), step


def on_grid(one: Series, times: Array, step: float, hold: bool = False) -> tuple[Array, int]:
    """A value for each of `times`, NaN where there is none, and how many lie between readings."""
    if np.array_equal(one.times, times) and not hold:
        return one.values, 0
    own, values, *_ = merged(one)
    result = np.full(len(times), np.nan, values.dtype)
    if not len(own):
        return result, 0
    after = np.searchsorted(own, times).clip(max=len(own) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(np.abs(own[before] - times) < np.abs(own[after] - times), before, after)
    near = np.abs(own[nearest] - times) <= _NEAR * step
    between = ~near & (times > own[0]) & (hold | (times < own[-1]))
    result[between] = interpolated(times[between], own, values, hold)
    result[near] = values[nearest[near]]
    return result, int(between.sum())


def interpolated(at: Array, times: Array, values: Array, hold: bool) -> Array:
    """On straight lines between the readings, or with each held until the next."""
    if hold:
        return np.asarray(values[(np.searchsorted(times, at, "right") - 1).clip(min=0)])
    return np.asarray(np.interp(at, times, values))
