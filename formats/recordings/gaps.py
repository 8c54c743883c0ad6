"""Missing samples, filled in from the samples on both sides."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.recordings.grid import interpolated
from cbdsbl.formats.recordings.stored import Read
from cbdsbl.formats.storage import Array


def without_gaps(
    path: Path, names: list[str], read: Read, spans: Iterable[tuple[int, int]], hold: bool
) -> tuple[Read, list[int], list[str]]:
    """A reader that fills gaps in place, the number missing in each channel, and a note.

    One pass finds the samples beside every gap, which may span several pieces.
    """
    edges: list[list[tuple[Array, Array]]] = [[] for _ in names]
    missing, longest = np.zeros((2, len(names)), int)
    for start, stop in spans:
        for at, channel in enumerate(read(start, stop).T):
            lost = np.flatnonzero(~np.isfinite(channel))
            if np.isinf(channel[lost]).any():
                raise InputError(
                    f"{path}: sample {start + np.isinf(channel).argmax() + 1} of column "
                    f"{names[at]} is infinite. Correct it, treat it as a gap with --missing inf, "
                    "or choose other --columns."
                )
            firsts, lasts = lost[np.diff(lost, prepend=-2) > 1], lost[np.diff(lost, append=-1) != 1]
            beside = np.unique(np.r_[0, firsts - 1, lasts + 1, stop].clip(0, len(channel) - 1))
            beside = beside[np.isfinite(channel[beside])]
            edges[at].append((start + beside, channel[beside]))
            missing[at] += len(lost)
            longest[at] = np.max(lasts - firsts + 1, initial=0)
    known, counts = {}, []
    for at in np.flatnonzero(missing).tolist():
        known[at] = [np.concatenate(part) for part in zip(*edges[at], strict=True)]
        if not len(known[at][0]):
            raise InputError(
                f"{path}: column {names[at]} holds no numbers. Choose other --columns."
            )
        run = f", at most {longest[at]} in a row" if len(edges[at]) == 1 else ""  # of one piece
        counts.append(f"{names[at]} ({missing[at]} missing{run})")

    def filled(start: int, stop: int) -> Array:
        samples = read(start, stop)
        for at, (places, values) in known.items():
            lost = np.flatnonzero(np.isnan(samples[:, at]))
            samples[lost, at] = interpolated(start + lost, places, values, hold)
        return samples

    how = "with the reading before" if hold else "by linear interpolation"
    notes = [f"Filled gaps {how}: {listed(counts, most=64)}."] if counts else []
    return filled, missing.tolist(), notes
