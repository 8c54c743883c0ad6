"""One node's data, checked so that nothing after this has to."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError, listed, log
from cbdsbl.formats.limits import check_phi
from cbdsbl.formats.matlab import read_mat
from cbdsbl.formats.problem.node_folder import read_node_folder
from cbdsbl.formats.storage import (
    Array,
    check_size,
    check_version,
    npz_bytes,
    read_npz,
    write_atomically,
)

# A file is written in the oldest version that can hold it, so that older releases read it.
_WITH_TIMES, _WITH_SNAPSHOTS = 2, 3
BASES = ("dct", "dft", "identity", "wavelet")
RAW_BASES = ("dct", "dft")  # which have a value between two samples
_WAVELET_STEP = 8  # a frame must halve three times


@dataclass(frozen=True)
class NodeData:
    """A node that is fed a stream has neither `y` nor `frames`."""

    phi: Array  # m×n
    y: Array | None = None  # m, or m×T
    frames: Array | None = None  # F×m, or F×m×T
    noise_var: float | None = None
    basis: str | None = None  # in which x gives the signal
    offset: Array | None = None  # F: each frame's mean, real if the signal is
    label: str | None = None  # the column's name in the recording
    recording_column: int | None = None  # its place among the recording's channels
    recording_times: Array | None = None  # of the F·n samples, in short form (sample_times.py)
    recording_utc: bool | None = None  # whether those count from 1970
    times: Array | None = None  # F×m, if `frames` are raw readings; phi then only gives m and n

    @property
    def frame_count(self) -> int | None:
        if self.frames is not None:
            return len(self.frames)
        return None if self.y is None else 1

    @property
    def x_shape(self) -> tuple[int, ...]:
        n = self.phi.shape[1]
        if self.frames is not None:
            return len(self.frames), n, *self.frames.shape[2:]
        return (n,) if self.y is None else (n, *self.y.shape[1:])

    def measurements(self, frame: int) -> Array:
        """The m×T measurements of one frame, or its raw readings."""
        if self.times is not None and self.frames is not None:
            times, values = self.times[frame], self.frames[frame]
            before = self.times[frame - 1, -1] - self.phi.shape[1]
            if frame and before < 0 <= times[0]:
                shift = 0 if self.offset is None else self.offset[frame - 1] - self.offset[frame]
                value = self.frames[frame - 1, -1] + shift
                times, values = np.r_[before, times], np.r_[value, values]
            return raw_readings(times, values)
        found = self.y if self.frames is None else self.frames[frame]
        assert found is not None
        return found.reshape(len(self.phi), -1)


def raw_readings(times: Array, values: Array) -> Array:
    """What stands for y at a raw node. Times ascend, and count samples from the frame's start."""
    readings = np.empty(len(times), [("time", float), ("value", values.dtype)])
    readings["time"], readings["value"] = times, values
    return readings


def own_readings(y: Array) -> Array:
    """Without the last reading before the window, which leads them. An empty window keeps it."""
    return y[1:] if len(y) > 1 and y["time"][0] < 0 <= y["time"][1] else y


def is_raw(y: Array) -> bool:
    return y.dtype.names is not None


def read_node_data(path: Path, stream: bool = False) -> NodeData:
    """From an .npz file, a .mat file, or a folder of arrays."""
    if os.path.isdir(path):  # noqa: PTH112 (it never raises)
        arrays = _with_vectors(read_node_folder(path))
    elif path.suffix.lower() == ".mat":
        arrays = _with_vectors(read_mat(path))
    elif path.suffix.lower() in (".csv", ".npy") and os.path.exists(path):  # noqa: PTH110
        raise InputError(f"{path} is a single array. Give the folder that holds phi and y.")
    else:
        arrays = read_npz(path, check=check_phi)
    return check_node_data(arrays, str(path), stream)


def _with_vectors(arrays: dict[str, Array]) -> dict[str, Array]:
    """MATLAB and CSV have only matrices: there, one column is a vector, and [] is nothing."""
    return {
        name: array[:, 0] if name.lower() == "y" and array.shape[1:] == (1,) else array
        for name, array in arrays.items()
        if array.size
    }


