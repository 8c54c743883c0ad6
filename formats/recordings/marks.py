"""Numbers that loggers write in place of a reading, such as −999."""

import numpy as np

from cbdsbl.errors import counted, listed
from cbdsbl.formats.storage import Array

_NINES = {sign * nines for sign in (1, -1) for nines in (999, 999.9, 999.99, 9999, 9999.9, 99999)}
_USUAL = _NINES | {99, 99.9, 99.99, -99, -99.9, -99.99, 999999, -999999, -200, 6999, -6999, 7999}
_USUAL |= {-7999, -8888, -127, 85, 255, 32767, -32767, -32768, 65535, 6553.5, 3276.7, -3276.8}
_USUAL |= {2**31 - 1, -(2**31), 2**32 - 1, 9.9e37, 9.91e37, -9.9e37, 1e20, 1e30, -1e30}


def is_only_a_mark(column: Array) -> bool:
    return len(column) >= 8 and column[0] in _NINES and bool((column == column[0]).all())


def note_marks(names: list[str], samples: Array, held: bool) -> list[str]:
    """Name the values that stand far from all others, and are repeated or are a usual mark."""
    if np.iscomplexobj(samples) or len(samples) < 8:
        return []
    found = [
        (name, mark, count)
        for name, channel in zip(names, samples.T, strict=True)
        for mark, count in _marks(channel)
        if mark in _USUAL or not held  # holding repeats every reading
    ]
    if not found:
        return []
    cases = [f"{mark:.10g} in {name} ({counted(count, 'time')})" for name, mark, count in found]
    options = " ".join(dict.fromkeys(f"--missing={mark:.10g}" for _, mark, _ in found[:8]))
    return [
        f"Kept values far from all others: {listed(cases, most=64)}. If they mark no reading, "
        f"give {options}."
    ]


def _marks(channel: Array) -> list[tuple[float, int]]:
    if not _has_outlier(channel):
        return []
    suspects = []
    for _ in range(2):  # a channel may have two marks on one side
        ends = {float(np.fmin.reduce(channel)), float(np.fmax.reduce(channel))}
        counts = {end: int(np.count_nonzero(channel == end)) for end in ends if np.isfinite(end)}
        new = [(end, count) for end, count in counts.items() if end in _USUAL or count >= 3]
        if not new:
            break
        suspects += sorted(new)
        rest = channel[~np.isin(channel, [end for end, _ in new]) & np.isfinite(channel)]
        if len(rest) < 2 or rest.min() == rest.max():
            break
        channel = rest
    if not suspects or not (low := np.fmin.reduce(channel)) < (high := np.fmax.reduce(channel)):
        return []
    return [
        (mark, count)
        for mark, count in suspects
        if max(low - mark, mark - high) > _least_gap(mark, count) * (high - low)
    ]


def _has_outlier(channel: Array) -> bool:
    """A quick test on a few values, which most channels fail."""
    ends = float(np.fmin.reduce(channel)), float(np.fmax.reduce(channel))
    few = channel[:: len(channel) // 997 + 1]
    if not len(few := np.sort(few[(few > ends[0]) & (few < ends[1])])):
        return False
    low, high = float(few[len(few) // 10]), float(few[-1 - len(few) // 10])
    return any(max(low - end, end - high) > _least_gap(end, 2) * (high - low) for end in ends)


def _least_gap(mark: float, count: int) -> float:
    """From the other values, in units of their range."""
    if mark not in _USUAL:
        return 3
    return 0.05 if count > 1 and not -200 < mark < 999 else 1
