"""NetCDF-3 files, and the CF conventions, which NetCDF-4 and other HDF5 files follow too."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import InputError, need_extra
from cbdsbl.formats.storage import Array
from cbdsbl.formats.variables import LazyArray, Variables

_UNWRITTEN = 9.969209968386869e36  # NetCDF's default fill of floats
_UNWRITTEN_WHOLE = {"i4": [1 - 2**31], "i8": [2 - 2**63]}  # that of i2 may be a clipped sample
_MICROSECONDS = {"d": 864e8, "h": 36e8, "min": 6e7, "s": 1e6, "ms": 1e3, "mil": 1e3, "us": 1}
_MICROSECONDS |= {"mic": 1, "ns": 1e-3, "nano": 1e-3}  # by how a unit's name starts
_REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"


def open_classic(path: Path, stack: ExitStack) -> Variables:
    from scipy.io import netcdf_file

    whole = stack.enter_context(path.open("rb"))
    if whole.peek(4)[:4] == b"CDF\x05":
        raise InputError(f"{path} is CDF-5, which is not read. Convert it with nccopy -k nc4.")
    file, found = stack.enter_context(netcdf_file(whole, mmap=True)), Variables()

    def read(name: str, index: tuple[slice, ...]) -> Array:
        return np.array(file.variables[name].data[index])  # a view would keep the file open

    for name in file.variables:
        attributes = dict(vars(file.variables[name]))
        shape, dtype = attributes["data"].shape, attributes.pop("data").dtype
        if dtype.kind != "S":
            array = LazyArray(shape, dtype, partial(read, name))
            found.arrays[name] = decoded(name, array, attributes)
        elif len(shape) == 2:  # names, as rows of characters
            found.arrays[name] = np.char.decode(read(name, ()).view(f"S{shape[1]}"), "latin-1")
    return found


def decoded(name: str, array: LazyArray, attributes: Mapping[str, Any]) -> LazyArray:
    """Numbers as their attributes define them: unpacked, with NaN for a gap, or as times."""
    units, unsigned = _text(attributes, "units"), _text(attributes, "_Unsigned").lower()
    kind = {"true": "u", "false": "i"}.get(unsigned) if array.dtype.kind in "iu" else None
    meant = np.dtype(f"{kind or array.dtype.kind}{array.dtype.itemsize}")
    marks = [np.ravel(attributes.get(key, [])) for key in ("_FillValue", "missing_value")]
    fills = [fill for each in marks if each.dtype.kind in "iuf" for fill in each]
    fills += _UNWRITTEN_WHOLE.get(meant.str[1:], []) if units and not fills else []
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)

    @np.errstate(all="ignore")
    def read(index: tuple[slice, ...]) -> Array:
        stored = np.asarray(array[index])
        values = np.array(stored.astype(meant, copy=False), float)
        if meant.kind == "f":
            gaps = np.isin(stored, np.array([*fills, _UNWRITTEN]).astype(meant))
        else:  # a mark may be given with either sign
            gaps = np.isin(stored, fills) | np.isin(values, fills)
        return np.where(gaps, np.nan, values * np.asarray(scale).item() + np.asarray(offset).item())

    numbers = LazyArray(array.shape, np.dtype(float), read, units)
    is_time = re.match(r"(?i)\w+ +since +-?\d", units)
    calendar = _text(attributes, "calendar").lower() or "standard"
    return _dated(name, numbers, calendar) if is_time else numbers


def _dated(name: str, numbers: LazyArray, calendar: str) -> LazyArray:
    """From a unit like "hours since 2024-03-01". A model's calendar gives times, but no dates."""
    unit, _, origin = numbers.unit.split(maxsplit=2)
    step = next((n for start, n in _MICROSECONDS.items() if unit.lower().startswith(start)), 0)
    origin = re.sub(r"(:[\d.]+ *[-+])(\d\b)", r"\g<1>0\2", origin)  # cftime would ignore -6:00
    dtype = np.dtype("M8[us]" if calendar in _REAL_CALENDARS else "m8[us]")
    need_extra("cftime", "hdf5", f"Reading the times in {name}")
    import cftime

    try:
        epoch = cftime.date2num(datetime(1970, 1, 1), f"seconds since {origin}", calendar)
        first = float(epoch) * 1e6 / step
    except (ValueError, ArithmeticError):  # such as months, which differ in length
        return numbers
    return LazyArray(
        numbers.shape, dtype, lambda at: np.rint((numbers[at] - first) * step).astype(dtype)
    )


def _text(attributes: Mapping[str, Any], key: str) -> str:
    parts = np.ravel(attributes.get(key, "")).tolist()
    return "".join(p.decode("latin-1") if isinstance(p, bytes) else str(p) for p in parts).strip()
