"""MATLAB .mat files. SciPy is imported only when one is used."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from cbdsbl.errors import InputError, listed
from cbdsbl.formats import hdf5
from cbdsbl.formats.limits import MAX_SITES, check_phi
from cbdsbl.formats.storage import Array, check_size, reading
from cbdsbl.formats.variables import LazyArray, Variables, dense, loaded

_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_HEADER_BYTES = 128
_DATA_TYPES = {*range(1, 8), 9, 12, 13, 14, 16, 17, 18}
_MATRIX = 14  # miMATRIX
_COMPRESSED = 15  # miCOMPRESSED
_OPAQUE = 17  # mxOPAQUE_CLASS: a string, table, datetime or other object
_LARGE = 2**26  # bytes of a variable that is not inflated until it is needed
_CHUNK = 2**14  # inflates to 16 MiB at most


def read_mat(path: Path) -> dict[str, Array]:
    """A node's numeric and text variables, as in MATLAB. Cells and objects are never loaded."""
    with ExitStack() as stack, reading(path, "a MATLAB .mat file", *hdf5.FAULTS):
        found = open_mat(path, stack, nested=False)
        if not found.arrays:
            raise InputError(
                f"{path} has no plain arrays; it holds "
                f"{listed(found.described_unread()) or 'nothing'}. Save matrices, or a struct's "
                "fields with save(file, '-struct', 's')."
            )
        check_size(path, sum(8 * math.prod(array.shape) for array in found.arrays.values()))
        return {name: loaded(array) for name, array in found.arrays.items()}


def open_mat(path: Path, stack: ExitStack, nested: bool = True) -> Variables:
    """With `nested`, the arrays within structs and cells too."""
    from scipy.io import matlab

    faults = (matlab.MatReadError, struct.error, LookupError, ArithmeticError, NameError)
    guard = partial(reading, path, "a MATLAB .mat file", *faults, *hdf5.FAULTS)

    @cache
    def values() -> Any:
        with guard(), warnings.catch_warnings(action="ignore"):
            for extent in (each for each in packed if each[2] >= _LARGE):
                _check_inflation(whole, *extent)
            return matlab.loadmat(file, variable_names=list(shapes))

    with guard(), warnings.catch_warnings(action="ignore"):
        whole, found = stack.enter_context(path.open("rb")), Variables()
        header = whole.read(_HEADER_BYTES)
        if header.startswith((b"MATLAB 7.3", b"\x89HDF")) or b"HDF5 schema" in header:
            return hdf5.open_hdf5(path, stack)
        file, packed = _without_objects(whole, header, path, found)
        for extent in (each for each in packed if each[2] < _LARGE):
            _check_inflation(whole, *extent)
        variables = matlab.whosmat(file, chars_as_strings=False)
        if len({name for name, _, _ in variables}) < len(variables):
            raise ValueError("two variables have one name")
        wanted = (
            _NUMBERS | {"logical", "char", "sparse"} | ({"struct", "cell"} if nested else set())
        )
        variables = [each for each in variables if not each[0].startswith("__")]
        found.unread |= {name: kind for name, _, kind in variables if kind not in wanted}
        shapes = {name: shape for name, shape, kind in variables if kind in wanted}
        check_size(path, sum(8 * abs(math.prod(map(int, shape))) for shape in shapes.values()))
        for name in () if nested else shapes:
            check_phi(path, name, shapes[name])
        for name, shape, kind in variables:
            if kind in _NUMBERS and min(shape) > MAX_SITES:  # likely to be refused, so not loaded
                read = partial(lambda name, at: values()[name][at], name)
                found.arrays[name] = LazyArray(shape, np.dtype(float), read)
            elif kind in wanted:
                for member, value in _members(name, values()[name]):
                    _add(found, member, value, path)
        return found


