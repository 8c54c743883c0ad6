"""From the user's geometry and options to one listener for each array, with every check."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cbdsbl.errors import InputError
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.locating.grid import Area, Band, Grid, band_for, step_for
from cbdsbl.recovery.locating.listener import FRAME, Listener
from cbdsbl.recovery.locating.talkers import MOST_TALKERS

_WIDEST_ARRAY = 5.0  # metres; sound is no longer alike across more
_NARROWEST_ARRAY = 0.005
_LEAST_RATE = 4000.0
_USUAL_RATE = 16_000.0  # the step must not depend on rates, which a live node knows only of itself
_MOST_BYTES = 2**30  # for one array's window
_FARTHEST = 200.0  # metres; no voice carries so far


@dataclass(frozen=True, kw_only=True)
class Search:
    """Where and how to look. With no area, it is for bearings. None follows the geometry."""

    area: Sequence[float] | None
    height: float | None = None
    step: float | None = None
    band: Sequence[float] | None = None
    window: float = 1.0
    sources: int | None = None

    def __post_init__(self) -> None:
        if (area := self.area) is not None and not (
            len(area) == 4 and np.isfinite(area).all() and area[0] < area[1] and area[2] < area[3]
        ):
            raise InputError(
                "--area needs four numbers: the least and greatest x, and then y, in metres, as "
                "in 0,6,0,5."
            )
        if (band := self.band) is not None and not (len(band) == 2 and 0 < band[0] < band[1]):
            raise InputError("--band needs the lowest and the highest Hz, as in 500,6000.")
        if self.height is not None and not math.isfinite(self.height):
            raise InputError(f"--height cannot be {self.height}. Give the talkers' z in metres.")
        if self.step is not None and not 1e-9 < self.step < math.inf:
            raise InputError(f"--step cannot be {self.step}. Give metres, or degrees for bearings.")
        if not 4 * FRAME <= self.window <= 60:
            raise InputError(f"--window cannot be {self.window}. Give {4 * FRAME:g} to 60 seconds.")
        if self.sources is not None and self.sources not in range(1, MOST_TALKERS + 1):
            raise InputError(
                f"--sources cannot be {self.sources}. Give 1 to {MOST_TALKERS}, or leave it out."
            )

    def listeners(
        self, geometry: Mapping[str, Array], rates: Mapping[str, float]
    ) -> dict[str, Listener]:
        """For the arrays in `rates`. `geometry` has every array's microphones, as m×3 in metres."""
        for name, microphones in geometry.items():
            _check_array(name, microphones)
            self._check_reach(name, microphones)
        grid, listeners = self._grid(geometry), {}
        most_bytes = min(_MOST_BYTES, _memory() / (len(rates) or 1))
        for name, rate in rates.items():
            if not _LEAST_RATE <= rate < 1e7:
                raise InputError(f"{name} has {rate:g} samples a second. Record at 8,000 or more.")
            band = self._band(geometry[name], rate)
            if min(band[1], rate / 2) - band[0] < 4 / FRAME:
                raise InputError(
                    f"{name} hears too little of --band, at {rate:g} samples a second. Give a band "
                    f"that is at least {4 / FRAME:g} Hz wide, and below {rate / 2:g} Hz."
                )
            listener = Listener(geometry[name], rate, band, grid, self.window, self.sources)
            if listener.memory > most_bytes:
                raise InputError(
                    f"A grid of {math.prod(grid.shape):,} points needs {listener.memory / 1e9:,.1f}"
                    f" GB for each array. Give a --step above {grid.step:.3g}"
                    f"{'' if grid.area is None else ', or a smaller --area, in metres'}."
                )
            listeners[name] = listener
        return listeners

    def _check_reach(self, name: str, microphones: Array) -> None:
        if self.area is None:
            return
        x, y, z = microphones.mean(axis=0)
        across = [max(abs(own - end) for end in ends) for own, ends in
                  ((x, self.area[:2]), (y, self.area[2:]))]  # fmt: skip
        farthest = math.hypot(*across, 0 if self.height is None else self.height - z)
        if farthest > _FARTHEST:
            raise InputError(
                f"The area reaches {farthest:,.0f} m from array {name}, which looks like "
                "millimetres or centimetres. Give --area, --height and the microphones' places "
                "in metres, from one origin."
            )

    def _band(self, microphones: Array, rate: float) -> Band:
        return band_for(microphones, rate) if self.band is None else (self.band[0], self.band[1])

    def _grid(self, geometry: Mapping[str, Array]) -> Grid:
        area: Area | None = None
        if self.area is not None:
            area = self.area[0], self.area[1], self.area[2], self.area[3]
        heights = np.concatenate([microphones[:, 2] for microphones in geometry.values()])
        height = float(heights.mean()) if self.height is None else self.height
        arrays = [(each, self._band(each, _USUAL_RATE)) for each in geometry.values()]
        return Grid(area, height, self.step or step_for(arrays, area, height))


def _memory() -> float:
    """This machine's, in bytes, where the system tells."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return math.inf


def _check_array(name: str, microphones: Array) -> None:
    if microphones.ndim != 2 or microphones.shape[1] != 3 or not np.isfinite(microphones).all():
        raise InputError(f"Array {name} needs a row of x, y and z for each microphone, in metres.")
    if len(microphones) < 2:
        raise InputError(f"Array {name} has fewer than two microphones, so it hears no direction.")
    gaps = np.linalg.norm(microphones[:, None] - microphones, axis=-1)
    if gaps.max() > _WIDEST_ARRAY:
        raise InputError(
            f"Array {name} is {gaps.max():.4g} m across, which looks like millimetres or "
            "centimetres. Give the microphones' places in metres."
        )
    if gaps.max() < _NARROWEST_ARRAY:
        raise InputError(
            f"The microphones of array {name} are within {gaps.max():.2g} m of each other. Give "
            "each one's own place, in metres, and not the array's."
        )