def write_node_data(path: Path, data: NodeData, without: tuple[str, ...] = ()) -> None:
    present = {f.name: getattr(data, f.name) for f in fields(data) if f.name not in without}
    arrays = {name: value for name, value in present.items() if value is not None}
    version = 1 if data.times is None else _WITH_TIMES
    if data.frames is not None and data.frames.ndim == 3:
        version = _WITH_SNAPSHOTS
    write_atomically(path, npz_bytes({"version": version, **arrays}))


def check_node_data(arrays: Mapping[str, Any], source: str, stream: bool = False) -> NodeData:
    """Build a node's data from named arrays. `source` names them in messages."""
    given = {name.lower(): value for name, value in arrays.items() if value is not None}
    if "version" in given:
        check_version(source, int(_scalar(given["version"], "version", source)), _WITH_SNAPSHOTS)
    if "phi" not in given:
        raise InputError(
            f"{source} has no `phi`; it holds {listed(list(arrays)) or 'nothing'}. "
            "Save the m×n measurement matrix under that name."
        )
    phi = numeric(given["phi"], "phi", source)
    if phi.ndim != 2 or not phi.size:
        raise InputError(f"{source}: phi has shape {phi.shape}. Give an m×n matrix.")
    m, n = phi.shape
    check_phi(source, "phi", phi.shape)
    _refuse(~np.isfinite(phi), "phi", "NaN or infinity", source, "Correct it, or remove that row.")

    y = frames = None
    if stream:
        given.pop("offset", None)  # a file's frame means are not those of the stream
    else:
        if ("y" in given) == ("frames" in given):
            both = "both `y` and `frames`. Save"
            neither = "no `y` or `frames`. For a stream, give `cbdsbl node` --input. Or save"
            raise InputError(
                f"{source} holds {both if 'y' in given else neither} "
                "just one: y (m, or m×T snapshots with one support) or frames (F×m, or F×m×T)."
            )
        if "y" in given:
            y = check_y(given["y"], m, source)
        else:
            frames = _check_frames(given["frames"], phi, "basis" in given, source)
    noise_var = _scalar(given["noise_var"], "noise_var", source) if "noise_var" in given else None
    data = NodeData(
        phi, y, frames, noise_var, *_signal_facts(given, frames, n, source),
        *_recording_facts(given, source),
    )  # fmt: skip
    # Files of other programs, which have no version, may well hold `times` of their own.
    if "times" in given and np.any(np.asarray(given.get("version", 1)) >= _WITH_TIMES):
        return replace(data, times=_times(given["times"], frames, data.basis, source))
    return data


def check_y(value: Any, m: int, source: str, warn: Callable[[str], None] = log.warning) -> Array:
    y = numeric(value, "y", source)
    if y.shape == (1, m) and m > 1:
        y = y[0]
    if y.ndim not in (1, 2) or len(y) != m or not y.size:
        stream = " A whole stream, F×m×T, goes in `frames`, or with frames=True." * (y.ndim == 3)
        raise InputError(
            f"{source}: y has shape {y.shape}, but phi has {m} rows. "
            f"Give {m} measurements, or {m}×T for T snapshots.{stream}"
        )
    _check_measured(y, "y", source, warn)
    return y


def _check_frames(value: Any, phi: Array, has_signal: bool, source: str) -> Array:
    frames, (m, n) = np.atleast_2d(numeric(value, "frames", source)), phi.shape
    if frames.ndim > 3 or frames.shape[1] != m or not frames.size:
        raise InputError(
            f"{source}: frames has shape {frames.shape}, but phi has {m} rows. "
            f"Give one row of {m} measurements per frame, or F×{m}×T for F frames of T snapshots."
        )
    if frames.ndim == 3:  # x is n/m times as large, and a result that cannot be read is no use
        size = frames.size // m * n * max(frames.itemsize, phi.itemsize) * (1 + has_signal)
        check_size(f"{source}: the result for {len(frames):,} frames of snapshots", size)
    _check_measured(frames, "frames", source, log.warning)
    return frames


def check_basis(basis: str, n: int, name: str = "The basis") -> None:
    """The basis must be known, and suit frames of n samples. `name` starts the message."""
    if basis not in BASES:
        raise InputError(f"{name} {basis!r:.40} is unknown. Use {listed(BASES)}.")
    if basis == "wavelet" and n % _WAVELET_STEP:
        raise InputError(
            f"{name} 'wavelet' needs a frame length that is a multiple of {_WAVELET_STEP}, not "
            f"{n}. Use {n - n % _WAVELET_STEP or _WAVELET_STEP}, or another basis."
        )


