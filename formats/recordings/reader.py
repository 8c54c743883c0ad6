"""Recordings: tables in which a row is a sample and a column is a channel."""

import struct
import tarfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cbdsbl.errors import InputError, listed, log
from cbdsbl.formats.ids import composed, in_order
from cbdsbl.formats.limits import check_columns
from cbdsbl.formats.recordings import arrays, audio, instruments, parquet, sigmf, workbooks
from cbdsbl.formats.recordings.channels import choose_channels, in_pieces
from cbdsbl.formats.recordings.several_files import side_by_side
from cbdsbl.formats.recordings.source import Source, in_memory
from cbdsbl.formats.recordings.stored import Read, Request, Stored, pieces
from cbdsbl.formats.sample_times import in_full
from cbdsbl.formats.storage import Array, check_size, reading
from cbdsbl.formats.text.tables import Hints, Table
from cbdsbl.formats.text.text_tables import read_text_table

LONG_VALUES = 2**24  # a file with more is read in pieces, if its format allows
_Reader = tuple[str, Callable[[Path, Request], Table | Stored]]  # with what the file must be
_TEXT: _Reader = "a text table", lambda path, request: read_text_table(path, request.hints)
_READERS: dict[str, _Reader] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".log", ".dat", ".lvm", ".gz", ".bz2", ".xz"), _TEXT),
    ".xlsx": ("a workbook", lambda path, request: workbooks.read_xlsx_table(path, request.hints)),
    **dict.fromkeys((".parquet", ".pq"), ("a Parquet file", parquet.read_parquet)),
    ".npy": ("a NumPy .npy file", arrays.open_npy),
    ".npz": ("a NumPy .npz file", arrays.open_npz),
    ".mat": ("a MATLAB .mat file", arrays.open_matlab),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), ("an HDF5 file", arrays.open_datasets)),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), ("a NetCDF file", arrays.open_datasets)),
    **dict.fromkeys((".wav", ".rf64", ".bwf"), ("a WAV file", audio.open_wav)),
    ".flac": ("a FLAC file", audio.open_compressed_audio),
    **dict.fromkeys((".edf", ".bdf"), ("an EDF file", instruments.open_edf)),
    ".hea": ("a WFDB record", instruments.open_wfdb),
    ".tdms": ("a TDMS file", instruments.open_tdms),
    ".sigmf": ("a SigMF archive", sigmf.open_sigmf_archive),
    **dict.fromkeys((".sigmf-meta", ".sigmf-data"), ("a SigMF recording", sigmf.open_sigmf_pair)),
    **dict.fromkeys(sigmf.RAW_IQ, ("raw IQ", sigmf.open_raw_iq)),
}
# What the formats' libraries raise on a damaged file.
_FAULTS = (
    struct.error, tarfile.TarError, LookupError, TypeError, AttributeError, ArithmeticError,
    RuntimeError, UnboundLocalError,
)  # fmt: skip


@dataclass(frozen=True)
class Recording:
    names: list[str]  # one per channel
    samples: Array  # samples×channels, real or complex
    notes: tuple[str, ...] = ()  # guesses made in reading, for the user to check
    times: Array | None = None  # of each sample, in seconds (float64), if the file tells
    utc: bool = False  # whether the times count from 1970 in UTC

    def as_source(self) -> Source:
        return in_memory(self.names, self.samples, self.notes, self.times, self.utc)


def read_recording(
    path: Path, columns: Sequence[str] | None = None, hints: Hints | None = None
) -> Recording:
    """All channels, or those in `columns`, each given by its name or its place counted from 0."""
    with open_recording([path], columns, hints, whole=True) as source:
        samples = source.samples
        if samples is None:
            samples = _load(path, source.read, source.length, len(source.names))
    times = None if source.times is None else in_full(source.times, source.length)
    return Recording(source.names, samples, source.notes, times, source.utc)


