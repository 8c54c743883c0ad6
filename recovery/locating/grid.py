"""The places, or the bearings, at which every array of a network looks for talkers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import Array

Area = tuple[float, float, float, float]  # least and greatest x, then y, in metres
Band = tuple[float, float]  # Hz


@dataclass(frozen=True)
class Grid:
    """With no area it holds bearings, in degrees anticlockwise from the x axis."""

    area: Area | None
    height: float
    step: float  # at most; the points reach the area's edges

    @cached_property
    def shape(self) -> tuple[int, ...]:
        if self.area is None:
            return (math.ceil(360 / self.step - 1e-9),)
        spans = self.area[1] - self.area[0], self.area[3] - self.area[2]
        return tuple(math.ceil(span / self.step - 1e-9) + 1 for span in spans)

    @cached_property
    def cells(self) -> Array:
        """Each point's whole coordinates, n×1 or n×2."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def place(self, cells: Array) -> Array:
        """The bearing, or x and y, at coordinates that need not be whole."""
        if self.area is None:
            return cells * (360 / self.shape[0]) % 360
        low, high = np.reshape(self.area, (2, 2)).T
        return low + cells * (high - low) / np.maximum(np.array(self.shape) - 1, 1)

    def paths(self, microphones: Array) -> Array:
        """m×n: how far the sound from each point travels to each microphone, but for a constant."""
        places = self.place(self.cells)
        if self.area is None:
            angle = np.radians(places[:, 0])
            return (microphones.mean(axis=0) - microphones)[:, :2] @ [np.cos(angle), np.sin(angle)]
        points = np.column_stack([places, np.full(len(places), self.height)])
        return np.linalg.norm(microphones[:, None] - points, axis=-1)

    def steps_from(self, index: int) -> Array:
        """Every point's distance from this one, in steps along the axis where it is greater."""
        gaps = abs(self.cells - self.cells[index])
        return (np.minimum(gaps, self.shape[0] - gaps) if self.area is None else gaps).max(axis=1)

    def peak_near(self, values: Array, index: int) -> Array:
        """The top of a parabola along each axis, through a point and its neighbours."""
        cell, shift = self.cells[index], np.zeros(len(self.shape))
        for axis, step in enumerate(np.eye(len(self.shape), dtype=int)):
            if self.area is None or 0 < cell[axis] < self.shape[axis] - 1:
                before, after = (
                    values[np.ravel_multi_index(tuple(cell + side), self.shape, mode="wrap")]
                    for side in (-step, step)
                )
                bend = max(2 * values[index] - before - after, 1e-30)
                shift[axis] = np.clip((after - before) / (2 * bend), -0.5, 0.5)
        return self.place(cell + shift)


def band_for(microphones: Array, rate: float) -> Band:
    """The part of speech in which the array is from an eighth of a wavelength to three across.

    Below that it hears no direction. Above, an error in its geometry soon spoils the phases.
    """
    across = np.linalg.norm(microphones[:, None] - microphones, axis=-1).max()
    whole = constants.SPEED_OF_SOUND / across  # Hz at which it is one wavelength across
    high = min(max(3 * whole, 3000), 6200, 0.45 * rate)
    return min(max(whole / 8, 200), high / 4), high


def step_for(arrays: Iterable[tuple[Array, Band]], area: Area | None, height: float) -> float:
    """A step within the width of a talker's peak at the sharpest array, in mid-band."""
    steps = []
    for microphones, band in arrays:
        centre = microphones.mean(axis=0)
        extent = np.linalg.norm(microphones - centre, 2) / math.sqrt(len(microphones))
        wavenumber = math.pi * sum(band) / constants.SPEED_OF_SOUND
        angle = math.sqrt(constants.DIRECT_MISMATCH) / (wavenumber * extent)
        if area is None:
            steps.append(math.degrees(angle) / 2)
        else:
            coarse = Grid(area, height, max(area[1] - area[0], area[3] - area[2]) / 16)
            steps.append(0.8 * angle * float(np.median(coarse.paths(centre[None]))))
    return min(steps)
