"""Recordings in NumPy, MATLAB, HDF5 and NetCDF files: which arrays are channels, which way up."""

import math
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats.hdf5 import open_hdf5
from cbdsbl.formats.limits import MAX_SITES
from cbdsbl.formats.matlab import open_mat
from cbdsbl.formats.netcdf import open_classic
from cbdsbl.formats.problem.node_data import numeric
from cbdsbl.formats.recordings.clocks import Clock, evenly_timed, named_clock
from cbdsbl.formats.recordings.stored import Request, Stored, abreast, left_out, left_out_notes
from cbdsbl.formats.sample_times import at_rate
from cbdsbl.formats.storage import Array, check_size, npy_header, read_array
from cbdsbl.formats.text.tables import Hints
from cbdsbl.formats.variables import LazyArray, Variables, loaded
from cbdsbl.formats.zones import in_utc

_CLOCK = re.compile(
    r"(t|tt|ts|tout|tvec|axis1|index|secs?|seconds|millis|zeit|epoch|dates?|datenum"
    r"|(.*[_ ]|date|unix|posix|sample)?time(s|stamps?|_?(vec|vector|axis))?)"
    r"(?:[_ (\[]+([mµun]?s|sec|min|h|utc)[)\]]?|\d*)",
    re.IGNORECASE,
)
_RATE = re.compile(r"(fs|sr|srate|sfreq|(sampl(e|ing)_?)(rate|freq(uency)?))(_?hz)?", re.IGNORECASE)
_LABELS = re.compile(
    r"((ch|chan|channel|station)_?)?(names?|labels?)|channels?|columns|station|.*_items",
    re.IGNORECASE,
)
_HOLDS_SAMPLES = re.compile(r"shape|table|timetable|timeseries|stored in")
_SETTING = 10  # an array that is this many times shorter than the longest is no channel
_WIDE = 4  # a matrix that is this many times wider than tall has its channels in rows,
_FRAME = 256  # unless its rows would fill a usual frame
_DATENUM_1970 = 719_529


@dataclass
class Series:
    """A vector or a matrix, with the axis along which time runs."""

    name: str
    array: Array | LazyArray
    axis: int = 0
    rate: float = 0  # if it has one of its own

    @property
    def length(self) -> int:
        return self.array.shape[self.axis]

    @property
    def width(self) -> int:
        return math.prod(self.array.shape) // self.length

    def stored(self, start: int, stop: int) -> Array:
        index = [slice(None)] * len(self.array.shape)
        index[self.axis] = slice(start, stop)
        return np.moveaxis(self.array[tuple(index)], self.axis, 0).reshape(-1, self.width)

    def read(self, start: int, stop: int) -> Array:
        return numeric(self.stored(start, stop), self.name, "The recording")


def open_npy(path: Path, request: Request) -> Stored:
    """Of several arrays that were saved to one open file, the largest is read."""
    file, size = request.stack.enter_context(path.open("rb")), path.stat().st_size

    def next_array() -> tuple[LazyArray, int]:
        shape, fortran, dtype = npy_header(file, path)
        # Mapped anew for each piece, so that pages that were read do not add up.
        mapped = partial(np.memmap, path, dtype, "r", file.tell(), shape, "F" if fortran else "C")
        meant = np.dtype(float) if dtype.kind == "b" else dtype
        array = LazyArray(shape, meant, lambda at: np.array(mapped()[at]))
        if not file.tell() <= (end := file.tell() + math.prod(shape) * dtype.itemsize) <= size:
            raise ValueError("it is shorter than its header says")
        return array, file.seek(end)

    held = [next_array()]
    with suppress(ValueError, InputError):
        while True:
            held.append(next_array())
    found = Variables({f"arr_{n}" * (len(held) > 1): each for n, (each, _) in enumerate(held)})
    largest = max(found.arrays, key=lambda name: _rank(found.arrays[name]))
    variable = request.hints.variable or largest or None
    stored = _stored(path, found, replace(request.hints, variable=variable))
    if rest := size - held[-1][1]:
        stored.notes.append(f"Left out (no whole array): the last {rest:,} bytes.")
    return stored


