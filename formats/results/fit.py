"""What a node's frames say of their own fit: the totals, and the words for a poor one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from cbdsbl.errors import counted, listed, log

GOOD, POOR = "good", "poor"
UNJUDGED = ""  # a frame that is unsolved, or was solved by a release that did not judge it

_OF_SCENE = "the signal is not sparse in this basis; m is too small"
_OF_LEVEL = "the signal is too weak, or y is only noise"
_OF_SENSOR = "a wrong Φ or seed, shifted rows or a broken sensor"
_OF_NOISE = "noise_var is too low"
CAUSES = f"Likely causes: {_OF_LEVEL}; {_OF_SCENE}; {_OF_SENSOR}; {_OF_NOISE}."
RAW_CAUSES = (
    "Likely causes: the window has too few readings; the signal is not sparse in this basis; the "
    "readings' times are wrong."
)
ARRAY_CAUSES = (
    "Likely causes: it was turned or moved; its channels are not in the geometry's order; its rate "
    "or its clock is wrong; it is close to a noise that the others do not hear."
)


@dataclass
class FitTotals:
    frames: int = 0  # that were judged
    poor_frames: int = 0
    missing: int = 0
    _error: float = 0.0  # the sum of the frames' ratios

    def add(self, error_db: float, fit: str, missing: int) -> None:
        if fit != UNJUDGED:
            self.frames += 1
            self.poor_frames += fit == POOR
            self.missing += missing
            # No estimate is further off than x = 0, and NaN must reach neither wire nor report.
            self._error += 10 ** (error_db / 10) if error_db < 0 else 1.0

    @property
    def error_db(self) -> float:
        return 10 * math.log10(max(self._error / self.frames, 1e-100))


def fit_of(poor: bool) -> str:
    return POOR if poor else GOOD


def keeps_disagreeing(poor_windows: int, windows: int) -> bool:
    """An echo can mislead a microphone array now and then."""
    return poor_windows >= max(3, windows / 3)


def warn_of_poor_fit(
    fits: Mapping[str, str], poor_frames: int = 0, cause: str | None = None
) -> None:
    """One warning for a whole run, from each node's fit and the total of their poor frames.

    A `cause` that is known takes the place of the likely ones.
    """
    if poor_frames or POOR in fits.values():
        log.warning("%s", f"The fit is poor: {cause}" if cause else _warning(fits, poor_frames))


def _warning(fits: Mapping[str, str], poor_frames: int) -> str:
    poor = [site for site, fit in fits.items() if fit == POOR]
    if not poor:
        return (
            f"The fit is poor in {counted(poor_frames, 'frame')}, summed over the nodes, and good "
            f"in the rest. The results' `fit` says which. {CAUSES}"
        )
    if len(fits) == 1:
        return f"The fit is poor at node {poor[0]}. {CAUSES}"
    if len(poor) == len(fits):
        return (
            f"The fit is poor at all {len(fits)} nodes. Likely causes: {_OF_SCENE}; {_OF_LEVEL}; "
            f"{_OF_NOISE}; a wrong Φ or seed at every node."
        )
    if 2 * len(poor) > len(fits):
        return f"The fit is poor at {len(poor)} of {len(fits)} nodes ({listed(poor)}). {CAUSES}"
    which = f"node {poor[0]}" if len(poor) == 1 else f"nodes {listed(poor)}"
    return (
        f"The fit is poor at {which}, and good at the other {len(fits) - len(poor)}. Likely causes "
        f"there: {_OF_LEVEL}; {_OF_SENSOR}; {_OF_NOISE}; a signal that the other nodes do not "
        "share."
    )
