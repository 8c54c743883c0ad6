"""A recording's chosen channels, in memory or read from a long file piece by piece."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.ids import unused_name
from cbdsbl.formats.recordings.channels import choose_channels
from cbdsbl.formats.recordings.stored import Read, Request, Stored, pieces
from cbdsbl.formats.storage import Array
from cbdsbl.formats.text.tables import Table


@dataclass(frozen=True)
class Source:
    """Like a `Recording`, but its samples come from `read`, and its times are in short form."""

    names: list[str]
    length: int
    read: Read
    notes: tuple[str, ...] = ()
    times: Array | None = None
    utc: bool = False
    samples: Array | None = None  # all of them, if they are in memory


def in_memory(
    names: list[str], samples: Array, notes: tuple[str, ...], times: Array | None, utc: bool
) -> Source:
    return Source(
        names, len(samples), lambda start, stop: samples[start:stop], notes, times, utc, samples
    )


def in_pieces(path: Path, stored: Stored, request: Request) -> Source | None:
    """Channels are chosen from the first piece. None if they are not columns of the file."""
    columns, taken = request.columns, set[str]()
    given = stored.names or [""] * stored.width
    names = [unused_name(name or str(place), " ", taken) for place, name in enumerate(given)]
    head = stored.read(*next(pieces(stored.length, stored.width)))
    notes = list(stored.notes)
    if stored.only_channels:  # then the names alone decide
        head = np.zeros_like(head[:2])
    else:
        notes.append(f"The file is long, so its columns are judged by {len(head):,} samples.")
    table = Table(stored.names and names, head, only_channels=stored.only_channels)
    chosen = choose_channels(path, table, columns, request.hints.series)
    if len(chosen.samples) != len(head) or not set(chosen.names) <= set(names):  # pivoted
        return None
    places = [names.index(name) for name in chosen.names]
    notes += [note for note in chosen.notes if not note.startswith("Filled gaps")]  # counted below

    def read(start: int, stop: int) -> Array:
        samples = stored.read(start, stop)
        return samples if chosen.names == names else samples[:, places]

    filled: Read = read
    if not stored.gapless:
        filled = _without_gaps(path, chosen.names, stored.length, read, notes)
    return Source(chosen.names, stored.length, filled, tuple(notes), stored.times, stored.utc)


def _without_gaps(path: Path, names: list[str], length: int, read: Read, notes: list[str]) -> Read:
    """One pass finds the samples on both sides of every gap, which may span several pieces."""
    edges: list[list[tuple[Array, Array]]] = [[] for _ in names]
    missing = np.zeros(len(names), int)
    for start, stop in pieces(length, len(names)):
        samples = read(start, stop)
        if len(infinite := np.argwhere(np.isinf(samples))):
            raise InputError(
                f"{path}: sample {start + infinite[0, 0] + 1} of column {names[infinite[0, 1]]} is "
                "infinite. Correct it, treat it as a gap with --missing inf, or choose other "
                "--columns."
            )
        gaps = np.pad(np.isnan(samples), ((1, 1), (0, 0)), constant_values=True)
        missing += gaps[1:-1].sum(axis=0)
        for channel, is_edge in enumerate((~gaps[1:-1] & (gaps[:-2] | gaps[2:])).T):
            edges[channel].append((start + np.flatnonzero(is_edge), samples[is_edge, channel]))
    if empty := [name for name, count in zip(names, missing, strict=True) if count == length]:
        raise InputError(f"{path}: column {empty[0]} holds no numbers. Choose other --columns.")
    known = {
        channel: [np.concatenate(part) for part in zip(*edges[channel], strict=True)]
        for channel in np.flatnonzero(missing).tolist()
    }
    if known:
        counts = [f"{names[channel]} ({missing[channel]} missing)" for channel in known]
        notes.append(f"Filled gaps by linear interpolation: {listed(counts, most=64)}.")

    def filled(start: int, stop: int) -> Array:
        samples = read(start, stop)
        for channel, (places, values) in known.items():
            lost = np.flatnonzero(np.isnan(samples[:, channel]))
            samples[lost, channel] = np.interp(start + lost, places, values)
        return samples

    return filled