def _rank(array: Array | LazyArray) -> tuple[int, bool]:
    """By its size. Of two that are as large, one that only rises is the other's axis."""
    is_vector = len(array.shape) == 1 and array.dtype.kind in "iuf"
    rises = is_vector and (np.diff(array[(slice(1000),)].astype(float)) > 0).all()
    return math.prod(array.shape), not rises


def open_npz(path: Path, request: Request) -> Stored:
    archive, found = request.stack.enter_context(zipfile.ZipFile(path)), Variables()
    check_size(path, sum(info.file_size for info in archive.infolist()))

    def member(info: zipfile.ZipInfo) -> LazyArray:
        file = request.stack.enter_context(archive.open(info))
        shape, _, dtype = npy_header(file, path)
        whole = cache(partial(read_array, file, path, info.file_size))
        return LazyArray(shape, dtype, lambda at: whole()[at])

    for info in archive.infolist():
        if info.filename.endswith(".npy"):
            found.arrays[info.filename[:-4]] = member(info)
        else:
            found.unread[info.filename] = "no array"
    return _stored(path, found, request.hints)


def open_matlab(path: Path, request: Request) -> Stored:
    return _stored(path, open_mat(path, request.stack), request.hints)


def open_datasets(path: Path, request: Request) -> Stored:
    with path.open("rb") as file:
        open_file = open_classic if file.read(3) == b"CDF" else open_hdf5
    return _stored(path, open_file(path, request.stack), request.hints)


def is_clock(series: Series) -> bool:
    if series.width > 1 or series.array.dtype.kind not in "iufMm":
        return False
    if series.array.dtype.kind in "Mm":
        return True
    if not _CLOCK.fullmatch(name := _last_name(series.name)):
        return False
    steps = np.diff(series.read(0, min(series.length, 1000))[:, 0])
    if re.fullmatch(r"t[ts]?\d*", name, re.IGNORECASE):  # or a temperature, which may well rise
        usual = np.median(steps)
        ticks = steps > 0 if name.islower() else np.abs(steps - usual) < usual / 20
        return bool(np.mean(ticks) >= 0.9)
    return bool(steps.any() and np.mean(steps >= 0) >= 0.9)


def set_times(path: Path, stored: Stored, clock: Series, zone: str | None) -> None:
    """A clock whose name and size give no unit counts seconds, unless it is an index."""
    check_size(path, 8 * stored.length)
    values, name = clock.stored(0, stored.length), _last_name(clock.name)
    unit = getattr(clock.array, "unit", "")
    found: Clock | None
    if values.dtype.kind in "Mm":
        elapsed = values[:, 0] - np.zeros((), values.dtype)
        found = Clock(elapsed / np.timedelta64(1, "s"), utc=values.dtype.kind == "M")
    elif " since " in unit.lower():
        stored.notes.append(f"Left out (times in {unit:.60}, which is not understood): {name}.")
        return
    elif 700_000 < values[0, 0] < 750_000 and path.suffix.lower() == ".mat":
        found = Clock(np.round((values[:, 0] - _DATENUM_1970) * 86_400.0, 3), True, local=True)
    else:
        found = named_clock(values[:, 0].astype(float), f"{name} {unit}".strip())
    if found is None or (not found.in_seconds and name.lower() in ("index", "axis1")):
        stored.notes.append(f"Left out (time or index): {clock.name}.")
        return
    if zone and found.utc and found.local:
        found = found._replace(times=in_utc(found.times, [np.arange(stored.length)], zone, []))
    times, uneven = evenly_timed(found._replace(in_seconds=True))
    stored.times, stored.utc = times, found.utc
    span = f"{np.nanmax(found.times) - np.nanmin(found.times):g} s"
    stored.notes += [f"Took the times from {clock.name}. They span {span}.", *uneven]


