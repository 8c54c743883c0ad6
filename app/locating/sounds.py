"""Each array's sound, from a file or from memory, and whether the geometry fits it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cbdsbl.errors import InputError, counted, listed, log
from cbdsbl.formats.ids import check_id
from cbdsbl.formats.recordings.reader import open_sound
from cbdsbl.formats.recordings.stored import Read, full_scale
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.locating.listener import FRAME

SHORTEST = 4 * FRAME  # seconds; a last window with less is dropped


@dataclass(frozen=True)
class Sound:
    rate: float
    length: int  # in samples
    channels: int
    read: Read  # samples×channels
    path: Path | None = None

    @property
    def seconds(self) -> float:
        return self.length / self.rate

    def count(self, window: float) -> int:
        """Of its windows, with a last partial one."""
        whole = int((self.length + 0.5) / self.rate / window)
        return whole + (self.seconds - whole * window >= SHORTEST)

    def windows(self, window: float) -> Iterator[Array]:
        """As m×samples. Each starts at its own time, so arrays of different rates never drift."""
        for number in range(self.count(window)):
            start, stop = (round(end * window * self.rate) for end in (number, number + 1))
            yield self.read(start, min(stop, self.length)).T


def open_sounds(paths: Sequence[Path], stack: ExitStack) -> dict[str, Sound]:
    """By each file's stem."""
    sounds: dict[str, Sound] = {}
    for path in paths:
        stored, rate = open_sound(path, stack)
        if (name := check_id(path.stem)) in sounds:
            raise InputError(
                f"{sounds[name].path} and {path} are both array {name}, since a file's name says "
                "which array it is. Give each once, under a name of its own."
            )
        for note in stored.notes[1:]:  # the first gives the rate
            log.warning("%s: %s", path, note)
        sounds[name] = Sound(rate, stored.length, stored.width, stored.read, path)
    return sounds


def sound_in_memory(name: str, samples: ArrayLike, rate: float) -> Sound:
    try:
        held = np.asarray(samples)
    except ValueError:  # ragged
        held = np.empty(0)
    if held.ndim != 2 or held.dtype.kind not in "iuf":
        raise InputError(f"The sound of array {name} must be real numbers, as samples × channels.")
    return Sound(rate, len(held), held.shape[1], lambda start, stop: full_scale(held[start:stop]))


def fit_geometry(
    geometry: Mapping[str, Array], sounds: Mapping[str, Sound], where: str
) -> dict[str, Array]:
    """The microphones of the arrays that have sound. `where` names the geometry."""
    unused = [name for name in geometry if name not in sounds]
    if unknown := [name for name in sounds if name not in geometry]:
        by_file = ", which is its file's name without the suffix" if sounds[unknown[0]].path else ""
        raise InputError(
            f"{where} has no array {listed(unknown)}; it has {listed(list(geometry))}. Give each "
            f"microphone under its array's name{by_file}."
        )
    for name, sound in sounds.items():
        if (count := len(geometry[name])) != sound.channels:
            spare = f" (and rows for {listed(unused)}, with no sound)" if unused else ""
            turned = sound.length == count and sound.path is None
            raise InputError(
                f"{sound.path or 'The sound'} has {counted(sound.channels, 'channel')}, but {where}"
                f" has {counted(count, 'microphone')} for array {name}{spare}. Give "
                f"{'samples × channels' if turned else 'a row for each channel, in their order'}."
            )
    if unused:
        log.info("Left out of %s, with no sound: %s", where, listed(unused))
    return {name: geometry[name] for name in sounds}


def check_lengths(sounds: Mapping[str, Sound]) -> None:
    for name, sound in sounds.items():
        if sound.seconds < SHORTEST:
            raise InputError(
                f"Array {name} has {sound.seconds:.2g} s of sound. Give {SHORTEST:g} s or more."
            )
