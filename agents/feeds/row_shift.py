"""Finds readings that are a few rows of y from their place, as when a clock is a slot off."""

import numpy as np

from cbdsbl.agents.base import log
from cbdsbl.errors import counted
from cbdsbl.recovery.arrays import Array

_SHIFTS = (-1, 1, -2, 2, -3, 3)
_BETTER = 10  # times less unexplained energy, for each spare row
_MOST_COLUMNS = 64
_AGREEING = 2  # frames in a row
_FIRST, _EVERY = 4, 16  # the frames that start a search


class RowShift:
    """Fits y on the indices that the network uses, both as it is and moved by a few rows."""

    def __init__(self, phi: Array) -> None:
        self._phi = phi
        self._shift = self._agreeing = self._frames = 0

    def check(self, y: Array, gamma: Array) -> None:
        """Whatever the node thinks of its fit: with enough indices, it can explain any y."""
        self._frames += 1
        due = self._shift or self._frames <= _FIRST or not self._frames % _EVERY
        if not due or self._agreeing >= _AGREEING:
            return
        shift = self._best(y.ravel(), gamma)
        self._agreeing = self._agreeing + 1 if shift and shift == self._shift else bool(shift)
        self._shift = shift
        if self._agreeing == _AGREEING:
            moved, clock = ("earlier", "ahead") if shift > 0 else ("later", "behind")
            log.warning(
                "The readings fit the other nodes' only when moved %s %s, so the sensor's clock "
                "seems that much %s. Set it, stamp each reading with the start of its slot, or "
                "send its row for --index-field",
                counted(abs(shift), "slot"), moved, clock,
            )  # fmt: skip

    def _best(self, y: Array, gamma: Array) -> int:
        columns = self._phi[:, np.argsort(gamma)[::-1][: min(len(y) // 3, _MOST_COLUMNS)]]
        left = {shift: _unexplained(columns, y, shift) for shift in (0, *_SHIFTS)}
        best = min(left, key=left.__getitem__)
        return best if _BETTER * left[best] < left[0] < np.inf else 0


def _unexplained(columns: Array, y: Array, shift: int) -> float:
    """The share of energy left for each spare row, if y[i + shift] was measured by row i."""
    rows = np.arange(max(-shift, 0), len(y) - max(shift, 0))
    rows = rows[np.isfinite(y[rows + shift])]
    spare, values = len(rows) - columns.shape[1], y[rows + shift]
    if spare < 3 or not (peak := np.abs(values).max()):
        return np.inf
    values = values / peak
    rest = values - columns[rows] @ np.linalg.lstsq(columns[rows], values, rcond=None)[0]
    return float((np.linalg.norm(rest) / np.linalg.norm(values)) ** 2 * len(rows) / spare)