def named_by(path: Path, names: list[str], wanted: str) -> list[str]:
    """The variables that --variable lists. A struct or a group stands for all that it holds."""
    chosen = []
    for word in [wanted] if wanted in names else wanted.split(","):
        word = word.strip(" /")
        within = [name for name in names if re.match(rf"{re.escape(word)}($|[./({{])", name)]
        within = within or [name for name in names if _last_name(name) == word]
        if not within:
            raise InputError(
                f"{path} has no samples named {word!r}; it holds {listed(names)}. Choose among "
                "them with --variable."
            )
        chosen += within
    return list(dict.fromkeys(chosen))


def short_names(names: list[str]) -> list[str]:
    """Without the structs or groups that hold them, if that tells them apart."""
    short = list(map(_last_name, names))
    return short if len(set(short)) == len(short) else names


def _last_name(name: str) -> str:
    return name.rpartition("/" if "/" in name else ".")[2]


def _stored(path: Path, found: Variables, hints: Hints) -> Stored:
    """What is used is taken out of `found`, and the notes list the rest."""
    tables = _tables(found)
    vectors = [_oriented(name, array, Hints(), set()) for name, array in tables.items()]
    clocks = {each.name: each for each in vectors if is_clock(each)}
    names = named_by(path, list(tables), hints.variable) if hints.variable else list(tables)
    asked = hints.variable is not None and clocks.keys() >= set(names)
    lengths = {clock.length for clock in clocks.values()}
    series = [
        _oriented(name, tables[name], hints, lengths)
        for name in names
        if asked or name not in clocks
    ]
    chosen = _channels(path, series, found, list(clocks), hints)
    stored, taken = _side_by_side(chosen, found, hints), [each.name for each in chosen]
    if any(taken):
        stored.notes.insert(0, f"Read the variable{'s' * (len(taken) > 1)} {listed(taken, 64)}.")
    _find_times(path, stored, found, list(clocks.values()), taken, hints.time_zone)
    why = dict.fromkeys(tables, "not chosen with --variable")
    why |= {each.name: "much shorter" for each in series}
    rest = [name for name in found.arrays if name not in taken]
    stored.notes += left_out_notes((name, why.get(name, "no samples")) for name in rest)
    stored.notes += left_out("not read", found.described_unread())
    return stored


def _tables(found: Variables) -> dict[str, Array | LazyArray]:
    """The vectors and matrices of numbers. Each field of an array of records is one."""
    held, found.arrays, tables = found.arrays, {}, {}
    for name, array in (field for each in held.items() for field in _fields(*each).items()):
        axes, numbers = sum(size > 1 for size in array.shape), array.dtype.kind in "iufcMm"
        if numbers and axes > 2:
            found.unread[name] = f"shape {array.shape}"
            continue
        found.arrays[name] = array
        are_times = array.dtype.kind in "Mm" or name.endswith(("_bnds", "_bounds"))
        if numbers and math.prod(array.shape) > 1 and not (are_times and axes > 1):
            tables[name] = array
    return tables


def _fields(name: str, records: Array | LazyArray) -> dict[str, Array | LazyArray]:
    def field(key: str) -> LazyArray:
        def read(at: tuple[slice, ...]) -> Array:
            axes = len(records.shape)
            return records[at[:axes]][key][(slice(None),) * axes + at[axes:]]

        return LazyArray(records.shape + records.dtype[key].shape, records.dtype[key].base, read)

    if not records.dtype.names:
        return {name: records}
    return {f"{name}.{key}".lstrip("."): field(key) for key in records.dtype.names}


def _oriented(name: str, array: Array | LazyArray, hints: Hints, clocks: set[int]) -> Series:
    """`clocks` holds the lengths of the file's time vectors."""
    axes = [axis for axis, size in enumerate(array.shape) if size > 1] or [0]
    rows, columns = array.shape[axes[0]], array.shape[axes[-1]]
    if hints.channels:
        in_rows = hints.channels == "rows"
    elif clocks & {rows, columns}:
        in_rows = rows not in clocks
    else:
        in_rows = (columns >= _WIDE * rows and rows < _FRAME) or columns > max(rows, MAX_SITES)
    return Series(name, array, axes[-1] if in_rows else axes[0])


