"""Bounded reading and atomic writing of NumPy and JSON files."""

import errno
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cbdsbl.errors import DamagedError, DiskFullError, InputError, log
from cbdsbl.formats.limits import MAX_BYTES

Array = NDArray[Any]
ShapeCheck = Callable[[object, str, tuple[int, ...]], None] | None  # of file, array and shape

_DAMAGE = (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error)


@contextmanager
def reading(path: Path | str, kind: str, *faults: type[Exception]) -> Iterator[None]:
    """Turn whatever a reader raises on a missing or damaged file into one clear error."""
    damage: tuple[type[Exception], ...] = (*_DAMAGE, *faults)
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        lacking = error.filename or path  # may be a file that `path` names
        raise InputError(f"Cannot read {lacking}: {error.strerror}. Check the path.") from None
    except damage as error:
        raise DamagedError(
            f"{path} is damaged, or is not {kind} ({error!s:.120}). Save or copy it again."
        ) from None


def failure_to_write(error: OSError) -> type[InputError]:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return DiskFullError if full else InputError


def set_aside(path: Path, consequence: str) -> None:
    """Rename a damaged file, in the place of any that was set aside before."""
    aside = path.with_name(f"{path.name}.damaged")
    try:
        path.replace(aside)
    except OSError as error:
        text = f"{path} is damaged, and cannot be moved: {error.strerror}. Delete it."
        raise failure_to_write(error)(text) from None
    log.warning("%s is damaged, and is set aside as %s. %s", path, aside.name, consequence)


def check_size(path: Path | str, size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{path} needs {size / 2**20:,.0f} MiB, over the limit of {limit // 2**20:,} MiB. "
            "Split it into smaller files."
        )


def check_version(path: Path | str, version: object, newest: int) -> None:
    if not isinstance(version, int) or version > newest:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Upgrade cbdsbl."
        )


def read_npy(path: Path, check: ShapeCheck = None) -> Array:
    with reading(path, "a NumPy .npy file"), path.open("rb") as file:
        return read_array(file, path, path.stat().st_size, path.stem, check)


def read_npz(
    source: Path | bytes, name: str | None = None, check: ShapeCheck = None
) -> dict[str, Array]:
    label = name or str(source)
    opened = io.BytesIO(source) if isinstance(source, bytes) else source
    faults = (RuntimeError, NotImplementedError)  # encrypted, or an unknown compression
    with reading(label, "a NumPy .npz file", *faults), zipfile.ZipFile(opened) as archive:
        members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        check_size(label, sum(info.file_size for info in members))
        arrays = {}
        for info in members:
            with archive.open(info) as file:
                key = info.filename[:-4]
                arrays[key] = read_array(file, label, info.file_size, key, check)
        return arrays


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def npy_bytes(array: Array) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def read_json(path: Path, newest: int) -> dict[str, Any]:
    with reading(path, "a JSON file of cbdsbl", AttributeError, RecursionError):
        document: dict[str, Any] = json.loads(path.read_bytes())
        check_version(path, document.get("version"), newest)
        return document


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_atomically(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash, the file is either the old one or the new one."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    make_folder(path.parent)
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise failure_to_write(error)(
            f"Cannot write {path}: {error.strerror}. Free some space, or choose another place."
        ) from None


def make_folder(path: Path) -> None:
    kind = InputError
    try:
        path.mkdir(parents=True, exist_ok=True)
        reason = None if os.access(path, os.W_OK) else "Permission denied"
    except OSError as error:
        reason, kind = error.strerror, failure_to_write(error)
    if reason:
        raise kind(f"Cannot write to the folder {path}: {reason}. Choose another folder.")


def npy_header(file: IO[bytes], name: Path | str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """An array's shape, whether it is in Fortran's order, and its type."""
    layout = np.lib.format
    old = layout.read_magic(file) == (1, 0)
    read_header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
    try:
        shape, fortran, dtype = read_header(file)
    except (SyntaxError, TokenError, TypeError):
        raise ValueError("its header cannot be read") from None
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save plain numeric "
            "arrays, and leave out anything that is None."
        )
    return shape, fortran, dtype


def read_array(
    file: IO[bytes], name: Path | str, stored: int, key: str = "", check: ShapeCheck = None
) -> Array:
    file.seek(0)
    shape, _, dtype = npy_header(file, name)
    if check:
        check(name, key, shape)
    check_size(name, math.prod(shape) * max(dtype.itemsize, 1 if dtype.kind == "b" else 8))
    if math.prod(shape) * dtype.itemsize > stored:
        raise ValueError("it is shorter than its header says")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
