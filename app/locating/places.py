"""Groups the sources of all windows by where they are, to say who spoke when."""

import math
from typing import NamedTuple

import numpy as np

from cbdsbl.errors import counted
from cbdsbl.locating.located import Located
from cbdsbl.recovery.arrays import Array

LABELS = "ABCDEFGH"
ELSEWHERE = "Elsewhere"
_METRES, _DEGREES = 0.3, 6.0  # that a seated talker's estimates stray
_SAMPLE = 1000  # sources among which the densest spot is sought
_LEAST_SHARE = 0.02  # of the busiest place's sources


class Place(NamedTuple):
    label: str
    centre: Array | None  # x and y, or a bearing; None for the sources that belong to no place
    rows: Array  # of its sources
    windows: Array  # in which it has one

    @property
    def where(self) -> str:
        if self.centre is None:
            return "scattered"
        if len(self.centre) == 1:
            return f"bearing {round(self.centre[0]) % 360}°"
        return "x {:z.2f} m, y {:z.2f} m".format(*self.centre)


def points_of(found: Located) -> Array:
    """A row for each source: x and y, or its bearing."""
    return np.column_stack(list(found.columns().values())[1:-1])


def windows_of(found: Located) -> Array:
    return np.asarray(np.rint(found.time / found.window), int)


def headline(found: Located) -> str:
    heard = len(np.unique(found.time))
    return (
        f"{counted(len(found.geometry), 'array')}, {found.seconds:,.1f} s of sound: "
        f"{f'sources in {heard:,} of' if heard else 'no source in'} "
        f"{counted(len(found.nodes), 'window')}"
    )


def places_of(found: Located) -> list[Place]:
    """The busiest places, in the order in which they first speak, and then the rest."""
    points, windows, circular = points_of(found), windows_of(found), found.area is None
    reach = max(_DEGREES if circular else _METRES, found.step)
    left, groups = np.arange(len(points)), list[tuple[Array, Array]]()
    while len(left) and len(groups) < len(LABELS):
        centre = _densest(points[left[:: math.ceil(len(left) / _SAMPLE)]], reach, circular)
        gaps = np.linalg.norm(_offsets(points[left], centre, circular), axis=1)
        near = np.flatnonzero(gaps <= 1.5 * reach)
        # Two sources in one window are two talkers, however close.
        near = near[np.argsort(gaps[near], kind="stable")]
        rows = np.sort(left[near[np.unique(windows[left[near]], return_index=True)[1]]])
        busiest = len(groups[0][1]) if groups else 0
        if len(rows) < max(_LEAST_SHARE * busiest, 2 if busiest > 3 else 1):
            break
        middle = centre + np.median(_offsets(points[rows], centre, circular), axis=0)
        groups.append((middle, rows))
        left = np.setdiff1d(left, rows)
    groups.sort(key=lambda group: group[1][0])
    places = [Place(a, *group, windows[group[1]]) for a, group in zip(LABELS, groups, strict=False)]
    return places + [Place(ELSEWHERE, None, left, np.unique(windows[left]))] * bool(len(left))


def _densest(points: Array, reach: float, circular: bool) -> Array:
    gaps = np.linalg.norm(_offsets(points[:, None], points, circular), axis=-1)
    return np.asarray(points[np.maximum(reach - gaps, 0).sum(axis=1).argmax()])


def _offsets(points: Array, origin: Array, circular: bool) -> Array:
    return np.asarray((points - origin + 180) % 360 - 180 if circular else points - origin)
