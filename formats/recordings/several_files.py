"""A recording that is kept as one file per sensor."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.recordings.grid import Series, grid_times, on_grid
from cbdsbl.formats.recordings.source import Source, in_memory
from cbdsbl.formats.recordings.stored import Read, abreast
from cbdsbl.formats.sample_times import in_full, of_part
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.text.tables import Hints

_START_IN_HEADER = ".edf", ".bdf", ".hea", ".sigmf", ".sigmf-meta"


def side_by_side(paths: Sequence[Path], sources: Sequence[Source]) -> Source:
    """Files with times of their own are put on one grid. Others are paired sample by sample."""
    labels = _labels(paths)
    names = [
        label if len(source.names) == 1 else f"{label} {name}"
        for label, source in zip(labels, sources, strict=True)
        for name in source.names
    ]
    notes = [f"Read {len(paths)} files side by side.", *_notes(labels, sources)]
    first, *others = (vars(source.description) for source in sources)
    shared = {key: own for key, own in first.items() if all(each[key] == own for each in others)}
    gaps = [count for source in sources for count in source.gaps or [0] * len(source.names)]
    joined = _joined(labels, _comparable(paths, sources), names, notes)
    return replace(joined, description=Hints(**shared), gaps=gaps)


def _joined(
    labels: list[str], sources: Sequence[Source], names: list[str], notes: list[str]
) -> Source:
    clocks = [own for each in sources if (own := each.times) is not None and np.isfinite(own).all()]
    skips, times, utc = [0] * len(sources), None, sources[0].utc
    alike = all(each.utc == utc and each.length > 1 for each in sources)
    if len(clocks) == len(sources) and alike:
        if not utc and not any(own[0] for own in clocks):
            notes.append("The files share no start time, so they are paired by place from 0 s.")
        if not (found := _in_step(clocks, [each.length for each in sources])):
            return _on_one_grid(labels, sources, clocks, names, notes)
        skips, times = found
    else:
        notes.append("The files share no clock, so their samples are paired by place.")
    length = min(each.length - skip for each, skip in zip(sources, skips, strict=True))
    if any(skips):
        notes.append(f"Aligned the files by their times. Read the {length:,} samples all cover.")
    elif any(source.length > length for source in sources):
        notes.append(f"The files differ in length. Read the first {length:,} samples of each.")
    read = abreast([_skipping(each.read, skip) for each, skip in zip(sources, skips, strict=True)])
    return Source(names, length, read, tuple(notes), times, utc and times is not None)


def _comparable(paths: Sequence[Path], sources: Sequence[Source]) -> Sequence[Source]:
    """A header's start is of use only if all files state one alike. Its rate still holds."""
    stated = {
        place: replace(each, times=each.times - each.times[0], utc=False)
        for place, (path, each) in enumerate(zip(paths, sources, strict=True))
        if path.suffix.lower() in _START_IN_HEADER and each.times is not None and each.times[0]
    }
    dated = [each.utc for each in sources]
    if all(dated) or (len(stated) == len(sources) and not any(dated)):
        return sources
    return [stated.get(place, each) for place, each in enumerate(sources)]


def _in_step(clocks: list[Array], lengths: list[int]) -> tuple[list[int], Array] | None:
    """If samples fall at the same times: how many each file has too early, and the shared times."""
    step = (clocks[0][-1] - clocks[0][0]) / (lengths[0] - 1)
    late = max(own[0] for own in clocks)
    skips = [round((late - own[0]) / step) if step > 0 else 0 for own in clocks]
    if (length := min(np.subtract(lengths, skips))) < 2:
        return None
    one, *others = (of_part(*each, length) for each in zip(clocks, lengths, skips, strict=True))
    near = abs(step) / 10 if len(one) == 2 else 1e-12
    same = all(len(one) == len(own) and np.allclose(one, own, 1e-15, near) for own in others)
    return (skips, one) if same else None


def _skipping(read: Read, count: int) -> Read:
    return lambda start, stop: read(start + count, stop + count)


def _labels(paths: Sequence[Path]) -> list[str]:
    stems = [
        Path(path.stem).stem if path.suffix in (".gz", ".bz2", ".xz") else path.stem
        for path in paths
    ]
    folders = [path.absolute().parent.name for path in paths]
    choices = stems, folders, [path.name for path in paths]
    return next((each for each in choices if len(set(each)) == len(paths)), list(map(str, paths)))


def _notes(labels: list[str], sources: Sequence[Source]) -> list[str]:
    """What holds for every file is said once."""
    whose: dict[str, list[str]] = {}
    for label, source in zip(labels, sources, strict=True):
        for note in source.notes:
            whose.setdefault(note, []).append(label)
    return [
        f"{'Each file' if len(those) == len(labels) else listed(those)}: {note}"
        for note, those in whose.items()
    ]


def _on_one_grid(
    labels: list[str],
    sources: Sequence[Source],
    clocks: list[Array],
    names: list[str],
    notes: list[str],
) -> Source:
    """Over the time that all files cover."""
    check_size("The files", 8 * sum(each.length * len(each.names) for each in sources))
    clocks = [in_full(own, each.length) for own, each in zip(clocks, sources, strict=True)]
    spans = np.array([[own.min(), own.max()] for own in clocks])
    late, early = int(spans[:, 0].argmax()), int(spans[:, 1].argmin())
    start, end = spans[late, 0], spans[early, 1]
    if not start < end:
        raise InputError(
            f"{labels[early]} ends before {labels[late]} starts. Give files of different sensors "
            "over the same time. Join the parts of one sensor's log into one file first. "
            "To pair samples by place instead, give --time-columns none."
        )
    whole, step = grid_times([Series(own, own) for own in clocks])
    grid = whole[(start - step / 100 <= whole) & (whole <= end + step / 100)]
    check_size("The files on one grid", 8 * len(grid) * len(names))
    channels, pauses, hold = [], [], sources[0].description.hold
    for label, source, own in zip(labels, sources, clocks, strict=True):
        samples = source.read(0, source.length)
        channels += [on_grid(Series(own, channel), grid, step, hold)[0] for channel in samples.T]
        steps = np.diff(np.unique(own))
        if steps.max() > 3 * np.median(steps):
            pauses.append(f"{label} ({steps.max():g} s)")
    how = "holding each reading" if hold else "linear interpolation"
    notes.append(
        f"Put the files on one grid by {how}: {len(grid):,} samples over the "
        f"{end - start:g} s, of {np.ptp(spans):g} s, that all of them cover."
    )
    if pauses:
        notes.append(f"Bridged pauses, of at most: {listed(pauses, most=64)}.")
    return in_memory(names, np.column_stack(channels), tuple(notes), grid, sources[0].utc)