def mat_bytes(arrays: Mapping[str, Any]) -> bytes:
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, arrays, oned_as="column")
    return buffer.getvalue()


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What a struct or cell holds, named as in MATLAB. A cell of texts stays together."""
    if type(value) is not np.ndarray or value.dtype.kind not in "OV":
        yield name, value
        return
    entries = value.ravel(order="F")
    if value.dtype.names:
        for place, entry in enumerate(entries, 1):
            owner = name if value.size == 1 else f"{name}({place})"
            for field in value.dtype.names:
                yield from _members(f"{owner}.{field}", entry[field])
    elif all(isinstance(entry, np.ndarray) and entry.dtype.kind == "U" for entry in entries):
        yield name, np.array(["".join(entry.ravel()) for entry in entries], str)
    else:
        for place, entry in enumerate(entries, 1):
            yield from _members(f"{name}{{{place}}}", entry)


def _add(found: Variables, name: str, value: Any, path: Path) -> None:
    if hasattr(value, "toarray"):
        value = dense(path, value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcU":
        found.arrays[name] = value
    elif value is not None:
        found.unread[name] = "object"


def _without_objects(
    file: IO[bytes], header: bytes, path: Path, found: Variables
) -> tuple[IO[bytes], list[tuple[int, int, int]]]:
    """SciPy cannot list a file that holds an object. Also gives the compressed variables."""
    if header.startswith(b"# Created by Octave"):
        raise InputError(
            f"{path} is in Octave's text format, which is not read. Load it, and save it again "
            "with save(file, '-v7')."
        )
    check_size(path, path.stat().st_size)
    if 0 in header[:4]:  # -v4, which has no compression
        return file, []
    order, total, kept, packed = "<" if header.endswith(b"IM") else ">", 0, [], []
    if not header.endswith((b"IM", b"MI")):
        raise ValueError("it has no MATLAB header")
    while tag := file.read(8):
        kind, stored = struct.unpack(f"{order}II", tag)
        start, opening = file.tell(), tag + file.read(min(stored, _CHUNK))
        if kind == _COMPRESSED:
            opening = zlib.decompressobj().decompress(opening[8:], 512)
        size = 8 + struct.unpack_from(f"{order}I", opening, 4)[0]
        total += size
        check_size(path, total)
        file.seek(start)
        if kind == _COMPRESSED:
            packed.append((start, stored, size))
        else:
            _check_elements(file, order, start + stored)
        if struct.unpack_from(f"{order}I", opening, 16)[0] & 0xFF == _OPAQUE:
            name, _, kind_of_object = _texts(opening[24:], order, 3)
            found.unread[name] = kind_of_object
        else:
            kept.append((start - 8, stored + 8))
        file.seek(start + stored)
    if not found.unread:
        return file, packed
    rest = io.BytesIO()
    for start, size in [(0, _HEADER_BYTES), *kept]:
        file.seek(start)
        rest.write(file.read(size))
    return rest, packed


def _check_elements(file: IO[bytes], order: str, end: int) -> None:
    """SciPy crashes on an unknown type of data, and only compressed variables have a checksum."""
    if file.tell() >= end:
        return
    flags, kinds = struct.unpack(f"{order}8xI4x", file.read(16))[0], []
    while file.tell() + 8 <= end:
        kind, size = struct.unpack(f"{order}II", file.read(8))
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)
        stop = file.tell() + size
        if kind not in _DATA_TYPES or stop > end:
            raise ValueError("a variable is cut short, or has an unknown type")
        if kind == _MATRIX:
            _check_elements(file, order, stop)
        kinds.append(kind)
        file.seek(stop + -size % 8)
    if 4 <= flags & 0xFF <= 15:  # shape, name, a sparse matrix's indices, and one or two parts
        count = 3 + 2 * (flags & 0xFF == 5) + bool(flags & 0x800)
        if _MATRIX in kinds or len(kinds) != count:
            raise ValueError("a variable lacks some of its data")


def _texts(elements: bytes, order: str, count: int) -> Iterator[str]:
    for _ in range(count):
        kind, size = struct.unpack_from(f"{order}II", elements)
        start, size = (4, kind >> 16) if kind >> 16 else (8, size)  # up to 4 bytes fit in the tag
        yield elements[start : start + size].decode("ascii", "replace")
        elements = elements[-(-(start + size) // 8) * 8 :]


def _check_inflation(file: IO[bytes], start: int, stored: int, claimed: int) -> None:
    file.seek(start)
    inflater = zlib.decompressobj()
    while not inflater.eof and (chunk := file.read(min(stored, _CHUNK))):
        stored -= len(chunk)
        claimed -= len(inflater.decompress(chunk))
        if claimed < -8:  # padding
            raise ValueError("a variable is longer than its header says")