def _channels(
    path: Path, series: list[Series], found: Variables, clocks: list[str], hints: Hints
) -> list[Series]:
    if not series:
        held = [f"{name} (times)" for name in clocks] + found.described_unread()
        raise InputError(
            f"{path} holds no samples{f', only {listed(held)}' if held else ''}. Save a plain "
            "matrix of samples×channels, or a vector for each channel."
        )
    longest = max(each.length for each in series)
    chosen = [each for each in series if each.length * _SETTING > longest]
    holders = [name for name, kind in found.unread.items() if _HOLDS_SAMPLES.match(kind)]
    if holders and not hints.variable and sum(each.width for each in chosen) == 1:
        raise InputError(
            f"{path} holds {listed(found.described_unread())}, which cannot be read. Save the "
            f"samples as a plain matrix, or give --variable {chosen[0].name} to read that alone."
        )
    even = all(each.length == longest for each in chosen)
    if even and (len(chosen) == 1 or hints.variable or all(each.width == 1 for each in chosen)):
        return chosen
    shapes = [f"{each.name} ({'×'.join(map(str, each.array.shape))})" for each in chosen]
    raise InputError(
        f"{path} holds {listed(shapes)}. Choose one with --variable, or several of one length, "
        "as in --variable a,b."
    )


def _side_by_side(series: list[Series], found: Variables, hints: Hints) -> Stored:
    read = abreast([each.read for each in series])
    width = sum(each.width for each in series)
    stored = Stored(None, series[0].length, width, read, only_channels=False)
    if len(series) > 1:
        stored.names = [
            name if each.width == 1 else f"{name} {place}"
            for name, each in zip(short_names([each.name for each in series]), series, strict=True)
            for place in range(each.width)
        ]
    elif width > 1:
        stored.names = _labels(found, width)
    sides = set()
    for each in (each for each in series if each.width > 1):
        in_rows = math.prod(each.array.shape[: each.axis]) > 1
        taken, other = ("rows", "columns") if in_rows else ("columns", "rows")
        sides.add(taken)
        if (in_rows or each.width > each.length) and not hints.channels:
            stored.notes.append(
                f"Took the {each.width:,} {taken} of {each.name or 'the array'} as channels. "
                f"If they are samples, give --channels {other}."
            )
    variable = ",".join(each.name for each in series) or None
    side = sides.pop() if len(sides) == 1 else None
    stored.description = Hints(variable=variable, channels=side)
    return stored


def _labels(found: Variables, count: int) -> list[str] | None:
    for name, array in found.arrays.items():
        fits = array.dtype.kind == "U" and math.prod(array.shape) == count
        if fits and _LABELS.fullmatch(_last_name(name)):
            return [label.strip() for label in loaded(found.arrays.pop(name)).ravel().tolist()]
    return None


def _find_times(
    path: Path,
    stored: Stored,
    found: Variables,
    clocks: list[Series],
    taken: list[str],
    zone: str | None,
) -> None:
    def beside(name: str) -> bool:
        return any(each.startswith(name.removesuffix(_last_name(name))) for each in taken)

    clocks = [each for each in clocks if each.length == stored.length]
    clocks = [each for each in clocks if beside(each.name)] or clocks
    if clocks:
        set_times(path, stored, clocks[0], zone)
        del found.arrays[clocks[0].name]
        heads = {each.name: each.stored(0, min(stored.length, 1000)).tobytes() for each in clocks}
        if others := [name for name, head in heads.items() if head != heads[clocks[0].name]]:
            stored.notes.append(
                f"The times in {listed(others)} differ from those. Samples are paired by place."
            )
        return
    for name, array in found.arrays.items():
        is_number = array.dtype.kind in "iuf" and math.prod(array.shape) == 1
        if is_number and _RATE.fullmatch(_last_name(name)) and beside(name):
            stored.times = at_rate(rate := loaded(found.arrays.pop(name)).item(), stored.length)
            stored.notes.append(f"Sampled at {rate:g} Hz, by {name}.")
            return