def check_raw_basis(basis: str | None, name: str = "--basis") -> None:
    if basis not in RAW_BASES:
        raise InputError(
            f"{name} {basis!r:.40} does not suit raw readings. Use {' or '.join(RAW_BASES)}."
        )


def numeric(value: Any, name: str, source: str) -> Array:
    """As float64 or complex128. Masked entries become NaN."""
    if type(value) is np.ndarray and value.dtype == float and value.flags.c_contiguous:
        return value
    if hasattr(value, "toarray"):  # sparse, from SciPy
        check_size(f"{source}: {name}", 8 * math.prod(value.shape))
        value = value.toarray()
    try:
        array = np.asanyarray(value)
    except ValueError:
        raise InputError(f"{source}: the rows of {name} differ in length. Even them.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{source}: {name} is not numeric ({array.dtype}). Save it as numbers.")
    array = array.astype(complex if array.dtype.kind == "c" else float, order="C", copy=False)
    return np.asarray(array.filled(np.nan) if hasattr(array, "filled") else array)


def _check_measured(values: Array, name: str, source: str, warn: Callable[[str], None]) -> None:
    if np.count_nonzero(np.isfinite(values)) == values.size:  # `all` is slow on short frames
        return
    _refuse(np.isinf(values), name, "infinity", source, "Mark a lost measurement as NaN instead.")
    missing = np.isnan(values)
    if missing.all():
        raise InputError(
            f"{source}: every value of {name} is NaN. Give some numbers, or leave it out."
        )
    if missing.any():
        warn(
            f"{source}: {missing.sum()} measurements are missing (NaN), the first at "
            f"{name}{_first(missing)}; their rows are dropped"
        )


def _refuse(bad: Array, name: str, what: str, source: str, remedy: str) -> None:
    if bad.any():
        raise InputError(f"{source}: {name}{_first(bad)} is {what}. {remedy}")


def _first(marked: Array) -> list[int]:
    return [int(place) for place in np.unravel_index(marked.argmax(), marked.shape)]


def _scalar(value: Any, name: str, source: str) -> float:
    array = numeric(value, name, source)
    if array.size != 1 or array.dtype.kind == "c" or not 0 <= array.item() < np.inf:
        raise InputError(
            f"{source}: {name} must be one finite number, zero or more. Correct it or leave it out."
        )
    return float(array.item())


def _signal_facts(
    given: Mapping[str, Any], frames: Array | None, n: int, source: str
) -> tuple[str | None, Array | None, str | None]:
    basis, label = (
        "".join(map(str, np.ravel(given[name]))) if name in given else None
        for name in ("basis", "label")
    )
    if basis is not None:
        check_basis(basis, n, f"{source}: the basis")
    offset = numeric(given["offset"], "offset", source).ravel() if "offset" in given else None
    if offset is not None and len(offset) != (1 if frames is None else len(frames)):
        raise InputError(f"{source}: offset has {len(offset)} values. Give one per frame.")
    return basis, offset, label


def _recording_facts(
    given: Mapping[str, Any], source: str
) -> tuple[int | None, Array | None, bool | None]:
    column, times, utc = (given.get(f"recording_{name}") for name in ("column", "times", "utc"))
    return (
        None if column is None else int(_scalar(column, "recording_column", source)),
        None if times is None else numeric(times, "recording_times", source).real.ravel(),
        None if utc is None else bool(_scalar(utc, "recording_utc", source)),
    )


def _times(value: Any, frames: Array | None, basis: str | None, source: str) -> Array:
    if frames is None:
        raise InputError(
            f"{source} is for raw readings, and its phi suits no y. For a stream, give "
            "`cbdsbl node` --raw in place of --data."
        )
    if frames.ndim == 3:
        raise InputError(f"{source}: raw readings have no snapshots. Give F×m, or remove `times`.")
    check_raw_basis(basis, f"{source}: the basis")
    times = numeric(value, "times", source)
    if times.shape != frames.shape or times.dtype.kind == "c":
        raise InputError(f"{source}: times has shape {times.shape}. Give one for each reading.")
    bad = ~(np.isfinite(times) & np.isfinite(frames))
    _refuse(bad, "the reading ", "NaN or infinity, or its time is", source, "Correct it.")
    _refuse(np.diff(times) < 0, "times", "after the next", source, "Sort each frame's readings.")
    return times