@contextmanager
def open_recording(
    paths: Sequence[Path],
    columns: Sequence[str] | None = None,
    hints: Hints | None = None,
    whole: bool = False,
) -> Iterator[Source]:
    """One file, or one per sensor: several paths, or a folder. `whole` if it will be loaded."""
    hints = hints or Hints()
    if hints.decimal not in (None, ".", ","):
        raise InputError("--decimal takes a point or a comma.")
    if hints.channels not in (None, "rows", "columns"):
        raise InputError("--channels takes rows or columns.")
    files = [file for path in paths for file in (_files_in(path) if path.is_dir() else [path])]
    files = list(dict.fromkeys(map(_described, files)))
    with ExitStack() as stack:
        sources = []
        for file in files:
            own = stack.enter_context(ExitStack())
            request = Request(hints, columns and list(map(composed, columns)), own)
            source = _open(file, request, LONG_VALUES // len(files), whole)
            sources.append(_as_complex(file, source) if hints.iq else source)
            if sources[-1].samples is not None:
                own.close()
        yield sources[0] if len(files) == 1 else side_by_side(files, sources)


def open_sound(path: Path, stack: ExitStack) -> tuple[Stored, float]:
    """A WAV or FLAC file with every channel as it is, never held in memory; and its rate."""
    kind, open_file = _READERS.get(path.suffix.lower(), _TEXT)
    if open_file not in (audio.open_wav, audio.open_compressed_audio):
        raise InputError(f"{path} is not a sound file. Give a .wav or .flac file for each array.")
    with reading(path, kind, *_FAULTS):
        found = open_file(path, Request(Hints(), None, stack))
    assert isinstance(found, Stored)
    if found.length < 2 or found.times is None:
        raise InputError(f"{path} holds no sound. Record or copy it again.")
    return _guarded(path, kind, found, Hints()), round((found.length - 1) / found.times[-1], 6)


def _files_in(folder: Path) -> list[Path]:
    """The files of the commonest kind, so that a README.txt beside them does no harm."""
    kinds: dict[_Reader, list[Path]] = {}
    with reading(folder, "a folder"):
        names = in_order(path.name for path in folder.glob("[!.~]*") if path.is_file())
    for path in dict.fromkeys(_described(folder / name) for name in names):
        if (reader := _READERS.get(path.suffix.lower())) and not _is_prose(path):
            kinds.setdefault(reader, []).append(path)
    if not kinds:
        raise InputError(f"{folder} holds no recordings. Give a file, or a folder of them.")
    files = max(kinds.values(), key=len)
    if others := [name for name in names if _described(folder / name) not in files]:
        log.warning("Left out of %s, as another kind of file: %s", folder, listed(others))
    return files


def _is_prose(path: Path) -> bool:
    return path.stem.lower() in ("readme", "license", "licence", "notes", "sha256sums")


def _described(path: Path) -> Path:
    """The header that describes this file of bare samples, if one lies beside it."""
    suffix = path.suffix.lower()
    if suffix == ".dat" and path.with_suffix(".hea").is_file():
        return path.with_suffix(".hea")
    bare = suffix in (".sigmf-data", ".dat", *sigmf.RAW_IQ) or (
        path.name and suffix not in _READERS
    )
    if bare and path.is_file() and path.with_suffix(".sigmf-meta").is_file():
        return path.with_suffix(".sigmf-meta")
    return path


def _open(path: Path, request: Request, most_values: int, whole: bool) -> Source:
    reader = _READERS.get(path.suffix.lower(), _TEXT if request.hints.delimiter else None)
    if reader is None:
        raise InputError(
            f"{path} is not a known kind of recording. Give one of "
            f"{listed(list(_READERS), most=48)}, or --delimiter for any text table. Other raw "
            "samples need a .sigmf-meta file beside them."
        )
    kind, open_file = reader
    with reading(path, kind, *_FAULTS):
        found = open_file(path, request)
    found.description = request.hints.completed(found.description)
    if isinstance(found, Table):
        _check_shape(path, *found.samples.shape)
        _mark_gaps(found.samples, request.hints)
        return _from_table(path, found, request)
    _check_shape(path, found.length, found.width)
    least = len(request.columns or ()) or max(found.width - (not found.only_channels), 1)
    check_size(path, 8 * found.length * (least if whole else 1))  # before any pass over the file
    if list(request.hints.time_columns) == ["none"]:
        found.times, found.utc = None, False
    stored = _guarded(path, kind, found, request.hints)
    is_long = stored.length * stored.width > most_values
    if is_long and (source := in_pieces(path, stored, request)):
        return source
    samples = _load(path, stored.read, stored.length, stored.width)
    table = Table(stored.names, samples, stored.notes, only_channels=stored.only_channels)
    table.description = stored.description
    if stored.times is not None:
        table.times, table.utc = in_full(stored.times, stored.length), stored.utc
    return _from_table(path, table, request)


def _from_table(path: Path, table: Table, request: Request) -> Source:
    table.names = table.names and list(map(composed, table.names))
    return choose_channels(path, table, request.columns)


def _as_complex(path: Path, source: Source) -> Source:
    """Each pair of channels is I and Q."""
    if np.iscomplexobj(source.read(0, 1)):
        return source
    if len(source.names) % 2:
        raise InputError(
            f"--iq joins pairs of channels, but {path} has {listed(source.names)}. Give --columns "
            "with I and then Q, or leave out --iq."
        )

    def read(start: int, stop: int) -> Array:
        return np.ascontiguousarray(source.read(start, stop)).view(complex)

    samples = None if source.samples is None else read(0, source.length)
    notes = (*source.notes, f"Joined as I and Q, pair by pair: {listed(source.names)}.")
    names, gaps = source.names[::2], list(map(max, source.gaps[::2], source.gaps[1::2]))
    return replace(source, names=names, read=read, notes=notes, samples=samples, gaps=gaps)


def _check_shape(path: Path, length: int, width: int) -> None:
    if not length * width:
        raise InputError(f"{path} holds no samples. Give a row per sample, a column per channel.")
    check_columns(path, width)


def _guarded(path: Path, kind: str, stored: Stored, hints: Hints) -> Stored:
    """Damage may show only when the samples are read."""

    def read(start: int, stop: int) -> Array:
        with reading(path, kind, *_FAULTS):
            samples = stored.read(start, stop)
            if samples.shape != (stop - start, stored.width):
                raise ValueError("it is shorter than its header says")
        _mark_gaps(samples, hints)
        return samples

    return replace(stored, read=read, gapless=stored.gapless and not hints.missing)


def _mark_gaps(samples: Array, hints: Hints) -> None:
    for mark in hints.missing:
        with suppress(ValueError):  # -999 also stands for -999.0
            samples[samples == float(mark.replace(",", "."))] = np.nan


def _load(path: Path, read: Read, length: int, width: int) -> Array:
    check_size(path, 8 * length * width)
    samples = np.empty(0)
    for start, stop in pieces(length, width):
        piece = read(start, stop)
        if not start:
            check_size(path, piece.itemsize * length * width)
            samples = np.empty((length, width), piece.dtype)
        samples[start:stop] = piece
    return samples
