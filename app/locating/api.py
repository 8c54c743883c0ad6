"""`cbdsbl.locate`."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, check_option_names, log
from cbdsbl.formats.problem.geometry import read_geometry
from cbdsbl.locating.job import Job
from cbdsbl.locating.located import Located
from cbdsbl.locating.setup import Search
from cbdsbl.locating.sounds import Sound, open_sounds, sound_in_memory
from cbdsbl.problems.problem import Topology, by_site
from cbdsbl.recovery.arrays import Array

PerArray = Sequence[ArrayLike] | Mapping[Any, ArrayLike]
Rates = float | Sequence[float] | Mapping[Any, float]
File = str | os.PathLike[str]


class PlanOptions(TypedDict, total=False):
    """Those of `cbdsbl.api.NetworkOptions` that bear on locating."""

    rho: float | None
    bridges: Sequence[str] | None
    bridge_only: Collection[str]
    redundancy: int
    masked: bool
    allow_exposed: bool


def locate(
    sounds: PerArray | Sequence[File],
    geometry: PerArray | File,
    rate: Rates | None = None,
    *,
    area: Sequence[float] | None = None,
    bearings: bool = False,
    height: float | None = None,
    step: float | None = None,
    band: Sequence[float] | None = None,
    window: float = 1.0,
    sources: int | None = None,
    topology: Topology = "complete",
    processes: bool = False,
    **options: Unpack[PlanOptions],
) -> Located:
    """Find the talkers in each window, with a node for each microphone array.

    Give one entry per array, as a list or a dict by name. Without a dict, the names are "0", "1"
    and so on. Arrays may differ in shape, count, rate, gain and length.

    Args:
        sounds: Each array's samples × channels, starting at about the same moment. Or a list of
            WAV or FLAC files, which are read in pieces; an array's name is then its file's stem.
        geometry: Each array's microphones in channel order, as m×3 in metres. Or a CSV file with
            the columns array, x, y and z.
        rate: Samples a second, for each array or for all. Files give their own.
        area: Where to look, as the least and greatest x and then y, in metres.
        bearings: Whether to look for directions, in place of an area.
        height: The talkers' z. By default the microphones' mean.
        step: The grid's step in metres or degrees. By default it follows from the geometry.
        band: The lowest and highest Hz to use. By default they follow from the geometry.
        window: The seconds for one answer, which depends on that window alone.
        sources: How many talk at once, whenever anyone does. By default the count is found.
        topology: Which arrays can talk to each other, as for `simulate`.
        processes: Whether each agent is a real process on this machine, and not simulated.
        **options: Any of rho, bridges, bridge_only, redundancy, masked and allow_exposed, as for
            `simulate`.

    Raises:
        InputError: The sound, the geometry or an option is unusable.
        UnreachableError: With `processes`, the agents failed or did not answer in time.
    """
    check_option_names(locate, options, PlanOptions.__annotations__)
    if bool(bearings) == (area is not None):
        raise InputError("Give either area, as in (0, 6, 0, 5), or bearings=True.")
    search = Search(area=area, height=height, step=step, band=band, window=window, sources=sources)
    with ExitStack() as stack:
        opened = _sounds(sounds, rate, stack)
        job = Job(opened, _geometry(geometry, list(opened)), search, Settings(**options), topology)
        job.run(processes)
    found = job.tally.located()
    for note in found.notes:
        log.warning("%s", note)
    return found


def _sounds(sounds: Any, rate: Any, stack: ExitStack) -> dict[str, Sound]:
    if isinstance(sounds, str | os.PathLike):
        sounds = [sounds]
    given = by_site(sounds, "sounds")
    if all(isinstance(each, str | os.PathLike) for each in given.values()):
        if rate is not None:
            raise InputError("Files give their own rate. Leave rate out.")
        if not isinstance(sounds, Mapping):
            return open_sounds([Path(each) for each in given.values()], stack)
        return {name: open_sounds([Path(p)], stack).popitem()[1] for name, p in given.items()}
    rates: dict[str, Any] = (
        dict.fromkeys(given, rate) if np.isscalar(rate) else _in_order(rate, list(given))
    )
    if rates.keys() != given.keys() or not all(_is_number(each) for each in rates.values()):
        raise InputError("rate must be the samples a second: one number, or one for each array.")
    return {name: sound_in_memory(name, own, float(rates[name])) for name, own in given.items()}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)


def _in_order(values: Any, names: list[str]) -> dict[str, Any]:
    """A list follows the order of the sounds, and is empty if it cannot."""
    if isinstance(values, Mapping):
        return by_site(values, "A dict")
    fits = isinstance(values, Sequence | np.ndarray) and len(values) == len(names)
    return dict(zip(names, values, strict=True)) if fits else {}


def _geometry(geometry: Any, names: list[str]) -> dict[str, Array]:
    if isinstance(geometry, str | os.PathLike):
        return read_geometry(Path(geometry))
    try:
        arrays = {name: np.array(own, float) for name, own in _in_order(geometry, names).items()}
    except (TypeError, ValueError):
        arrays = {}
    if not arrays or any(own.ndim != 2 or own.shape[1] != 3 for own in arrays.values()):
        raise InputError(
            "geometry must hold an m×3 array for each sound: a row of x, y and z for each "
            "microphone, in metres."
        )
    return arrays
