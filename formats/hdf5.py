"""HDF5 files, NetCDF-4 and MATLAB's -v7.3 among them. h5py is imported only when one is used."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.errors import need_extra
from cbdsbl.formats.netcdf import decoded
from cbdsbl.formats.storage import Array, check_size
from cbdsbl.formats.variables import LazyArray, Variables, dense

FAULTS = KeyError, TypeError, RuntimeError
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_MOST_TEXT = 2**16  # entries; longer text is not names


def open_hdf5(path: Path, stack: ExitStack) -> Variables:
    """Links and storage that lead to other files are not followed."""
    need_extra("h5py", "hdf5", f"Reading {path}")
    import h5py

    path.stat()  # h5py words a missing file badly
    file = stack.enter_context(h5py.File(path, "r", locking=False))
    found = Variables()

    def visit(name: str, node: Any) -> None:
        if name.startswith(("#refs#", "#subsystem#")) or name.rpartition("/")[0] in found.arrays:
            return
        if "MATLAB_sparse" in node.attrs:
            found.arrays[name] = _sparse(path, node)
        elif (
            not isinstance(node, h5py.Dataset)
            or not node.size
            or "MATLAB_empty" in node.attrs
            or "not a netCDF variable" in str(node.attrs.get("NAME"))
        ):
            return
        elif node.external or node.is_virtual:
            found.unread[name] = "stored in another file"
        elif "MATLAB_class" in node.attrs:
            _add_matlab(found, name.replace("/", "."), node)
        else:
            _add_dataset(found, name, node)

    file.visititems(visit)
    return found


def _add_dataset(found: Variables, name: str, node: Any) -> None:
    import h5py

    read = partial(_read, node)
    if h5py.check_string_dtype(node.dtype) and node.size <= _MOST_TEXT:
        found.arrays[name] = np.char.decode(read(()).astype("S"), "utf-8", "replace")
    elif node.dtype.kind in "iuf":
        found.arrays[name] = decoded(name, LazyArray(node.shape, node.dtype, read), node.attrs)
    elif node.dtype.names in (("real", "imag"), ("re", "im")):
        found.arrays[name] = LazyArray(node.shape, np.dtype(complex), lambda at: _joined(read(at)))
    elif node.dtype.kind in "bc" or node.dtype.names:
        found.arrays[name] = LazyArray(node.shape, node.dtype, read)
    else:
        found.unread[name] = "not numbers"


def _read(node: Any, index: tuple[slice, ...]) -> Array:
    from h5py import h5z

    layout = node.id.get_create_plist()
    if not all(h5z.filter_avail(layout.get_filter(n)[0]) for n in range(layout.get_nfilters())):
        need_extra("hdf5plugin", "hdf5plugin", f"Unpacking {node.name} in {node.file.filename}")
        import hdf5plugin  # noqa: F401  (adds Blosc, Zstandard, LZ4 and other filters)
    return np.asarray(node[index])


def _add_matlab(found: Variables, name: str, node: Any) -> None:
    """MATLAB stores every array transposed."""
    kind = np.asarray(node.attrs["MATLAB_class"]).astype(str).item()
    if kind == "char" and node.size <= _MOST_TEXT:
        rows = np.atleast_2d(node[()].T).tolist()
        found.arrays[name] = np.array(["".join(map(chr, row)) for row in rows])
    elif kind.startswith(_MATLAB_NUMBERS):
        dtype = np.dtype(complex) if node.dtype.names else node.dtype
        found.arrays[name] = LazyArray(
            node.shape[::-1], dtype, lambda at: _joined(node[at[::-1]]).T
        )
    else:
        found.unread[name] = kind


def _joined(values: Array) -> Array:
    parts = values.dtype.names
    return values[parts[0]] + 1j * values[parts[1]] if parts else values


def _sparse(path: Path, group: Any) -> Array:
    from scipy.sparse import csc_array

    shape = int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1
    check_size(path, 8 * max(math.prod(shape), *(group[part].size for part in group)))
    if "data" not in group:
        return np.zeros(shape)
    rows, starts = (group[part][()].astype(np.int64) for part in ("ir", "jc"))
    return dense(path, csc_array((_joined(group["data"][()]), rows, starts), shape))
